"""A partition of the unit cube as flat arrays.

A `Tree` is a finished partition. A *draft* is one under construction: an int64 array with a row for each node, in any
order but with the root first. Its columns are the axis of the node's cut, its low child, and the rows and weight in
it. The high child is always the node after the low one. Kernels fill a draft from the top, and `used` counts the
nodes that they have written.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dopt.support.compiled import kernel, routine

DRAFT_COLUMNS = 4
AXIS, CHILD, ROWS, WEIGHT = range(DRAFT_COLUMNS)
LEAF, OPEN = -1, -2  # in place of an axis: never to be cut, and not decided yet


@dataclass(frozen=True)
class Tree:
    """Nodes in breadth-first order, so that equal trees have equal arrays and children need no pointers."""

    p: int
    axis: np.ndarray  # int16; LEAF at a leaf
    rows: np.ndarray  # int64
    weight: np.ndarray  # float64: effective rows, which are the rows unless they are weighted

    @cached_property
    def is_leaf(self) -> np.ndarray:
        return self.axis < 0

    @cached_property
    def child(self) -> np.ndarray:
        """The low child of each node that is cut. The high child follows it."""
        return 2 * np.cumsum(~self.is_leaf) - 1

    @cached_property
    def parent(self) -> np.ndarray:
        """The parent of each node; the root is its own."""
        return np.r_[0, np.repeat(np.flatnonzero(~self.is_leaf), 2)]

    @cached_property
    def cuts(self) -> np.ndarray:
        """For each node and axis, the number of cuts that made it."""
        cuts = np.zeros((len(self.axis), self.p), np.uint8)
        _count_cuts(self.axis, self.child, cuts)
        return cuts

    @cached_property
    def depth(self) -> np.ndarray:
        return self.cuts.sum(axis=1, dtype=np.int64)

    @cached_property
    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper corners of each node."""
        side = 0.5**self.cuts
        lower = np.zeros_like(side)
        _place_corners(self.axis, self.child, side, lower)
        return lower, lower + side

    @cached_property
    def node_table(self) -> np.ndarray:
        """For each node, in one record: the midpoint and axis of its cut, and its low child or else 0."""
        records = np.zeros(len(self.axis), [("middle", "f8"), ("axis", "u4"), ("child", "u4")])
        cut = np.flatnonzero(~self.is_leaf)
        axis, low_child = self.axis[cut], self.child[cut]
        lower, _ = self.boxes
        records["middle"][cut] = lower[low_child + 1, axis]  # where the high child begins
        records["axis"][cut] = axis
        records["child"][cut] = low_child
        return records

    def masses(self, alpha: float) -> np.ndarray:
        """The posterior mean mass of each node, which for α = 0 is its empirical mass."""
        if alpha == 0:
            return self.weight / self.weight[0]
        return self.multiply_down(self.shares(alpha))

    def shares(self, alpha: float) -> np.ndarray:
        """The posterior mean of each node's fraction of its parent's mass."""
        return (self.weight + alpha) / (self.weight[self.parent] + 2 * alpha)

    def multiply_down(self, shares: np.ndarray) -> np.ndarray:
        """The masses that follow from each node's fraction of its parent's mass."""
        masses = np.ones(len(shares))
        _multiply_down(self.parent, shares, masses)
        return masses


def new_draft(rows: int, weight: int, capacity: int) -> np.ndarray:
    """A draft with space for `capacity` nodes, whose root is open."""
    draft = np.empty((capacity, DRAFT_COLUMNS), np.int64)
    draft[0] = OPEN, 0, rows, weight
    return draft


def graft(crown: np.ndarray, subtrees: dict[int, np.ndarray]) -> np.ndarray:
    """One draft from a crown and the drafts that grew from some of its nodes."""
    draft = np.concatenate([crown, *subtrees.values()])
    offset = len(crown)
    for node, subtree in subtrees.items():
        draft[offset : offset + len(subtree), CHILD] += offset
        draft[node] = draft[offset]
        offset += len(subtree)
    return draft


def finish(draft: np.ndarray, p: int, unit: float) -> Tree:
    """The tree of a draft that has no open node."""
    nodes = draft[breadth_first(draft)]
    return Tree(p, nodes[:, AXIS].astype(np.int16), nodes[:, ROWS].copy(), nodes[:, WEIGHT] * unit)


@routine
def breadth_first(draft: np.ndarray) -> np.ndarray:
    """The nodes that the root reaches, in the order of a `Tree`."""
    order = np.zeros(len(draft), np.int64)
    done, queued = 0, 1
    while done < queued:
        node = order[done]
        if draft[node, AXIS] >= 0:
            order[queued] = draft[node, CHILD]
            order[queued + 1] = draft[node, CHILD] + 1
            queued += 2
        done += 1
    return order[:queued]


@kernel
def _count_cuts(axis: np.ndarray, child: np.ndarray, cuts: np.ndarray) -> None:
    for node in range(len(axis)):
        if axis[node] >= 0:
            low, high = child[node], child[node] + 1
            for j in range(cuts.shape[1]):
                cuts[low, j] = cuts[high, j] = cuts[node, j] + (j == axis[node])


@kernel
def _place_corners(axis: np.ndarray, child: np.ndarray, side: np.ndarray, lower: np.ndarray) -> None:
    for node in range(len(axis)):
        if axis[node] >= 0:
            low, high = child[node], child[node] + 1
            for j in range(lower.shape[1]):
                lower[low, j] = lower[high, j] = lower[node, j]
            lower[high, axis[node]] += side[low, axis[node]]


@kernel
def _multiply_down(parent: np.ndarray, shares: np.ndarray, masses: np.ndarray) -> None:
    for node in range(1, len(parent)):
        masses[node] = masses[parent[node]] * shares[node]
