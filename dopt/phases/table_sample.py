"""The phases `sample` and `marginals` for a table with categories or gaps: some rows, and each column's axis."""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np

from dopt.classes.axes import Axes, Axis
from dopt.classes.fitting import TableSample
from dopt.classes.layout import Laid, lay_out
from dopt.classes.levels import GAP
from dopt.mixture.warps import View, Warp
from dopt.phases.census import Census, ChunkReader
from dopt.phases.scan import Scanned, Scanner
from dopt.randomness import row_uniforms, shuffled
from dopt.space.repeats import LEAST_COPIES

log = logging.getLogger("dopt")

_UNSEEN_ROWS = 0.1  # that a state gets if no row has it


class Share(NamedTuple):
    """A fair share of a table's rows, the same however it is chunked."""

    read: ChunkReader
    starts: np.ndarray  # for each chunk, the rows before it
    one_in: float
    unit: float  # the effective rows in a unit of weight

    @classmethod
    def of(cls, table: Scanned, census: Census, most: int) -> "Share":
        sizes = [] if isinstance(table.chunks, np.ndarray) else table.chunks.chunks[0]
        return cls(census.read, np.cumsum([0, *sizes]), max(census.rows / most, 1), census.unit)

    def rows(self, block: np.ndarray, chunk: int) -> np.ndarray:
        """With the shape (columns, rows), and the weights last. A row with a count may come several times."""
        x, weights, counts, places = self.read(block)
        uniforms = row_uniforms(self.starts[chunk] + places, "sample", 0)
        copies = np.repeat(np.arange(len(places)), (counts / self.one_in + uniforms).astype(np.int64))
        rows = np.vstack([x[:, copies], weights[copies] * self.unit])
        return np.where(np.isfinite(rows), rows, np.nan)


def sample_table(scanner: Scanner, table: Scanned, census: Census, most: int) -> tuple[TableSample, list[View]]:
    """The sample, and the different views of its numbers."""
    runner = scanner.runner
    seed = scanner.options.seed
    rows: np.ndarray = runner.reduce("sample", table.chunks, Share.of(table, census, most).rows, np.hstack)
    if "counts" not in scanner.selection.per_row or scanner.selection.target:  # trees would learn a copy by heart
        rows = _without_copies(rows, [j for j in range(scanner.p) if j not in census.shares], scanner.repeats)
    rows = rows[:, shuffled(rows.shape[1], "sample order", seed)]
    x = np.ascontiguousarray(rows[:-1])
    weights = rows[-1] / rows[-1].max()
    weights *= weights.sum() / (weights @ weights)
    jobs = {}
    for j, column in enumerate(scanner.selection.chosen):
        if j not in census.shares:
            has = ~np.isnan(x[j])
            ends = np.setdiff1d([table.summary.low[j], table.summary.high[j]], x[j, has])
            own = np.r_[x[j, has], ends], np.r_[weights[has], np.full(len(ends), weights.min())]
            jobs[j] = (column.name, *own, column.bounds, column.step, seed)
    with runner.phase("marginals", len(jobs)) as pulse:
        work = partial(runner.hold, "marginals", lay_out, list(jobs.values()), pulse)
        laid: dict[int, Laid] = dict(zip(jobs, runner.once("marginals", lambda: runner.fetch(work())), strict=True))
    axes = Axes([laid[j].axis if j in laid else Axis.of_levels(len(census.shares[j])) for j in range(scanner.p)])
    shares = [_shares(axes.each[j], x[j], weights, census.shares.get(j), census.rows) for j in axes.discrete]
    ties = [laid[j].ties if j in laid else None for j in range(scanner.p)]
    views = [tuple(Warp() for _ in axes.numbers), tuple(laid[j].warp for j in axes.numbers)]
    return TableSample(axes, x, weights, ties, shares), list(dict.fromkeys(views))


def _shares(axis: Axis, x: np.ndarray, weights: np.ndarray, counted: np.ndarray | None, rows: int) -> np.ndarray:
    if counted is None:
        state = axis.state(x)
        counted = np.bincount(state[state != GAP], weights[state != GAP], axis.states)
        counted = counted / (counted.sum() or 1)
    shares = np.where(counted > 0, counted, _UNSEEN_ROWS / rows)
    return shares / shares.sum()


def _without_copies(rows: np.ndarray, numbers: list[int], repeats: str) -> np.ndarray:
    """Equal rows become one heavier row if some column is too fine for them to be equal by chance."""
    if repeats == "keep":
        return rows
    keys = np.ascontiguousarray(np.where(np.isnan(rows[:-1]), np.inf, rows[:-1] + 0.0).T)
    _, first, own = np.unique(keys.view(f"V{keys.strides[0]}").ravel(), return_index=True, return_inverse=True)
    if repeats == "auto":
        if len(first) > (1 - LEAST_COPIES) * len(own):
            return rows
        is_telling = ~np.isnan(rows[[j for j in numbers if _is_fine(rows[j, first])]]).all(axis=0)
        own = np.where(is_telling, own, len(own) + np.arange(len(own)))  # rows with gaps there are equal by chance
        _, first, own = np.unique(own, return_index=True, return_inverse=True)
        if len(first) > (1 - LEAST_COPIES) * len(own):
            return rows
    log.info(
        "Many rows are copies. They are merged into %s weighted rows; repeats='keep' would stop that.",
        f"{len(first):,}",
    )
    return np.vstack([rows[:-1, first], np.bincount(own, rows[-1])])


def _is_fine(column: np.ndarray) -> bool:
    values = np.unique(column[~np.isnan(column)])
    gaps = np.diff(values)
    return len(values) >= max(0.8 * len(column), 30) and np.median(gaps) > 3 * gaps.min()
