"""A tree as a map of the cube: each cut moves from the middle of its region to its share of the mass.

A leaf goes to a box whose volume is its mass, so the Jacobian is the tree's density (Awaya and Ma, 2024).
"""

from typing import Any, NamedTuple

import numpy as np

from dopt.compiled import kernel

_BATCH = 256
signed: Any = np.int64


class Moves(NamedTuple):
    """Trees one after another, each breadth first as a `Tree` is."""

    sizes: np.ndarray  # the nodes of each
    axis: np.ndarray
    share: np.ndarray  # of each node's parent


def join(parts: list[Moves]) -> Moves:
    empty = Moves(np.empty(0, np.int64), np.empty(0, np.int16), np.empty(0))
    return Moves(*map(np.concatenate, zip(empty, *parts, strict=True)))


def carry(moves: Moves, u: np.ndarray, back: bool = False) -> np.ndarray:
    """Move points of shape (rows, columns) in place, through the trees or `back`. Returns the log Jacobian forward."""
    total, ends, p = np.zeros(len(u)), np.cumsum(moves.sizes), u.shape[1]
    room = np.empty((int(moves.sizes.max(initial=0)), 4 * p + 2)), np.empty((2, _BATCH + 1), np.uint32)
    for k in range(len(ends))[:: -1 if back else 1]:
        nodes = slice(ends[k] - moves.sizes[k], ends[k])
        child = np.where(moves.axis[nodes] < 0, 0, 2 * np.cumsum(moves.axis[nodes] >= 0) - 1).astype(np.uint32)
        _lay_out(moves.axis[nodes], child, moves.share[nodes], back, room[0])
        _carry(moves.axis[nodes], child, room[0], u, total, room[1])
    return total


@kernel
def _lay_out(axis: np.ndarray, child: np.ndarray, share: np.ndarray, back: bool, table: np.ndarray) -> None:
    """For each node: its low corner and sides before the move, and after it; its cut; and its log Jacobian."""
    p = table.shape[1] >> 2
    for j in range(4 * p + 2):
        table[0, j] = 1.0 if p <= j < 2 * p or 3 * p <= j < 4 * p else 0.0
    for node in range(len(axis)):
        if axis[node] < 0:
            for j in range(p):  # a leaf needs only the ratio of its sides
                table[node, 3 * p + j] /= table[node, p + j]
            continue
        low, j = signed(child[node]), signed(axis[node])
        for side in range(2):
            for k in range(4 * p + 2):
                table[low + side, k] = table[node, k]
            table[low + side, 4 * p + 1] += np.log(2 * share[low + side])
            for at, is_even in ((j, not back), (2 * p + j, back)):
                table[low + side, at] += side * table[node, at + p] * (0.5 if is_even else share[low])
                table[low + side, at + p] *= 0.5 if is_even else share[low + side]
        table[node, 4 * p] = table[low + 1, j]


@kernel
def _carry(
    axis: np.ndarray, child: np.ndarray, table: np.ndarray, u: np.ndarray, total: np.ndarray, room: np.ndarray
) -> None:
    # A batch goes down a level at a time, so that no step waits for the one before or for a branch.
    p, nodes, moving = np.uint64(u.shape[1]), room[0], room[1]
    for first in range(0, len(u) if child[0] else 0, _BATCH):
        points, left = u[first : first + _BATCH], min(_BATCH, len(u) - first)
        for k in range(left):
            nodes[k], moving[k] = 0, k
        while left:
            still = np.uint64(0)
            for k in moving[:left]:
                node = nodes[k]
                node = np.uint32(child[node] + (points[k, np.uint16(axis[node])] >= table[node, p << np.uint64(2)]))
                nodes[k], moving[still] = node, k
                still += np.uint64(child[node] > 0)
            left = signed(still)
        for i in range(len(points)):
            leaf = table[nodes[i]]
            total[first + i] += leaf[-1]
            for j in range(p):
                points[i, j] = leaf[p + p + j] + (points[i, j] - leaf[j]) * leaf[p + p + p + j]
