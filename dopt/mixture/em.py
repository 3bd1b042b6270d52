"""Expectation-maximisation for a Gaussian mixture.

With the features of `moments`, an E-step is two matrix products. The second is a sum over rows, which adds up over
chunks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dopt.compiled import kernel
from dopt.mixture.gaussians import Mixture
from dopt.mixture.moments import (
    ROWS,
    feature_count,
    fill_coefficients,
    fill_features,
    fill_moments,
    squares,
    typical_covariance,
)
from dopt.mixture.vector import exp

_BLOCK_VALUES = 1 << 15  # in an array of a block, so that it stays in the cache
_MANY = 16  # components, from which the products take most of the time
_THIN = 5000  # a coefficient with which float32 would err by about 0.01 in a log density
_NEGLIGIBLE = 1e-20  # a height that is set to 0, before its products become subnormal and slow
FEWEST_ROWS = 0.5  # of a component, which may thus stand for one wild row


class Rows(NamedTuple):
    """Rows in a view. Their weights add up to the effective number of rows."""

    z: np.ndarray  # (columns, rows)
    weights: np.ndarray

    def first(self, count: int) -> "Rows":
        return Rows(np.ascontiguousarray(self.z[:, :count]), self.weights[:count])


class Block(NamedTuple):
    """Some rows, after the first product. A row's density is total · exp(top)."""

    rows: slice
    features: np.ndarray  # (features, rows)
    heights: np.ndarray  # (components, rows): each one's part of the total
    total: np.ndarray
    top: np.ndarray

    @property
    def log_density(self) -> np.ndarray:
        return self.top + np.log(self.total)


def shrinkage(p: int) -> float:
    """The imagined rows of the typical covariance that each component gets."""
    return (p + 2) / 5


def statistics(mixture: Mixture, rows: Rows, is_rough: bool = False) -> tuple[np.ndarray, float]:
    """The E-step: each component's statistics, and the weighted sum of the rows' log densities."""
    sums = np.zeros((len(mixture), feature_count(mixture.p)))
    likelihood = 0.0
    rounding = 0.0
    for block in blocks(mixture, rows.z, is_rough):
        weights = rows.weights[block.rows]
        np.multiply(block.features, (weights / block.total).astype(block.features.dtype), out=block.features)
        sums += block.heights @ block.features.T
        likelihood += block.log_density @ weights
        rounding = np.finfo(block.features.dtype).eps
    # Rounding must not leave a component of a few rows with a negative variance in some direction.
    sums[:, squares(mixture.p)] *= 1 + 4 * mixture.p * rounding
    return sums, likelihood


def maximise(sums: np.ndarray, p: int) -> Mixture:
    """The M-step. Components with next to no rows are dropped."""
    sums = sums[sums[:, ROWS] >= min(FEWEST_ROWS, sums[:, ROWS].max())]
    rows = sums[:, ROWS]
    mean = np.empty((len(sums), p))
    covariance = np.empty((len(sums), p, p))
    fill_moments(sums, np.zeros((p, p)), 0.0, mean, covariance)
    fill_moments(sums, typical_covariance(rows, covariance), shrinkage(p), mean, covariance)
    return Mixture(rows / rows.sum(), mean, covariance).positive()


def refine(mixture: Mixture, rows: Rows, steps: int) -> Mixture:
    """EM, until a step gains much less than the noise in the parameters costs."""
    enough = len(mixture) * feature_count(mixture.p) / 50
    last = -np.inf
    for _ in range(steps if len(mixture) > 1 else 1):
        sums, likelihood = statistics(mixture, rows, is_rough=True)
        mixture = maximise(sums, mixture.p)
        if likelihood - last < enough:
            break
        last = likelihood
    return mixture


def log_density(mixture: Mixture, z: np.ndarray) -> np.ndarray:
    return np.concatenate([np.empty(0), *(block.log_density for block in blocks(mixture, z))])


def draw_components(mixture: Mixture, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, a component drawn with the probability that the row came from it."""
    drawn = np.zeros(z.shape[1], np.int64)
    for block in blocks(mixture, z):
        _count_below(block.heights, block.total * rng.random(len(block.total)), drawn[block.rows])
    return drawn


def blocks(mixture: Mixture, z: np.ndarray, is_rough: bool = False) -> Iterator[Block]:
    """Each one overwrites the last. Rough ones are in float32, at twice the speed, unless a component is thin."""
    coefficients = np.empty((len(mixture), feature_count(mixture.p)))
    fill_coefficients(mixture.weight, np.ascontiguousarray(mixture.mean), mixture.covariance.copy(), coefficients)
    if is_rough and len(mixture) >= _MANY and np.abs(coefficients).max() < _THIN:
        coefficients = coefficients.astype(np.float32)
    size = max(_BLOCK_VALUES // max(coefficients.shape), 128) // 16 * 16
    z = np.ascontiguousarray(z)
    count, width = coefficients.shape
    buffer = np.empty((count + width) * size, coefficients.dtype)  # new arrays are slow in a Dask worker
    for start in range(0, z.shape[1], size):
        stop = min(start + size, z.shape[1])
        both = buffer[: (count + width) * (stop - start)].reshape(count + width, -1)
        features, heights = both[:width], both[width:]
        fill_features(z, start, features)
        np.matmul(coefficients, features, out=heights)
        total, top = np.empty((2, stop - start))
        _exponentiate(heights, total, top)
        yield Block(slice(start, stop), features, heights, total, top)


@kernel
def _exponentiate(logs: np.ndarray, total: np.ndarray, top: np.ndarray) -> None:
    n = len(top)
    for row in range(n):
        top[row] = -np.inf
        total[row] = 0.0
    for k in range(len(logs)):
        own = logs[k]
        for row in range(n):
            top[row] = own[row] if own[row] > top[row] else top[row]
    for k in range(len(logs)):
        own = logs[k]
        for row in range(n):
            height = exp(own[row] - top[row])
            own[row] = height if height > _NEGLIGIBLE else 0.0
            total[row] += own[row]


@kernel
def _count_below(heights: np.ndarray, rest: np.ndarray, count: np.ndarray) -> None:
    """For each row, how many of the first heights fit into `rest`."""
    for k in range(len(heights) - 1):
        own = heights[k]
        for row in range(len(rest)):
            rest[row] -= own[row]
            count[row] += rest[row] > 0
