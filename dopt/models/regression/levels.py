"""A shrunk effect for each level of an input. The effects are one more term, and one more feature."""

import math
from typing import NamedTuple

import numpy as np

from dopt.models.regression.hyperparameters import HYPER
from dopt.models.regression.inputs import HIDDEN_LEVEL
from dopt.support.compiled import kernel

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
    whole = sums.sum(axis=1)
    evidence, ratio, centre = _variance_ratio(whole[0], whole[1], whole[2], squares)
    if evidence < HYPER.level_evidence:
        return None
    of_others = _shrunk(whole[:, None] - sums, centre, ratio)
    of_others[:, HIDDEN_LEVEL] = np.nan
    return LevelEffects(_shrunk(whole, centre, ratio), of_others[folds, levels])


@kernel
def _variance_ratio(
    weights: np.ndarray, weight_squares: np.ndarray, totals: np.ndarray, squares: float
) -> tuple[float, float, float]:
    """The log Bayes factor of the likeliest variance between levels over that within them; that ratio; and the mean."""
    weight = total = rows = explained = levels = 1e-100
    for k in range(len(weights)):
        if weights[k] > 0:
            weight += weights[k]
            total += totals[k]
            rows += weights[k] ** 2 / weight_squares[k]
            explained += totals[k] ** 2 / weights[k]
            levels += 1
    centre = total / weight
    variance = squares / weight - centre**2
    left = max(squares - explained, 0) / weight * rows
    within = (left + _WITHIN_PSEUDO_COUNT * variance) / (rows - levels + _WITHIN_PSEUDO_COUNT)
    best = best_ratio = 0.0
    for power in range(-14, 14 if within > 0 else -14):
        evidence = 0.0
        for k in range(len(weights)):
            if weights[k] > 0:
                own = weights[k] ** 2 / weight_squares[k]
                signal = 2.0**power * own
                evidence += own * (totals[k] / weights[k] - centre) ** 2 / within * signal / (1 + signal) / 2
                evidence -= math.log(1 + signal) / 2
        if evidence > best:
            best, best_ratio = evidence, 2.0**power
    return best, best_ratio, centre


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
