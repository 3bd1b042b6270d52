"""A fine histogram of each column: its edges come from a sample, and its counts from every row, exactly.

A column's counts are a table of integers with a row for each *cell*, the stretch between two edges. It holds the cell's
rows. With weights it also holds the sum of their codes, and the sum of the codes' squares over 2^bits.
"""

from collections.abc import Sequence

import numpy as np

from dopt.preprocess.encoding.encoder import WEIGHT_COLUMN, Dequantizer
from dopt.support.compiled import kernel
from dopt.transforms.intervals import IntervalIndex, locate, make_index

ROWS, WEIGHT, SQUARED_WEIGHT = range(3)  # the columns of the counts

_CELLS = 1024
_CELL_ROWS = 4  # the fewest distinct values in a cell, where the density changes gently
_ABRUPT = 4  # a cell this many times as wide as a neighbour may hide a cliff or a void


def find_edges(sample: np.ndarray) -> np.ndarray:
    """Quantiles, with every spacing between rows where the density changes abruptly.

    Edges lie midway between rows, so that rounding in another unit moves no row across one.
    """
    values = np.sort(sample)
    values = values[np.diff(values, prepend=-np.inf) > 0]
    midpoints = values[:-1] + np.diff(values) / 2
    per_cell = max(len(values) // _CELLS, _CELL_ROWS)
    width = np.diff(midpoints[::per_cell])
    is_abrupt = width > _ABRUPT * np.minimum(np.r_[0, width[:-1]], np.r_[width[1:], 0])
    is_edge = np.ones(len(midpoints), bool)
    is_edge[: per_cell * len(width)] = np.repeat(is_abrupt, per_cell)
    is_edge[::per_cell] = True
    return midpoints[is_edge]


def index_for(edges: np.ndarray, sample: np.ndarray) -> IntervalIndex:
    """To the cells between some edges, for a column that is like this sample."""
    subset = np.sort(sample[:: len(sample) // _CELLS + 1])
    return make_index(edges[1:-1], subset.searchsorted(edges[1:-1]) / max(len(subset), 1))


def count_cells(
    indexes: Sequence[IntervalIndex], dequantizer: Dequantizer, block: np.ndarray, chunk: int
) -> list[np.ndarray]:
    """The counts of each column, for one chunk."""
    weights = dequantizer.weights
    counts = [np.zeros((index.intervals, 3 if weights else 1), np.int64) for index in indexes]
    for slab in dequantizer.clean(block, chunk):
        codes = weights.codes(slab[WEIGHT_COLUMN]) if weights else np.empty(0, np.uint32)
        for index, values, cells in zip(indexes, slab, counts, strict=False):
            _add_rows(locate(index, values), codes, weights.bits if weights else 0, cells)
    return counts


@kernel
def _add_rows(places: np.ndarray, weights: np.ndarray, bits: int, cells: np.ndarray) -> None:
    for i in range(len(places)):
        cell = places[i]
        cells[cell, ROWS] += 1
        if bits:
            square = np.uint64(weights[i]) * np.uint64(weights[i])
            cells[cell, WEIGHT] += weights[i]
            cells[cell, SQUARED_WEIGHT] += np.int64(square >> np.uint64(bits))
