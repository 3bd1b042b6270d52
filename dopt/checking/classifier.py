"""The classifier two-sample test: how well boosted trees tell real rows from synthetic ones."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np
from scipy.stats import rankdata

from dopt.models.regression.fitting import Fitter, TrainingRows, in_turn
from dopt.models.regression.hyperparameters import HYPER, Budget
from dopt.models.regression.inputs import HIDDEN_BIN, HIDDEN_LEVEL, Inputs
from dopt.models.regression.losses import ODDS
from dopt.queries.dependence import binned

_BINS = 254
_PAIR_BINS = 8
_PAIRS = 8
_BUDGET = Budget(folds=3, rate_multiplier=2.0, seed=0)


def auc(higher: np.ndarray, lower: np.ndarray) -> float:
    """The probability that a score of the first kind is above one of the second."""
    ranks = rankdata(np.r_[higher, lower])
    return float((ranks[: len(higher)].mean() - (len(higher) + 1) / 2) / len(lower))


def detection_auc(real: np.ndarray, synthetic: np.ndarray, are_labels: Sequence[bool]) -> float:
    """The classifier learns from half of the rows, and is scored on the others; and then the other way round."""
    order = np.random.default_rng(0).permutation(len(real) + len(synthetic))
    x, is_real = np.vstack([real, synthetic])[order].T, order < len(real)
    plain = _as_inputs(x, np.array(are_labels))
    bins = [binned(row, _PAIR_BINS, is_labels) for row, is_labels in zip(x, are_labels, strict=True)]
    halves = np.array_split(np.arange(len(order)), 2)
    fitter = Fitter(partial(in_turn, lambda _: None), _BUDGET)
    found = []
    for own, others in halves, halves[::-1]:
        inputs = plain._replace(levels=np.vstack([plain.levels, *_telling_pairs(bins, is_real, own)], dtype=np.int32))
        rows = TrainingRows(inputs.rows(own), np.ones(len(own)), np.arange(len(own)), len(own))
        fit = fitter.regression("", rows, ODDS, is_real[own].astype(float), np.zeros(len(own)), HYPER.odds)
        scores = fit.regressor.predict(inputs.rows(others)).values
        found.append(auc(scores[is_real[others]], scores[~is_real[others]]))
    return float(np.mean(found))


def _telling_pairs(bins: Sequence[np.ndarray], is_real: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The joint bins of the pairs of columns that differ most in some rows. Trees seldom find a difference that has
    no trace in one column alone."""

    def joint(pair: tuple[int, int]) -> np.ndarray:
        return bins[pair[0]] * (_PAIR_BINS + 1) + bins[pair[1]]

    def excess(pair: tuple[int, int]) -> float:
        cells, share = joint(pair)[rows], is_real[rows].mean()
        counts, surplus = np.bincount(cells), np.bincount(cells, is_real[rows] - share)
        return float(np.sum(surplus**2 / counts.clip(1)) / (share * (1 - share)) - np.count_nonzero(counts))

    return list(map(joint, sorted(combinations(range(len(bins)), 2), key=excess)[-_PAIRS:]))


def _as_inputs(x: np.ndarray, are_labels: np.ndarray) -> Inputs:
    """Trees see a label by how common it is, and a number by its rank."""
    is_missing = np.isnan(x)
    filled = np.nan_to_num(x)
    for j in np.flatnonzero(are_labels):
        counts = np.bincount(filled[j].astype(int))
        filled[j] = np.argsort(np.argsort(-counts, kind="stable"))[filled[j].astype(int)]
    ranks = rankdata(filled, "min", axis=1) / x.shape[1]
    bins = np.where(is_missing, HIDDEN_BIN, 1 + (ranks * _BINS).astype(int)).astype(np.uint8)
    levels = np.where(is_missing, HIDDEN_LEVEL, filled)[are_labels].astype(np.int32)
    return Inputs(bins, np.where(is_missing, np.nan, 3 * ranks - 1.5)[~are_labels].astype(np.float32), levels)
