"""Split the components of a Gaussian mixture where that gains likelihood. The rows are numbers, with none missing.

Each row is drawn to one component, which tries a split by EM on its own rows. So all the tries together cost about as
much as EM with a few components would.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dopt.models.mixture import em
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.kernels.moments import (
    ROWS,
    feature_count,
    fill_coefficients,
    fill_features,
    fill_moments,
    typical_covariance,
)
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows, Statistics
from dopt.support.compiled import routine
from dopt.support.vector import exp

_MOST_VALUES = 1 << 17  # of one component's features: more rows would add time, and little else
_FEWEST_TRIED_ROWS = 2048
_FIRST_STEPS, _LAST_STEPS = HYPER.split_steps
_FEWEST_ROWS = HYPER.min_component_rows


def split_by_gain(mixture: Mixture, rows: Rows, room: int, cost: float, rng: np.random.Generator) -> Mixture | None:
    """With at most `room` splits, each of which gains `cost` nats. The rows must come in random order."""
    p = mixture.p
    drawn = em.draw_components(mixture, rows, rng)
    order = np.argsort(drawn.astype(np.int16), kind="stable")
    starts = np.searchsorted(drawn[order], np.arange(len(mixture) + 1))
    most = max(_MOST_VALUES // feature_count(p), _FEWEST_TRIED_ROWS)
    tried = most / np.diff(starts).clip(most)  # the fraction of each component's rows
    z = rows.z.take(order, axis=1)
    weights = rows.weights[order]
    groups = [slice(start, min(stop, start + most)) for start, stop in pairwise(starts)]
    odds = _starts(mixture, _flattest(mixture, z, weights, groups), rng)
    typical = typical_covariance(mixture.weight * rows.weights.sum(), mixture.covariance)
    whole, half = np.zeros((2, len(mixture), feature_count(p)))
    gain = np.full(len(mixture), -np.inf)
    fewest = HYPER.min_rows_to_try * (p + 2)
    _split_each(z, weights, starts, most, odds, typical, HYPER.shrinkage * (p + 2), fewest, whole, half, gain)
    best = np.argsort((cost - gain) / tried, kind="stable")[:room]
    best = best[gain[best] > cost]
    if not len(best):
        return None
    moments = whole / tried[:, None]
    halves = half[best] / tried[best, None]
    moments[best] -= halves
    return em.m_step(mixture, Statistics(np.vstack([moments, halves])))


def _flattest(mixture: Mixture, z: np.ndarray, weights: np.ndarray, groups: list[slice]) -> np.ndarray:
    """For each component, about the direction in which its rows have the least kurtosis, less their squared skewness.

    Two groups lie apart along it, even if they are parallel ridges and it is the component's narrowest.
    """
    moments = np.zeros(mixture.covariance.shape)
    for k, own in enumerate(groups):
        white = mixture.whitener[k] @ (z[:, own] - mixture.mean[k, :, None])
        fractions = weights[own] / (weights[own].sum() or 1)
        stressed = white * (np.einsum("jn,jn->n", white, white) * fractions)
        skewness = stressed.sum(axis=1)
        moments[k] = stressed @ white.T - np.outer(skewness, skewness)
    return mixture.whitener.swapaxes(1, 2) @ np.linalg.eigh(moments).eigenvectors[:, :, :1]


def _starts(mixture: Mixture, flattest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each component and each start, the coefficients of the log odds that a row is in the first half.

    The halves lie apart along the flattest direction, or along a random one that favours the wide. Or else one lies
    inside the other.
    """
    count, p = mixture.mean.shape
    direction = np.dstack([flattest, mixture.covariance @ rng.normal(size=(count, p, 1))])
    odds = np.zeros((count, direction.shape[2] + 1, feature_count(p)))
    slopes = 3 * direction / np.linalg.norm(mixture.root.swapaxes(1, 2) @ direction, axis=1, keepdims=True)
    odds[:, :-1, ROWS] = -np.einsum("kjd,kj->kd", slopes, mixture.mean)
    odds[:, :-1, 1 : 1 + p] = slopes.swapaxes(1, 2)
    inner, outer = np.empty((2, count, feature_count(p)))
    ratio = 1 + 2 / math.sqrt(p)
    fill_coefficients(mixture.weight, mixture.mean, mixture.covariance / ratio, inner)
    fill_coefficients(mixture.weight, mixture.mean, mixture.covariance * ratio, outer)
    odds[:, -1] = inner - outer
    return odds


