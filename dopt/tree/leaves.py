"""Find the leaves of points and boxes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dopt.compiled import kernel
from dopt.tree.evidence import MAX_CUTS
from dopt.tree.nodes import Tree

_BATCH, _PAIRS, _GRID_BITS = 512, 1 << 14, 16


class Shortcuts(NamedTuple):
    """A grid over the cube, with the deepest node that holds each cell."""

    bits: np.ndarray  # for each axis
    nodes: np.ndarray


def make_shortcuts(tree: Tree) -> Shortcuts:
    """Each bit of the grid goes to the axis whose next cut the most rows meet."""
    cut, bits = np.flatnonzero(~tree.is_leaf), np.zeros(tree.p, np.int64)
    met = np.zeros((tree.p, MAX_CUTS + _GRID_BITS))
    np.add.at(met, (tree.axis[cut], tree.cuts[cut, tree.axis[cut]]), tree.rows[cut] + 1)
    for _ in range(min(_GRID_BITS, (64 * len(cut)).bit_length())):
        bits[met[np.arange(tree.p), bits].argmax()] += 1
    shortcuts = Shortcuts(bits, np.zeros(1 << bits.sum(), np.uint32))
    _fill_grid(tree.signposts, tree.cuts, bits, bits.sum() - np.cumsum(bits), shortcuts.nodes)
    return shortcuts


@kernel
def _fill_grid(
    signposts: np.ndarray, cuts: np.ndarray, bits: np.ndarray, shifts: np.ndarray, nodes: np.ndarray
) -> None:
    for cell in range(len(nodes)):
        node, post = 0, signposts[0]
        while post.child and cuts[node, post.axis] < bits[post.axis]:
            node = post.child + (cell >> (shifts[post.axis] + bits[post.axis] - 1 - cuts[node, post.axis]) & 1)
            post = signposts[node]
        nodes[cell] = node


def find_leaves(signposts: np.ndarray, u: np.ndarray, shortcuts: Shortcuts | None = None) -> np.ndarray:
    """The node that holds each point of a (columns, rows) array in the cube."""
    nodes, u = np.zeros(u.shape[1], np.int64), np.ascontiguousarray(u)
    if shortcuts:
        _take_shortcuts(*shortcuts, u, nodes)
    _walk(signposts, u, nodes, np.empty(_BATCH + 1, np.uint32))
    return nodes


@kernel
def _take_shortcuts(bits: np.ndarray, grid: np.ndarray, u: np.ndarray, nodes: np.ndarray) -> None:
    for axis in range(len(bits)):
        along, cells = u[axis], 1 << bits[axis]
        for i in range(len(nodes) if cells > 1 else 0):
            at = along[i] * cells
            at = at if at > 0 else 0.0
            nodes[i] = nodes[i] * cells + np.int64(at if at < cells - 1 else cells - 1)
    for i in range(len(nodes)):
        nodes[i] = grid[np.uint64(nodes[i])]


@kernel
def _walk(signposts: np.ndarray, u: np.ndarray, nodes: np.ndarray, moving: np.ndarray) -> None:
    # A batch of points goes down a level at a time, so that no step waits for the one before or for a branch.
    for first in range(0, len(nodes), _BATCH):
        left = 0
        for k in range(first, min(first + _BATCH, len(nodes))):
            moving[np.uint64(left)] = k
            left += signposts[np.uint64(nodes[k])].child > 0
        while left:
            still = 0
            for k in range(left):
                i = moving[k]
                post = signposts[np.uint64(nodes[i])]
                node = np.uint64(post.child) + np.uint64(u[post.axis, i] >= post.middle)
                nodes[i], moving[np.uint64(still)] = node, i
                still += signposts[node].child > 0
            left = still


def find_overlaps(signposts: np.ndarray, boxes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of a box and a leaf that it meets, in batches. `boxes` has shape (boxes, 2, columns), and may be flat."""
    pairs, stack, done = np.empty((2, len(signposts) + _PAIRS), np.int64), np.empty(len(signposts), np.int64), 0
    while done < len(boxes):
        done, found = _list_overlaps(signposts, np.ascontiguousarray(boxes), done, pairs, stack)
        yield pairs[0, :found], pairs[1, :found]


@kernel
def _list_overlaps(
    signposts: np.ndarray, boxes: np.ndarray, box: int, pairs: np.ndarray, stack: np.ndarray
) -> tuple[int, int]:
    found = 0
    while box < len(boxes) and found < _PAIRS:
        stack[0], top = 0, 1
        while top:
            top -= 1
            node, post = stack[top], signposts[stack[top]]
            if post.child == 0:
                pairs[0, found], pairs[1, found], found = box, node, found + 1
                continue
            is_above = boxes[box, 0, post.axis] >= post.middle
            if is_above or boxes[box, 1, post.axis] > post.middle:
                stack[top], top = post.child + 1, top + 1
            if not is_above:
                stack[top], top = post.child, top + 1
        box += 1
    return box, found
