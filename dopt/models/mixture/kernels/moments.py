"""Between Gaussians and sums over rows.

A row's *features* are 1, each value, and each product of two values. A Gaussian's log density is linear in them, with
its *coefficients*. Their sums over its rows, its *moments*, determine it. A thin component needs float64
for both: float32 would lose it to rounding.
"""

import math

import numpy as np

from dopt.support.compiled import kernel

LOG_2PI = math.log(2 * math.pi)
ROWS = 0  # the moment of the feature 1: a component's effective rows
LEAST_VARIANCE = 1e-10  # of a column of unit variance, given the others


def feature_count(p: int) -> int:
    return (p + 1) * (p + 2) // 2


@kernel
def fill_features(z: np.ndarray, start: int, features: np.ndarray) -> None:
    """Of the rows from `start` on. The features have the shape (features, rows)."""
    p = len(z)
    n = features.shape[1]
    for row in range(n):
        features[ROWS, row] = 1.0
    product = 1 + p
    for i in range(p):
        first = z[i, start : start + n]
        own = features[1 + i]
        for row in range(n):
            own[row] = first[row]
        for j in range(i + 1):
            second = z[j, start : start + n]
            own = features[product]
            for row in range(n):
                own[row] = first[row] * second[row]
            product += 1


@kernel
def fill_coefficients(weight: np.ndarray, mean: np.ndarray, covariance: np.ndarray, coefficients: np.ndarray) -> None:
    """Of each component's weight times its density. It overwrites the covariances."""
    p = mean.shape[1]
    for k in range(len(weight)):
        whitener = covariance[k]
        _factor(whitener)
        _invert_lower(whitener)
        own = coefficients[k]
        for feature in range(len(own)):
            own[feature] = 0.0
        own[ROWS] = math.log(weight[k]) - p * LOG_2PI / 2
        for j in range(p):  # add −residual²/2, where the residual is whitener[j] · z − offset
            offset = 0.0
            for i in range(j + 1):
                offset += whitener[j, i] * mean[k, i]
            own[ROWS] += math.log(whitener[j, j]) - offset * offset / 2
            product = 1 + p
            for i in range(j + 1):
                own[1 + i] += offset * whitener[j, i]
                for other in range(i):
                    own[product + other] -= whitener[j, i] * whitener[j, other]
                own[product + i] -= whitener[j, i] * whitener[j, i] / 2
                product += i + 1


@kernel
def fill_moments(
    sums: np.ndarray, typical: np.ndarray, pseudo_count: float, mean: np.ndarray, covariance: np.ndarray
) -> None:
    """From each component's moments, with a pseudo-count of rows that have the typical covariance."""
    p = mean.shape[1]
    for k in range(len(sums)):
        rows = sums[k, ROWS]
        shrinkage = pseudo_count / (rows + pseudo_count)
        product = 1 + p
        for i in range(p):
            mean[k, i] = sums[k, 1 + i] / rows
            for j in range(i + 1):
                own = sums[k, product] / rows - mean[k, i] * mean[k, j]
                covariance[k, i, j] = covariance[k, j, i] = own + shrinkage * (typical[i, j] - own)
                product += 1
            covariance[k, i, i] += LEAST_VARIANCE


def typical_covariance(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """It has the mean of the components' regressions, and the geometric mean of their residual variances.

    So a thin direction that they share stays thin, whatever a few wide components do.
    """
    p = covariance.shape[1]
    weight = np.where(rows > p + 1, rows * rows / (rows + 4 * p), 1e-9 * rows)  # too few rows lie in a plane by chance
    root = np.zeros((p, p))
    _fill_typical_root(weight / weight.sum(), covariance.copy(), root)
    return root @ root.T


@kernel
def _fill_typical_root(weight: np.ndarray, covariance: np.ndarray, root: np.ndarray) -> None:
    p = len(root)
    for k in range(len(weight)):
        whitener = covariance[k]
        _factor(whitener)
        _invert_lower(whitener)
        for i in range(p):
            root[i, i] += weight[k] * math.log(whitener[i, i])
            for j in range(i):
                root[i, j] += weight[k] * whitener[i, j] / whitener[i, i]
    for i in range(p):
        root[i, i] = math.exp(root[i, i])
        for j in range(i):
            root[i, j] *= root[i, i]
    _invert_lower(root)


@kernel
def _factor(matrix: np.ndarray) -> None:
    """Replace the lower triangle of a covariance with its Cholesky factor."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for inner in range(j):
                rest -= matrix[i, inner] * matrix[j, inner]
            matrix[i, j] = rest / matrix[j, j] if j < i else math.sqrt(max(rest, LEAST_VARIANCE / 2))


@kernel
def _invert_lower(matrix: np.ndarray) -> None:
    for i in range(len(matrix)):
        inverse = 1 / matrix[i, i]
        for j in range(i):
            total = 0.0
            for inner in range(j, i):
                total += matrix[i, inner] * matrix[inner, j]
            matrix[i, j] = -total * inverse
        matrix[i, i] = inverse
