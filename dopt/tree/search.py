"""Find the leaves of points and boxes."""

from collections.abc import Iterator

import numpy as np

from dopt.compiled import kernel

_BATCH, _PAIRS = 512, 1 << 14


def find_leaves(signposts: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The node that holds each point of a (columns, rows) array in the cube."""
    nodes = np.zeros(u.shape[1], np.int64)
    if len(signposts) > 1:
        _walk(signposts, np.ascontiguousarray(u), nodes, np.empty(_BATCH, np.uint32))
    return nodes


@kernel
def _walk(signposts: np.ndarray, u: np.ndarray, nodes: np.ndarray, moving: np.ndarray) -> None:
    # A batch of points goes down a level at a time, so that no step waits for the one before or for a branch.
    for first in range(0, len(nodes), _BATCH):
        left = min(_BATCH, len(nodes) - first)
        for k in range(left):
            moving[k] = first + k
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
