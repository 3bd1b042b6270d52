"""Read each table of a comparison as rows that are independent and weigh alike, and put both on the same rulers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.comparison.columns import Column, to_cells
from dopt.contrast.ruler import make_ruler
from dopt.data.types import DAY, TIME, ColumnType
from dopt.errors import warn
from dopt.options import FitOptions
from dopt.phases.census import take_census
from dopt.phases.expand import total_count
from dopt.phases.merge import sample_repeats
from dopt.phases.prepare import independent_rows
from dopt.phases.scan import Scanned, Scanner
from dopt.phases.selection import Selection
from dopt.randomness import row_uniforms
from dopt.space.checks import check_rows
from dopt.space.repeats import find_copies
from dopt.space.slabs import by_column, is_usable

_LEAST_COPIES = 0.02  # of the rows: fewer raise no alarm
_FEW_KEPT = 0.1  # of the rows, after thinning by their weights

Positions = dict[int, tuple[np.ndarray, np.ndarray]]  # for each category: its codes, rising, and their levels


@dataclass(frozen=True)
class Side:
    """Its chunks have the chosen columns and no other, and every row counts."""

    selection: Selection
    table: Scanned
    observed: int  # the rows as the user counts them
    types: list[ColumnType]
    shares: dict[int, np.ndarray]  # of each category's levels
    positions: Positions
    stride: int  # of a series: rows so far apart are no copies of each other

    @property
    def rows(self) -> int:
        return self.table.summary.rows

    @property
    def starts(self) -> np.ndarray:
        """For each chunk, the rows before it."""
        return np.r_[0, np.cumsum(self.table.summary.kept)]


def load_side(selection: Selection, options: FitOptions, runner: Runner, folder: Folder, side: int | None) -> Side:
    """Side 0 or 1 of a comparison; or with None, a series, whose rows all stay in their places."""
    scanner, table = Scanner(selection, options, runner, folder).load()
    summary = table.summary
    roles = {key: key for key in selection.per_row}
    check_rows(summary, selection.source.label, selection.columns, scanner.selection.bounds, roles, options.missing)
    observed = _total_count(scanner, table)
    types = [column.type for column in selection.chosen]
    shares: dict[int, np.ndarray] = {}
    positions: Positions = {}
    is_empty = summary.low > summary.high
    as_numbers = [
        own._replace(type=ColumnType()) if is_empty[j] else own for j, own in enumerate(scanner.selection.chosen)
    ]
    if summary.gaps.any() or any(own.type.is_category for own in as_numbers):
        census = take_census(scanner.with_columns(as_numbers), table)
        types = [types[j] if is_empty[j] else own for j, own in enumerate(census.types)]
        shares = {j: own * (1 - census.gaps[j]) for j, own in census.shares.items()}
        positions = census.read.positions
    if options.repeats == "auto" and all(own.is_category for own in types):  # equal rows are then no copies
        scanner = replace(scanner, options=options.model_copy(update={"repeats": "keep"}))
    if side is None:
        return Side(scanner.selection, table, observed, types, shares, positions, _stride(scanner, table))
    table = _plain(scanner, table, observed, [options.seed, side])
    return Side(scanner.selection, table, observed, types, shares, positions, 1)


def _stride(scanner: Scanner, table: Scanned) -> int:
    sample = sample_repeats(*_filled(scanner, table)[:2])
    if sample is None or not (copies := find_copies(sample, _LEAST_COPIES)):
        return 1
    return int(sample.times[sample.times <= copies.most].max())


def _total_count(scanner: Scanner, table: Scanned) -> int:
    if "counts" not in scanner.selection.per_row:
        return table.summary.rows
    return total_count(*_filled(scanner, table)[:2])


def _filled(scanner: Scanner, table: Scanned) -> tuple[Scanner, Scanned, np.ndarray]:
    """With a far value for the gaps that are kept, since rows are counted and merged only if they are complete."""
    low, high = table.summary.low[: scanner.p], table.summary.high[: scanner.p]
    with np.errstate(all="ignore"):
        fills = np.where(low <= high, high + 4 * (high - low) + np.abs(high) + 1, 0).clip(max=1e308)
    if scanner.options.missing != "keep" or not table.summary.gaps[: scanner.p].any():
        return scanner, table, np.full(scanner.p, np.nan)
    scanner = scanner.with_columns([own._replace(bounds=(-np.inf, np.inf)) for own in scanner.selection.chosen])
    return scanner, scanner.changed(table, partial(_fill, fills), "fill"), fills


def _fill(fills: np.ndarray, block: np.ndarray) -> np.ndarray:
    block = block.astype(np.float64)
    data = block[:, : len(fills)]
    data[...] = np.where(np.isfinite(data), data, fills)
    return block


def _plain(scanner: Scanner, table: Scanned, observed: int, seed: list[int]) -> Scanned:
    """Counts are expanded and copies merged. Then each row is kept with a chance in proportion to its weight.

    That leaves a true sample of the weighted distribution, for which a permutation test is exact.
    """
    if scanner.repeats == "keep" and not scanner.selection.per_row and not table.summary.dropped:
        return table
    scanner, filled, fills = _filled(scanner, table)
    rows = independent_rows(scanner, filled, observed, {}, _LEAST_COPIES)
    if rows is filled and not scanner.selection.per_row and not table.summary.dropped:
        return table
    heaviest = float(rows.summary.high[-1]) if len(rows.summary.high) > scanner.p else None
    chunks = scanner.whole(rows)
    is_lazy = not isinstance(chunks, np.ndarray)
    thin = _Thinning(fills, heaviest, np.cumsum([0, *chunks.chunks[0]]) if is_lazy else np.zeros(1, int), seed)
    sizes = np.atleast_1d(scanner.runner.reduce("thin", chunks, thin.size, np.hstack))
    if sizes.sum() < _FEW_KEPT * rows.summary.rows:
        cause, advice = (
            ("weights", "If a few weights are wild, cap them.")
            if "weights" in scanner.selection.per_row
            else ("numbers of copies", "If equal rows are separate observations, pass repeats='keep'.")
        )
        warn(
            f"The {cause} in {scanner.selection.source.label} are so uneven that only {sizes.sum():,} of its "
            f"{table.summary.rows:,} rows are used. {advice}"
        )
    if not is_lazy:
        return scanner.anew(thin(chunks))
    return scanner.anew(
        chunks.map_blocks(thin, chunks=(tuple(sizes), (scanner.p,)), meta=np.empty((0, 0)), token="thin")
    )


@dataclass(frozen=True)
class _Thinning:
    fills: np.ndarray  # that become gaps again
    heaviest: float | None
    starts: np.ndarray
    seed: list[int]

    def __call__(self, block: np.ndarray, block_id: tuple[int, ...] = (0,)) -> np.ndarray:
        p = len(self.fills)
        is_kept = is_usable(block.T, p)
        if self.heaviest is not None:
            draws = row_uniforms(self.starts[block_id[0]] + np.arange(len(block)), "thin", *self.seed)
            is_kept &= draws * self.heaviest < block[:, -1]
        rows = block[is_kept, :p].astype(np.float64)
        return np.where(rows == self.fills, np.nan, rows)

    def size(self, block: np.ndarray, chunk: int) -> int:
        return len(self(block, (chunk,)))


@dataclass(frozen=True)
class Encoder:
    """Turns one side's rows into cells."""

    columns: Sequence[Column]
    places: Sequence[int]  # of those, in the side's chunks
    positions: Positions  # by place, among the levels of both sides

    def values(self, slab: np.ndarray) -> np.ndarray:
        for j, (codes, levels) in self.positions.items():
            found = levels[codes.searchsorted(slab[j]).clip(0, len(codes) - 1)]
            slab[j] = np.where(np.isfinite(slab[j]), found, np.nan)
        return slab if len(self.places) == len(slab) else slab[self.places]

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """With the shape (rows, columns), though each column is contiguous."""
        cells = np.empty((len(self.columns), len(block)), np.uint16)
        for start in range(0, len(block), 1 << 13):
            rows = slice(start, start + (1 << 13))
            to_cells(self.columns, self.values(by_column(block[rows])), cells[:, rows])
        return cells.T


