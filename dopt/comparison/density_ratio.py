"""log b(x) − log a(x), as boosted oblivious trees that tell the tables apart: all the nodes of one level cut alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from dopt.comparison.bin_edges import BITS
from dopt.support.compiled import kernel


@dataclass(frozen=True)
class RatioHyperparameters:
    depth: int = 4
    bin_bits: int = 7  # a column has 2^bin_bits bins
    learning_rate: float = 0.2
    l2_regularization: float = 5.0  # added to the hessian of each leaf
    max_step: float = 4.0  # of a leaf, before the learning rate
    n_folds: int = 4  # models, each of which holds out one part of the rows
    max_trees: int = 300
    patience: int = 15  # trees that bring no gain, before early stopping
    tolerance: float = 0.01  # of all the gain so far: so many trees that bring less also end it


_HYPER = RatioHyperparameters()


class DensityRatio(NamedTuple):
    """A row's leaf has a bit for each level, which is 1 if its cell along that level's axis is at least the cut."""

    axes: np.ndarray  # (trees, levels)
    cuts: np.ndarray  # (trees, levels)
    values: np.ndarray  # (trees, leaves)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], p: int) -> Self:
        ratio = cls(*(arrays[name] for name in cls._fields))
        trees = len(ratio.axes)
        shapes = [(trees, _HYPER.depth), (trees, _HYPER.depth), (trees, 1 << _HYPER.depth)]
        if [array.shape for array in ratio] != shapes or not np.isin(ratio.axes, range(p)).all():
            raise ValueError("its trees do not fit its columns")
        return ratio

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        log_ratios = np.zeros(cells.shape[1])
        _add_trees(self.axes, self.cuts, self.values, cells, np.empty(len(log_ratios), np.uint8), log_ratios)
        return log_ratios


def fit_ratio(cells: np.ndarray, is_second: np.ndarray) -> tuple[DensityRatio, np.ndarray]:
    """With each row's log ratio by the trees that never saw it. The rows come in random order."""
    fold = np.empty(len(is_second), np.int64)
    fold[np.argsort(is_second, kind="stable")] = np.arange(len(fold)) % _HYPER.n_folds
    trees = []
    held_out = np.zeros(len(fold))
    for k in range(_HYPER.n_folds):
        of_fold = _boost(cells, is_second, fold != k)
        unseen = cells.compress(fold == k, axis=1)
        held_out[fold == k] = sum(tree(unseen) for tree in of_fold)
        trees += of_fold
    no_cuts = np.empty((0, _HYPER.depth), np.int64)
    none = DensityRatio(no_cuts, no_cuts, np.empty((0, 1 << _HYPER.depth)))
    axes, cuts, values = map(np.vstack, zip(none, *trees, strict=True))
    return DensityRatio(axes, cuts, values / _HYPER.n_folds), held_out


def _boost(cells: np.ndarray, is_second: np.ndarray, is_training: np.ndarray) -> list[DensityRatio]:
    fraction = is_second[is_training].mean() if is_training.any() else 0
    if fraction in (0, 1):
        return []
    bins = cells.compress(is_training, axis=1) >> (BITS - _HYPER.bin_bits)
    log_odds = np.full(len(is_second), np.log(fraction / (1 - fraction)))
    against = np.where(is_second, -1.0, 1.0)[~is_training]
    losses = [np.logaddexp(0, against * log_odds[~is_training]).sum()]
    trees: list[DensityRatio] = []
    while len(trees) < min(_HYPER.max_trees, int(np.argmin(losses)) + _HYPER.patience):
        probability = expit(log_odds[is_training])
        trees.append(_grow(bins, is_second[is_training] - probability, probability * (1 - probability)))
        log_odds += trees[-1](cells)
        losses.append(np.logaddexp(0, against * log_odds[~is_training]).sum())
        if len(trees) > _HYPER.patience and losses[-_HYPER.patience] - losses[-1] < _HYPER.tolerance * (
            losses[0] - losses[-1]
        ):
            break
    return trees[: np.argmin(losses)]


def _grow(bins: np.ndarray, gradients: np.ndarray, hessians: np.ndarray) -> DensityRatio:
    """One step of Newton's method."""
    leaves = np.zeros(bins.shape[1], np.uint8)
    axes = np.zeros(_HYPER.depth, np.int64)
    cuts = np.zeros(_HYPER.depth, np.int64)
    for level in range(_HYPER.depth):
        sums = np.zeros((len(bins), 1 << level, 1 << _HYPER.bin_bits, 2))
        _add_sums(bins, leaves, gradients, hessians, sums)
        low = sums.cumsum(axis=2)
        halves = low, low[:, :, -1:] - low
        gains = sum((half[..., 0] ** 2 / (half[..., 1] + _HYPER.l2_regularization)).sum(axis=1) for half in halves)
        axes[level], last_low = np.unravel_index(np.argmax(gains), np.shape(gains))
        cuts[level] = (last_low + 1) << (BITS - _HYPER.bin_bits)
        leaves += leaves + (bins[axes[level]] > last_low)
    gradient, hessian = (np.bincount(leaves, terms, 1 << _HYPER.depth) for terms in (gradients, hessians))
    steps = (gradient / (hessian + _HYPER.l2_regularization)).clip(-_HYPER.max_step, _HYPER.max_step)
    return DensityRatio(axes[None], cuts[None], _HYPER.learning_rate * steps[None])


@kernel
def _add_sums(
    bins: np.ndarray, leaves: np.ndarray, gradients: np.ndarray, hessians: np.ndarray, sums: np.ndarray
) -> None:
    for axis in range(len(bins)):
        histogram = sums[axis]
        for i in range(len(leaves)):
            histogram[leaves[i], bins[axis, i], 0] += gradients[i]
            histogram[leaves[i], bins[axis, i], 1] += hessians[i]


@kernel
def _add_trees(
    axes: np.ndarray, cuts: np.ndarray, values: np.ndarray, cells: np.ndarray, leaves: np.ndarray, out: np.ndarray
) -> None:
    for tree in range(len(axes)):
        leaves[:] = 0
        for level in range(axes.shape[1]):
            column = cells[axes[tree, level]]
            cut = cuts[tree, level]
            for i in range(len(leaves)):
                leaves[i] = 2 * leaves[i] + (column[i] >= cut)
        for i in range(len(leaves)):
            out[i] += values[tree, leaves[i]]
