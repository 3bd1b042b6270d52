"""A shrunk effect for each level of an input. The effects are one more term, and one more feature."""

from typing import NamedTuple

import numpy as np

from dopt.models.regression.hyperparameters import HYPER
from dopt.support.compiled import kernel

_VARIANCE_RATIOS = 2.0 ** np.arange(-14, 14)[:, None]  # between levels, over that within them
_WITHIN_PSEUDO_COUNT = 2.0


class LevelEffects(NamedTuple):
    table: np.ndarray  # of each level, and then 0 for any later one
    out_of_fold: np.ndarray  # of each row, from the rows of other folds. NaN where its level is hidden


def level_effects(
    levels: np.ndarray, response: np.ndarray, weights: np.ndarray, folds: np.ndarray
) -> LevelEffects | None:
    """Random effects by empirical Bayes, if the evidence wants any. Rows past the end of the response only get theirs.

    A level's rows count by their own effective number, however little they weigh in the table.
    """
    sums = np.zeros((3, HYPER.level_folds, levels.max(initial=0) + 2))
    squares = _add_up(levels, response, weights, folds, sums)
    weight, weight_squares, total = whole = sums.sum(axis=1)
    is_seen = weight > 0
    if is_seen.sum() < 2:
        return None
    centre = total.sum() / weight.sum()
    variance = squares / weight.sum() - centre**2
    rows = weight[is_seen] ** 2 / weight_squares[is_seen]
    means = total[is_seen] / weight[is_seen]
    left = max(squares - total[is_seen] @ means, 0) / weight.sum() * rows.sum()
    within = (left + _WITHIN_PSEUDO_COUNT * variance) / (rows.sum() - len(rows) + _WITHIN_PSEUDO_COUNT)
    if not within > 0:
        return None
    signal = _VARIANCE_RATIOS * rows
    evidence = np.sum(rows * (means - centre) ** 2 / within * signal / (1 + signal) - np.log1p(signal), axis=1) / 2
    if evidence.max() < HYPER.level_evidence:
        return None
    ratio = _VARIANCE_RATIOS[evidence.argmax(), 0]
    of_others = _shrunk(whole[:, None] - sums, centre, ratio)
    return LevelEffects(_shrunk(whole, centre, ratio), np.where(levels < 0, np.nan, of_others[folds, levels]))


def _shrunk(sums: np.ndarray, centre: float, ratio: float) -> np.ndarray:
    weight, weight_squares, total = sums
    return (total - centre * weight) * weight / (weight**2 + weight_squares / ratio + 1e-20)


@kernel
def _add_up(
    levels: np.ndarray, response: np.ndarray, weights: np.ndarray, folds: np.ndarray, sums: np.ndarray
) -> float:
    """By fold and level: the weights, their squares, and the weighted response. Returns its weighted squares."""
    squares = 0.0
    for row in range(len(response)):
        level = levels[row]
        if level >= 0:
            weight = weights[row]
            sums[0, folds[row], level] += weight
            sums[1, folds[row], level] += weight * weight
            sums[2, folds[row], level] += weight * response[row]
            squares += weight * response[row] ** 2
    return squares
