"""Forward selection of the terms of a linear model."""

import math
from typing import NamedTuple, Self

import numpy as np

from dopt.support.compiled import kernel

_NEW = 1e-4  # of a term's variance, which the chosen ones must leave
_LEAST_NOISE = 1e-6  # of the response's variance. Both allow for float32
_ALIKE = 0.8  # a correlation
_LIKENESS_ROWS = 1024


class LeastSquares(NamedTuple):
    """Terms and a response, centred and multiplied by the roots of their weights."""

    z: np.ndarray  # (terms, rows)
    sizes: np.ndarray  # the sum of squares of each term
    products: np.ndarray  # of each with the response, whose own sum of squares is 1
    rows: float  # the independent ones that the weights stand for

    @classmethod
    def of(cls, terms: np.ndarray, response: np.ndarray, weights: np.ndarray, rows: float) -> Self:
        """The terms have the shape (terms, rows), and a NaN counts as the mean."""
        root = np.sqrt(weights).astype(np.float32)
        z = np.empty(terms.shape, np.float32)
        _centre(np.ascontiguousarray(terms, np.float32), weights.astype(np.float32), root, z)
        y = (response - weights @ response / weights.sum()) * root
        y = (y / (np.linalg.norm(y) or 1)).astype(np.float32)
        return cls(z, np.einsum("ij,ij->i", z, z).astype(np.float64), (z @ y).astype(np.float64), rows)

    def select(self, most: int, costs: np.ndarray | float) -> list[int]:
        """The terms that earn their place, by forward selection.

        Beyond its own cost in nats, the kth of p costs log(p / k), as in the control of false discoveries. So a table
        of many real effects keeps its weak ones, and one of few takes in no noise.
        """
        z = self.z
        left, products, unexplained = self.sizes.copy(), self.products.copy(), 1.0  # of what the chosen terms leave
        basis = np.empty((most, len(z)))
        chosen: list[int] = []
        for k in range(min(most, len(z), int(self.rows) - 3)):
            gains = products**2 / (np.abs(left) + 1e-100) * (left > _NEW * self.sizes)
            after = np.maximum(unexplained - gains, _LEAST_NOISE)
            nats = (self.rows - k - 2) / 2 * np.log(unexplained / after) - costs
            best = int(nats.argmax())
            if nats[best] <= math.log(len(z) / (k + 1)):
                break
            basis[k] = (z @ z[best] - basis[:k, best] @ basis[:k]) / math.sqrt(left[best])
            products -= basis[k] * products[best] / math.sqrt(left[best])
            left -= basis[k] ** 2
            unexplained = after[best]
            chosen.append(best)
        return chosen

    def with_stand_ins(self, chosen: list[int], most: int, cost: float) -> list[int]:
        """Some terms, and then others that tell of the response by themselves, unless they are like one before."""
        nats = self.rows / 2 * self.products**2 / (self.sizes + 1e-100)
        kept = list(chosen)
        some = self.z[:, :_LIKENESS_ROWS]
        some = some / (np.linalg.norm(some, axis=1, keepdims=True) + 1e-30)
        for k in np.argsort(-nats)[: np.sum(nats > cost + math.log(len(nats)))].tolist():
            if len(kept) < most and k not in kept and np.abs(some[kept] @ some[k]).max() < _ALIKE:
                kept.append(k)
        return kept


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
