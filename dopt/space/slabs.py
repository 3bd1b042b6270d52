"""Walk over a block of rows in slabs: float64, by column, and small enough to stay in the cache."""

from collections.abc import Iterator

import numpy as np

SLAB_ROWS = 1 << 14


def slabs(block: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The first row of each slab, and a copy of its values with shape (columns, rows)."""
    for start in range(0, len(block), SLAB_ROWS):
        yield start, np.array(block[start : start + SLAB_ROWS].T, np.float64, order="C")


def usable(slab: np.ndarray, weighted: bool) -> np.ndarray:
    """The rows of a slab that have no missing or infinite value, and no weight of 0. Weights are the last column."""
    return slab.compress(np.isfinite(slab).all(axis=0) & ((slab[-1] != 0) | (not weighted)), axis=1)
