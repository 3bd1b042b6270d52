"""A mixture given some of its values: densities, draws, and draws inside a box. Points are (columns, rows)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from dopt.models.mixture.kernels.moments import LOG_2PI
from dopt.models.mixture.model import Mixture

_NEGLIGIBLE = 40.0  # nats below the heaviest component


@dataclass(frozen=True)
class Regression:
    """In each component, the free numbers given the known ones. A Cholesky factor with the known first holds it all."""

    mixture: Mixture  # of the known numbers and then the free ones
    known: int

    @classmethod
    def of(cls, mixture: Mixture, known: Sequence[int] | np.ndarray, free: Sequence[int] | np.ndarray) -> Self:
        return cls(mixture.columns([*known, *free]).positive(), len(known))

    @property
    def root(self) -> np.ndarray:
        """Of each conditional covariance."""
        return self.mixture.root[:, self.known :, self.known :]

    @cached_property
    def _slopes(self) -> np.ndarray:
        known = self.known
        return self.mixture.root[:, known:, :known] @ self.mixture.whitener[:, :known, :known]

    def log_joint(self, z: np.ndarray) -> np.ndarray:
        """The log of each component's weight times its density at the known numbers: (components, rows)."""
        whitener = self.mixture.whitener[:, : self.known, : self.known]
        residuals = whitener @ (z - self.mixture.mean[:, : self.known, None])
        with np.errstate(divide="ignore"):
            peak = np.log(self.mixture.weight) + (np.log(np.diagonal(whitener, 0, 1, 2)) - LOG_2PI / 2).sum(axis=1)
        return peak[:, None] - np.einsum("kjn,kjn->kn", residuals, residuals) / 2

    def means(self, component: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Of the free numbers, for each of some components. `z` has a point for each, or one for all."""
        means = self.mixture.mean[component, self.known :].T.copy()
        for j in range(self.known):
            means += self._slopes[component, :, j].T * (z[j] - self.mixture.mean[component, j])
        return means

    def draw(self, component: np.ndarray, z: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """As `means`, moved by standard normal noise."""
        drawn = self.means(component, z)
        for j, own in enumerate(noise):
            drawn += self.root[component, :, j].T * own
        return drawn

    def draw_inside(
        self, component: np.ndarray, z: np.ndarray, ends: Sequence[np.ndarray], uniforms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws between the two `ends` of each free number, and log weights whose mean is the mass of that box.

        Each number comes from its truncated normal given those before, as by Geweke, Hajivassiliou and Keane.
        """
        drawn = self.means(component, z)
        log_weight = np.zeros(len(component))
        for j, own in enumerate(ends):
            effect = self.root[component, j:, j].T
            low, high = (own.reshape(2, -1) - drawn[j]) / effect[0]
            noise, log_mass = _truncated_normal(low, high, uniforms[j])
            drawn[j:] += effect * noise
            log_weight += log_mass
        return drawn, log_weight

    def at(self, z: np.ndarray) -> tuple[Mixture, np.ndarray, float]:
        """The mixture of the free numbers at one point, the components that it keeps, and the point's log density."""
        logs = self.log_joint(z)[:, 0]
        top = logs.max()
        kept = np.flatnonzero(logs >= top - _NEGLIGIBLE)
        weight = np.exp(logs[kept] - top)
        root = self.root[kept]
        mixture = Mixture(weight / weight.sum(), self.means(kept, z).T, root @ root.swapaxes(1, 2))
        return mixture.positive(), kept, float(top + np.log(weight.sum()))


def quasi_random(p: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Points of shape (p, n), of which every run is spread evenly: a Kronecker sequence with a random start."""
    primes = [k for k in range(2, 12 * p + 2) if all(k % factor for factor in range(2, int(k**0.5) + 1))][:p]
    return ((rng.random((p, 1)) + np.sqrt(primes)[:, None] * np.arange(n)) % 1).clip(2.0**-53)


def _truncated_normal(low: np.ndarray, high: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of a standard normal between two ends, and the log of its mass there. Both hold far into a tail."""
    if np.isneginf(low).all() and np.isposinf(high).all():
        return ndtri(level.clip(2.0**-53)), np.zeros(len(level))
    sign = np.where(low > 0, -1.0, 1.0)
    low, high = np.sort([sign * low, sign * high], axis=0).clip(-1e6, 1e6)
    log_high = log_ndtr(high)
    inside = (-np.expm1(log_ndtr(low) - log_high)).clip(1e-300)
    noise = ndtri_exp(log_high + np.log1p(-inside * level.clip(2.0**-53, 1 - 2.0**-53)))
    return sign * noise.clip(low, high), log_high + np.log(inside)
