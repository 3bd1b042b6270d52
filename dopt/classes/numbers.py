"""The kernels for the numbers of a row that has gaps. Every array has the classes on its last axis.

Rows with the same gaps share one Cholesky factor of each covariance, with the numbers that they have put first. Its
lower rows then give the regression of the others on those, and what is left of their covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.compiled import inline
from dopt.mixture.gaussians import LOG_2PI, Mixture

_LEAST_VARIANCE = 5e-11


class Normals(NamedTuple):
    log_weight: np.ndarray
    mean: np.ndarray  # (numbers, classes)
    covariance: np.ndarray  # (numbers, numbers, classes)


def normals_of(mixture: Mixture) -> Normals:
    with np.errstate(divide="ignore"):
        log_weight = np.log(mixture.weight)
    return Normals(log_weight, mixture.mean.T.copy(), mixture.covariance.transpose(1, 2, 0).copy())


class Factor(NamedTuple):
    """Working space for one pattern of gaps."""

    order: np.ndarray  # the numbers that are there, then the gaps
    root: np.ndarray  # in that order, with the inverse of each entry of its diagonal
    log_peak: np.ndarray  # of each class's weight times its density
    residual: np.ndarray  # (numbers, classes), of the current row
    completed: np.ndarray  # the current row, with one class's means in its gaps
    rows: np.ndarray  # that each class has had with this pattern


def new_factor(numbers: int, classes: int) -> Factor:
    return Factor(
        order=np.zeros(numbers, np.int64),
        root=np.zeros((numbers, numbers, classes)),
        log_peak=np.zeros(classes),
        residual=np.zeros((numbers, classes)),
        completed=np.zeros(numbers),
        rows=np.zeros(classes),
    )


@inline
def have_same_gaps(first: np.ndarray, second: np.ndarray) -> bool:
    differences = 0
    for j in range(len(first)):
        differences += math.isnan(first[j]) != math.isnan(second[j])
    return differences == 0


@inline
def factorise(normals: Normals, z: np.ndarray, factor: Factor, is_whole: bool) -> int:
    """For the gaps of this row. Returns how many numbers it has. A density needs only their part of the root."""
    order = factor.order
    known = 0
    for j in range(len(z)):
        if not math.isnan(z[j]):
            order[known] = j
            known += 1
    place = known
    for j in range(len(z)):
        if math.isnan(z[j]):
            order[place] = j
            place += 1
    for i in range(len(z) if is_whole else known):
        for j in range(i + 1):
            _fill_entry(normals.covariance[order[i], order[j]], factor.root, i, j, known)
    for k in range(len(factor.log_peak)):
        factor.log_peak[k] = normals.log_weight[k] - known * LOG_2PI / 2
        for first in range(0, known, 16):  # a longer product might overflow
            product = 1.0
            for i in range(first, min(first + 16, known)):
                product *= factor.root[i, i, k]
            factor.log_peak[k] += math.log(product)
    return known


@inline
def _fill_entry(covariance: np.ndarray, root: np.ndarray, i: int, j: int, known: int) -> None:
    """Where both numbers are gaps, the entry is their covariance given the others."""
    entry = root[i, j]
    for k in range(len(entry)):
        entry[k] = covariance[k]
    for inner in range(min(j, known)):
        left = root[i, inner]
        right = root[j, inner]
        for k in range(len(entry)):
            entry[k] -= left[k] * right[k]
    if j < known and j < i:
        inverse = root[j, j]
        for k in range(len(entry)):
            entry[k] *= inverse[k]
    elif j < known:
        for k in range(len(entry)):
            entry[k] = 1 / math.sqrt(max(entry[k], _LEAST_VARIANCE))


@inline
def fill_logs(normals: Normals, z: np.ndarray, factor: Factor, known: int, logs: np.ndarray) -> None:
    """Each class's weight times its density at the numbers that the row has."""
    for k in range(len(logs)):
        logs[k] = factor.log_peak[k]
    for i in range(known):
        residual = factor.residual[i]
        mean = normals.mean[factor.order[i]]
        value = z[factor.order[i]]
        for k in range(len(logs)):
            residual[k] = value - mean[k]
        for j in range(i):
            slope = factor.root[i, j]
            earlier = factor.residual[j]
            for k in range(len(logs)):
                residual[k] -= slope[k] * earlier[k]
        inverse = factor.root[i, i]
        for k in range(len(logs)):
            residual[k] *= inverse[k]
            logs[k] -= residual[k] * residual[k] / 2


@inline
def add_row(normals: Normals, z: np.ndarray, factor: Factor, known: int, k: int, rows: float, sums: np.ndarray) -> None:
    """Add to the statistics of class k, which are those of `dopt.mixture.moments`."""
    completed = factor.completed
    for j in range(len(z)):
        completed[j] = z[j]
    for i in range(known, len(z)):
        value = normals.mean[factor.order[i], k]
        for j in range(known):
            value += factor.root[i, j, k] * factor.residual[j, k]
        completed[factor.order[i]] = value
    factor.rows[k] += rows
    own = sums[k]
    own[0] += rows
    product = np.uint64(1 + len(z))
    for i in range(np.uint64(len(z))):
        weighted = rows * completed[i]
        own[np.uint64(1) + i] += weighted
        for j in range(i + np.uint64(1)):
            own[product + j] += weighted * completed[j]
        product += i + np.uint64(1)


@inline
def add_doubt(factor: Factor, known: int, sums: np.ndarray) -> None:
    """When a pattern ends, add the covariance of its gaps, which their means have left out."""
    p = len(factor.order)
    for k in range(len(factor.rows)):
        if factor.rows[k] > 0:
            for i in range(known, p):
                first = 1 + p + factor.order[i] * (factor.order[i] + 1) // 2
                for j in range(known, i + 1):
                    sums[k, first + factor.order[j]] += factor.rows[k] * factor.root[i, j, k]
        factor.rows[k] = 0.0
