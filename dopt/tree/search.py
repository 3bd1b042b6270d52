"""Find the leaves of points."""

import numpy as np

from dopt.compiled import kernel

_BATCH = 512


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
