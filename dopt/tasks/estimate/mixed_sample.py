"""The phase `marginals` for a table with categories or missing values: each column's axis, from the sample."""

from functools import partial

import numpy as np

from dopt.models.mixture.categorical import MISSING
from dopt.models.mixture.columns.axes import Axes, Axis
from dopt.models.mixture.columns.layout import ColumnModel, lay_out
from dopt.models.mixture.columns.warps import MarginalTransforms, Warp
from dopt.models.mixture.members.fit_latent import TableSample
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.sampling import RowSample

_UNSEEN_ROWS = 0.1  # that a state gets if no row has it


def sample_table(dataset: Dataset, rows: RowSample) -> tuple[TableSample, list[MarginalTransforms]]:
    """The sample with its axes, and the different transforms of its numbers."""
    runner = dataset.scanner.runner
    summary = dataset.summary
    x = rows.x
    weights = rows.weights
    jobs = {}
    for j, column in enumerate(dataset.columns):
        if not column.type.is_category:
            has = ~np.isnan(x[j])
            ends = np.setdiff1d([summary.low[j], summary.high[j]], x[j, has])
            own = np.r_[x[j, has], ends], np.r_[weights[has], np.full(len(ends), weights.min())]
            jobs[j] = (column.name, *own, column.bounds, column.step, dataset.scanner.options.seed)
    with runner.phase("marginals", len(jobs)) as heartbeat:
        work = partial(runner.hold, "marginals", lay_out, list(jobs.values()), heartbeat)
        layouts: dict[int, ColumnModel] = dict(
            zip(jobs, runner.once("marginals", lambda: runner.fetch(work())), strict=True)
        )
    axes = Axes(
        [layouts[j].axis if j in layouts else Axis.of_levels(len(own.levels)) for j, own in enumerate(dataset.types)]
    )
    counted = [
        _states(axes.each[j], x[j], weights) if j in layouts else dataset.level_fractions(j) for j in axes.discrete
    ]
    frequencies = [_with_unseen(own, dataset.observed) for own in counted]
    ties = [layouts[j].ties if j in layouts else None for j in range(len(x))]
    candidates = [tuple(Warp() for _ in axes.numbers), tuple(layouts[j].warp for j in axes.numbers)]
    return TableSample(axes, x, weights, rows.inclusion, ties, frequencies), list(dict.fromkeys(candidates))


def _states(axis: Axis, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    state = axis.state(x)
    return np.bincount(state[state != MISSING], weights[state != MISSING], axis.states)


def _with_unseen(counted: np.ndarray, rows: int) -> np.ndarray:
    frequencies = np.where(counted > 0, counted / (counted.sum() or 1), _UNSEEN_ROWS / rows)
    return frequencies / frequencies.sum()
