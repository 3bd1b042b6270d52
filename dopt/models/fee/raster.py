"""The mass of a piecewise linear density in each cell of a grid, closely enough for a picture.

A *part* is the overlap of a tile with a cell of the grid. Parts are numbered tile by tile, and each gets its volume
times the mean value at a few points.
"""

from collections.abc import Sequence

import numpy as np

from dopt.models.fee.geometry import LOWER, UPPER
from dopt.models.fee.interpolation import interpolate
from dopt.models.fee.mesh import Mesh
from dopt.models.fee.tiling import Tiling

_EVALUATIONS = 1 << 22  # in all, as far as one point for each part allows
_AT_ONCE = 1 << 16  # parts


def rasterise(
    tiling: Tiling, mesh: Mesh, values: np.ndarray, axes: Sequence[int], edges: Sequence[np.ndarray]
) -> np.ndarray:
    """The grid has these `edges` along these `axes`, and the other axes are integrated out."""
    shape = [len(along) - 1 for along in edges]
    first_cells, spans = _cells_under(tiling.boxes, axes, edges)
    ends = np.cumsum(spans.prod(axis=0))  # of each tile's parts
    n_parts = ends[-1]
    pattern = _pattern(tiling.p, len(axes), n_parts)
    total = np.zeros(np.prod(shape))
    for start in range(0, n_parts, _AT_ONCE):
        part = np.arange(start, min(start + _AT_ONCE, n_parts))
        tile = np.searchsorted(ends, part, "right")
        low, high = tiling.boxes[tile, LOWER], tiling.boxes[tile, UPPER]
        number_in_tile = ends[tile] - 1 - part  # its digits, in the base of the spans, are the part's place in the tile
        cell = 0
        for j, along, first, span in zip(axes, edges, first_cells, spans, strict=True):
            number_in_tile, digit = divmod(number_in_tile, span[tile])
            interval = first[tile] + digit
            low[:, j] = np.maximum(low[:, j], along[interval])
            high[:, j] = np.minimum(high[:, j], along[interval + 1])
            cell = cell * (len(along) - 1) + interval
        points = (low + fraction * (high - low) for fraction in pattern)
        mean = sum(interpolate(tiling, mesh, values, tile, u.T) for u in points) / len(pattern)
        total += np.bincount(cell, mean * np.prod(high - low, axis=1), len(total))
    return total.reshape(shape)


def _cells_under(
    boxes: np.ndarray, axes: Sequence[int], edges: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Along each axis of the grid, the first interval that each box overlaps, and how many it does."""
    first, end = [], []
    for j, along in zip(axes, edges, strict=True):
        first.append((np.searchsorted(along, boxes[:, LOWER, j], "right") - 1).clip(0))
        end.append(np.searchsorted(along, boxes[:, UPPER, j]).clip(max=len(along) - 1))
    return first, np.subtract(end, first).clip(0)


def _pattern(p: int, grid_axes: int, n_parts: int) -> np.ndarray:
    """Where a part is evaluated, as points of the unit cube. Its centre is enough if no axis is integrated out."""
    affordable = np.clip(_EVALUATIONS / max(n_parts, 1), 1, 64)
    n_points = 1 if grid_axes == p else 1 << int(np.log2(affordable))
    from scipy.stats import qmc  # which takes half a second

    return qmc.Sobol(p, scramble=False).random(n_points) + 0.5 / n_points
