"""A Gaussian copula of the given columns. It proposes missing values, where the trees have not learnt of any."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from dopt.models.mixture.conditioning import Regression
from dopt.models.mixture.model import Mixture
from dopt.schema.missingness import by_missing_pattern

_EDGE = 1e-4


@dataclass(frozen=True)
class Copula:
    """Points are in the cube, with the shape (columns, rows). A level has a stretch as long as its share."""

    shares: Sequence[np.ndarray]  # of each column's levels, and empty for a number
    mean: np.ndarray
    covariance: np.ndarray

    def completed(self, u: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """(columns, rows, draws), with draws in the missing values. `uniforms` has the shape (columns, draws)."""
        z = _scores(u, self.shares)
        gaussian = Mixture(np.ones(1), self.mean[None], self.covariance[None])
        drawn = np.zeros((*u.shape, uniforms.shape[1]))
        for has, rows in by_missing_pattern(u):
            lacks = np.setdiff1d(np.arange(len(u)), has)
            regression = Regression.of(gaussian, has, lacks)
            means = regression.means(np.zeros(len(rows), np.int64), z[np.ix_(has, rows)])
            noise = regression.root[0] @ ndtri(uniforms[: len(lacks)])
            drawn[np.ix_(lacks, rows)] = means[:, :, None] + noise[:, None]
        drawn = ndtr(drawn).clip(_EDGE, 1 - _EDGE)
        for j, shares in enumerate(self.shares):
            if len(shares):
                drawn[j] = (np.cumsum(shares)[:-1].searchsorted(drawn[j]) + 0.5) / len(shares)
        return np.where(np.isnan(u)[:, :, None], drawn, u[:, :, None])

    def arrays(self) -> dict[str, np.ndarray]:
        sizes = np.array(list(map(len, self.shares)), np.int64)
        return {"shares": np.concatenate(self.shares), "sizes": sizes, "mean": self.mean, "covariance": self.covariance}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(np.split(arrays["shares"], np.cumsum(arrays["sizes"])[:-1]), arrays["mean"], arrays["covariance"])


def _scores(u: np.ndarray, shares: Sequence[np.ndarray]) -> np.ndarray:
    u = u.copy()
    for j, own in enumerate(shares):
        if len(own):
            u[j] = np.interp(u[j], np.linspace(0, 1, len(own) + 1), np.r_[0, np.cumsum(own)])
    return ndtri(u.clip(_EDGE, 1 - _EDGE))
