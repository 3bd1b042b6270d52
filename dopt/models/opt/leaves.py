"""Find the leaves of points and boxes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dopt.models.opt.evidence import MAX_CUTS
from dopt.models.opt.nodes import Tree
from dopt.support.compiled import kernel

_BATCH = 512  # points that go down the tree together
_PAIRS = 1 << 14  # of a box and a leaf, from which a batch of overlaps is full
_GRID_BITS = 16
_LOWER, _UPPER = range(2)  # the corners of a box


class LeafGrid(NamedTuple):
    """A grid over the cube, with the deepest node that holds each cell."""

    bits: np.ndarray  # for each axis
    nodes: np.ndarray


def make_leaf_grid(tree: Tree) -> LeafGrid:
    """Each bit of the grid goes to the axis whose next cut the most rows meet."""
    cut = np.flatnonzero(~tree.is_leaf)
    bits = np.zeros(tree.p, np.int64)
    met = np.zeros((tree.p, MAX_CUTS + _GRID_BITS))
    np.add.at(met, (tree.axis[cut], tree.cuts[cut, tree.axis[cut]]), tree.rows[cut] + 1)
    for _ in range(min(_GRID_BITS, (64 * len(cut)).bit_length())):
        bits[met[np.arange(tree.p), bits].argmax()] += 1
    leaf_grid = LeafGrid(bits, np.zeros(1 << bits.sum(), np.uint32))
    _fill_grid(tree.node_table, tree.cuts, bits, bits.sum() - np.cumsum(bits), leaf_grid.nodes)
    return leaf_grid


@kernel
def _fill_grid(
    node_table: np.ndarray, cuts: np.ndarray, bits: np.ndarray, shifts: np.ndarray, nodes: np.ndarray
) -> None:
    for cell in range(len(nodes)):
        node = 0
        record = node_table[node]
        while record.child and cuts[node, record.axis] < bits[record.axis]:
            bit = shifts[record.axis] + bits[record.axis] - 1 - cuts[node, record.axis]
            node = record.child + ((cell >> bit) & 1)
            record = node_table[node]
        nodes[cell] = node


def find_leaves(node_table: np.ndarray, u: np.ndarray, leaf_grid: LeafGrid | None = None) -> np.ndarray:
    """The node that holds each point of a (columns, rows) array in the cube."""
    u = np.ascontiguousarray(u)
    nodes = np.zeros(u.shape[1], np.int64)
    if leaf_grid:
        _look_up_grid(leaf_grid.bits, leaf_grid.nodes, u, nodes)
    _walk(node_table, u, nodes, np.empty(_BATCH + 1, np.uint32))
    return nodes


@kernel
def _look_up_grid(bits: np.ndarray, grid: np.ndarray, u: np.ndarray, nodes: np.ndarray) -> None:
    for axis in range(len(bits)):
        along = u[axis]
        cells = 1 << bits[axis]
        for i in range(len(nodes) if cells > 1 else 0):
            place = along[i] * cells
            place = place if place > 0 else 0.0  # unlike `max`, this turns NaN into 0
            nodes[i] = nodes[i] * cells + np.int64(place if place < cells - 1 else cells - 1)
    for i in range(len(nodes)):
        nodes[i] = grid[np.uint64(nodes[i])]


@kernel
def _walk(node_table: np.ndarray, u: np.ndarray, nodes: np.ndarray, moving: np.ndarray) -> None:
    # A batch of points goes down a level at a time, so that no step waits for the one before or for a branch.
    for first in range(0, len(nodes), _BATCH):
        left = 0
        for k in range(first, min(first + _BATCH, len(nodes))):
            moving[np.uint64(left)] = k
            left += node_table[np.uint64(nodes[k])].child > 0
        while left:
            still = 0
            for k in range(left):
                i = moving[k]
                record = node_table[np.uint64(nodes[i])]
                node = np.uint64(record.child) + np.uint64(u[record.axis, i] >= record.middle)
                nodes[i] = node
                moving[np.uint64(still)] = i
                still += node_table[node].child > 0
            left = still


def find_overlaps(node_table: np.ndarray, boxes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of a box and a leaf that it meets, in batches. `boxes` has shape (boxes, 2, columns), and may be flat."""
    boxes = np.ascontiguousarray(boxes)
    pair_box = np.empty(len(node_table) + _PAIRS, np.int64)
    pair_leaf = np.empty_like(pair_box)
    stack = np.empty(len(node_table), np.int64)
    done = 0
    while done < len(boxes):
        done, n_pairs = _list_overlaps(node_table, boxes, done, pair_box, pair_leaf, stack)
        yield pair_box[:n_pairs], pair_leaf[:n_pairs]


@kernel
def _list_overlaps(
    node_table: np.ndarray, boxes: np.ndarray, box: int, pair_box: np.ndarray, pair_leaf: np.ndarray, stack: np.ndarray
) -> tuple[int, int]:
    """List a batch of pairs, from one box on. Returns the first box that it left, and the number of pairs."""
    n_pairs = 0
    while box < len(boxes) and n_pairs < _PAIRS:
        stack[0] = 0  # the root
        top = 1
        while top:
            top -= 1
            node = stack[top]
            record = node_table[node]
            if record.child == 0:
                pair_box[n_pairs] = box
                pair_leaf[n_pairs] = node
                n_pairs += 1
                continue
            is_above = boxes[box, _LOWER, record.axis] >= record.middle
            if is_above or boxes[box, _UPPER, record.axis] > record.middle:
                stack[top] = record.child + 1
                top += 1
            if not is_above:
                stack[top] = record.child
                top += 1
        box += 1
    return box, n_pairs
