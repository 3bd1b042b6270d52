"""Read each table of a comparison as rows that are independent and weigh alike, and give both the same bin edges."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.comparison.bin_edges import make_bin_edges
from dopt.comparison.result.columns import BinnedColumn, to_cells
from dopt.errors import listing, warn
from dopt.io.types import DAY, TIME, ColumnType
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.duplicates.detection import find_duplicates
from dopt.preprocess.duplicates.merge import DuplicateRule, sample_repeats
from dopt.preprocess.levels import Positions, recoded
from dopt.preprocess.scan import Scanner
from dopt.preprocess.selection import Selection
from dopt.preprocess.totals import ROWS
from dopt.support.options import FitOptions
from dopt.support.randomness import row_uniforms
from dopt.support.slabs import by_column, is_usable

_DUPLICATES = DuplicateRule(least_fraction=0.02)  # fewer raise no alarm
_FEW_KEPT = 0.1  # of the rows, after thinning by their weights


def load_series(selection: Selection, options: FitOptions, runner: Runner, folder: Folder) -> Dataset:
    """Its rows all stay in their places."""
    return Dataset.as_given(*Scanner(selection, options, runner, folder).load())


def stride(series: Dataset) -> int:
    """Rows so far apart are no duplicates of each other."""
    sample = sample_repeats(series.scanner, series.table, _DUPLICATES)
    if sample is None or not (duplicates := find_duplicates(sample, _DUPLICATES.least_fraction)):
        return 1
    return int(sample.times[duplicates.are_merged(sample)].max())


def load_table(selection: Selection, options: FitOptions, runner: Runner, folder: Folder, number: int) -> Dataset:
    return as_independent(load_series(selection, options, runner, folder), number)


def as_independent(series: Dataset, number: int) -> Dataset:
    """Table 0 or 1 of a comparison, in which every row counts, and has no weight.

    Each is kept with probability in proportion to its weight. That leaves a true sample of the weighted distribution,
    for which a permutation test is exact.
    """
    dataset = series.with_independent_rows(_DUPLICATES)
    scanner = dataset.scanner
    selection = scanner.selection
    summary = dataset.summary
    has_weights = len(summary.high) > scanner.p
    if summary.rows == summary.seen and not has_weights:
        return dataset
    chunks = scanner.whole(dataset.table)
    is_lazy = not isinstance(chunks, np.ndarray)
    max_weight = float(summary.high[-1]) if has_weights else None
    thin = _Thinning(scanner.p, scanner.keeps_missing, max_weight, summary.starts, (scanner.options.seed, number))
    sizes = np.atleast_1d(scanner.runner.reduce("thin", chunks, thin.size, np.hstack)) if has_weights else summary.kept
    if sizes.sum() < _FEW_KEPT * summary.rows:
        cause, advice = (
            ("weights", "If a few weights are wild, cap them.")
            if "weights" in selection.per_row
            else ("numbers of duplicates", "If equal rows are separate observations, pass repeats='keep'.")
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
    max_weight: float | None
    starts: np.ndarray
    seeds: tuple[int, int]

    def __call__(self, block: np.ndarray, block_id: tuple[int, ...] = (0,)) -> np.ndarray:
        rows = block[is_usable(block.T, self.p, self.keeps_missing)]
        if self.max_weight is not None:
            uniforms = row_uniforms(self.starts[block_id[0]] + np.arange(len(rows)), "thin", *self.seeds)
            rows = rows[uniforms * self.max_weight < rows[:, -1]]
        return rows[:, : self.p].astype(np.float64)

    def size(self, block: np.ndarray, chunk: int) -> int:
        return len(self(block, (chunk,)))


@dataclass(frozen=True)
class CellEncoder:
    """Turns one table's rows into cells."""

    columns: Sequence[BinnedColumn]
    places: Sequence[int]  # of those, in the table's chunks
    positions: Positions  # by place, among the levels of both tables

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """With the shape (rows, columns), though each column is contiguous."""
        cells = np.empty((len(self.columns), len(block)), np.uint16)
        for start in range(0, len(block), 1 << 13):
            rows = slice(start, start + (1 << 13))
            slab = by_column(block[rows])
            slab = recoded(self.positions, slab) if self.positions else slab
            to_cells(self.columns, slab if len(self.places) == len(slab) else slab[self.places], cells[:, rows])
        return cells.T


