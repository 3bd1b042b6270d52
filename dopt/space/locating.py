"""Find the intervals that hold values, several times as fast as a binary search."""

from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel


class Guide(NamedTuple):
    """An even grid over most of some rising edges, which leaves few or none of them to compare a value with."""

    edges: np.ndarray
    origin: float
    scale: float
    before: np.ndarray  # for each cell of the grid and for the end, the edges in earlier cells


def make_guide(edges: np.ndarray) -> Guide:
    low, high = (edges[len(edges) // 16], edges[-1 - len(edges) // 16]) if len(edges) else (0.0, 0.0)
    cells = min(64 * len(edges), 1 << 14) + 1
    span = max(float(high - low), 1e-290)
    guide = Guide(np.array(edges), float(low) - span / 2, cells / span / 2, np.zeros(cells + 1, np.uint32))
    _fill(guide)
    return guide


@kernel
def _fill(guide: Guide) -> None:
    for edge in guide.edges:
        guide.before[_cell(guide, edge) + np.uint32(1)] += 1
    for cell in range(1, len(guide.before)):
        guide.before[cell] += guide.before[cell - 1]


@inline
def _cell(guide: Guide, x: float) -> np.uint32:
    at, last = (x - guide.origin) * guide.scale, len(guide.before) - 2.0
    return np.uint32(np.int32((at if at < last else last) if at > 0 else 0.0))


@inline
def locate(guide: Guide, x: float) -> np.uint64:
    """The number of edges at or below x."""
    cell = _cell(guide, x)
    low, high = np.uint64(guide.before[cell]), np.uint64(guide.before[cell + np.uint32(1)])
    while low < high:
        middle = (low + high) >> np.uint64(1)
        low, high = (middle + np.uint64(1), high) if guide.edges[middle] <= x else (low, middle)
    return low
