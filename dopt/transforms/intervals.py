"""Find the intervals that hold values, several times as fast as a binary search.

Arithmetic finds a value's *cell* in an even grid, and a table gives the edges before that cell. Only the edges within
the cell are then compared with the value. Values beyond the grid count as in its first or last cell.
"""

from typing import NamedTuple

import numpy as np

from dopt.support.compiled import kernel

_OUTER_FRACTION = 1 / 32


class IntervalIndex(NamedTuple):
    """An even grid over most of some rising edges, which leaves few or none of them to compare a value with."""

    edges: np.ndarray  # and then NaNs, which end every search
    origin: float
    scale: float  # cells in a unit of x
    before: np.ndarray  # for each cell of the grid, the edges in earlier cells
    stride: int  # a power of 2: the first of a binary search that can pass all the edges in any cell

    @property
    def intervals(self) -> int:
        return len(self.edges) - self.stride


def make_index(edges: np.ndarray, below: np.ndarray) -> IntervalIndex:
    """`below` is about the fraction of the values that lie below each edge. The grid goes where most of them are."""
    low, high = np.interp([_OUTER_FRACTION, 1 - _OUTER_FRACTION], below, edges) if len(edges) else (0.0, 0.0)
    cells = min(32 * len(edges), 1 << 15) + 1
    span = max(float(high - low), 1e-290)
    origin = float(low) - span / 2
    scale = cells / span / 2
    edge_cells = np.empty(len(edges), np.uint32)
    _find_cells(np.array(edges), origin, scale, cells, edge_cells)
    before = np.searchsorted(edge_cells, np.arange(cells, dtype=np.uint32)).astype(np.uint32)
    stride = 1 << int(np.diff(before, append=len(edges)).max()).bit_length() >> 1
    return IntervalIndex(np.append(edges, np.full(stride + 1, np.nan)), origin, scale, before, stride)


def even_index(edges: np.ndarray) -> IntervalIndex:
    """For about as many values between any two edges."""
    return make_index(edges, np.linspace(0, 1, len(edges)))


def locate(index: IntervalIndex, x: np.ndarray) -> np.ndarray:
    """The number of edges at or below each value."""
    found = np.empty(len(x), np.uint32)
    _locate(*index, x, found)
    return found


@kernel
def _find_cells(x: np.ndarray, origin: float, scale: float, cells: int, found: np.ndarray) -> None:
    for i in range(len(x)):
        cell = (x[i] - origin) * scale
        cell = cell if cell > 0 else 0.0
        found[i] = np.int32(cell if cell < cells - 1.0 else cells - 1.0)


@kernel
def _locate(
    edges: np.ndarray, origin: float, scale: float, before: np.ndarray, stride: int, x: np.ndarray, found: np.ndarray
) -> None:
    _find_cells(x, origin, scale, len(before), found)
    for i in range(len(x)):
        passed = np.uint64(before[found[i]])
        passed += np.uint64(edges[passed] <= x[i])  # a branch on the first edge would often be missed
        if edges[passed] <= x[i]:
            step = np.uint64(stride)
            while step:  # the same steps for every value, so that no branch is missed
                passed += step * np.uint64(edges[passed + step - np.uint64(1)] <= x[i])
                step >>= np.uint64(1)
        found[i] = passed