class Shared(NamedTuple):
    """What the sides have in common."""

    columns: list[Column]
    encoders: list[Encoder]
    lone_levels: list[dict[str, dict[str, float]]]  # for each side: by column, the shares of the levels only it has


def share_columns(sides: Sequence[Side], places: Sequence[int], only_gaps: Sequence[int] = ()) -> Shared:
    """Make a ruler for each of these columns from the sides' samples. Some may only tell gaps from values."""
    positions: list[Positions] = [{} for _ in sides]
    lone: list[dict[str, dict[str, float]]] = [{} for _ in sides]
    columns = []
    for j in places:
        chosen = sides[0].selection.chosen[j]
        has_gaps = any(side.table.summary.gaps[j] for side in sides)
        own = next((side.types[j] for side in sides if side.types[j].is_ordered), sides[0].types[j])
        if own.is_category:
            own, moves, shares = _pooled_levels(chosen.name, own, sides, j)
            for k, side in enumerate(sides):
                if j in side.positions:
                    codes, levels = side.positions[j]
                    positions[k][j] = codes, moves[k][levels]
                only = np.flatnonzero((shares[k] > 0) & (shares[k] == shares.sum(axis=0)))
                if len(only):
                    lone[k][chosen.name] = {own.levels[level]: float(shares[k, level]) for level in only}
            seen = np.flatnonzero(shares.sum(axis=0))
            ruler = make_ruler(seen.astype(float), shares.sum(axis=0)[seen], has_gaps)
            columns.append(Column(chosen.name, own, 0, ruler))
        elif j in only_gaps:
            columns.append(Column(chosen.name, own, chosen.origin, make_ruler(np.zeros(1), np.ones(1), has_gaps)))
        else:
            columns.append(_of_numbers(sides, j, has_gaps))
    return Shared(columns, [Encoder(columns, places, own) for own in positions], lone)


