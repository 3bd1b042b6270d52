"""A tree as a map of the cube: each cut moves from its place in its region to its share of the mass.

A leaf goes to a box whose volume is its mass, so the Jacobian is the tree's density (Awaya and Ma, 2024).

A tree is first *laid out*: each node gets its *old* box, from before the move, and its *new* one. A point then goes
down the old cuts to its leaf, and is scaled from the one box into the other. Moving back swaps the two.
Indices are cast to unsigned types, which spares numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from dopt.support.compiled import inline, kernel

_BATCH = 256  # points

# The rows of a node's entry in `_MoveLayout.boxes`. A leaf keeps its stretch (new side / old side) as its new side.
_BOX_ROWS = 4
_OLD_CORNER, _OLD_SIDE, _NEW_CORNER, _NEW_SIDE = range(_BOX_ROWS)
_STRETCH = _NEW_SIDE


class Moves(NamedTuple):
    """Trees one after another, each breadth first as a `Tree` is."""

    sizes: np.ndarray  # the nodes of each
    axis: np.ndarray
    share: np.ndarray  # each node's, of its parent's mass


class _MoveLayout(NamedTuple):
    """Where one tree takes each of its nodes."""

    axis: np.ndarray
    child: np.ndarray  # the low one, or 0 in a leaf
    cut: np.ndarray  # its place before the move
    log_jacobian: np.ndarray
    boxes: np.ndarray  # (nodes, _BOX_ROWS, columns)


def join(parts: list[Moves]) -> Moves:
    empty = Moves(np.empty(0, np.int64), np.empty(0, np.int16), np.empty(0))
    return Moves(*map(np.concatenate, zip(empty, *parts, strict=True)))


def carry(moves: Moves, u: np.ndarray, back: bool = False, volume: np.ndarray | None = None) -> np.ndarray:
    """Move points of shape (rows, columns) in place, through the trees or `back`. Returns the log Jacobian of that.

    `volume` has each node's share of its parent's volume, if the cuts are not at midpoints.
    """
    log_jacobians = np.zeros(len(u))
    most = int(moves.sizes.max(initial=0))
    boxes = np.empty((most, _BOX_ROWS, u.shape[1]))
    layout = _MoveLayout(np.empty(most, np.uint16), np.empty(most, np.uint32), np.empty(most), np.empty(most), boxes)
    volume = np.full(len(moves.share), 0.5) if volume is None else volume
    old, new = (moves.share, volume) if back else (volume, moves.share)
    _carry(moves.sizes, moves.axis, old, new, back, layout, u, log_jacobians, np.empty((2, _BATCH + 1), np.uint32))
    return log_jacobians


@kernel
def _carry(
    sizes: np.ndarray,
    axes: np.ndarray,
    old_share: np.ndarray,
    new_share: np.ndarray,
    back: bool,
    layout: _MoveLayout,
    u: np.ndarray,
    log_jacobians: np.ndarray,
    work: np.ndarray,
) -> None:
    done = 0  # nodes
    for k in range(len(sizes)):
        size = sizes[len(sizes) - 1 - k if back else k]
        first = len(axes) - done - size if back else done
        done += size
        if size > 1:  # a root that is a leaf moves nothing
            _lay_out(layout, axes[first : first + size], old_share[first:], new_share[first:])
            _move_points(layout, u, log_jacobians, work[0], work[1])


@inline
def _lay_out(layout: _MoveLayout, axes: np.ndarray, old_share: np.ndarray, new_share: np.ndarray) -> None:
    """Work out each node's box before the move and after it, from its shares of its parent's."""
    boxes = layout.boxes
    p = boxes.shape[2]
    layout.log_jacobian[0] = 0.0
    for j in range(p):
        boxes[0, _OLD_CORNER, j] = boxes[0, _NEW_CORNER, j] = 0.0
        boxes[0, _OLD_SIDE, j] = boxes[0, _NEW_SIDE, j] = 1.0
    high = 0
    for node in range(len(axes)):
        axis = axes[node]
        if axis < 0:
            layout.child[node] = 0
            for j in range(p):
                boxes[node, _STRETCH, j] = boxes[node, _NEW_SIDE, j] / boxes[node, _OLD_SIDE, j]
            continue
        low, high = high + 1, high + 2
        layout.axis[node] = axis
        layout.child[node] = low
        for half in (low, high):
            for row in range(_BOX_ROWS):
                for j in range(p):
                    boxes[half, row, j] = boxes[node, row, j]
            boxes[half, _OLD_SIDE, axis] *= old_share[half]
            boxes[half, _NEW_SIDE, axis] *= new_share[half]
            layout.log_jacobian[half] = layout.log_jacobian[node] + np.log(new_share[half] / old_share[half])
        boxes[high, _OLD_CORNER, axis] += boxes[low, _OLD_SIDE, axis]
        boxes[high, _NEW_CORNER, axis] += boxes[low, _NEW_SIDE, axis]
        layout.cut[node] = boxes[high, _OLD_CORNER, axis]


@inline
def _move_points(
    layout: _MoveLayout, u: np.ndarray, log_jacobians: np.ndarray, reached: np.ndarray, moving: np.ndarray
) -> None:
    """`reached` holds the node of each point in a batch, and `moving` the points that are not yet at a leaf."""
    # A batch goes down a level at a time, so that no step waits for the one before or for a branch.
    for first in range(0, len(u), _BATCH):
        points = u[first : first + _BATCH]
        n_moving = np.uint64(len(points))
        for k in range(n_moving):
            reached[k] = 0
            moving[k] = k
        while n_moving:
            still_moving = np.uint64(0)
            for k in moving[:n_moving]:
                node = reached[k]
                is_high = points[k, layout.axis[node]] >= layout.cut[node]
                node = np.uint32(layout.child[node] + is_high)
                reached[k] = node
                moving[still_moving] = k
                still_moving += np.uint64(layout.child[node] > 0)
            n_moving = still_moving
        for i in range(len(points)):
            leaf = layout.boxes[reached[i]]
            log_jacobians[first + i] += layout.log_jacobian[reached[i]]
            for j in range(np.uint64(u.shape[1])):
                points[i, j] = leaf[_NEW_CORNER, j] + (points[i, j] - leaf[_OLD_CORNER, j]) * leaf[_STRETCH, j]