class _Halves(NamedTuple):
    """One component's rows, and the state of EM for its two halves."""

    features: np.ndarray
    weights: np.ndarray
    whole: np.ndarray
    sums: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    coefficients: np.ndarray
    typical: np.ndarray
    pseudo_count: float


@routine
def _split_each(
    z: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    most: int,
    odds: np.ndarray,
    typical: np.ndarray,
    pseudo_count: float,
    fewest: float,
    wholes: np.ndarray,
    halves: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Fill in the moments of each component's rows and of one half of them, and the log likelihood gained."""
    p = len(z)
    width = odds.shape[2]
    buffer = np.empty(width * min(most, z.shape[1]))
    for k in range(len(odds)):
        n = min(starts[k + 1] - starts[k], most)
        if n == 0:
            continue
        features = buffer[: width * n].reshape((width, n))
        fill_features(z, starts[k], features)
        own = weights[starts[k] : starts[k] + n]
        whole = np.dot(features, own, wholes[k])
        if whole[ROWS] < fewest:
            continue
        sums = np.empty((2, width))
        coefficients = np.empty((2, width))
        mean = np.empty((2, p))
        covariance = np.empty((2, p, p))
        pair = _Halves(features, own, whole, sums, mean, covariance, coefficients, typical, pseudo_count)
        best = 0
        best_fit = -np.inf
        for start in range(odds.shape[1]):
            fit = _iterate(pair, odds[k, start], _FIRST_STEPS)
            if fit > best_fit:
                best = start
                best_fit = fit
        fit = _iterate(pair, odds[k, best], _LAST_STEPS)
        for feature in range(width):
            halves[k, feature] = pair.sums[0, feature]
            pair.sums[0, feature] = pair.sums[1, feature] = whole[feature]
        _maximise(pair)
        gains[k] = fit - np.dot(pair.coefficients[0], whole) - whole[ROWS] * math.log(2)


@routine
def _iterate(pair: _Halves, odds: np.ndarray, steps: int) -> float:
    """Steps of EM from some log odds, which it updates. Returns the log likelihood, or −∞ if a half is empty."""
    for _ in range(steps):
        responsibilities = np.dot(odds, pair.features)
        for row in range(len(responsibilities)):
            responsibilities[row] = pair.weights[row] / (1 + exp(min(-responsibilities[row], 200.0)))
        first = np.dot(pair.features, responsibilities)
        for feature in range(len(odds)):
            pair.sums[0, feature] = first[feature]
            pair.sums[1, feature] = pair.whole[feature] - first[feature]
        if not min(pair.sums[0, ROWS], pair.sums[1, ROWS]) > _FEWEST_ROWS:
            return -np.inf
        _maximise(pair)
        for feature in range(len(odds)):
            odds[feature] = pair.coefficients[0, feature] - pair.coefficients[1, feature]
    log_odds = np.dot(odds, pair.features)
    fit = np.dot(pair.coefficients[1], pair.whole)
    for row in range(len(log_odds)):
        fit += pair.weights[row] * (max(log_odds[row], 0.0) + math.log(1 + exp(-abs(log_odds[row]))))
    return fit


@routine
def _maximise(pair: _Halves) -> None:
    weight = np.empty(2)
    for half in range(2):
        weight[half] = pair.sums[half, ROWS] / (pair.sums[0, ROWS] + pair.sums[1, ROWS])
    fill_moments(pair.sums, pair.typical, pair.pseudo_count, pair.mean, pair.covariance)
    fill_coefficients(weight, pair.mean, pair.covariance, pair.coefficients)
