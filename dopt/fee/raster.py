"""The mass of a piecewise linear density in each cell of a grid, closely enough for a picture."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from dopt.fee.interpolation import interpolate
from dopt.fee.mesh import Mesh
from dopt.fee.tiling import Tiling

_EVALUATIONS = 1 << 22  # in all, as far as one point for each part allows
_AT_ONCE = 1 << 16


def rasterise(
    tiling: Tiling, mesh: Mesh, values: np.ndarray, axes: Sequence[int], edges: Sequence[np.ndarray]
) -> np.ndarray:
    """Each *part*, the overlap of a tile with a cell, gets its volume times the mean value at a few points."""
    lower, upper = tiling.boxes[:, 0], tiling.boxes[:, 1]
    shape = [len(along) - 1 for along in edges]
    first = [(np.searchsorted(e, lower[:, j], "right") - 1).clip(0) for j, e in zip(axes, edges, strict=True)]
    last = [np.searchsorted(e, upper[:, j]).clip(max=len(e) - 1) for j, e in zip(axes, edges, strict=True)]
    spans = np.subtract(last, first).clip(0)
    ends, total = np.cumsum(spans.prod(axis=0)), np.zeros(np.prod(shape))
    points = 1 if len(axes) == tiling.p else 1 << int(np.log2(np.clip(_EVALUATIONS / max(ends[-1], 1), 1, 64)))
    pattern = qmc.Sobol(tiling.p, scramble=False).random(points) + 0.5 / points
    for start in range(0, ends[-1], _AT_ONCE):
        part = np.arange(start, min(start + _AT_ONCE, ends[-1]))
        tile = np.searchsorted(ends, part, "right")
        low, high, cell, left = lower[tile], upper[tile], 0, ends[tile] - 1 - part
        for j, along, offset, span in zip(axes, edges, first, spans, strict=True):
            left, at = divmod(left, span[tile])
            at += offset[tile]
            low[:, j], high[:, j] = np.maximum(low[:, j], along[at]), np.minimum(high[:, j], along[at + 1])
            cell = cell * (len(along) - 1) + at
        mean = (
            sum(interpolate(tiling, mesh, values, tile, (low + share * (high - low)).T) for share in pattern) / points
        )
        total += np.bincount(cell, mean * np.prod(high - low, axis=1), len(total))
    return total.reshape(shape)
