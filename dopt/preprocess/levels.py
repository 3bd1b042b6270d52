"""Settle the levels of each category, and turn its codes into positions among them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from dopt.errors import listing, warn
from dopt.io.types import RARE, ColumnType
from dopt.preprocess.scan import ChunkedTable, Scanner
from dopt.preprocess.selection import Selection
from dopt.preprocess.summary import Summary
from dopt.preprocess.totals import ROWS, LevelTotals
from dopt.schema.point_masses import FEW_VALUES, ROWS_OF_EACH
from dopt.transforms.intervals import even_index, locate

Positions = Mapping[int, tuple[np.ndarray, np.ndarray]]  # by column: some codes, rising, and what they become


def with_levels(scanner: Scanner, table: ChunkedTable) -> tuple[Scanner, ChunkedTable]:
    """The table, in which a category is a position among its levels, and any missing value that is kept is NaN."""
    summary = table.summary
    totals = summary.totals
    chosen = list(scanner.selection.chosen)
    if totals.infinite.any():
        names = listing(chosen[j].name for j in np.flatnonzero(totals.infinite))
        warn(f"Infinite values are taken as missing, in {names}.")
    elif not totals.levels:
        return scanner, table
    from dopt.io.values.labels import (  # a fit of an array should not wait for Arrow
        LevelFinder,
        label_text,
        with_final_levels,
    )

    positions = {}
    levels = dict(totals.levels)
    low, high = summary.low.copy(), summary.high.copy()
    for j, (codes, sums) in totals.levels.items():
        if len(codes):
            name = chosen[j].name
            labels = [chosen[j].labels[int(code)] if chosen[j].labels else label_text(code) for code in codes.tolist()]
            chosen[j] = chosen[j]._replace(type=with_final_levels(name, chosen[j].type, labels), labels=())
            found = np.array(list(map(LevelFinder(name, chosen[j].type).position, labels)), float)
            if scanner.selection.min_count > 1:
                pooled, places = _pooled(chosen[j].type, found, sums[:, ROWS], scanner.selection.min_count)
                chosen[j], found = chosen[j]._replace(type=pooled), places[found.astype(int)]
            positions[j] = codes, found
            levels[j] = LevelTotals.of(name, found, sums)
            low[j], high[j] = found.min(), found.max()
    change = partial(_recoded_block, positions)
    summary = replace(
        summary, low=low, high=high, sample=recoded(positions, summary.sample), totals=totals._replace(levels=levels)
    )
    return scanner.with_columns(chosen), replace(table, chunks=scanner.mapped(table, change, "levels"), summary=summary)


def _pooled(own: ColumnType, found: np.ndarray, rows: np.ndarray, least: int) -> tuple[ColumnType, np.ndarray]:
    """Without the levels that have too few rows; and the new position of each level. True and False name nobody."""
    is_kept = np.bincount(found.astype(int), rows, len(own.levels)) >= least
    if is_kept.all() or own.storage == "bool":
        return own, np.arange(float(len(is_kept)))
    is_kept &= np.array(own.levels) != RARE
    levels = (*compress(own.levels, is_kept), RARE)
    pooled = replace(own, levels=levels, storage="string", is_pooled=True, pandas_type=None)
    return pooled, np.where(is_kept, np.cumsum(is_kept) - 1.0, len(levels) - 1)


def recoded(positions: Positions, slab: np.ndarray) -> np.ndarray:
    slab = np.where(np.isfinite(slab), slab, np.nan)
    for j, (codes, new) in positions.items():
        if len(codes):
            places = locate(even_index(np.nextafter(codes[:-1], np.inf)), np.array(slab[j]))
            slab[j] = np.where(np.isnan(slab[j]), np.nan, new[places])
    return slab


def _recoded_block(positions: Positions, block: np.ndarray) -> np.ndarray:
    return recoded(positions, block.T.astype(np.float64)).T


def is_discrete(selection: Selection, summary: Summary) -> bool:
    """Whether some column is a category, or every one has a few whole values, as the answers of a survey do."""
    if any(column.type.is_category for column in selection.chosen):
        return True
    p = len(selection.chosen)
    are_few = (summary.high - summary.low)[:p] < min(FEW_VALUES, summary.rows / ROWS_OF_EACH)
    are_tied = all(column.step in ("auto", 1.0) for column in selection.chosen)
    return bool(are_tied and are_few.all() and not (np.nan_to_num(summary.sample[:p]) % 1).any())
