"""Find where a series changes: count it in blocks, scan those, and then place each change among the rows nearby.

A row's *position* is its number, or its value in the column `by`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress, pairwise
from typing import Any

import numpy as np

from dopt.cluster.runner import Runner, add_each
from dopt.comparison.change_points import LEAST_ROWS, BlockCounts, best_place
from dopt.comparison.cycles import cycle_numbers, period_in_rows, starts_of_cycles
from dopt.comparison.density_ratio import fit_ratio
from dopt.comparison.drift.clocks import DATE_PARTS, Trace, is_part, is_sorted, local_seconds, tick_of, traces_of
from dopt.comparison.evidence.projections import Counts, Projection, scan_projections
from dopt.comparison.regions.search import join_rows
from dopt.comparison.result.comparison import Change, Comparison
from dopt.comparison.tables import CellEncoder, common_columns, stride
from dopt.errors import DataError, OptionError, listing, warn
from dopt.io.source import Source
from dopt.io.sources.arrays import ArraySource
from dopt.io.types import TIME
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.summary import SAMPLE_ROWS
from dopt.support.hashing import subsample
from dopt.support.randomness import shuffled

_BLOCKS = 256
_MOST_BLOCKS = 2048  # for a narrow window
_PROJECTION_ROWS = 64  # the projections are those for so many rows, and so are quick to scan
_FITTED_ROWS = 1 << 14  # on either side of a change
_NEAR_ROWS = 1 << 17
_NEAR_BLOCKS = 16
_CONFIRMED = 6.0  # nats, in the comparison of the rows on either side
_CLOCK_VALUES = 32
_LOCAL_STEPS = 0.05  # of its spread, that a clock moves from row to row

Rows = tuple[np.ndarray, np.ndarray]  # positions, and cells with the shape (columns, rows)


@dataclass(frozen=True)
class _BlockEdges:
    edges: np.ndarray  # positions
    rows_before: np.ndarray  # each edge

    def moved(self, position: float, blocks: int) -> float:
        return self.edges[np.clip(self.edges.searchsorted(position) + blocks, 0, len(self.edges) - 1)]

    def sampled(self, low: float, high: float, most: int) -> tuple[float, float, float]:
        """A range of positions, and one in how many of its rows to take."""
        first, last = self.edges.searchsorted(low, "right") - 1, self.edges.searchsorted(high)
        return low, high, (self.rows_before[last] - self.rows_before[first]) / most


@dataclass(frozen=True)
class _BlockReader:
    encoder: CellEncoder
    by: int | None
    starts: np.ndarray
    stride: int

    def positions(self, block: np.ndarray, chunk: int) -> np.ndarray:
        if self.by is None:
            return np.arange(len(block), dtype=float) + self.starts[chunk]
        return block[:, self.by].astype(float)

    def count(self, projections: Sequence[Projection], edges: np.ndarray, block: np.ndarray, chunk: int) -> Counts:
        counted = slice(-self.starts[chunk] % self.stride, None, self.stride)
        positions = self.positions(block, chunk)[counted]
        numbers = np.where(np.isfinite(positions), edges.searchsorted(positions, "right"), 0).astype(np.uint16)
        order = np.argsort(numbers, kind="stable")
        cells = self.encoder(block[counted]).T.take(order, axis=1)
        ends = numbers[order].searchsorted(np.arange(1, len(edges) + 1))
        runs = [np.ascontiguousarray(cells[:, start:stop]) for start, stop in pairwise(ends)]
        return [np.array([projection.count(run) for run in runs]) for projection in projections]

    def gather(self, ranges: Sequence[tuple[float, float, float]], block: np.ndarray, chunk: int) -> list[np.ndarray]:
        """For each range of positions, one of so many of its rows: their positions, and then their cells."""
        positions = self.positions(block, chunk)
        gathered = []
        for low, high, one_in in ranges:
            rows = subsample(int(self.starts[chunk]), len(block), one_in) if one_in > 1 else np.arange(len(block))
            rows = rows[(positions[rows] >= low) & (positions[rows] < high)]
            gathered += [positions[rows], self.encoder(block[rows]).T]
        return gathered


def find_changes(
    series: Dataset, by: int | None, window: int | None, runner: Runner, compare: Callable[[Source, Source], Comparison]
) -> list[Change]:
    sample = series.summary.sample
    positions = np.arange(sample.shape[1], dtype=float) if by is None else _checked(series, by)
    places, clock = _without_clocks(series, by, positions)
    encoder = common_columns([series], places).encoders[0]
    reader = _BlockReader(encoder, by, series.summary.starts, stride(series))
    blocks = int(np.clip(4 * series.rows / window, _BLOCKS, _MOST_BLOCKS)) if window else _BLOCKS
    cells = encoder(sample.T).T
    if (starts := _starts_of_cycles(series, by, clock, encoder, cells)) is not None:
        together = len(starts) // blocks + 1
        inner = starts[together - 1 :: together]
    elif by is None:
        inner = np.linspace(0, series.rows, blocks + 1).round()[1:-1]
    else:
        inner = np.quantile(positions[np.isfinite(positions)], np.arange(1, blocks) / blocks, method="lower")
    least = 0 if by is None else series.summary.low[by]
    edges = np.r_[-np.inf, np.unique(inner[(inner > least) & (inner < series.rows if by is None else True)]), np.inf]
    projections = scan_projections(cells, _PROJECTION_ROWS, is_permuted=True)
    counts = runner.reduce("count", series.table.chunks, partial(reader.count, projections, edges), add_each)
    block_counts = BlockCounts(projections, counts)
    splits = block_counts.changes(window and max(round(window * (len(edges) - 1) / series.rows), 1))
    blocked = _BlockEdges(edges, block_counts.rows_before * reader.stride)
    place = partial(_place, blocked, reader, series, runner)
    segment = partial(_segment, series, places, by)
    reach = (window if by is None else None) or np.inf

    @cache
    def compared(start: float, at: float, stop: float) -> Comparison | None:
        a, b = segment(max(start, at - reach), at), segment(at, min(stop, at + reach))
        return compare(a, b) if min(a.array.shape[0], b.array.shape[0]) >= LEAST_ROWS else None

    changes = _confirmed(place([edges[list(split)] for split in splits]), compared)
    crowded = [edges[split.at] for split in splits if min(np.diff(split)) <= 2]
    if crowded and changes:  # a block that holds a change may have passed for two, and taught the trees little
        is_doubted = np.array(
            [np.abs(edges.searchsorted(crowded) - edges.searchsorted(at)).min() <= 2 for at in changes]
        )
        placed = place(list(compress(_with_neighbours(list(changes)), is_doubted)))
        positions_anew = sorted({*compress(changes, ~is_doubted), *placed})
        changes = _confirmed(_merged(positions_anew, edges, place, compared), compared)
    return [Change(_as_given(series, by, at), comparison) for at, comparison in changes.items()]


def _starts_of_cycles(
    series: Dataset, by: int | None, clock: Trace | None, encoder: CellEncoder, cells: np.ndarray
) -> np.ndarray | None:
    """As positions. A series that has no times may still repeat itself every so many rows."""
    sample = series.summary.sample
    if clock:
        positions = (np.arange(sample.shape[1]) * series.rows / sample.shape[1]).round() if by is None else sample[by]
        numbers = cycle_numbers(local_seconds(clock), cells)
        return None if numbers is None else starts_of_cycles(positions, numbers)
    if by is not None:
        return None
    head = series.table.chunks[:SAMPLE_ROWS]
    period = period_in_rows(encoder(head if isinstance(head, np.ndarray) else series.scanner.runner.compute(head)[0]).T)
    return (
        None
        if period is None
        else np.arange(0, series.rows, period * max(series.rows // period // _MOST_BLOCKS, 1)).round()[1:]
    )


def _with_neighbours(positions: Sequence[float]) -> list[Sequence[float]]:
    ends = [-np.inf, *positions, np.inf]
    return [ends[k : k + 3] for k in range(len(positions))]


def _merged(
    positions: list[float],
    edges: np.ndarray,
    place: Callable[..., list[float]],
    compared: Callable[..., Comparison | None],
) -> list[float]:
    """Two changes that lie close become one, unless some rows between them are unlike those on their own side."""
    ends = [-np.inf, *positions, np.inf]
    k = 1
    while k + 2 < len(ends):
        start, first, second, stop = ends[k - 1 : k + 3]
        if np.ptp(edges.searchsorted([first, second])) <= 2:
            (at,) = place([(start, first, stop)])
            slivers = compared(start, first, max(at, first)), compared(min(at, second), second, stop)
            if all(own is None or own.log_bayes_factor <= _CONFIRMED for own in slivers):
                ends[k : k + 2] = [at]
        k += 1
    return ends[1:-1]


def _confirmed(positions: Sequence[float], compared: Callable[..., Comparison | None]) -> dict[float, Comparison]:
    """Drop the weakest change, until the rows on either side of each clearly differ."""
    kept = sorted(set(positions))
    while comparisons := [compared(*ends) for ends in _with_neighbours(kept)]:
        evidence = [comparison.log_bayes_factor if comparison else -np.inf for comparison in comparisons]
        if min(evidence) > _CONFIRMED:
            break
        del kept[int(np.argmin(evidence))]
    return {at: comparison for at, comparison in zip(kept, comparisons, strict=True) if comparison}


def _checked(series: Dataset, by: int) -> np.ndarray:
    name = series.scanner.selection.columns[by]
    summary = series.summary
    if series.types[by].is_category:
        raise OptionError(f"`by` must be a column of numbers or times, and {name!r} has labels. See `types`.")
    if not np.isfinite(summary.sample[by]).any() or summary.low[by] == summary.high[by]:
        raise DataError(f"Column {name!r} has too few values to order the rows by.")
    if summary.missing_counts[by]:
        warn(f"Left out {summary.missing_counts[by]:,} of {summary.rows:,} rows, which have no {name!r}.")
    return summary.sample[by]


def _without_clocks(series: Dataset, by: int | None, positions: np.ndarray) -> tuple[list[int], Trace | None]:
    """A column that only counts the rows or tells their time would change everywhere. With one that tells the date."""
    places = [j for j in range(len(series.types)) if j != by]
    clocks = []
    for j in places:
        x = series.summary.sample[j]
        has_both = np.isfinite(x) & np.isfinite(positions)
        is_time = series.types[j].kind == TIME
        is_varied = len(np.unique(x[has_both])) > (2 if is_time else _CLOCK_VALUES) and np.ptp(positions[has_both]) > 0
        may_be_clock = is_varied and not (series.types[j].is_category or series.columns[j].is_named)
        if may_be_clock and _keeps_pace(x[has_both][np.argsort(positions[has_both], kind="stable")], is_time):
            clocks.append(j)
    traces = list(traces_of(series).values())
    dated = [traces[j] for j in [by, *clocks] if j is not None and tick_of(traces[j])]
    free = [j for j in places if j not in clocks and not series.columns[j].is_named] if dated else []
    clocks = sorted(clocks + [j for j in free if any(is_part(traces[j], dated[0], part) for part in DATE_PARTS)])
    if clocks:
        names = listing(series.scanner.selection.columns[j] for j in clocks)
        warn(f"Left out, as they only follow the order of the rows: {names}. To use one, name it in `columns`.")
    if len(clocks) == len(places):
        raise DataError(f"There is no column in {series.scanner.selection.source.label} to seek changes in.")
    return [j for j in places if j not in clocks], next(iter(dated), None)


def _keeps_pace(x: np.ndarray, is_time: bool) -> bool:
    """A time may do so in long stretches that are themselves out of order, as the files of months are by name."""
    if is_time and np.abs(np.diff(x)).mean() < _LOCAL_STEPS * np.abs(x - np.median(x)).mean():
        return True
    return is_sorted(x, 0.9 if is_time else 0.999)


def _place(blocks: _BlockEdges, reader: _BlockReader, series: Dataset, runner: Runner, rough: list[Any]) -> list[float]:
    """The position of the first row after each change, from a rough one and the ends of the rows on either side."""
    if not rough:
        return []
    reach = int(np.clip(_NEAR_ROWS / 2 * len(blocks.edges) / series.rows, 1, _NEAR_BLOCKS))
    ranges = []
    for start, at, stop in rough:
        # The blocks next to the change may hold both kinds of row, so the trees learn without them if they can.
        ranges.append(blocks.sampled(start, blocks.moved(at, -1) if blocks.moved(at, -2) > start else at, _FITTED_ROWS))
        ranges.append(blocks.sampled(blocks.moved(at, 1) if blocks.moved(at, 2) < stop else at, stop, _FITTED_ROWS))
        near = max(blocks.moved(at, -reach), start), min(blocks.moved(at, reach), stop)
        ranges.append(blocks.sampled(*near, _NEAR_ROWS))
    gathered = runner.reduce("gather", series.table.chunks, partial(reader.gather, ranges), join_rows)
    rows = list(zip(gathered[::2], gathered[1::2], strict=True))
    jobs = [(at, *rows[3 * k : 3 * k + 3]) for k, (_, at, _) in enumerate(rough)]
    with runner.phase("place", len(jobs)) as heartbeat:
        return runner.fetch(runner.hold("place", _first_after, jobs, heartbeat))


def _first_after(edge: float, before: Rows, after: Rows, near: Rows) -> float:
    cells = np.hstack([before[1], after[1]])
    mixed = shuffled(cells.shape[1], "change")
    ratio, _ = fit_ratio(cells.take(mixed, axis=1), mixed >= len(before[0]))
    order = np.argsort(near[0], kind="stable")
    positions = near[0][order]
    may_begin = np.r_[False, np.diff(positions) > 0]
    if not len(ratio.axes) or not may_begin.any():
        return float(edge)
    return float(positions[best_place(ratio(near[1].take(order, axis=1)), may_begin)])


def _segment(series: Dataset, places: list[int], by: int | None, low: float, high: float) -> ArraySource:
    """The rows between two positions, as a table of their own."""
    rows = series.table.chunks
    if by is None:
        rows = rows[int(max(low, 0)) : int(min(high, series.rows))]
    else:
        rows = rows[(rows[:, by] >= low) & (rows[:, by] < high) & np.isfinite(rows[:, by])]
    rows = rows[:, places]
    if series.table.in_memory and not isinstance(rows, np.ndarray):
        rows = rows.compute(scheduler="threads")
    chosen = [series.columns[j] for j in places]
    types = [column.type for column in chosen]
    names, origins = [column.name for column in chosen], [column.origin for column in chosen]
    return ArraySource(rows, series.scanner.selection.source.label, names, counted_from=origins, types=types)


def _as_given(series: Dataset, by: int | None, position: float) -> Any:
    return int(position) if by is None else common_columns([series], [by]).columns[0].value(position)
