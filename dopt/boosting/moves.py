"""A tree as a map of the cube: each cut moves from its place in its region to its share of the mass.

A leaf goes to a box whose volume is its mass, so the Jacobian is the tree's density (Awaya and Ma, 2024).
"""

from typing import NamedTuple

import numpy as np

from dopt.compiled import kernel

_BATCH = 256  # points

# The rows of a node's entry in `_Layout.boxes`. In a leaf, _NEW_SIDE becomes the ratio of the new side to the old.
_OLD_CORNER, _OLD_SIDE, _NEW_CORNER, _NEW_SIDE = range(4)


class Moves(NamedTuple):
    """Trees one after another, each breadth first as a `Tree` is."""

    sizes: np.ndarray  # the nodes of each
    axis: np.ndarray
    share: np.ndarray  # each node's, of its parent's mass


class _Layout(NamedTuple):
    """Where one tree takes each of its nodes."""

    axis: np.ndarray
    child: np.ndarray  # the low one, or 0 in a leaf
    cut: np.ndarray  # its place before the move
    log_jacobian: np.ndarray
    boxes: np.ndarray  # (nodes, 4, columns)


def join(parts: list[Moves]) -> Moves:
    empty = Moves(np.empty(0, np.int64), np.empty(0, np.int16), np.empty(0))
    return Moves(*map(np.concatenate, zip(empty, *parts, strict=True)))


def carry(moves: Moves, u: np.ndarray, back: bool = False, volume: np.ndarray | None = None) -> np.ndarray:
    """Move points of shape (rows, columns) in place, through the trees or `back`. Returns the log Jacobian of that.

    `volume` has each node's share of its parent's volume, if the cuts are not at midpoints.
    """
    total = np.zeros(len(u))
    ends = np.cumsum(moves.sizes)
    most = int(moves.sizes.max(initial=0))
    cut, log_jacobian, boxes = np.empty(most), np.empty(most), np.empty((most, 4, u.shape[1]))
    reached, moving = np.empty((2, _BATCH + 1), np.uint32)
    volume = np.full(len(moves.share), 0.5) if volume is None else volume
    old, new = (moves.share, volume) if back else (volume, moves.share)
    for tree in range(len(ends))[:: -1 if back else 1]:
        nodes = slice(ends[tree] - moves.sizes[tree], ends[tree])
        axis = moves.axis[nodes]
        child = np.where(axis < 0, 0, 2 * np.cumsum(axis >= 0) - 1).astype(np.uint32)
        if child[0]:
            layout = _Layout(axis, child, cut, log_jacobian, boxes)
            _lay_out(layout, old[nodes], new[nodes])
            _move_points(layout, u, total, reached, moving)
    return total


@kernel
def _lay_out(layout: _Layout, old_share: np.ndarray, new_share: np.ndarray) -> None:
    """Work out each node's box before the move and after it, from its shares of its parent's."""
    boxes, p = layout.boxes, layout.boxes.shape[2]
    layout.log_jacobian[0] = 0.0
    for j in range(p):
        boxes[0, _OLD_CORNER, j] = boxes[0, _NEW_CORNER, j] = 0.0
        boxes[0, _OLD_SIDE, j] = boxes[0, _NEW_SIDE, j] = 1.0
    for node in range(len(layout.axis)):
        axis, low = layout.axis[node], int(np.int64(layout.child[node]))
        if axis < 0:
            for j in range(p):
                boxes[node, _NEW_SIDE, j] /= boxes[node, _OLD_SIDE, j]
            continue
        for half in (low, low + 1):
            for row in range(4):
                for j in range(p):
                    boxes[half, row, j] = boxes[node, row, j]
            boxes[half, _OLD_SIDE, axis] *= old_share[half]
            boxes[half, _NEW_SIDE, axis] *= new_share[half]
            layout.log_jacobian[half] = layout.log_jacobian[node] + np.log(new_share[half] / old_share[half])
        boxes[low + 1, _OLD_CORNER, axis] += boxes[low, _OLD_SIDE, axis]
        boxes[low + 1, _NEW_CORNER, axis] += boxes[low, _NEW_SIDE, axis]
        layout.cut[node] = boxes[low + 1, _OLD_CORNER, axis]


@kernel
def _move_points(layout: _Layout, u: np.ndarray, total: np.ndarray, reached: np.ndarray, moving: np.ndarray) -> None:
    """`reached` is room for the node of each point in a batch, and `moving` for the points that are not at a leaf."""
    for first in range(0, len(u), _BATCH):
        points = u[first : first + _BATCH]
        left = np.uint64(len(points))
        for k in range(left):
            reached[k] = 0
            moving[k] = k
        while left:  # a batch goes down a level at a time, so that no step waits for the one before or for a branch
            still = np.uint64(0)
            for k in moving[:left]:
                node = reached[k]
                is_high = points[k, np.uint16(layout.axis[node])] >= layout.cut[node]
                node = np.uint32(layout.child[node] + is_high)
                reached[k] = node
                moving[still] = k
                still += np.uint64(layout.child[node] > 0)
            left = still
        for i in range(len(points)):
            leaf = layout.boxes[reached[i]]
            total[first + i] += layout.log_jacobian[reached[i]]
            for j in range(np.uint64(u.shape[1])):
                points[i, j] = leaf[_NEW_CORNER, j] + (points[i, j] - leaf[_OLD_CORNER, j]) * leaf[_NEW_SIDE, j]
