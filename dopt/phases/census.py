"""The phase `levels`: gather and count the levels of each category. After it, any chunk can be read as positions."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dopt.data.source import too_many_levels
from dopt.data.types import MAX_LEVELS, ColumnType
from dopt.errors import DataError, listing, warn
from dopt.phases.scan import Scanned, Scanner
from dopt.space.slabs import by_column, is_usable


class Kept(NamedTuple):
    """Some rows of a chunk."""

    x: np.ndarray  # (columns, rows)
    weights: np.ndarray
    counts: np.ndarray
    places: np.ndarray  # in the chunk


@dataclass(frozen=True)
class ChunkReader:
    p: int
    per_row: Sequence[str]  # "weights" and "counts", as far as they follow the columns
    keeps_gaps: bool
    positions: dict[int, tuple[np.ndarray, np.ndarray]]  # for each category: its codes, rising, and their levels

    def __call__(self, block: np.ndarray) -> Kept:
        slab = by_column(block)
        places = np.flatnonzero(is_usable(slab, self.p, self.keeps_gaps))
        slab = slab.take(places, axis=1)
        for j, (codes, levels) in self.positions.items():
            slab[j] = np.where(
                np.isfinite(slab[j]), levels[codes.searchsorted(slab[j]).clip(0, len(codes) - 1)], np.nan
            )
        beside = dict(zip(self.per_row, slab[self.p :], strict=True))
        ones = np.ones(len(places))
        return Kept(slab[: self.p], beside.get("weights", ones), beside.get("counts", ones), places)


class Tallied(NamedTuple):
    levels: dict[int, Counter[float]]  # the weight of each code
    gaps: np.ndarray  # the weight of each column's gaps
    infinite: np.ndarray  # the number of such cells
    weight: float
    squares: float  # of the weights
    rows: float  # as their counts have it
    fraction: float | None  # a count that is not whole


@dataclass(frozen=True)
class Census:
    types: list[ColumnType]
    shares: dict[int, np.ndarray]  # of each category's levels
    gaps: np.ndarray  # their share of each column
    rows: int
    unit: float  # the effective rows in a unit of weight
    read: ChunkReader


def take_census(scanner: Scanner, table: Scanned) -> Census:
    from dopt.data.labels import LevelFinder, label_text, settled  # a fit of an array should not wait for Arrow

    selection = scanner.selection
    names = selection.columns
    categories = {j: names[j] for j, column in enumerate(selection.chosen) if column.type.is_category}
    read = ChunkReader(scanner.p, list(selection.per_row), scanner.options.missing == "keep", {})
    found = scanner.runner.reduce("levels", table.chunks, partial(_tally, read, categories), partial(_join, categories))
    if found.fraction is not None:
        raise DataError(
            f"counts must be whole numbers, and {selection.source.label} has a count of {found.fraction!r}."
        )
    if found.infinite.any():
        warn(f"Infinite values are taken as gaps, in {listing(names[j] for j in np.flatnonzero(found.infinite))}.")
    types = [column.type for column in selection.chosen]
    shares = {}
    for j, name in categories.items():
        codes = sorted(found.levels[j])
        stored = selection.chosen[j].labels
        labels = [stored[int(code)] if stored else label_text(code) for code in codes]
        types[j] = settled(name, types[j], labels)
        levels = np.array(list(map(LevelFinder(name, types[j]).position, labels)), np.int64)
        weights = np.bincount(levels, [found.levels[j][code] for code in codes], len(types[j].levels))
        shares[j] = weights / weights.sum()
        read.positions[j] = np.array(codes), levels
    return Census(types, shares, found.gaps / found.weight, int(found.rows), found.weight / found.squares, read)


def _tally(read: ChunkReader, categories: dict[int, str], block: np.ndarray, _: int) -> Tallied:
    x, weights, counts, _places = read(block)
    squares = weights**2 @ counts
    weights = weights * counts
    is_there = np.isfinite(x)
    levels = {}
    for j, name in categories.items():
        codes, own = np.unique(x[j, is_there[j]], return_inverse=True)
        if len(codes) > MAX_LEVELS:
            raise too_many_levels(name)
        levels[j] = Counter(dict(zip(codes.tolist(), np.bincount(own, weights[is_there[j]]).tolist(), strict=True)))
    fraction = next(iter(counts[counts % 1 != 0].tolist()), None)
    return Tallied(levels, ~is_there @ weights, np.isinf(x).sum(axis=1), weights.sum(), squares, counts.sum(), fraction)


def _join(categories: dict[int, str], parts: Sequence[Tallied]) -> Tallied:
    levels = {j: sum((part.levels[j] for part in parts), Counter[float]()) for j in categories}
    for j, name in categories.items():
        if len(levels[j]) > MAX_LEVELS:
            raise too_many_levels(name)
    return Tallied(
        levels=levels,
        gaps=np.sum([part.gaps for part in parts], axis=0),
        infinite=np.sum([part.infinite for part in parts], axis=0),
        weight=sum(part.weight for part in parts),
        squares=sum(part.squares for part in parts),
        rows=sum(part.rows for part in parts),
        fraction=next((part.fraction for part in parts if part.fraction is not None), None),
    )
