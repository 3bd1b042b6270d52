"""A fine histogram of each column: its edges come from a sample, and its counts from every row, exactly."""

from collections.abc import Sequence

import numpy as np

from dopt.compiled import kernel
from dopt.space.encoding import Cleaner
from dopt.space.intervals import Guide, locate

_CELLS, _CELL_ROWS = 1024, 4
_ABRUPT = 4  # a cell this many times as wide as a neighbour may hide a cliff or a void


def find_edges(sample: np.ndarray) -> np.ndarray:
    """Quantiles, with every gap between rows where the density changes abruptly.

    Edges lie midway between rows, so that rounding in another unit moves no row across one.
    """
    values = np.sort(sample)
    values = values[np.diff(values, prepend=-np.inf) > 0]
    gaps, size = values[:-1] + np.diff(values) / 2, max(len(values) // _CELLS, _CELL_ROWS)
    width = np.diff(gaps[::size])
    is_abrupt = width > _ABRUPT * np.minimum(np.r_[0, width[:-1]], np.r_[width[1:], 0])
    chosen = np.ones(len(gaps), bool)
    chosen[: size * len(width)] = np.repeat(is_abrupt, size)
    chosen[::size] = True
    return gaps[chosen]


def count_cells(guides: Sequence[Guide], cleaner: Cleaner, block: np.ndarray, chunk: int) -> list[np.ndarray]:
    """For each column, a row for each cell: its rows, and with weights, the sums of those and of their squares."""
    weights = cleaner.weights
    counts = [np.zeros((len(guide.edges), 3 if weights else 1), np.int64) for guide in guides]
    for slab in cleaner.clean(block, chunk):
        codes = weights.codes(slab[-1]) if weights else np.empty(0, np.uint32)
        for guide, values, cells in zip(guides, slab, counts, strict=False):
            _add_rows(locate(guide, values), codes, weights.bits if weights else 0, cells)
    return counts


@kernel
def _add_rows(places: np.ndarray, weights: np.ndarray, bits: int, cells: np.ndarray) -> None:
    for i in range(len(places)):
        cell = places[i]
        cells[cell, 0] += 1
        if bits:
            cells[cell, 1] += weights[i]
            cells[cell, 2] += np.int64(np.uint64(weights[i]) * np.uint64(weights[i]) >> np.uint64(bits))
