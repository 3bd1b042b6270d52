"""Find where a series changes: count it in blocks, scan those, and then place each change among the rows nearby.

A row's *position* is its number, or its value in the column `by`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from dopt.cluster.runner import Runner, add_each
from dopt.comparison.comparison import Change, Comparison
from dopt.contrast.evidence import Counts
from dopt.contrast.ratio import fit_ratio
from dopt.contrast.segments import LEAST_ROWS, Series, best_place
from dopt.contrast.views import View, scan_views
from dopt.data.arrays import ArraySource
from dopt.data.source import Source
from dopt.data.types import TIME
from dopt.errors import DataError, OptionError, listing, warn
from dopt.phases.dataset import Dataset
from dopt.phases.sides import Encoder, share_columns, stride
from dopt.randomness import shuffled
from dopt.space.hashing import subsample

_BLOCKS = 256
_MOST_BLOCKS = 2048  # for a narrow window
_VIEW_ROWS = 64  # the views are those for so many rows, and so are quick to scan
_FITTED_ROWS = 1 << 14  # on either side of a change
_NEAR_ROWS = 1 << 17
_NEAR_BLOCKS = 16
_CONFIRMED = 6.0  # nats, in the comparison of the rows on either side
_CLOCK_VALUES = 32

Rows = tuple[np.ndarray, np.ndarray]  # positions, and cells with the shape (columns, rows)


@dataclass(frozen=True)
class _Blocks:
    edges: np.ndarray  # positions
    rows_before: np.ndarray  # each edge

    def moved(self, position: float, blocks: int) -> float:
        return self.edges[np.clip(self.edges.searchsorted(position) + blocks, 0, len(self.edges) - 1)]

    def sampled(self, low: float, high: float, most: int) -> tuple[float, float, float]:
        """A range of positions, and one in how many of its rows to take."""
        first, last = self.edges.searchsorted(low, "right") - 1, self.edges.searchsorted(high)
        return low, high, (self.rows_before[last] - self.rows_before[first]) / most


@dataclass(frozen=True)
class _Reader:
    encoder: Encoder
    by: int | None
    starts: np.ndarray
    stride: int

    def positions(self, block: np.ndarray, chunk: int) -> np.ndarray:
        if self.by is None:
            return np.arange(len(block), dtype=float) + self.starts[chunk]
        return block[:, self.by].astype(float)

    def count(self, views: Sequence[View], edges: np.ndarray, block: np.ndarray, chunk: int) -> Counts:
        counted = slice(-self.starts[chunk] % self.stride, None, self.stride)
        positions = self.positions(block, chunk)[counted]
        numbers = np.where(np.isfinite(positions), edges.searchsorted(positions, "right"), 0).astype(np.uint16)
        order = np.argsort(numbers, kind="stable")
        cells = self.encoder(block[counted]).T.take(order, axis=1)
        ends = numbers[order].searchsorted(np.arange(1, len(edges) + 1))
        runs = [np.ascontiguousarray(cells[:, start:stop]) for start, stop in pairwise(ends)]
        return [np.array([view.count(run) for run in runs]) for view in views]

    def gather(self, ranges: Sequence[tuple[float, float, float]], block: np.ndarray, chunk: int) -> list[Rows]:
        """For each range of positions, one of so many of its rows."""
        positions = self.positions(block, chunk)
        found = []
        for low, high, one_in in ranges:
            rows = subsample(int(self.starts[chunk]), len(block), one_in) if one_in > 1 else np.arange(len(block))
            rows = rows[(positions[rows] >= low) & (positions[rows] < high)]
            found.append((positions[rows], self.encoder(block[rows]).T))
        return found


def find_changes(
    side: Dataset, by: int | None, window: int | None, runner: Runner, compare: Callable[[Source, Source], Comparison]
) -> list[Change]:
    sample = side.summary.sample
    positions = np.arange(sample.shape[1], dtype=float) if by is None else _checked(side, by)
    places = _without_clocks(side, by, positions)
    encoder = share_columns([side], places).encoders[0]
    reader = _Reader(encoder, by, side.summary.starts, stride(side))
    blocks = int(np.clip(4 * side.rows / window, _BLOCKS, _MOST_BLOCKS)) if window else _BLOCKS
    if by is None:
        inner = np.linspace(0, side.rows, blocks + 1).round()[1:-1]
    else:
        inner = np.quantile(positions[np.isfinite(positions)], np.arange(1, blocks) / blocks, method="lower")
    least = 0 if by is None else side.summary.low[by]
    edges = np.r_[-np.inf, np.unique(inner[(inner > least) & (inner < side.rows if by is None else True)]), np.inf]
    views = scan_views(encoder(sample.T).T, _VIEW_ROWS, is_permuted=True)
    series = Series(views, runner.reduce("count", side.table.chunks, partial(reader.count, views, edges), add_each))
    splits = series.changes(window and max(round(window * (len(edges) - 1) / side.rows), 1))
    blocked = _Blocks(edges, series.rows_before * reader.stride)
    place = partial(_place, blocked, reader, side, runner)
    segment = partial(_segment, side, places, by)
    reach = (window if by is None else None) or np.inf

    @cache
    def compared(start: float, at: float, stop: float) -> Comparison | None:
        a, b = segment(max(start, at - reach), at), segment(at, min(stop, at + reach))
        return compare(a, b) if min(a.array.shape[0], b.array.shape[0]) >= LEAST_ROWS else None

    found = _confirmed(place([edges[list(split)] for split in splits]), compared)
    if (np.diff(edges.searchsorted(list(found))) <= 2).any():  # a block that holds a change may have passed for two
        found = _confirmed(place(_with_neighbours(list(found))), compared)
    return [Change(_as_given(side, by, at), own) for at, own in found.items()]


def _with_neighbours(positions: Sequence[float]) -> list[Sequence[float]]:
    ends = [-np.inf, *positions, np.inf]
    return [ends[k : k + 3] for k in range(len(positions))]


def _confirmed(positions: Sequence[float], compared: Callable[..., Comparison | None]) -> dict[float, Comparison]:
    """Drop the weakest change, until the rows on either side of each clearly differ."""
    kept = sorted(set(positions))
    while found := [compared(*ends) for ends in _with_neighbours(kept)]:
        evidence = [own.log_bayes_factor if own else -np.inf for own in found]
        if min(evidence) > _CONFIRMED:
            break
        del kept[int(np.argmin(evidence))]
    return {at: own for at, own in zip(kept, found, strict=True) if own}


def _checked(side: Dataset, by: int) -> np.ndarray:
    name = side.scanner.selection.columns[by]
    summary = side.summary
    if side.types[by].is_category:
        raise OptionError(f"`by` must be a column of numbers or times, and {name!r} has labels. See `types`.")
    if not np.isfinite(summary.sample[by]).any() or summary.low[by] == summary.high[by]:
        raise DataError(f"Column {name!r} has too few values to order the rows by.")
    if summary.gaps[by]:
        warn(f"Left out {summary.gaps[by]:,} of {summary.rows:,} rows, which have no {name!r}.")
    return summary.sample[by]


def _without_clocks(side: Dataset, by: int | None, positions: np.ndarray) -> list[int]:
    """A column that only counts the rows or tells their time would change everywhere."""
    places = [j for j in range(len(side.types)) if j != by]
    clocks = []
    for j in places:
        x = side.summary.sample[j]
        has_both = np.isfinite(x) & np.isfinite(positions)
        is_time = side.types[j].kind == TIME
        is_varied = len(np.unique(x[has_both])) > (2 if is_time else _CLOCK_VALUES) and np.ptp(positions[has_both]) > 0
        may_be_clock = is_varied and not (side.types[j].is_category or side.columns[j].is_named)
        if may_be_clock and abs(spearmanr(x[has_both], positions[has_both])[0]) > (0.9 if is_time else 0.999):
            clocks.append(j)
    if clocks:
        names = listing(side.scanner.selection.columns[j] for j in clocks)
        warn(f"Left out, as they only follow the order of the rows: {names}. To use one, name it in `columns`.")
    if len(clocks) == len(places):
        raise DataError(f"There is no column in {side.scanner.selection.source.label} to seek changes in.")
    return [j for j in places if j not in clocks]


def _place(blocks: _Blocks, reader: _Reader, side: Dataset, runner: Runner, rough: Sequence[Any]) -> list[float]:
    """The position of the first row after each change, from a rough one and the ends of the rows on either side."""
    if not rough:
        return []
    reach = int(np.clip(_NEAR_ROWS / 2 * len(blocks.edges) / side.rows, 1, _NEAR_BLOCKS))
    ranges = []
    for start, at, stop in rough:
        # The blocks next to the change may hold both kinds of row, so the trees learn without them if they can.
        ranges.append(blocks.sampled(start, blocks.moved(at, -1) if blocks.moved(at, -2) > start else at, _FITTED_ROWS))
        ranges.append(blocks.sampled(blocks.moved(at, 1) if blocks.moved(at, 2) < stop else at, stop, _FITTED_ROWS))
        near = max(blocks.moved(at, -reach), start), min(blocks.moved(at, reach), stop)
        ranges.append(blocks.sampled(*near, _NEAR_ROWS))
    rows = runner.reduce("gather", side.table.chunks, partial(reader.gather, ranges), _join_rows)
    jobs = [(at, *rows[3 * k : 3 * k + 3]) for k, (_, at, _) in enumerate(rough)]
    with runner.phase("place", len(jobs)) as pulse:
        return runner.fetch(runner.hold("place", _first_after, jobs, pulse))


def _join_rows(parts: Sequence[list[Rows]]) -> list[Rows]:
    return [
        (np.hstack([x for x, _ in own]), np.hstack([cells for _, cells in own])) for own in zip(*parts, strict=True)
    ]


def _first_after(edge: float, before: Rows, after: Rows, near: Rows) -> float:
    cells = np.hstack([before[1], after[1]])
    mixed = shuffled(cells.shape[1], "change")
    ratio = fit_ratio(cells.take(mixed, axis=1), mixed >= len(before[0]))
    order = np.argsort(near[0], kind="stable")
    positions = near[0][order]
    may_begin = np.r_[False, np.diff(positions) > 0]
    if not len(ratio.axes) or not may_begin.any():
        return float(edge)
    return float(positions[best_place(ratio(near[1].take(order, axis=1)), may_begin)])


def _segment(side: Dataset, places: list[int], by: int | None, low: float, high: float) -> ArraySource:
    """The rows between two positions, as a table of their own."""
    rows = side.table.chunks
    if by is None:
        rows = rows[int(max(low, 0)) : int(min(high, side.rows))]
    else:
        rows = rows[(rows[:, by] >= low) & (rows[:, by] < high) & np.isfinite(rows[:, by])]
    rows = rows[:, places]
    if side.table.in_memory and not isinstance(rows, np.ndarray):
        rows = rows.compute(scheduler="threads")
    chosen = [side.columns[j] for j in places]
    types = [own.type for own in chosen]
    names, origins = [own.name for own in chosen], [own.origin for own in chosen]
    return ArraySource(rows, side.scanner.selection.source.label, names, counted_from=origins, types=types)


def _as_given(side: Dataset, by: int | None, position: float) -> Any:
    return int(position) if by is None else share_columns([side], [by]).columns[0].value(position)
