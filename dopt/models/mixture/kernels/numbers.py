"""The kernels for the numbers of a row that has missing values. Every array has the components on its last axis.

Rows that miss the same numbers share one Cholesky factor of each covariance, with the numbers that they have put
first. Its lower rows then give the regression of the others on those, and their conditional covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.models.mixture.kernels.moments import LEAST_VARIANCE, LOG_2PI
from dopt.models.mixture.model import Mixture
from dopt.support.compiled import inline


class Gaussians(NamedTuple):
    """A mixture's numbers, and from `order` on, working space for one pattern of missing values."""

    log_weight: np.ndarray
    mean: np.ndarray  # (numbers, components)
    covariance: np.ndarray  # (numbers, numbers, components)
    order: np.ndarray  # the numbers that are there, then the missing ones
    root: np.ndarray  # in that order, with the inverse of each entry of its diagonal
    log_peak: np.ndarray  # of each component's weight times its density
    residual: np.ndarray  # (numbers, components), of the current row


def gaussians_of(mixture: Mixture) -> Gaussians:
    count, p = mixture.mean.shape
    with np.errstate(divide="ignore"):
        parameters = np.log(mixture.weight), mixture.mean.T.copy(), mixture.covariance.transpose(1, 2, 0).copy()
    work = map(np.zeros, [(p, p, count), count, (p, count)])
    return Gaussians(*parameters, np.zeros(p, np.int64), *work)


@inline
def miss_the_same(first: np.ndarray, second: np.ndarray) -> bool:
    differences = 0
    for j in range(len(first)):
        differences += math.isnan(first[j]) != math.isnan(second[j])
    return differences == 0


@inline
def factorise(gaussians: Gaussians, z: np.ndarray, is_whole: bool) -> int:
    """For this row's pattern. Returns how many numbers it has. A density needs only their part of the root."""
    order = gaussians.order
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
            _fill_entry(gaussians.covariance[order[i], order[j]], gaussians.root, i, j, known)
    for k in range(len(gaussians.log_peak)):
        gaussians.log_peak[k] = gaussians.log_weight[k] - known * LOG_2PI / 2
        for first in range(0, known, 16):  # a longer product might overflow
            product = 1.0
            for i in range(first, min(first + 16, known)):
                product *= gaussians.root[i, i, k]
            gaussians.log_peak[k] += math.log(product)
    return known


@inline
def _fill_entry(covariance: np.ndarray, root: np.ndarray, i: int, j: int, known: int) -> None:
    """Where both numbers are missing, the entry is their covariance given the others."""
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
            entry[k] = 1 / math.sqrt(max(entry[k], LEAST_VARIANCE / 2))


@inline
def fill_logs(gaussians: Gaussians, z: np.ndarray, known: int, logs: np.ndarray) -> None:
    """Each component's weight times its density at the numbers that the row has."""
    for k in range(len(logs)):
        logs[k] = gaussians.log_peak[k]
    for i in range(known):
        residual = gaussians.residual[i]
        mean = gaussians.mean[gaussians.order[i]]
        value = z[gaussians.order[i]]
        for k in range(len(logs)):
            residual[k] = value - mean[k]
        for j in range(i):
            slope = gaussians.root[i, j]
            earlier = gaussians.residual[j]
            for k in range(len(logs)):
                residual[k] -= slope[k] * earlier[k]
        inverse = gaussians.root[i, i]
        for k in range(len(logs)):
            residual[k] *= inverse[k]
            logs[k] -= residual[k] * residual[k] / 2


@inline
def regression(gaussians: Gaussians, known: int, number: int, k: int) -> tuple[float, float]:
    """The mean and standard deviation of a missing number of the current row, in component k."""
    place = known
    while gaussians.order[place] != number:
        place += 1
    mean = gaussians.mean[number, k]
    for j in range(known):
        mean += gaussians.root[place, j, k] * gaussians.residual[j, k]
    return mean, math.sqrt(max(gaussians.root[place, place, k], 1e-14))