def _of_numbers(sides: Sequence[Side], j: int, has_gaps: bool) -> Column:
    """If one side has it in single precision, so must the other: or 0.1 would differ from 0.1."""
    chosen = sides[0].selection.chosen[j]
    summaries = [side.table.summary for side in sides]
    x = np.concatenate([np.r_[own.sample[j], own.low[j], own.high[j]] for own in summaries])
    is_single = not chosen.origin and any(_is_single(side, j) for side in sides)
    with np.errstate(over="ignore"):
        x = x.astype(np.float32).astype(float) if is_single else x
    values, counts = np.unique(x[np.isfinite(x)], return_counts=True)
    own = next((side.types[j] for side in sides if not side.types[j].storage.startswith("date")), chosen.type)
    midnight = -chosen.origin % DAY if own.kind == TIME else None
    ruler = make_ruler(values, counts, has_gaps, is_single, midnight)
    period = chosen.circle[:2] if chosen.circle else None
    return Column(chosen.name, own, chosen.origin, ruler, is_single, not (values % 1).any(), period)


def _is_single(side: Side, j: int) -> bool:
    """Whether a column is float32, or has fractions that once were."""
    x = side.table.summary.sample[j]
    x = x[np.isfinite(x)]
    with np.errstate(over="ignore"):
        return side.types[j].storage == "float" or bool((x.astype(np.float32) == x).all() and (x % 2**-8).any())


def _pooled_levels(
    name: str, own: ColumnType, sides: Sequence[Side], j: int
) -> tuple[ColumnType, list[np.ndarray], np.ndarray]:
    """The type with the levels of all the sides, where each side's levels went, and each side's shares of them.

    Levels with no order of their own come with the commonest first.
    """
    from dopt.data.labels import LevelFinder

    own = next((side.types[j] for side in sides if side.types[j].storage == "bool"), own)
    moves = []
    for side in sides:
        finder = LevelFinder(name, own)
        found = np.array([finder.position(label) for label in side.types[j].levels], float)
        is_new = ~(found < len(own.levels))
        found[is_new] = len(own.levels) + np.arange(is_new.sum())
        new = [label for label, is_own in zip(side.types[j].levels, is_new, strict=True) if is_own]
        if new:
            storage = own.storage if own.storage == side.types[j].storage else "string"
            own = replace(own, levels=(*own.levels, *new), storage=storage)
        moves.append(found.astype(np.int64))
    shares = np.zeros((len(sides), len(own.levels)))
    for k, side in enumerate(sides):
        if j in side.shares:
            shares[k] = np.bincount(moves[k], side.shares[j], len(own.levels))
    if own.is_ordered:
        return own, moves, shares
    order = np.lexsort([own.levels, -shares.sum(axis=0).round(12)])
    own = replace(own, levels=tuple(own.levels[level] for level in order))
    return own, [np.argsort(order)[move] for move in moves], shares[:, order]


def cells_of(side: Side, encoder: Encoder, runner: Runner) -> Any:
    """Its chunks as cells. They are made anew in each pass, unless the rows are in memory."""
    chunks = side.table.chunks
    if isinstance(chunks, np.ndarray):
        with runner.phase("encode", 1):
            return encoder(chunks)
    layout = chunks.chunks[0], (len(encoder.columns),)
    cells = chunks.map_blocks(encoder, chunks=layout, meta=np.empty((0, 0), np.uint16), token="encode")
    if not side.table.in_memory:
        return cells
    with runner.phase("encode", 1):
        return runner.keep(cells)
