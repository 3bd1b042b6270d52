"""Walk over a block of rows in slabs: float64, by column, and small enough to stay in the cache."""

from collections.abc import Iterator

import numpy as np

from dopt.compiled import kernel

_SLAB_VALUES, _FEWEST_ROWS = 1 << 15, 1 << 12
_TILE = 128  # rows


def slab_rows(width: int) -> int:
    return max(_SLAB_VALUES // width, _FEWEST_ROWS)


def slabs(block: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The first row of each slab, and a copy of its values with shape (columns, rows)."""
    size = slab_rows(block.shape[1])
    for start in range(0, len(block), size):
        yield start, by_column(block[start : start + size])


def by_column(rows: np.ndarray) -> np.ndarray:
    if not rows.flags.c_contiguous or not rows.flags.aligned or rows.dtype not in (np.float32, np.float64):
        return np.array(rows.T, np.float64, order="C")
    slab, flat = np.empty(rows.shape[::-1]), rows.reshape(-1)
    flat.flags.writeable = False  # or the kernel would compile once more for rows that are not
    _transpose(flat, slab)
    return slab


@kernel
def _transpose(flat: np.ndarray, slab: np.ndarray) -> None:
    width, rows = np.uint64(slab.shape[0]), np.uint64(slab.shape[1])
    for first in range(np.uint64(0), rows, np.uint64(_TILE)):
        for j in range(width):
            column = slab[j]
            for i in range(first, min(first + np.uint64(_TILE), rows)):
                column[i] = flat[i * width + j]


def extremes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each column, as float64. A NaN among them shows in both."""
    width, whole = rows.shape[1], len(rows) - len(rows) % _TILE
    if whole and rows.flags.c_contiguous:  # NumPy uses vector instructions only along long rows
        wide = rows[:whole].reshape(-1, _TILE * width)
        rows = np.concatenate([wide.min(axis=0).reshape(-1, width), wide.max(axis=0).reshape(-1, width), rows[whole:]])
    columns = np.array(rows.T, np.float64, order="C")
    return columns.min(axis=1), columns.max(axis=1)


def usable(slab: np.ndarray, weighted: bool) -> np.ndarray:
    """The rows of a slab that have no missing or infinite value, and no weight of 0. Weights are the last column."""
    return slab.compress(np.isfinite(slab).all(axis=0) & ((slab[-1] != 0) | (not weighted)), axis=1)
