"""A mixture given some of its values: densities, draws, and draws inside a box. Points are (columns, rows)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from dopt.models.mixture import categorical, em
from dopt.models.mixture.kernels.moments import LOG_2PI
from dopt.models.mixture.kernels.states import draw_states
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows

_NEGLIGIBLE = 40.0  # nats below the heaviest component
_BLOCK_VALUES = 1 << 20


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

    def at(self, z: np.ndarray) -> tuple[Mixture, float]:
        """The mixture of the free numbers at one point, and the log density of that point."""
        logs = self.log_joint(z)[:, 0]
        top = logs.max()
        kept = np.flatnonzero(logs >= top - _NEGLIGIBLE)
        weight = np.exp(logs[kept] - top)
        root = self.root[kept]
        variables = categorical.of_components(self.mixture.variables, kept)
        mixture = Mixture(weight / weight.sum(), self.means(kept, z).T, root @ root.swapaxes(1, 2), variables)
        return mixture.positive(), float(top + np.log(weight.sum()))


def condition(mixture: Mixture, z: np.ndarray, likelihoods: Mapping[int, np.ndarray]) -> tuple[Mixture, float]:
    """Given the numbers of z that are not NaN, and evidence about some states; and the log density of all that.

    A number that is given keeps its place, as a standard normal that tells nothing.
    """
    variables, probability = categorical.condition(mixture.variables, likelihoods)
    weight = mixture.weight * probability
    if not weight.any():
        return mixture, -np.inf
    known, free = np.flatnonzero(~np.isnan(z)), np.flatnonzero(np.isnan(z))
    regression = Regression.of(replace(mixture, weight=weight, variables=variables), known, free)
    given, log_density = regression.at(z[known, None])
    mean = np.zeros((len(given), len(z)))
    covariance = np.tile(np.eye(len(z)), (len(given), 1, 1))
    mean[:, free] = given.mean
    covariance[:, free[:, None], free] = given.covariance
    return replace(given, mean=mean, covariance=covariance), log_density


def complete(mixture: Mixture, rows: Rows, rng: np.random.Generator) -> Rows:
    """The rows, with a joint draw for their missing values."""
    components = em.draw_components(mixture, rows, rng)
    z = rows.z.copy()
    counts = np.sum(~np.isnan(z), axis=0)
    for known in np.unique(counts[counts < mixture.p]).tolist():
        alike = np.flatnonzero(counts == known)
        for own in np.array_split(alike, len(alike) * mixture.p**2 // _BLOCK_VALUES + 1):
            # Each row gets a copy of its component, with its own known numbers first.
            order = np.argsort(np.isnan(z[:, own]), axis=0, kind="stable").T
            k = components[own, None]
            covariance = mixture.covariance[k[:, None], order[:, :, None], order[:, None]]
            regression = Regression(Mixture(np.ones(len(own)), mixture.mean[k, order], covariance).positive(), known)
            noise = rng.standard_normal((mixture.p - known, len(own)))
            z[order.T[known:], own] = regression.draw(np.arange(len(own)), z[order.T[:known], own], noise)
    states = np.array(rows.states.T, order="C")
    draw_states(mixture.tables, states, components, rng.random(states.shape))
    return replace(rows, z=z, states=states.T)


def draw(mixture: Mixture, components: np.ndarray, rng: np.random.Generator) -> Rows:
    """A row from each of these components."""
    n = len(components)
    noise = rng.standard_normal((mixture.p, n))
    z = Regression(mixture, 0).draw(components, noise[:0], noise)
    states = np.full((n, len(mixture.variables)), categorical.MISSING)
    draw_states(mixture.tables, states, components, rng.random(states.shape))
    return Rows.of(z, states=states.T)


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
