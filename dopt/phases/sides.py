"""Read each table of a comparison as rows that are independent and weigh alike, and put both on the same rulers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.comparison.columns import Column, to_cells
from dopt.contrast.ruler import make_ruler
from dopt.data.types import DAY, TIME, ColumnType
from dopt.errors import warn
from dopt.options import FitOptions
from dopt.phases.dataset import Dataset
from dopt.phases.levels import Positions, recoded
from dopt.phases.merge import DuplicateRule, sample_repeats
from dopt.phases.scan import Scanner
from dopt.phases.selection import Selection
from dopt.randomness import row_uniforms
from dopt.space.repeats import find_copies
from dopt.space.slabs import by_column, is_usable
from dopt.space.totals import ROWS

_DUPLICATES = DuplicateRule(least_fraction=0.02)  # fewer raise no alarm
_FEW_KEPT = 0.1  # of the rows, after thinning by their weights


def load_series(selection: Selection, options: FitOptions, runner: Runner, folder: Folder) -> Dataset:
    """Its rows all stay in their places."""
    return Dataset.as_given(*Scanner(selection, options, runner, folder).load())


def stride(series: Dataset) -> int:
    """Rows so far apart are no duplicates of each other."""
    sample = sample_repeats(series.scanner, series.table, _DUPLICATES)
    if sample is None or not (copies := find_copies(sample, _DUPLICATES.least_fraction)):
        return 1
    return int(sample.times[sample.times <= copies.most].max())


def load_side(selection: Selection, options: FitOptions, runner: Runner, folder: Folder, side: int) -> Dataset:
    """Side 0 or 1 of a comparison, in which every row counts, and has no weight.

    Each is kept with a chance in proportion to its weight. That leaves a true sample of the weighted distribution, for
    which a permutation test is exact.
    """
    dataset = load_series(selection, options, runner, folder).with_independent_rows(_DUPLICATES)
    scanner = dataset.scanner
    summary = dataset.summary
    has_weights = len(summary.high) > scanner.p
    if summary.rows == summary.seen and not has_weights:
        return dataset
    chunks = scanner.whole(dataset.table)
    is_lazy = not isinstance(chunks, np.ndarray)
    heaviest = float(summary.high[-1]) if has_weights else None
    thin = _Thinning(scanner.p, scanner.keeps_missing, heaviest, summary.starts, (options.seed, side))
    sizes = np.atleast_1d(runner.reduce("thin", chunks, thin.size, np.hstack)) if has_weights else summary.kept
    if sizes.sum() < _FEW_KEPT * summary.rows:
        cause, advice = (
            ("weights", "If a few weights are wild, cap them.")
            if "weights" in selection.per_row
            else ("numbers of copies", "If equal rows are separate observations, pass repeats='keep'.")
        )
        warn(
            f"The {cause} in {selection.source.label} are so uneven that only {sizes.sum():,} of its "
            f"{int(dataset.totals.whole[ROWS]):,} rows are used. {advice}"
        )
    if not is_lazy:
        return replace(dataset, table=scanner.anew(thin(chunks)))
    thinned = chunks.map_blocks(thin, chunks=(tuple(sizes), (scanner.p,)), meta=np.empty((0, 0)), token="thin")
    return replace(dataset, table=scanner.anew(thinned))


@dataclass(frozen=True)
class _Thinning:
    p: int
    keeps_missing: bool
    heaviest: float | None
    starts: np.ndarray
    seeds: tuple[int, int]

    def __call__(self, block: np.ndarray, block_id: tuple[int, ...] = (0,)) -> np.ndarray:
        rows = block[is_usable(block.T, self.p, self.keeps_missing)]
        if self.heaviest is not None:
            uniforms = row_uniforms(self.starts[block_id[0]] + np.arange(len(rows)), "thin", *self.seeds)
            rows = rows[uniforms * self.heaviest < rows[:, -1]]
        return rows[:, : self.p].astype(np.float64)

    def size(self, block: np.ndarray, chunk: int) -> int:
        return len(self(block, (chunk,)))


@dataclass(frozen=True)
class Encoder:
    """Turns one side's rows into cells."""

    columns: Sequence[Column]
    places: Sequence[int]  # of those, in the side's chunks
    positions: Positions  # by place, among the levels of both sides

    def values(self, slab: np.ndarray) -> np.ndarray:
        slab = recoded(self.positions, slab) if self.positions else slab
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


def share_columns(sides: Sequence[Dataset], places: Sequence[int], only_gaps: Sequence[int] = ()) -> Shared:
    """Make a ruler for each of these columns from the sides' samples. Some may only tell gaps from values."""
    positions: list[dict[int, tuple[np.ndarray, np.ndarray]]] = [{} for _ in sides]
    lone: list[dict[str, dict[str, float]]] = [{} for _ in sides]
    columns = []
    for j in places:
        chosen = sides[0].columns[j]
        has_gaps = any(side.summary.gaps[j] for side in sides)
        own = next((side.types[j] for side in sides if side.types[j].is_ordered), sides[0].types[j])
        if own.is_category:
            own, moves, shares = _pooled_levels(chosen.name, own, sides, j)
            for k, move in enumerate(moves):
                if len(move):
                    positions[k][j] = np.arange(len(move)), move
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


def _of_numbers(sides: Sequence[Dataset], j: int, has_gaps: bool) -> Column:
    """If one side has it in single precision, so must the other: or 0.1 would differ from 0.1."""
    chosen = sides[0].columns[j]
    summaries = [side.summary for side in sides]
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


def _is_single(side: Dataset, j: int) -> bool:
    """Whether a column is float32, or has fractions that once were."""
    x = side.summary.sample[j]
    x = x[np.isfinite(x)]
    with np.errstate(over="ignore"):
        return side.types[j].storage == "float" or bool((x.astype(np.float32) == x).all() and (x % 2**-8).any())


def _pooled_levels(
    name: str, own: ColumnType, sides: Sequence[Dataset], j: int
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
        if side.types[j].is_category:
            shares[k] = np.bincount(moves[k], side.level_fractions(j), len(own.levels))
    if own.is_ordered:
        return own, moves, shares
    order = np.lexsort([own.levels, -shares.sum(axis=0).round(12)])
    own = replace(own, levels=tuple(own.levels[level] for level in order))
    return own, [np.argsort(order)[move] for move in moves], shares[:, order]


def cells_of(side: Dataset, encoder: Encoder, runner: Runner) -> Any:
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
