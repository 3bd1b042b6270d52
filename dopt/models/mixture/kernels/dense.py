"""The E-step. With the features of `moments`, it is two matrix products."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dopt.models.mixture.kernels.moments import feature_count, fill_coefficients, fill_features
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows, Statistics
from dopt.support.compiled import kernel
from dopt.support.vector import exp

_BLOCK_VALUES = 1 << 15  # in an array of a block, so that it stays in the cache
_MANY = 16  # components, from which the products take most of the time
_THIN = 5000  # a coefficient with which float32 would err by about 0.01 in a log density
_NEGLIGIBLE = 1e-20  # a responsibility that is set to 0, before its products become subnormal and slow


class _DenseBlock(NamedTuple):
    """Some rows, after the first product."""

    rows: slice
    features: np.ndarray  # (features, rows)
    responsibilities: np.ndarray  # (components, rows), times `total`
    total: np.ndarray
    log_density: np.ndarray


def statistics(mixture: Mixture, rows: Rows, is_rough: bool) -> Statistics:
    p = mixture.p
    moments = np.zeros((len(mixture), feature_count(p)))
    likelihood = 0.0
    rounding = 0.0
    for block in _blocks(mixture, rows.z, is_rough):
        weights = rows.weights[block.rows]
        np.multiply(block.features, (weights / block.total).astype(block.features.dtype), out=block.features)
        moments += block.responsibilities @ block.features.T
        likelihood += block.log_density @ weights
        rounding = np.finfo(block.features.dtype).eps
    # Rounding must not leave a component of a few rows with a negative variance in some direction.
    squares = [p + (j + 1) * (j + 2) // 2 for j in range(p)]
    moments[:, squares] *= 1 + 4 * p * rounding
    return Statistics(moments, log_likelihood=likelihood)


def log_density(mixture: Mixture, rows: Rows) -> np.ndarray:
    return np.concatenate([np.empty(0), *(block.log_density for block in _blocks(mixture, rows.z))])


def draw_components(mixture: Mixture, rows: Rows, uniforms: np.ndarray) -> np.ndarray:
    drawn = np.zeros(len(rows), np.int64)
    for block in _blocks(mixture, rows.z):
        _count_below(block.responsibilities, block.total * uniforms[block.rows], drawn[block.rows])
    return drawn


def _blocks(mixture: Mixture, z: np.ndarray, is_rough: bool = False) -> Iterator[_DenseBlock]:
    """Each one overwrites the last. Rough ones are in float32, at twice the speed, unless a component is thin."""
    coefficients = np.empty((len(mixture), feature_count(mixture.p)))
    fill_coefficients(mixture.weight, np.ascontiguousarray(mixture.mean), mixture.covariance.copy(), coefficients)
    if is_rough and len(mixture) >= _MANY and np.abs(coefficients).max() < _THIN:
        coefficients = coefficients.astype(np.float32)
    size = max(_BLOCK_VALUES // max(coefficients.shape), 128) // 16 * 16
    count, width = coefficients.shape
    buffer = np.empty((count + width) * size, coefficients.dtype)  # new arrays are slow in a Dask worker
    for start in range(0, z.shape[1], size):
        stop = min(start + size, z.shape[1])
        both = buffer[: (count + width) * (stop - start)].reshape(count + width, -1)
        features, responsibilities = both[:width], both[width:]
        fill_features(z, start, features)
        np.matmul(coefficients, features, out=responsibilities)
        total, top = np.empty((2, stop - start))
        _exponentiate(responsibilities, total, top)
        yield _DenseBlock(slice(start, stop), features, responsibilities, total, top + np.log(total))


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
            relative = exp(own[row] - top[row])
            own[row] = relative if relative > _NEGLIGIBLE else 0.0
            total[row] += own[row]


@kernel
def _count_below(responsibilities: np.ndarray, rest: np.ndarray, count: np.ndarray) -> None:
    """For each row, how many of the first responsibilities fit into `rest`."""
    for k in range(len(responsibilities) - 1):
        own = responsibilities[k]
        for row in range(len(rest)):
            rest[row] -= own[row]
            count[row] += rest[row] > 0
