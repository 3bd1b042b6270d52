"""The value of a piecewise linear function at a point: follow the ray from each apex down the cones of its tile."""

import numpy as np

from dopt.compiled import kernel
from dopt.fee.cells import APEX, AXIS, LOW, NONE, copy_box, split_link
from dopt.fee.mesh import Mesh
from dopt.fee.tiling import Tiling


def interpolate(tiling: Tiling, mesh: Mesh, values: np.ndarray, tiles: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The values at the points of a (columns, rows) array, each in or on its given tile."""
    found, links = np.empty(len(tiles)), (mesh.roots, mesh.cones, mesh.splits, mesh.middles)
    room = np.empty((3, tiling.p))
    _interpolate(tiling.boxes, mesh.vertices, *links, values, tiles, np.ascontiguousarray(u), found, room)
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
    room: np.ndarray,
) -> None:
    p, box, x = len(u), room[:2], room[2]
    for i in range(len(tiles)):
        copy_box(boxes[tiles[i]], box)
        for j in range(p):
            x[j] = min(max(u[j, i], box[0, j]), box[1, j])
        link, weight, total = roots[tiles[i]], 1.0, 0.0
        while True:
            # x is a share `reach` of the way from the apex to a facet, so f(x) mixes the values at those two ends.
            vertex, reach, facet = cones[link, APEX], 0.0, NONE
            for j in range(p):
                step = x[j] - vertices[vertex, j]
                share = step / (box[int(step > 0), j] - vertices[vertex, j])
                reach, facet = (share, 2 * j + (step > 0)) if share > reach else (reach, facet)
            total += weight * (1 - reach) * values[vertex]
            if facet == NONE or cones[link, 1 + facet] == NONE:
                break
            weight *= reach
            box[1 - (facet & 1), facet >> 1] = box[facet & 1, facet >> 1]
            for j in range(p):
                x[j] = min(max(vertices[vertex, j] + (x[j] - vertices[vertex, j]) / reach, box[0, j]), box[1, j])
            link = cones[link, 1 + facet]
            while link < NONE:
                split = split_link(link)
                axis = splits[split, AXIS]
                side = int(x[axis] >= middles[split])
                box[1 - side, axis], link = middles[split], splits[split, LOW + side]
        found[i] = total
