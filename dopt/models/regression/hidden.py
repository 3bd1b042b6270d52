"""A Gaussian of a linear model's terms, which stands in for those that are hidden.

A hidden term gets its conditional mean. So the terms that go with it take over its effect in full, for any pattern.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from dopt.models.regression.hyperparameters import HYPER
from dopt.support.compiled import inline, kernel
from dopt.support.randomness import private_generator

_RIDGE = 1e-6  # of each variance
_NO_NOISE = np.empty((0, 0))


class TermGaussian(NamedTuple):
    """Terms have the shape (rows, terms), with NaN where they are hidden."""

    mean: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, terms: np.ndarray, weights: np.ndarray, seed: int) -> Self:
        """By stochastic EM, if some are missing."""
        is_missing = np.isnan(terms)
        if not is_missing.any():
            return cls._of_complete(terms, weights)
        means = weights @ np.where(is_missing, 0, terms) / (weights @ ~is_missing).clip(1e-100)
        gaussian = cls._of_complete(np.where(is_missing, means, terms), weights)
        some = slice(HYPER.em_rows)
        noise = private_generator("terms", seed).standard_normal(terms[some].shape)
        for _ in range(HYPER.em_steps):
            drawn = terms[some].copy()
            gaussian.fill(drawn, np.zeros(len(means)), noise)
            gaussian = cls._of_complete(drawn, weights[some])
        return gaussian

    @classmethod
    def _of_complete(cls, terms: np.ndarray, weights: np.ndarray) -> Self:
        total = weights.sum()
        mean = weights @ terms / total
        centred = (terms - mean) * np.sqrt(weights / total)[:, None]
        covariance = centred.T @ centred
        lift = (np.diagonal(covariance) + 1e-12) * (_RIDGE + 1 / total)  # few rows would seem to fix each other
        return cls(mean, np.linalg.inv(covariance + np.diag(lift)))

    def fill(self, terms: np.ndarray, slopes: np.ndarray, noise: np.ndarray = _NO_NOISE) -> np.ndarray:
        """In place: with conditional means, or given standard normals with draws.

        Returns the conditional variance of each row's sum of slopes times terms.
        """
        variances = np.zeros(len(terms))
        k = len(self.mean)
        work = np.empty((k + 2, k))
        _fill(self.mean, self.precision, slopes, noise, terms, variances, np.empty(k, np.uint64), work)
        return variances


@kernel
def _fill(
    mean: np.ndarray,
    precision: np.ndarray,
    slopes: np.ndarray,
    noise: np.ndarray,
    terms: np.ndarray,
    variances: np.ndarray,
    hidden: np.ndarray,
    work: np.ndarray,
) -> None:
    """With P the precision and H the hidden terms, it solves P_HH · x_H = −P_HO · x_O by the root of P_HH."""
    pull, whitened_slopes, root = work[0], work[1], work[2:]
    for row in range(len(terms)):
        own = terms[row]
        count = 0
        for k in range(len(own)):
            hidden[count] = k
            count += math.isnan(own[k])
        if not count:
            continue
        for k in hidden[:count]:
            own[k] = mean[k]
        for i in range(count):
            pull[i] = _pull(precision[hidden[i]], mean, own)
            whitened_slopes[i] = slopes[hidden[i]]
            _add_to_root(precision[hidden[i]], hidden, i, root)
            _solve_one(root[i], i, pull)
            _solve_one(root[i], i, whitened_slopes)
            variances[row] += whitened_slopes[i] ** 2
        for i in range(count if len(noise) else 0):
            pull[i] += noise[row, hidden[i]]
        for i in range(count - 1, -1, -1):
            shift = pull[i] * root[i, i]
            own[hidden[i]] += shift
            for k in range(i):
                pull[k] -= root[i, k] * shift


@inline
def _pull(precision: np.ndarray, mean: np.ndarray, terms: np.ndarray) -> float:
    total = 0.0
    for k in range(len(terms)):
        total += precision[k] * (mean[k] - terms[k])
    return total


@inline
def _add_to_root(precision: np.ndarray, hidden: np.ndarray, i: int, root: np.ndarray) -> None:
    """Row i of a Cholesky factor, whose diagonal holds reciprocals."""
    own = root[i]
    rest = precision[hidden[i]]
    for k in range(i):
        own[k] = precision[hidden[k]]
        _solve_one(root[k], k, own)
        rest -= own[k] ** 2
    own[i] = 1 / math.sqrt(max(rest, 1e-12 * precision[hidden[i]]))


@inline
def _solve_one(root_row: np.ndarray, i: int, values: np.ndarray) -> None:
    """One step of forward substitution."""
    total = values[i]
    for k in range(i):
        total -= root_row[k] * values[k]
    values[i] = total * root_row[i]
