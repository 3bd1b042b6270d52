"""A latent class model: in each component the numbers are jointly normal, and independent of the states.

A marginal just leaves variables out, and a conditional is again such a model.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dopt.densities.format2 import categorical
from dopt.densities.format2.categorical import Categorical
from dopt.models.mixture.columns.axes import MISSING
from dopt.models.mixture.conditioning import Regression
from dopt.models.mixture.kernels import rowwise
from dopt.models.mixture.kernels.rowwise import ColumnPosterior
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows

_REACH = 36.0  # nats below the likeliest component, within which others count in a density
_BLOCK_VALUES = 1 << 20


@dataclass(frozen=True)
class ClassRows:
    z: np.ndarray  # (numbers, rows), with NaN for a missing value
    states: np.ndarray  # (categorical variables, rows)

    def __len__(self) -> int:
        return self.z.shape[1]


@dataclass(frozen=True)
class LatentClasses:
    mixture: Mixture  # of the numbers
    variables: Sequence[Categorical]

    def __len__(self) -> int:
        return len(self.mixture)

    def log_density(self, rows: ClassRows) -> np.ndarray:
        return np.concatenate([found.log_density for found in self._posteriors(rows)])

    def _posteriors(self, rows: ClassRows) -> Iterator[ColumnPosterior]:
        """Of the components, for one block of the rows after another."""
        blocks = len(rows) * len(self) // _BLOCK_VALUES + 1
        for z, states in zip(np.array_split(rows.z, blocks, 1), np.array_split(rows.states, blocks, 1), strict=True):
            evidence = categorical.log_probabilities(self.variables, states, len(self))
            yield rowwise.predict(self.mixture, Rows.of(z), None, evidence, _REACH)

    def predict(self, rows: ClassRows, number: int | None, variable: int | None) -> tuple[np.ndarray, ColumnPosterior]:
        """Of a number, a categorical variable or both, which are missing in every row.

        First come the probabilities of the states. The number's weights add up to that of the last state.
        """
        evidence = categorical.log_probabilities(self.variables, rows.states, len(self))
        found = rowwise.predict(self.mixture, Rows.of(rows.z), number, evidence)
        if variable is None:
            return found.weights.sum(axis=1, keepdims=True), found
        states = np.zeros((len(rows), len(self.variables[variable].tilt)))
        for k, weights in enumerate(found.weights.T):
            own = np.flatnonzero(weights)
            chances = categorical.chances(self.variables, variable, rows.states[:, own], np.full(len(own), k))
            states[own] += weights[own, None] * chances
            weights[own] *= chances[:, -1]
        return states, found

    def given(self, z: np.ndarray, likelihoods: Mapping[int, np.ndarray]) -> tuple[Self, float]:
        """Given the numbers of z that are not NaN, and evidence about some states; and the log density of all that.

        A number that is given keeps its place, as a standard normal that tells nothing.
        """
        variables, probability = categorical.condition(self.variables, likelihoods)
        weight = self.mixture.weight * probability
        if not weight.any():
            return self, -np.inf
        known, free = np.flatnonzero(~np.isnan(z)), np.flatnonzero(np.isnan(z))
        regression = Regression.of(replace(self.mixture, weight=weight), known, free)
        of_free, kept, log_density = regression.at(z[known, None])
        mean = np.zeros((len(kept), len(z)))
        covariance = np.tile(np.eye(len(z)), (len(kept), 1, 1))
        mean[:, free] = of_free.mean
        covariance[:, free[:, None], free] = of_free.covariance
        mixture = Mixture(of_free.weight, mean, covariance)
        return type(self)(mixture, categorical.of_components(variables, kept)), log_density

    def complete(self, rows: ClassRows, rng: np.random.Generator) -> ClassRows:
        """The rows, with a joint draw for their missing values."""
        mixture = self.mixture
        components = np.concatenate(
            [categorical.pick(found.weights, rng.random(len(found.weights))) for found in self._posteriors(rows)]
        )
        z = rows.z.copy()
        counts = np.sum(~np.isnan(z), axis=0)
        for known in np.unique(counts[counts < mixture.p]).tolist():
            alike = np.flatnonzero(counts == known)
            for own in np.array_split(alike, len(alike) * mixture.p**2 // _BLOCK_VALUES + 1):
                # Each row gets a copy of its component, with its own known numbers first.
                order = np.argsort(np.isnan(z[:, own]), axis=0, kind="stable").T
                k = components[own, None]
                covariance = mixture.covariance[k[:, None], order[:, :, None], order[:, None]]
                copies = Regression(Mixture(np.ones(len(own)), mixture.mean[k, order], covariance).positive(), known)
                noise = rng.standard_normal((mixture.p - known, len(own)))
                z[order.T[known:], own] = copies.draw(np.arange(len(own)), z[order.T[:known], own], noise)
        return ClassRows(z, categorical.filled(self.variables, rows.states, components, rng))

    def draw(self, components: np.ndarray, rng: np.random.Generator) -> ClassRows:
        """A row from each of these components."""
        noise = rng.standard_normal((self.mixture.p, len(components)))
        return ClassRows(
            Regression(self.mixture, 0).draw(components, noise[:0], noise), self.draw_states(components, rng)
        )

    def draw_states(self, components: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        unknown = np.full((len(self.variables), len(components)), MISSING)
        return categorical.filled(self.variables, unknown, components, rng)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.mixture.arrays() | categorical.to_arrays(self.variables, len(self))

    @classmethod
    def from_arrays(cls, p: int, sizes: Sequence[int], arrays: Mapping[str, np.ndarray]) -> Self:
        """With p numbers, and categorical variables that have so many states."""
        mixture = Mixture.from_arrays(p, arrays)
        return cls(mixture, categorical.from_arrays(sizes, len(mixture), arrays) if sizes else ())
