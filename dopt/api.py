"""The estimators."""

from typing import Any

from dopt.density.density import Density
from dopt.density.steps import Steps
from dopt.engine.grow import Grower
from dopt.engine.plan import make_plan
from dopt.engine.runner import Runner
from dopt.engine.scan import scan, select
from dopt.engine.scratch import Folder
from dopt.options import FitOptions, takes


@takes(FitOptions)
def fit(data: Any, *, client: Any = None, **options: Any) -> Density:
    """Estimate the density of a table's rows with an optional Pólya tree.

    Parameters
    ----------
    data : array or path
        A NumPy, Dask or zarr array of shape (rows, columns) or (rows,), or a zarr, CSV or .npy file.
    client : distributed.Client, optional
        By default the current one if there is one, else threads in this process.
    {options}

    Returns
    -------
    Density
        The same whatever the chunks, tasks and workers.

    Examples
    --------
    >>> import dopt
    >>> rows = dopt.examples.get("gamma").sample(1000, seed=1)
    >>> dopt.fit(rows, bounds=(0, 1)).n_samples
    1000
    """
    chosen = FitOptions.check(options)
    selection = select(data, chosen)
    plan, runner = make_plan(chosen, len(selection.columns)), Runner(client)
    with Folder(chosen.scratch) as folder:
        table = scan(selection, chosen, runner, folder)
        tree = Grower(table, runner, folder).lookahead(plan.search(table.rows), plan.prior())
    return Density(table.encoder.space, Steps(tree, plan.masses(tree)), table.rows, plan.describe(table))
