"""The estimators."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.densities.steps import Steps
from dopt.errors import OptionError, suggest
from dopt.models.flow.flow import FlowHyperparameters
from dopt.models.opt.nodes import Tree
from dopt.preprocess.dataset import prepare
from dopt.preprocess.duplicates.merge import DuplicateRule
from dopt.preprocess.encoding.cube_table import to_cube
from dopt.preprocess.selection import Selection, select
from dopt.results.density import Density, space_of, tree_of
from dopt.results.posterior import Posterior
from dopt.support.options import (
    NOT_FOR_ESTIMATE,
    BoostOptions,
    EstimateOptions,
    FitOptions,
    Options,
    SmoothOptions,
    takes,
)
from dopt.tasks.boost import boost_table, for_boosting
from dopt.tasks.estimate.effort import EFFORTS
from dopt.tasks.estimate.joint import estimate_joint
from dopt.tasks.estimate.numeric import for_estimating
from dopt.tasks.estimate.target import estimate_target
from dopt.tasks.opt.adaptive import adapt
from dopt.tasks.opt.exact import solve
from dopt.tasks.opt.lookahead import Grower
from dopt.tasks.opt.plan import Plan, make_plan
from dopt.tasks.precompile import FOR_JOINT, FOR_TARGET, compiling_ahead, grow_a_tree
from dopt.transforms.space import Space

S = TypeVar("S", bound=Options)


@takes(EstimateOptions, FitOptions, without=NOT_FOR_ESTIMATE, missing="keep")
def estimate(data: Any, *, client: Any = None, **options: Any) -> Density:
    """The most accurate density of a table's rows that dopt can make. There is nothing to tune.

    Columns may be numbers, categories or times, with missing values. Each gets a conditional Pólya tree, which is
    centred on a linear model and boosted. Where held-out rows prefer it, the numbers are modelled together by mixtures
    and trees. With a `target` it fits that one column's conditional alone.

    Parameters
    ----------
    data, client
        As for `fit`.
    {options}

    Returns
    -------
    Density
        Its `info` has `held_out`, the mean log density of rows that it was not fitted to, and `members`.

    Examples
    --------
    >>> import dopt
    >>> density = dopt.estimate(dopt.examples.get("ridge").sample(1000, seed=1))
    >>> round(density.probability(upper={"x0": 0.5}), 1)
    0.5
    """
    estimating, chosen = with_fit_options(EstimateOptions, options)
    chosen = for_estimating(chosen)
    return estimate_in(
        Folder(chosen.scratch, chosen.storage_options),
        select(data, chosen, whole=estimating),
        chosen,
        client,
        estimating,
    )


def estimate_in(
    folder: Folder,
    selection: Selection,
    chosen: FitOptions,
    client: Any,
    estimating: EstimateOptions,
    space: Space | None = None,
) -> Density:
    """`estimate`, with a folder that may hold the checkpoints of an earlier try. It learns a space if none is given."""
    runner = Runner(client)
    with folder, compiling_ahead(*FOR_JOINT if selection.target is None else FOR_TARGET):
        dataset = prepare(selection, chosen, runner, folder, DuplicateRule(spares_discrete=True))
        effort = EFFORTS[estimating.effort]
        target = dataset.scanner.selection.target
        if target is None:
            density = estimate_joint(dataset, effort, estimating.rules, space)
        else:
            density = estimate_target(dataset, target, effort, estimating.rules)
    density.info = {"effort": estimating.effort} | density.info
    return density


@takes(FitOptions)
def fit(data: Any, *, client: Any = None, **options: Any) -> Density:
    """Estimate the density of a table's rows with an optional Pólya tree.

    Parameters
    ----------
    data : array, frame or path
        A NumPy, Dask or zarr array of shape (rows, columns) or (rows,), a pandas frame, or a path or glob of CSV,
        Parquet, FCS, .npy or zarr files. `dopt.read` opens a file that needs options.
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
    return fit_in(Folder(chosen.scratch, chosen.storage_options), select(data, chosen), chosen, client)


def fit_in(folder: Folder, selection: Selection, chosen: FitOptions, client: Any) -> Density:
    """`fit`, with a folder that may hold the checkpoints of an earlier try."""
    started = time.time()
    with _prepared(folder, selection, chosen, client) as (plan, grower):
        if chosen.method != "lookahead":
            solution = solve(grower, plan, keep_solver=False)
            return _steps(plan, grower, solution.tree, solution.log_evidence)
        if chosen.lookahead == "adaptive":
            tree, record = adapt(grower, plan, started)
            return _steps(plan, grower, tree, **record)
        return _steps(plan, grower, grower.lookahead(plan.search(grower.table.rows, plan.h), plan.prior()))


@takes(FitOptions, method="exact")
def posterior(data: Any, *, client: Any = None, **options: Any) -> Posterior:
    """The exact posterior of an optional Pólya tree given a table's rows.

    Parameters
    ----------
    data, client
        As for `fit`. A worker solves it, and its table of regions then comes to this process.
    {options}

    Examples
    --------
    >>> import dopt
    >>> belief = dopt.posterior(dopt.examples.get("gamma").sample(200, seed=1), bounds=(0, 1))
    >>> belief.draw(seed=1).pdf([0.1, 0.2]).shape
    (2,)
    """
    chosen = FitOptions.check({"method": "exact"} | options)
    if chosen.method == "lookahead":
        raise OptionError("LL-OPT has no posterior. Use method='exact' or 'depth-first'.")
    if chosen.periodic:
        raise OptionError("posterior takes no periodic columns. Use fit, with method='exact'.")
    with _prepared(Folder(chosen.scratch, chosen.storage_options), select(data, chosen), chosen, client) as (
        plan,
        grower,
    ):
        solution = solve(grower, plan, keep_solver=True)
    assert solution.solver is not None
    hmap = _steps(plan, grower, solution.tree, solution.log_evidence)
    return Posterior(grower.table.encoder.space, solution.solver, hmap)


