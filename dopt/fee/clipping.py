"""Exact integrals of a piecewise linear function over boxes, and over slices: boxes that are flat along some axes.

A simplex that crosses a plane is halved at a crossing edge until no piece does. A corner's value is one more
coordinate, so that a level set is a box too.
"""

from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.fee.mesh import Mesh

_SIZE, _PLANE = range(2)


class Pieces(NamedTuple):
    """Simplices, each with its corners' coordinates and values, and its volume in its own dimension."""

    corners: np.ndarray
    volume: np.ndarray


def integrate(mesh: Mesh, values: np.ndarray, boxes: np.ndarray, box: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """For each pair of a box and a tile, the integral over both. `boxes` has shape (boxes, 2, columns + 1)."""
    return _run(mesh, values, boxes, box, tile, 0)[0]


def clip(mesh: Mesh, values: np.ndarray, box: np.ndarray, tiles: np.ndarray) -> Pieces:
    """The pieces of some tiles in one box."""
    job = mesh, values, box[None], np.zeros_like(tiles), tiles
    corners, volume = _run(*job, _run(*job, 0)[2])[1]
    return Pieces(corners[:, : 1 + np.sum(box[0, :-1] < box[1, :-1])], volume)


def _run(
    mesh: Mesh, values: np.ndarray, boxes: np.ndarray, box: np.ndarray, tile: np.ndarray, room: int
) -> tuple[np.ndarray, Pieces, int]:
    width = boxes.shape[2]
    stack, kept = (Pieces(np.empty((size, width, width)), np.empty(size)) for size in (2 * width**2 + 2, room))
    totals, tasks = np.zeros(len(box)), np.empty((len(stack.volume), 2), np.int64)
    parts = mesh.vertices, mesh.simplices, mesh.volumes, mesh.starts
    return totals, kept, _clip_tiles(*parts, values, boxes, box, tile, stack, tasks, totals, kept)


@kernel
def _clip_tiles(
    vertices: np.ndarray,
    simplices: np.ndarray,
    volumes: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    boxes: np.ndarray,
    box: np.ndarray,
    tile: np.ndarray,
    stack: Pieces,
    tasks: np.ndarray,
    totals: np.ndarray,
    kept: Pieces,
) -> int:
    """Keeps as many pieces as there is room for, and returns their whole number."""
    p, count = vertices.shape[1], 0
    for pair in range(len(box)):
        for simplex in range(starts[tile[pair]], starts[tile[pair] + 1]):
            for i in range(p + 1):
                stack.corners[0, i, p] = values[simplices[simplex, i]]
                for j in range(p):
                    stack.corners[0, i, j] = vertices[simplices[simplex, i], j]
            stack.volume[0], tasks[0, _SIZE], tasks[0, _PLANE], top = volumes[simplex], p + 1, 0, 0
            while top >= 0:
                if tasks[top, _PLANE] < 2 * (p + 1):
                    top = _meet_plane(boxes[box[pair]], stack, tasks, top)
                    continue
                for i in range(tasks[top, _SIZE]):
                    totals[pair] += stack.volume[top] * stack.corners[top, i, p] / tasks[top, _SIZE]
                if count < len(kept.volume):
                    _copy(stack, top, kept, count)
                count, top = count + 1, top - 1
    return count


@inline
def _copy(source: Pieces, piece: int, target: Pieces, place: int) -> None:
    target.volume[place] = source.volume[piece]
    for i in range(source.corners.shape[1]):
        for j in range(source.corners.shape[2]):
            target.corners[place, i, j] = source.corners[piece, i, j]


@inline
def _meet_plane(box: np.ndarray, stack: Pieces, tasks: np.ndarray, top: int) -> int:
    """Pass, drop, halve or slice the top piece at its next plane. Returns the new top."""
    corners, size, axis, end = stack.corners[top], tasks[top, _SIZE], tasks[top, _PLANE] >> 1, tasks[top, _PLANE] & 1
    at, is_slice = box[end, axis], box[0, axis] == box[1, axis]
    sign = -1.0 if end or (is_slice and at >= 1) else 1.0  # a slice is the limit from above, where there is room
    inner = outer = on_plane = 0
    for i in range(size):
        inner = i if sign * corners[i, axis] > sign * corners[inner, axis] else inner
        outer = i if sign * corners[i, axis] < sign * corners[outer, axis] else outer
        on_plane += corners[i, axis] == at
    deepest, farthest = sign * (corners[inner, axis] - at), sign * (corners[outer, axis] - at)
    if farthest >= 0 and not is_slice:
        tasks[top, _PLANE] += 1
        return top
    if deepest <= 0 or (farthest >= 0 and on_plane < size - 1):
        return top - 1
    if farthest >= 0:
        stack.volume[top] *= (size - 1) / deepest
        for j in range(corners.shape[1]):
            corners[inner, j] = corners[size - 1, j]
        tasks[top, _SIZE], tasks[top, _PLANE] = size - 1, 2 * axis + 2
        return top
    _copy(stack, top, stack, top + 1)
    share, tasks[top + 1, _SIZE], tasks[top + 1, _PLANE] = deepest / (deepest - farthest), size, tasks[top, _PLANE]
    for j in range(corners.shape[1]):
        crossing = at if j == axis else corners[inner, j] + share * (corners[outer, j] - corners[inner, j])
        corners[outer, j] = stack.corners[top + 1, inner, j] = crossing
    stack.volume[top] *= share
    stack.volume[top + 1] *= -farthest / (deepest - farthest)
    return top + 1
