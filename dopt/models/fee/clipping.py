"""Exact integrals of a piecewise linear function over boxes, and over slices: boxes that are flat along some axes.

A simplex that crosses a plane is halved at a crossing edge until no *piece* of it does. A corner's value is one more
coordinate, after the p of its place, so that a level set is a box too. A box therefore has 2(p + 1) *planes*, numbered
2·axis + side. Pieces wait on a stack and meet the planes in that order. A piece loses a corner at each flat axis.
"""

from typing import NamedTuple

import numpy as np

from dopt.models.fee.geometry import LOWER, UPPER
from dopt.models.fee.mesh import Mesh
from dopt.support.compiled import inline, kernel

# The columns of `progress`, which has a row for each piece on the stack: its number of corners, and its next plane.
_CORNERS, _PLANE = range(2)


class Fragments(NamedTuple):
    """Simplices, each with its corners' coordinates and values, and its volume in its own dimension."""

    corners: np.ndarray  # (pieces, corners, columns + 1)
    volume: np.ndarray


class _ClipResult(NamedTuple):
    integrals: np.ndarray  # for each pair of a box and a tile
    kept: Fragments  # the first pieces
    n_pieces: int  # kept or not


def integrate(mesh: Mesh, values: np.ndarray, boxes: np.ndarray, box: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """For each pair of a box and a tile, the integral over both. `boxes` has shape (boxes, 2, columns + 1)."""
    return _clip_pairs(mesh, values, boxes, box, tile, keep=0).integrals


def clip(mesh: Mesh, values: np.ndarray, box: np.ndarray, tiles: np.ndarray) -> Fragments:
    """The pieces of some tiles in one box."""
    job = mesh, values, box[None], np.zeros_like(tiles), tiles
    n_pieces = _clip_pairs(*job, keep=0).n_pieces
    pieces = _clip_pairs(*job, keep=n_pieces).kept
    dimension = np.sum(box[LOWER, :-1] < box[UPPER, :-1])
    return Fragments(pieces.corners[:, : dimension + 1], pieces.volume)


def _clip_pairs(
    mesh: Mesh, values: np.ndarray, boxes: np.ndarray, box: np.ndarray, tile: np.ndarray, keep: int
) -> _ClipResult:
    width = boxes.shape[2]
    depth = 2 * width**2 + 2
    stack = Fragments(np.empty((depth, width, width)), np.empty(depth))
    progress = np.empty((depth, 2), np.int64)
    kept = Fragments(np.empty((keep, width, width)), np.empty(keep))
    integrals = np.zeros(len(box))
    mesh_arrays = mesh.vertices, mesh.simplices, mesh.volumes, mesh.starts
    n_pieces = _clip_tiles(*mesh_arrays, values, boxes, box, tile, stack, progress, integrals, kept)
    return _ClipResult(integrals, kept, n_pieces)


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
    stack: Fragments,
    progress: np.ndarray,
    integrals: np.ndarray,
    kept: Fragments,
) -> int:
    """Keeps as many pieces as `kept` can hold, and returns their whole number."""
    p = vertices.shape[1]
    n_pieces = 0
    for pair in range(len(box)):
        for simplex in range(starts[tile[pair]], starts[tile[pair] + 1]):
            for i in range(p + 1):
                vertex = simplices[simplex, i]
                stack.corners[0, i, p] = values[vertex]
                for j in range(p):
                    stack.corners[0, i, j] = vertices[vertex, j]
            stack.volume[0] = volumes[simplex]
            progress[0, _CORNERS] = p + 1
            progress[0, _PLANE] = 0
            top = 0
            while top >= 0:
                if progress[top, _PLANE] < 2 * (p + 1):
                    top = _meet_plane(boxes[box[pair]], stack, progress, top)
                    continue
                # The piece is inside the box, and its integral is its volume times the mean value of its corners.
                for i in range(progress[top, _CORNERS]):
                    integrals[pair] += stack.volume[top] * stack.corners[top, i, p] / progress[top, _CORNERS]
                if n_pieces < len(kept.volume):
                    _copy_piece(stack, top, kept, n_pieces)
                n_pieces += 1
                top -= 1
    return n_pieces


@inline
def _copy_piece(source: Fragments, piece: int, target: Fragments, place: int) -> None:
    target.volume[place] = source.volume[piece]
    for i in range(source.corners.shape[1]):
        for j in range(source.corners.shape[2]):
            target.corners[place, i, j] = source.corners[piece, i, j]


@inline
def _meet_plane(box: np.ndarray, stack: Fragments, progress: np.ndarray, top: int) -> int:
    """Pass, drop, slice or halve the top piece at its next plane. Returns the new top."""
    corners = stack.corners[top]
    n_corners, plane = progress[top, _CORNERS], progress[top, _PLANE]
    axis, side = plane >> 1, plane & 1
    bound = box[side, axis]
    is_slice = box[LOWER, axis] == box[UPPER, axis]
    # A slice is the limit from above, except at the cube's upper end.
    inward = -1.0 if side == UPPER or (is_slice and bound >= 1) else 1.0
    inner, outer, on_plane = _extreme_corners(corners, n_corners, axis, bound, inward)
    inner_depth = inward * (corners[inner, axis] - bound)
    outer_depth = inward * (corners[outer, axis] - bound)
    if outer_depth >= 0 and not is_slice:  # all of it is inside
        progress[top, _PLANE] += 1
        return top
    if inner_depth <= 0 or (outer_depth >= 0 and on_plane < n_corners - 1):  # no volume is inside, or in the slice
        return top - 1
    if outer_depth >= 0:  # one facet lies in the slice, and volume = facet · height / dimension
        stack.volume[top] *= (n_corners - 1) / inner_depth
        for j in range(corners.shape[1]):
            corners[inner, j] = corners[n_corners - 1, j]
        progress[top, _CORNERS] = n_corners - 1
        progress[top, _PLANE] = 2 * (axis + 1)
        return top
    # The edge from the inner corner to the outer one crosses the plane. Each half keeps one of its ends.
    _copy_piece(stack, top, stack, top + 1)
    progress[top + 1, _CORNERS] = n_corners
    progress[top + 1, _PLANE] = plane
    fraction = inner_depth / (inner_depth - outer_depth)
    for j in range(corners.shape[1]):
        crossing = bound if j == axis else corners[inner, j] + fraction * (corners[outer, j] - corners[inner, j])
        corners[outer, j] = crossing
        stack.corners[top + 1, inner, j] = crossing
    stack.volume[top] *= fraction
    stack.volume[top + 1] *= -outer_depth / (inner_depth - outer_depth)
    return top + 1


@inline
def _extreme_corners(
    corners: np.ndarray, n_corners: int, axis: int, bound: float, inward: float
) -> tuple[int, int, int]:
    """The innermost corner, the outermost one, and the number that lie on the plane."""
    inner = outer = on_plane = 0
    for i in range(n_corners):
        inner = i if inward * corners[i, axis] > inward * corners[inner, axis] else inner
        outer = i if inward * corners[i, axis] < inward * corners[outer, axis] else outer
        on_plane += corners[i, axis] == bound
    return inner, outer, on_plane
