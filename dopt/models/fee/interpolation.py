"""The value of a piecewise linear function at a point: follow the ray from each apex down the cones of its tile.

The *ray* from a cell's apex through a point x ends on a facet, at y. If x is the fraction *reach* of the way there,
then f(x) = (1 − reach)·f(apex) + reach·f(y). The facet's splits lead to the cell of y, which has one dimension less,
and the same is done there, until the point is an apex.

Indices are cast to unsigned types, which spares numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from dopt.models.fee.cells import APEX, AXIS, FIRST_FACET, LOW, NONE, split_link
from dopt.models.fee.geometry import LOWER, UPPER
from dopt.models.fee.mesh import Mesh
from dopt.models.fee.tiling import Tiling
from dopt.support.compiled import inline, kernel

_BATCH = 128  # points


class _Rays(NamedTuple):
    """A batch of points on their way down. Its last axis runs over them, so that the arithmetic uses vectors."""

    link: np.ndarray  # of each one's cell
    weight: np.ndarray  # the fraction of its value that is still to be found
    reach: np.ndarray
    facet: np.ndarray  # on which its ray ends
    x: np.ndarray
    box: np.ndarray  # of its cell
    apex: np.ndarray  # p coordinates, then the value


def interpolate(tiling: Tiling, mesh: Mesh, values: np.ndarray, tiles: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The values at the points of a (columns, rows) array, each in or on its given tile."""
    rays = _Rays(
        link=np.empty(_BATCH, np.int32),
        weight=np.empty(_BATCH),
        reach=np.empty(_BATCH),
        facet=np.empty(_BATCH, np.int64),
        x=np.empty((tiling.p, _BATCH)),
        box=np.empty((2, tiling.p, _BATCH)),
        apex=np.empty((tiling.p + 1, _BATCH)),
    )
    out = np.zeros(len(tiles))
    mesh_arrays = mesh.vertices, mesh.roots, mesh.cones, mesh.splits, mesh.middles
    _interpolate(tiling.boxes, *mesh_arrays, values, tiles, np.ascontiguousarray(u), out, rays)
    return out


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
    out: np.ndarray,
    rays: _Rays,
) -> None:
    # A batch goes down a cone at a time, and loads have loops of their own, so that their cache misses overlap.
    p = len(u)
    for first in range(0, len(tiles), _BATCH):
        sums = out[first : first + _BATCH]
        n = len(sums)
        _start(rays, n, tiles[first:], boxes, roots)
        for j in range(p):
            along, x, lower, upper = u[j][first:], rays.x[j], rays.box[LOWER, j], rays.box[UPPER, j]
            for k in range(n):
                x[k] = _clipped(along[k], lower[k], upper[k])
        for _ in range(p):
            for k in range(n):
                vertex = np.uint32(cones[np.uint32(rays.link[k]), APEX])
                rays.apex[p, k] = values[vertex]
                for j in range(p):
                    rays.apex[j, k] = vertices[vertex, j]
            _aim(rays, n)
            heights = rays.apex[p]
            for k in range(n):
                sums[k] += rays.weight[k] * (1 - rays.reach[k]) * heights[k]
                rays.weight[k] *= rays.reach[k]
            _move_to_facets(rays, n, cones)
            for k in range(n):
                _follow_splits(rays, k, splits, middles)
        for k in range(n):  # each cell is now a point
            sums[k] += rays.weight[k] * values[np.uint32(cones[np.uint32(rays.link[k]), APEX])]


@inline
def _clipped(x: float, lower: float, upper: float) -> float:
    x = x if x > lower else lower
    return x if x < upper else upper


@inline
def _start(rays: _Rays, n: int, tiles: np.ndarray, boxes: np.ndarray, roots: np.ndarray) -> None:
    for k in range(n):
        tile = np.uint64(tiles[k])
        rays.link[k] = roots[tile]
        rays.weight[k] = 1.0
        for j in range(len(rays.x)):
            rays.box[LOWER, j, k] = boxes[tile, LOWER, j]
            rays.box[UPPER, j, k] = boxes[tile, UPPER, j]


@inline
def _aim(rays: _Rays, n: int) -> None:
    """Find each ray's facet, and its point's reach. That is 0 for a point that is its apex."""
    reach, facet = rays.reach, rays.facet
    for k in range(n):
        reach[k] = 0.0
        facet[k] = 0
    for j in range(len(rays.x)):
        x, apex, lower, upper = rays.x[j], rays.apex[j], rays.box[LOWER, j], rays.box[UPPER, j]
        for k in range(n):
            step = x[k] - apex[k]
            # Arithmetic in place of choices keeps the loop in vectors. It is exact, as corners have few bits.
            is_rising = step > 0
            fraction = step / (lower[k] + (upper[k] - lower[k]) * is_rising - apex[k])
            fraction = fraction if fraction > 0 else 0.0
            facet[k] = max(facet[k], (2 * j + is_rising) * (fraction > reach[k]))
            reach[k] = max(fraction, reach[k])


@inline
def _move_to_facets(rays: _Rays, n: int, cones: np.ndarray) -> None:
    """A point that has no weight left stays in its cell."""
    reach = rays.reach
    for k in range(n):
        if rays.weight[k] > 0:
            facet = rays.facet[k]
            rays.link[k] = cones[np.uint32(rays.link[k]), np.uint32(FIRST_FACET + facet)]
            axis, side = np.uint8(facet >> 1), facet & 1
            rays.box[np.uint8(1 - side), axis, k] = rays.box[np.uint8(side), axis, k]
    for j in range(len(rays.x)):
        x, apex, lower, upper = rays.x[j], rays.apex[j], rays.box[LOWER, j], rays.box[UPPER, j]
        for k in range(n):
            x[k] = _clipped(apex[k] + (x[k] - apex[k]) / reach[k], lower[k], upper[k])


@inline
def _follow_splits(rays: _Rays, k: int, splits: np.ndarray, middles: np.ndarray) -> None:
    """Narrow a point's link and box from a facet to the cell that holds it."""
    while rays.link[k] < NONE:
        split = np.uint32(split_link(rays.link[k]))
        axis = np.uint32(splits[split, AXIS])
        side = int(rays.x[axis, k] >= middles[split])
        rays.link[k] = splits[split, np.uint8(LOW + side)]
        rays.box[np.uint8(1 - side), axis, k] = middles[split]