class CommonColumns(NamedTuple):
    columns: list[BinnedColumn]
    datasets: Sequence[Dataset]
    encoders: list[CellEncoder]  # for each of those
    unmatched_levels: list[dict[str, dict[str, float]]]  # by column, the fractions of the levels that only it has
    respelled: dict[str, list[str]]  # by column, two spellings that were taken as one level


def common_columns(datasets: Sequence[Dataset], places: Sequence[int], masked: Sequence[int] = ()) -> CommonColumns:
    """Bin these columns, from the tables' samples. Those that are `masked` only tell missing values from the rest."""
    positions: list[dict[int, tuple[np.ndarray, np.ndarray]]] = [{} for _ in datasets]
    unmatched: list[dict[str, dict[str, float]]] = [{} for _ in datasets]
    respelled = {}
    columns = []
    for j in places:
        chosen = datasets[0].columns[j]
        types = [dataset.types[j] for dataset in datasets]
        has_missing = any(dataset.summary.missing_counts[j] for dataset in datasets)
        pooled = next((kind for kind in types if kind.is_ordered), types[0])
        if pooled.is_category:
            pooled, moves, fractions, spellings = _pooled_levels(chosen.name, pooled, datasets, j)
            if spellings:
                respelled[chosen.name] = spellings
            totals = _pooled_rows(datasets, fractions)
            for k, move in enumerate(moves):
                if len(move):
                    positions[k][j] = np.arange(len(move)), move
                only = np.flatnonzero((fractions[k] > 0) & (fractions[k] == fractions.sum(axis=0)))
                if len(only):
                    unmatched[k][chosen.name] = {pooled.levels[level]: float(fractions[k, level]) for level in only}
            seen = np.flatnonzero(totals)
            bin_edges = make_bin_edges(seen.astype(float), totals[seen], has_missing)
            columns.append(BinnedColumn(chosen.name, pooled, 0, bin_edges._replace(is_nominal=not pooled.is_ordered)))
        elif j in masked:
            bin_edges = make_bin_edges(np.zeros(1), np.ones(1), has_missing)
            columns.append(BinnedColumn(chosen.name, pooled, chosen.origin, bin_edges))
        else:
            columns.append(_of_numbers(datasets, j, has_missing))
    encoders = [CellEncoder(columns, places, moves) for moves in positions]
    return CommonColumns(columns, datasets, encoders, unmatched, respelled)


def _of_numbers(datasets: Sequence[Dataset], j: int, has_missing: bool) -> BinnedColumn:
    """If one table has it in single precision, so must the other: or 0.1 would differ from 0.1."""
    chosen = datasets[0].columns[j]
    summaries = [dataset.summary for dataset in datasets]
    x = np.concatenate([np.r_[summary.sample[j], summary.low[j], summary.high[j]] for summary in summaries])
    is_single = not chosen.origin and any(_is_single(dataset, j) for dataset in datasets)
    with np.errstate(over="ignore"):
        x = x.astype(np.float32).astype(float) if is_single else x
    values, counts = np.unique(x[np.isfinite(x)], return_counts=True)
    types = [dataset.types[j] for dataset in datasets]
    column_type = next((kind for kind in types if not kind.storage.startswith("date")), chosen.type)
    midnight = -chosen.origin % DAY if column_type.kind == TIME else None
    bin_edges = make_bin_edges(values, counts, has_missing, is_single, midnight)
    period = chosen.circle[:2] if chosen.circle else None
    return BinnedColumn(chosen.name, column_type, chosen.origin, bin_edges, is_single, not (values % 1).any(), period)


