"""The classifier two-sample test: how well boosted trees tell real rows from synthetic ones."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.stats import rankdata

from dopt.models.regression.fitting import Fitter, TrainingRows, in_turn
from dopt.models.regression.hyperparameters import HYPER, Budget
from dopt.models.regression.inputs import HIDDEN_BIN, HIDDEN_LEVEL, Inputs
from dopt.models.regression.losses import ODDS

_BINS = 254
_BUDGET = Budget(folds=3, rate_multiplier=2.0, seed=0)


def auc(higher: np.ndarray, lower: np.ndarray) -> float:
    """The probability that a score of the first kind is above one of the second."""
    ranks = rankdata(np.r_[higher, lower])
    return float((ranks[: len(higher)].mean() - (len(higher) + 1) / 2) / len(lower))


def detection_auc(real: np.ndarray, synthetic: np.ndarray, are_labels: Sequence[bool]) -> float:
    """The classifier learns from half of the rows, and is scored on the others; and then the other way round."""
    order = np.random.default_rng(0).permutation(len(real) + len(synthetic))
    x, is_real = np.vstack([real, synthetic])[order].T, order < len(real)
    inputs = _as_inputs(x, np.array(are_labels))
    halves = np.array_split(np.arange(len(order)), 2)
    fitter = Fitter(partial(in_turn, lambda _: None), _BUDGET)
    found = []
    for own, others in halves, halves[::-1]:
        rows = TrainingRows(inputs.rows(own), np.ones(len(own)), np.arange(len(own)), len(own))
        fit = fitter.regression("", rows, ODDS, is_real[own].astype(float), np.zeros(len(own)), HYPER.odds)
        scores = fit.regressor.predict(inputs.rows(others)).values
        found.append(auc(scores[is_real[others]], scores[~is_real[others]]))
    return float(np.mean(found))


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
