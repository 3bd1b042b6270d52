"""Find the intervals that hold values, several times as fast as a binary search.

Arithmetic finds a value's *cell* in an even grid, and a table gives the edges before that cell. Only the edges within
the cell are then compared with the value. Values beyond the grid count as in its first or last cell.
"""

from typing import NamedTuple

import numpy as np

from dopt.compiled import kernel


class Guide(NamedTuple):
    """An even grid over most of some rising edges, which leaves few or none of them to compare a value with."""

    edges: np.ndarray  # and then a NaN, which ends every search
    origin: float
    scale: float  # cells in a unit of x
    before: np.ndarray  # for each cell of the grid, the edges in earlier cells


def make_guide(edges: np.ndarray) -> Guide:
    low, high = (edges[len(edges) // 16], edges[-1 - len(edges) // 16]) if len(edges) else (0.0, 0.0)
    cells = min(32 * len(edges), 1 << 13) + 1
    span = max(float(high - low), 1e-290)
    origin = float(low) - span / 2
    scale = cells / span / 2
    edge_cells = np.empty(len(edges), np.uint32)
    _find_cells(np.array(edges), origin, scale, cells, edge_cells)
    before = np.searchsorted(edge_cells, np.arange(cells, dtype=np.uint32)).astype(np.uint32)
    return Guide(np.append(edges, np.nan), origin, scale, before)


def locate(guide: Guide, x: np.ndarray) -> np.ndarray:
    """The number of edges cell or below each value."""
    found = np.empty(len(x), np.uint32)
    _find_cells(x, guide.origin, guide.scale, len(guide.before), found)
    _pass_edges(x, guide.edges, guide.before, found)
    return found


@kernel
def _find_cells(x: np.ndarray, origin: float, scale: float, cells: int, found: np.ndarray) -> None:
    for i in range(len(x)):
        cell = (x[i] - origin) * scale
        cell = cell if cell > 0 else 0.0
        found[i] = np.int32(cell if cell < cells - 1.0 else cells - 1.0)


@kernel
def _pass_edges(x: np.ndarray, edges: np.ndarray, before: np.ndarray, found: np.ndarray) -> None:
    """Turn each value's cell, in `found`, into the number of edges at or below the value."""
    for i in range(len(x)):  # the first edge has a loop of its own, with no branch: that would often be missed
        first = before[found[i]]
        found[i] = first + np.uint32(edges[first] <= x[i])
    for i in range(len(x)):
        if edges[found[i]] <= x[i]:
            low, high = int(np.int64(found[i])), len(edges) - 1
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if edges[middle] <= x[i] else (low, middle)
            found[i] = low
