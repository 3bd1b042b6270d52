"""A sum of trees over binned features.

A tree is a list of cuts. All rows start in leaf 0, and cut k sends some rows of one leaf on to leaf k + 1. So the rows
take each cut together, a vector of bytes at a time, and no row follows a pointer.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.support.compiled import inline, kernel

LEAF, FEATURE, SHIFT, THRESHOLD = range(4)
"""The bytes of a cut. A row goes on if its bin less the shift is over the threshold, so a shift of 1 takes bin 0."""

BLOCK = 2048  # rows that walk a tree together


class Forest(NamedTuple):
    cuts: np.ndarray  # (cuts, 4), uint8
    values: np.ndarray  # of the leaves, float32. Each tree has one more than it has cuts
    sizes: np.ndarray  # the cuts of each tree, uint8
    folds: np.ndarray  # the fold that each tree did not see, uint8

    @classmethod
    def bare(cls) -> Self:
        return cls(np.empty((0, 4), np.uint8), np.empty(0, np.float32), np.empty(0, np.uint8), np.empty(0, np.uint8))

    @classmethod
    def average(cls, forests: Sequence[Self]) -> Self:
        whole = cls(*map(np.concatenate, zip(*forests, strict=True)))
        return whole._replace(values=whole.values / np.float32(len(forests)))

    @property
    def trees(self) -> int:
        return len(self.sizes)

    def first(self, trees: int) -> Self:
        sizes = self.sizes[:trees]
        cuts = int(sizes.sum())
        parts = self.cuts[:cuts], self.values[: cuts + len(sizes)], sizes, self.folds[:trees]
        return type(self)(*(part.copy() for part in parts))

    def of_one_fold(self, rng: np.random.Generator) -> Self:
        """One of the forests that this is the average of."""
        folds = np.unique(self.folds)
        if len(folds) < 2:
            return self
        is_own = self.folds == rng.choice(folds)
        sizes = self.sizes.astype(np.int64)
        values = self.values[np.repeat(is_own, sizes + 1)] * np.float32(len(folds))
        return type(self)(self.cuts[np.repeat(is_own, sizes)], values, self.sizes[is_own], self.folds[is_own])

    def predict(self, bins: np.ndarray) -> np.ndarray:
        totals = np.zeros(bins.shape[1])
        _add_trees(self.cuts, self.values, self.sizes, np.ascontiguousarray(bins), np.empty(BLOCK, np.uint8), totals)
        return totals

    def check(self, features: int) -> None:
        """A kernel trusts its arrays, so those of a stored forest are checked here."""
        cuts = int(self.sizes.sum())
        has_sizes = self.cuts.shape == (cuts, 4) and len(self.values) == cuts + self.trees == cuts + len(self.folds)
        are_bytes = self.cuts.dtype == self.sizes.dtype == np.uint8
        if not (has_sizes and are_bytes) or (self.cuts[:, FEATURE] >= features).any():
            raise ValueError("its trees do not fit its columns")


@inline
def goes_on(bin_: int, shift: int, threshold: int) -> bool:
    return np.uint8(bin_ - shift) > threshold  # type: ignore[return-value]


@inline
def add_tree(
    cuts: np.ndarray, values: np.ndarray, bins: np.ndarray, start: int, leaves: np.ndarray, totals: np.ndarray
) -> None:
    """For the block of rows from `start` on."""
    block = totals[start : start + BLOCK]
    for row in range(len(block)):
        leaves[row] = 0
    for k in range(len(cuts)):
        column = bins[cuts[k, FEATURE]][start : start + BLOCK]
        leaf = cuts[k, LEAF]
        shift = cuts[k, SHIFT]
        threshold = cuts[k, THRESHOLD]
        new = np.uint8(k + 1)
        for row in range(len(column)):
            own = leaves[row]
            leaves[row] = new if (own == leaf) & goes_on(column[row], shift, threshold) else own
    for row in range(len(block)):
        block[row] += values[leaves[row]]


@kernel
def _add_trees(
    cuts: np.ndarray, values: np.ndarray, sizes: np.ndarray, bins: np.ndarray, leaves: np.ndarray, totals: np.ndarray
) -> None:
    for start in range(0, len(totals), BLOCK):
        first = 0
        for tree in range(len(sizes)):
            last = first + int(sizes[tree])
            add_tree(cuts[first:last], values[first + tree :], bins, start, leaves, totals)
            first = last