@takes(SmoothOptions)
def smooth(density: Density, *, data: Any = None, client: Any = None, **options: Any) -> Density:
    """Turn a step density into a continuous piecewise linear one: the finite element estimator, FEE.

    Parameters
    ----------
    density : Density
        A smoothed one is smoothed anew from its steps.
    data : anything that `fit` takes, optional
        The table that the density was fitted to. Only `penalty="cv"` needs it.
    client
        As for `fit`.
    {options}

    Examples
    --------
    >>> import dopt
    >>> steps = dopt.fit(dopt.examples.get("ridge").sample(1000, seed=1))
    >>> dopt.smooth(steps).mesh().simplices.shape[1]
    3
    """
    from dopt.models.fee.hyperparameters import PENALTIES
    from dopt.tasks.cube_rows import borders_in_cube
    from dopt.tasks.fee.penalty import choose_penalty
    from dopt.tasks.fee.smooth import Smoother

    chosen = SmoothOptions.check(options)
    runner = Runner(client)
    if not isinstance(density, Density):
        raise OptionError(f"smooth takes a Density from dopt.fit or dopt.load, not {type(density).__name__}.")
    if chosen.penalty == "cv" and data is None:
        raise OptionError("penalty='cv' refits the tree, so it needs the table as `data`.")
    if chosen.penalty == "cv" and "given" in density.info:
        raise OptionError("penalty='cv' refits the tree, so it cannot smooth a marginal or conditional density.")
    smoother = Smoother(Steps(*tree_of(density, "smooth")), chosen, runner, borders_in_cube(density))
    if chosen.penalty == "cv":
        choice = choose_penalty(density, data, chosen, runner, fit)
    else:
        choice = {"penalty": chosen.penalty or PENALTIES[chosen.objective]}
    cube, facts = smoother.smooth(choice["penalty"])
    info = {key: value for key, value in density.info.items() if key != "penalties_tried"}
    info |= {"objective": chosen.objective} | choice | facts
    return Density(space_of(density), cube, density.n_samples, info, density.log_evidence)


@takes(FitOptions, BoostOptions, alpha=FlowHyperparameters.alpha, rho=FlowHyperparameters.rho)
def boost(data: Any, *, client: Any = None, **options: Any) -> Density:
    """Estimate a density with hundreds of small trees, each fitted to what the others have left.

    It is more accurate than one tree from about three related columns on.

    Parameters
    ----------
    data, client
        As for `fit`. The marginals come from all the rows, and the trees from at most `max_rows`.
    {options}

    Returns
    -------
    Density
        Its `info` has `gain_shares`: each column's share of the gain over independent columns.

    Examples
    --------
    >>> import dopt
    >>> density = dopt.boost(dopt.examples.get("five").sample(2000, seed=1))
    >>> density.info["gain_shares"]["x3"] < density.info["gain_shares"]["x1"]
    True
    """
    boosting, chosen = with_fit_options(BoostOptions, options)
    return boost_in(Folder(chosen.scratch, chosen.storage_options), select(data, chosen), chosen, client, boosting)


def boost_in(folder: Folder, selection: Selection, chosen: FitOptions, client: Any, boosting: BoostOptions) -> Density:
    """`boost`, with a folder that may hold the checkpoints of an earlier try."""
    with _prepared(folder, selection, for_boosting(chosen), client, stretch=False) as (plan, grower):
        table = grower.table
        cube, facts = boost_table(table, plan, boosting, grower.runner)
    return Density(table.encoder.space, cube, table.observed, plan.describe(table) | facts)


def with_fit_options(kind: type[S], options: dict[str, Any]) -> tuple[S, FitOptions]:
    """Part some keyword arguments into an estimator's own options, and those of a fit."""
    known = [*FitOptions.model_fields, *kind.model_fields]
    for key in options.keys() - known:
        raise OptionError(f"There is no option {key!r}. {suggest(key, known)}")
    own = kind.check({key: value for key, value in options.items() if key in kind.model_fields})
    return own, FitOptions.check({key: value for key, value in options.items() if key not in kind.model_fields})


@contextmanager
def _prepared(
    folder: Folder,
    selection: Selection,
    options: FitOptions,
    client: Any,
    stretch: bool = True,
) -> Iterator[tuple[Plan, Grower]]:
    """The table, checked and scanned. Its scratch lasts as long as the block."""
    make_plan(options, len(selection.columns))  # to refuse it before any row is read
    runner = Runner(client)
    with folder, compiling_ahead(*[grow_a_tree] if options.method == "lookahead" else []):
        table = to_cube(prepare(selection, options, runner, folder, takes_pilot=options.method == "lookahead"))
        plan = make_plan(options, len(table.encoder.space.columns)).suited_to(table)
        if stretch and plan.can_follow(table):
            table = table.with_borders_at_midpoints()
        yield plan, Grower(table, runner, folder)


def _steps(plan: Plan, grower: Grower, tree: Tree, log_evidence: float | None = None, **info: Any) -> Density:
    table = grower.table
    steps = Steps(tree, plan.masses(tree))
    return Density(table.encoder.space, steps, table.observed, plan.describe(table) | info, log_evidence)
