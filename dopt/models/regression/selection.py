"""Forward selection of the terms of a linear model."""

import math

import numpy as np

from dopt.support.compiled import kernel

_NEW = 1e-4  # of a term's variance, which the chosen ones must leave
_LEAST_NOISE = 1e-6  # of the response's variance. Both allow for float32


def select_terms(
    terms: np.ndarray, response: np.ndarray, weights: np.ndarray, rows: float, most: int, costs: np.ndarray | float
) -> list[int]:
    """Those that earn their place in least squares. They have the shape (terms, rows), and a NaN counts as the mean.

    Beyond its own cost in nats, the kth of p costs log(p / k), as in the control of false discoveries. So a table of many real
    effects keeps its weak ones, and one of few takes in no noise. The weights stand for so many independent `rows`.
    """
    root = np.sqrt(weights).astype(np.float32)
    z = np.empty(terms.shape, np.float32)
    _centre(np.ascontiguousarray(terms, np.float32), weights.astype(np.float32), root, z)
    y = (response - weights @ response / weights.sum()) * root
    y = (y / (np.abs(y).max() or 1)).astype(np.float32)
    sizes = np.einsum("ij,ij->i", z, z).astype(np.float64)
    left, products = sizes.copy(), (z @ y).astype(np.float64)  # of what the chosen terms leave
    unexplained = whole = float(y @ y) + 1e-100
    basis = np.empty((most, len(z)))
    chosen: list[int] = []
    for k in range(min(most, len(z), int(rows) - 3)):
        gains = products**2 / (left + 1e-100) * (left > _NEW * sizes)
        after = np.maximum(unexplained - gains, _LEAST_NOISE * whole)
        nats = (rows - k - 2) / 2 * np.log(unexplained / after) - costs
        best = int(nats.argmax())
        if nats[best] <= math.log(len(z) / (k + 1)):
            break
        basis[k] = (z @ z[best] - basis[:k, best] @ basis[:k]) / math.sqrt(left[best])
        products -= basis[k] * products[best] / math.sqrt(left[best])
        left -= basis[k] ** 2
        unexplained = after[best]
        chosen.append(best)
    return chosen


@kernel
def _centre(terms: np.ndarray, weights: np.ndarray, root: np.ndarray, z: np.ndarray) -> None:
    for k in range(len(terms)):
        own = terms[k]
        total = weight = 1e-100
        for row in range(len(own)):
            is_there = own[row] == own[row]
            total += weights[row] * own[row] if is_there else 0.0
            weight += weights[row] if is_there else 0.0
        mean = np.float32(total / weight)
        centred = z[k]
        for row in range(len(own)):
            centred[row] = (own[row] - mean) * root[row] if own[row] == own[row] else np.float32(0)
