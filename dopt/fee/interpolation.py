"""The value of a piecewise linear function at a point: follow the ray from each apex down the cones of its tile.

The *ray* from a cell's apex through a point x ends on a facet, at y. If x is the share *reach* of the way there, then
f(x) = (1 − reach)·f(apex) + reach·f(y). The facet's splits lead to the cell of y, which has one dimension less, and
the same is done there, until the point is an apex.

Indices are cast to unsigned types, which spares numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.fee.boxes import LOWER, UPPER
from dopt.fee.cells import APEX, AXIS, FIRST_FACET, LOW, NONE, split_link
from dopt.fee.mesh import Mesh
from dopt.fee.tiling import Tiling

_BATCH = 128  # points


class _Rays(NamedTuple):
    """A batch of points on their way down."""

    moving: np.ndarray  # starts with the numbers of those that have not arrived
    link: np.ndarray  # of each one's cell, or NONE once it has arrived
    weight: np.ndarray  # the share of its value that is still to be found
    x: np.ndarray
    box: np.ndarray  # of its cell
    apex: np.ndarray  # p coordinates, then the value


def interpolate(tiling: Tiling, mesh: Mesh, values: np.ndarray, tiles: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The values at the points of a (columns, rows) array, each in or on its given tile."""
    rays = _Rays(
        moving=np.empty(_BATCH, np.uint32),
        link=np.empty(_BATCH, np.int32),
        weight=np.empty(_BATCH),
        x=np.empty((_BATCH, tiling.p)),
        box=np.empty((_BATCH, 2, tiling.p)),
        apex=np.empty((_BATCH, tiling.p + 1)),
    )
    found = np.zeros(len(tiles))
    mesh_arrays = mesh.vertices, mesh.roots, mesh.cones, mesh.splits, mesh.middles
    _interpolate(tiling.boxes, *mesh_arrays, values, tiles, np.ascontiguousarray(u), found, rays)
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
    p = len(u)
    moving, link, weight, x, box, apex = rays
    for first in range(0, len(tiles), _BATCH):
        n_moving = min(_BATCH, len(tiles) - first)
        for k in range(n_moving):
            tile = np.uint64(tiles[first + k])
            moving[k] = k
            link[k] = roots[tile]
            weight[k] = 1.0
            for j in range(p):
                box[k, LOWER, j], box[k, UPPER, j] = boxes[tile, LOWER, j], boxes[tile, UPPER, j]
                x[k, j] = min(max(u[j, first + k], box[k, LOWER, j]), box[k, UPPER, j])
        while n_moving:
            for k in moving[:n_moving]:
                vertex = np.uint32(cones[np.uint32(link[k]), APEX])
                apex[k, p] = values[vertex]
                for j in range(p):
                    apex[k, j] = vertices[vertex, j]
            still_moving = 0
            for k in moving[:n_moving]:
                found[first + k] += _move_to_facet(rays, k, cones)
                moving[still_moving] = k
                still_moving += link[k] != NONE
            n_moving = still_moving
            for k in moving[:n_moving]:
                _follow_splits(rays, k, splits, middles)


@inline
def _move_to_facet(rays: _Rays, k: int, cones: np.ndarray) -> float:
    """Move a point along its ray to a facet of its cell. Returns the apex's term of its value."""
    _, link, weight, x, box, apex = rays
    p = x.shape[1]
    reach = 0.0
    facet = 0
    for j in range(p):
        step = x[k, j] - apex[k, j]
        side_ahead = np.uint8(step > 0)
        share = step / (box[k, side_ahead, j] - apex[k, j])
        reach, facet = (share, 2 * j + (step > 0)) if share > reach else (reach, facet)
    apex_term = weight[k] * (1 - reach) * apex[k, p]
    stretch = 1 / max(reach, 1e-300)
    weight[k] *= reach
    link[k] = cones[np.uint32(link[k]), np.uint32(FIRST_FACET + facet)] if reach > 0 else NONE
    axis, side = np.uint8(facet >> 1), facet & 1
    box[k, np.uint8(1 - side), axis] = box[k, np.uint8(side), axis]
    for j in range(p):
        on_facet = apex[k, j] + (x[k, j] - apex[k, j]) * stretch
        x[k, j] = min(max(on_facet, box[k, LOWER, j]), box[k, UPPER, j])
    return apex_term


@inline
def _follow_splits(rays: _Rays, k: int, splits: np.ndarray, middles: np.ndarray) -> None:
    """Narrow a point's link and box from a facet to the cell that holds it."""
    while rays.link[k] < NONE:
        split = np.uint32(split_link(rays.link[k]))
        axis = np.uint32(splits[split, AXIS])
        side = int(rays.x[k, axis] >= middles[split])
        rays.link[k] = splits[split, LOW + side]
        rays.box[k, 1 - side, axis] = middles[split]
