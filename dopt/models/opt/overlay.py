"""A step density with some axes fixed or integrated out is again one, on the overlay of its leaves' projections."""

from collections.abc import Sequence

import numpy as np

from dopt.models.opt.nodes import LEAF, Tree


def overlay(
    tree: Tree, amounts: np.ndarray, kept: Sequence[int], fixed: np.ndarray, max_pairs: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The axes of the new tree's nodes and the amounts in them, or None once `max_pairs` pairs have been worked on.

    `amounts` has a row for each node, and each is spread evenly over its leaf. `fixed` is NaN but for the fixed axes.
    It goes a level at a time, on pairs of a new region and an old node whose projection covers it.
    """
    new_axis = np.full(tree.p, LEAF)
    new_axis[list(kept)] = range(len(kept))
    heights = amounts * 2.0 ** tree.cuts[:, list(kept)].sum(axis=1, dtype=np.int64)[:, None]
    region = np.zeros(1, np.int64)  # of each pair
    node = np.zeros(1, np.int64)
    lower = np.zeros((1, len(kept)))  # of each region of this level
    cuts = np.zeros((1, len(kept)), np.int64)
    below = np.zeros((1, amounts.shape[1]))  # the summed heights of the leaves that cover it
    axes: list[np.ndarray] = []  # for each level
    sums: list[np.ndarray] = []
    while len(lower):
        # Each pair goes down the old tree to a leaf, or to a cut that would divide its region. There it waits.
        waiting = []
        while len(node):
            max_pairs -= len(node)
            if max_pairs < 0:
                return None
            is_leaf = tree.is_leaf[node]
            np.add.at(below, region[is_leaf], heights[node[is_leaf]])
            region, node = region[~is_leaf], node[~is_leaf]
            axis = tree.axis[node]
            middle = tree.node_table["middle"][node]
            is_kept = new_axis[axis] >= 0
            waits = is_kept & (cuts[region, new_axis[axis]] == tree.cuts[node, axis])
            waiting.append((region[waits], node[waits]))
            place = np.where(is_kept, lower[region, new_axis[axis]], fixed[axis])
            low = ~waits & ~(place >= middle)  # NaN takes both halves
            high = ~waits & ~(place < middle)
            region = np.r_[region[low], region[high]]
            node = np.r_[tree.child[node[low]], tree.child[node[high]] + 1]
        region, node = (np.concatenate(part) for part in zip(*waiting, strict=True))
        # A region is cut along the axis that most of its pairs wait for, and both halves inherit those pairs.
        votes = np.bincount(region * len(kept) + new_axis[tree.axis[node]], minlength=lower.size).reshape(lower.shape)
        is_cut = votes.any(axis=1)
        level = len(axes)
        chosen = np.where(is_cut, votes.argmax(axis=1), LEAF)
        axes.append(chosen)
        sums.append(below * 0.5**level)
        parents = np.repeat(np.flatnonzero(is_cut), 2)  # of the regions of the next level
        lower = lower[parents]
        cuts = cuts[parents]
        below = below[parents]
        axis = chosen[parents]
        halves = np.arange(len(axis))
        cuts[halves, axis] += 1
        lower[halves, axis] += halves % 2 * 0.5 ** cuts[halves, axis]
        region = 2 * (np.cumsum(is_cut) - 1)[region]
        region, node = np.r_[region, region + 1], np.r_[node, node]
    for level in reversed(range(len(axes) - 1)):
        low_sums, high_sums = sums[level + 1][::2], sums[level + 1][1::2]
        sums[level][axes[level] != LEAF] = low_sums + high_sums
    return np.concatenate(axes).astype(np.int16), np.concatenate(sums)