def _is_single(dataset: Dataset, j: int) -> bool:
    """Whether a column is float32, or has fractions that once were."""
    x = dataset.summary.sample[j]
    x = x[np.isfinite(x)]
    with np.errstate(over="ignore"):
        return dataset.types[j].storage == "float" or bool((x.astype(np.float32) == x).all() and (x % 2**-8).any())


def _pooled_levels(
    name: str, pooled: ColumnType, datasets: Sequence[Dataset], j: int
) -> tuple[ColumnType, list[np.ndarray], np.ndarray, list[str]]:
    """The type with all the tables' levels, where each table's went, its fractions of them, and two spellings of one.

    Levels with no order of their own come with the commonest first.
    """
    from dopt.io.values.labels import LevelFinder, folded

    pooled = next((dataset.types[j] for dataset in datasets if dataset.types[j].storage == "bool"), pooled)
    moves = []
    respelled = []
    for dataset in datasets:
        finder = LevelFinder(name, pooled)
        labels = dataset.types[j].levels
        positions = np.array([finder.position(label) for label in labels], float)
        claims = Counter(positions.tolist())
        for k in np.flatnonzero(positions < len(pooled.levels)).tolist():
            level = pooled.levels[int(positions[k])]
            if labels[k] != level and claims[positions[k]] > 1:  # spellings that one table keeps apart stay apart
                positions[k] = np.nan
            elif labels[k] != level and folded(labels[k]) == folded(level) and pooled.storage != "bool":
                respelled.append(sorted([labels[k], level]))
        is_new = ~(positions < len(pooled.levels))
        positions[is_new] = len(pooled.levels) + np.arange(is_new.sum())
        new = [label for label, is_added in zip(labels, is_new, strict=True) if is_added]
        if new:
            storage = pooled.storage if pooled.storage == dataset.types[j].storage else "string"
            pooled = replace(pooled, levels=(*pooled.levels, *new), storage=storage)
        moves.append(positions.astype(np.int64))
    spellings = min(respelled, default=[])
    if spellings:
        warn(
            f"The tables spell labels of column {name!r} differently, such as {listing(spellings)}. They are "
            "taken as one level. If they mean different things, list the levels in `types`."
        )
    fractions = np.zeros((len(datasets), len(pooled.levels)))
    for k, dataset in enumerate(datasets):
        if dataset.types[j].is_category:
            fractions[k] = np.bincount(moves[k], dataset.level_fractions(j), len(pooled.levels))
    if pooled.is_ordered:
        return pooled, moves, fractions, spellings
    order = np.lexsort([np.array(pooled.levels), -_pooled_rows(datasets, fractions)])
    pooled = replace(pooled, levels=tuple(pooled.levels[level] for level in order))
    return pooled, [np.argsort(order)[move] for move in moves], fractions[:, order], spellings


def _pooled_rows(datasets: Sequence[Dataset], fractions: np.ndarray) -> np.ndarray:
    """Of each level. A sum of fractions would tell which table a rare level is from, if their sizes differ."""
    return (np.array([dataset.observed for dataset in datasets]) @ fractions).round(4)


def cells_of(dataset: Dataset, encoder: CellEncoder, runner: Runner) -> Any:
    """Its chunks as cells. They are made anew in each pass, unless the rows are in memory."""
    chunks = dataset.table.chunks
    if isinstance(chunks, np.ndarray):
        with runner.phase("encode", 1):
            return encoder(chunks)
    layout = chunks.chunks[0], (len(encoder.columns),)
    cells = chunks.map_blocks(encoder, chunks=layout, meta=np.empty((0, 0), np.uint16), token="encode")
    if not dataset.table.in_memory:
        return cells
    with runner.phase("encode", 1):
        return runner.keep(cells)
