"""One fit from a command or a config: checked before a cluster starts, and resumed after a kill."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dopt
from dopt.api import boost_in, fit_in
from dopt.cluster.connection import connect
from dopt.cluster.options import ClusterOptions
from dopt.phases.boost import for_boosting
from dopt.phases.plan import make_plan
from dopt.phases.selection import Selection, select
from dopt.runs.config import Fit
from dopt.runs.sections import DataOptions
from dopt.runs.workspace import checkpoints, claimed


def open_data(data: DataOptions) -> Any:
    """The table that a `data` section names."""
    if data.path is not None:
        return dopt.read(data.path, **data.stated())
    return dopt.examples.get(data.example or "").sample(data.n or 0, data.seed)


def check_fit(config: Fit) -> Selection:
    """Find the mistakes that need no rows to be found."""
    selection = select(open_data(config.data), config.fit)
    make_plan(for_boosting(config.fit) if config.boost else config.fit, len(selection.columns))
    return selection


@contextmanager
def fitted(selection: Selection, config: Fit, work: Path, client: Any) -> Iterator[dopt.Density]:
    """The density. Its checkpoints last until the block, which saves it, has succeeded."""
    with checkpoints(work, config.data, config.fit, config.boost) as kept:
        fit = partial(fit_in, kept, selection, config.fit, client)
        if config.smooth is None:
            yield boost_in(kept, selection, config.fit, client, config.boost) if config.boost else fit()
            return
        steps = kept.remember("steps", fit)
        try:
            smooth = dopt.smooth(steps, data=selection.source, client=client, **dict(config.smooth))
        except dopt.DoptError as error:
            raise type(error)(f"{error} Nothing was saved; the fit alone would succeed.") from error
        yield smooth


def fit_model(config: Fit, cluster: ClusterOptions, output: Path, force: bool) -> dopt.Density:
    """What `dopt fit` does: the output is the model itself."""
    selection, model = check_fit(config), output.absolute()
    work = model.with_name(f".{model.name[:200]}.work")
    with (
        claimed(work, output),
        connect(cluster, model.with_name("dopt-logs")) as client,
        fitted(selection, config, work, client) as density,
    ):
        density.save(output, force=force)
    return density
