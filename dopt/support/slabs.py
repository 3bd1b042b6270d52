"""Walk over a block of rows in slabs: float64, by column, and small enough to stay in the cache.

A *block* has shape (rows, columns) and any type of number. A *slab* is a copy of some of its rows, with shape
(columns, rows). Its first p columns are the data, and any weights and counts follow them.
"""

from collections.abc import Iterator

import numpy as np

from dopt.support.compiled import kernel

_SLAB_VALUES = 1 << 15
_FEWEST_ROWS = 1 << 12
_TILE = 128  # rows that are transposed together
_LANES = 32  # rows that are compared together


def slab_rows(width: int) -> int:
    return max(_SLAB_VALUES // width, _FEWEST_ROWS)


def slabs(block: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The first row of each slab, and a copy of its values with shape (columns, rows)."""
    size = slab_rows(block.shape[1])
    for start in range(0, len(block), size):
        yield start, by_column(block[start : start + size])


def _flat(rows: np.ndarray) -> np.ndarray | None:
    """The values, row after row, if the kernels can read them where they are."""
    if not rows.flags.c_contiguous or not rows.flags.aligned or rows.dtype not in (np.float32, np.float64):
        return None
    flat = rows.reshape(-1)
    flat.flags.writeable = False  # or a kernel would compile once more for rows that are not
    return flat


def by_column(rows: np.ndarray) -> np.ndarray:
    flat = _flat(rows)
    if flat is None:
        return np.array(rows.T, np.float64, order="C")
    slab = np.empty(rows.shape[::-1])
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
    """The least and greatest value of each column, as float64. Unless all are finite, one of the two is not."""
    flat = _flat(rows)
    if flat is None:
        columns = rows.T if rows.strides[0] == rows.itemsize and rows.dtype == np.float64 else by_column(rows)
        return columns.min(axis=1), columns.max(axis=1)
    width = rows.shape[1]
    low, high = np.empty((2, _LANES * width))
    _fold_extremes(flat, width, low, high)
    return low[:width], high[:width]


@kernel
def _fold_extremes(flat: np.ndarray, width: int, low: np.ndarray, high: np.ndarray) -> None:
    """Many rows at a time, so that the loop has vectors to work on. Their first row ends with the answer."""
    low[:], high[:] = np.inf, -np.inf
    for first in range(0, len(flat), len(low)):
        values = flat[first : first + len(low)]
        for k in range(len(values)):
            x = values[k] if values[k] == values[k] else np.inf  # a NaN counts as infinite
            low[k], high[k] = x if x < low[k] else low[k], x if x > high[k] else high[k]
    for k in range(width, len(low)):
        column = k % width
        low[column] = min(low[column], low[k])
        high[column] = max(high[column], high[k])


def is_usable(slab: np.ndarray, p: int, keeps_missing: bool = False) -> np.ndarray:
    """Whether each row has no missing or infinite value, and no 0 after its p columns: as its weight or its count.

    If missing values are kept, the p columns may have any value.
    """
    return np.isfinite(slab[p * keeps_missing :]).all(axis=0) & slab[p:].all(axis=0)


def usable(slab: np.ndarray, p: int, keeps_missing: bool = False) -> np.ndarray:
    return slab.compress(is_usable(slab, p, keeps_missing), axis=1)
