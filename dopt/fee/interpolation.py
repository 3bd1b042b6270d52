"""The value of a piecewise linear function at a point: follow the ray from each apex down the cones of its tile."""

from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.fee.cells import APEX, AXIS, LOW, NONE, split_link
from dopt.fee.mesh import Mesh
from dopt.fee.tiling import Tiling

_BATCH = 128


class _Rays(NamedTuple):
    """A batch of points on their way down."""

    moving: np.ndarray
    link: np.ndarray
    weight: np.ndarray  # the share of a point's value that is still to be found
    x: np.ndarray
    box: np.ndarray  # of its cell
    apex: np.ndarray  # coordinates, then the value


def interpolate(tiling: Tiling, mesh: Mesh, values: np.ndarray, tiles: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The values at the points of a (columns, rows) array, each in or on its given tile."""
    found, links, p = np.zeros(len(tiles)), (mesh.roots, mesh.cones, mesh.splits, mesh.middles), tiling.p
    numbers = (np.empty((_BATCH, *shape)) for shape in ((), (p,), (2, p), (p + 1,)))
    rays = _Rays(np.empty(_BATCH, np.uint32), np.empty(_BATCH, np.int32), *numbers)
    _interpolate(tiling.boxes, mesh.vertices, *links, values, tiles, np.ascontiguousarray(u), found, rays)
    return found


@kernel
def _interpolate(
    boxes: np.ndarray,
    vertices: np.ndarray,
    roots: np.ndarray,
    cones: np.ndarray,
    splits: np.ndarray,
    middles: np.ndarray,
    values: np.ndarray,
    tiles: np.ndarray,
    u: np.ndarray,
    found: np.ndarray,
    rays: _Rays,
) -> None:
    # A batch goes down a cone at a time, and loads have loops of their own, so that their cache misses overlap.
    p, (moving, link, _, x, box, apex) = len(u), rays
    for first in range(0, len(tiles), _BATCH):
        left = min(_BATCH, len(tiles) - first)
        for k in range(left):
            tile = np.uint64(tiles[first + k])
            moving[k], link[k], rays.weight[k] = k, roots[tile], 1.0
            for j in range(p):
                box[k, 0, j], box[k, 1, j] = boxes[tile, 0, j], boxes[tile, 1, j]
                x[k, j] = min(max(u[j, first + k], box[k, 0, j]), box[k, 1, j])
        while left:
            for k in moving[:left]:
                vertex = np.uint32(cones[np.uint32(link[k]), APEX])
                apex[k, p] = values[vertex]
                for j in range(p):
                    apex[k, j] = vertices[vertex, j]
            still = 0
            for k in moving[:left]:
                found[first + k] += _to_facet(rays, k, cones)
                moving[still] = k
                still += link[k] != NONE
            left = still
            for k in moving[:left]:
                while link[k] < NONE:
                    split = np.uint32(split_link(link[k]))
                    axis = np.uint32(splits[split, AXIS])
                    side = int(x[k, axis] >= middles[split])
                    box[k, 1 - side, axis], link[k] = middles[split], splits[split, LOW + side]


@inline
def _to_facet(rays: _Rays, k: int, cones: np.ndarray) -> float:
    """x is a share `reach` of the way from the apex to a facet, so f(x) mixes those two ends. Gives the apex's part."""
    _, link, weight, x, box, apex = rays
    p, reach, facet = x.shape[1], 0.0, 0
    for j in range(p):
        step = x[k, j] - apex[k, j]
        share = step / (box[k, np.uint8(step > 0), j] - apex[k, j])
        reach, facet = (share, 2 * j + (step > 0)) if share > reach else (reach, facet)
    part, stretch = weight[k] * (1 - reach) * apex[k, p], 1 / max(reach, 1e-300)
    weight[k] *= reach
    link[k] = cones[np.uint32(link[k]), np.uint32(1 + facet)] if reach > 0 else NONE
    box[k, np.uint8(1 - (facet & 1)), np.uint8(facet >> 1)] = box[k, np.uint8(facet & 1), np.uint8(facet >> 1)]
    for j in range(p):
        x[k, j] = min(max(apex[k, j] + (x[k, j] - apex[k, j]) * stretch, box[k, 0, j]), box[k, 1, j])
    return part
