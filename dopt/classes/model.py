"""A mixture of classes. In each, the numbers are jointly normal, and independent of the states.

So a marginal just leaves variables out, and a conditional is again such a mixture.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dopt.classes.expectation import Rows, expect
from dopt.classes.levels import NO_PARENT, Levels, Variable
from dopt.classes.states import draw_states
from dopt.mixture.gaussians import Mixture

_BLOCK_VALUES = 1 << 20
_NEGLIGIBLE = 40.0  # nats below the heaviest class


@dataclass(frozen=True)
class Classes:
    mixture: Mixture
    levels: Levels

    @classmethod
    def single(cls, numbers: int, variables: Sequence[Variable]) -> Self:
        """One class, whose numbers are independent and standard."""
        return cls(Mixture(np.ones(1), np.zeros((1, numbers)), np.eye(numbers)[None]), Levels(variables, 1))

    def __len__(self) -> int:
        return len(self.mixture)

    def some(self, kept: np.ndarray) -> Self:
        return type(self)(self.mixture.components(kept), self.levels.of_classes(kept))

    def log_density(self, rows: Rows) -> np.ndarray:
        order = rows.by_gaps()
        logs = np.empty(len(order))
        logs[order] = expect(self.mixture, self.levels, rows.some(order)).log_density
        return logs

    def drawn(self, classes: np.ndarray, rng: np.random.Generator) -> Rows:
        """A row from each of these classes."""
        z = rng.standard_normal((len(classes), self.mixture.p))
        for block in _blocks(z):
            own = classes[block]
            z[block] = self.mixture.mean[own] + np.einsum("nij,nj->ni", self.mixture.root[own], z[block])
        states = np.full((len(classes), len(self.levels.variables)), -1)
        draw_states(self.levels.tables, states, classes, rng.random(states.shape))
        return Rows(z, states, np.ones(len(z)))

    def completed(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """The rows, with draws in their gaps."""
        order = rows.by_gaps()
        classes = np.empty(len(order), np.int64)
        classes[order] = expect(self.mixture, self.levels, rows.some(order), uniforms=rng.random(len(order))).classes
        z = self.drawn(classes, rng).z
        for block in _blocks(z):  # move a free draw by its regression on what it got wrong
            has = ~np.isnan(rows.z[block])
            covariance = self.mixture.covariance[classes[block]]
            among = np.where(has[:, :, None] & has[:, None], covariance, np.eye(self.mixture.p))
            wrong = np.where(has, rows.z[block] - z[block], 0)
            z[block] += (covariance @ np.linalg.solve(among, wrong[:, :, None]))[:, :, 0]
        states = np.array(rows.states, order="C")
        draw_states(self.levels.tables, states, classes, rng.random(states.shape))
        return Rows(z, states, rows.weights)

    def given(self, numbers: Mapping[int, float], likelihoods: Mapping[int, np.ndarray]) -> tuple[Self, float]:
        """Given some numbers, and evidence about some states; and the log density of all that.

        A number that is given keeps its place, as one that tells nothing.
        """
        levels, probability = self.levels.given(likelihoods)
        mean = self.mixture.mean.copy()
        covariance = self.mixture.covariance.copy()
        with np.errstate(divide="ignore"):
            logs = np.log(self.mixture.weight * probability)
        for j, z in numbers.items():
            variance = covariance[:, j, j].copy()
            slope = covariance[:, j] / variance[:, None]
            error = z - mean[:, j]
            logs -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
            mean += slope * error[:, None]
            covariance -= variance[:, None, None] * slope[:, :, None] * slope[:, None]
            covariance[:, j] = covariance[:, :, j] = np.arange(mean.shape[1]) == j
        top = logs.max()
        if not np.isfinite(top):
            return self, -np.inf
        kept = np.flatnonzero(logs > top - _NEGLIGIBLE)
        weight = np.exp(logs[kept] - top)
        mixture = Mixture(weight / weight.sum(), mean[kept], covariance[kept]).positive()
        return type(self)(mixture, levels.of_classes(kept)), float(top + np.log(weight.sum()))

    def arrays(self) -> dict[str, np.ndarray]:
        mixture = self.mixture
        tables = self.levels.tables
        normals = {"weights": mixture.weight, "means": mixture.mean, "covariances": mixture.covariance}
        return normals | {"parents": tables.parent, "pairs": tables.pair, "tilts": tables.tilt}

    @classmethod
    def from_arrays(cls, numbers: int, sizes: Sequence[int], arrays: Mapping[str, np.ndarray]) -> Self:
        """`sizes` has the states of each discrete variable."""
        mixture = Mixture(arrays["weights"], arrays["means"], arrays["covariances"])
        count = len(mixture)
        parents = arrays["parents"].tolist()
        pairs = [
            size * (1 if parent == NO_PARENT else sizes[parent]) for size, parent in zip(sizes, parents, strict=True)
        ]
        shapes = mixture.mean.shape, mixture.root.shape, arrays["tilts"].shape, arrays["pairs"].shape
        has_depth = any(parent != NO_PARENT and (parent < 0 or parents[parent] != NO_PARENT) for parent in parents)
        if has_depth or shapes != ((count, numbers), (count, numbers, numbers), (sum(sizes), count), (sum(pairs),)):
            raise ValueError("its classes do not fit its columns")
        own_pairs = np.split(arrays["pairs"], np.cumsum(pairs, dtype=int))
        tilts = np.split(arrays["tilts"], np.cumsum(sizes, dtype=int))
        variables = [Variable(parents[v], own_pairs[v].reshape(-1, size), tilts[v]) for v, size in enumerate(sizes)]
        return cls(mixture, Levels(variables, count))


def _blocks(z: np.ndarray) -> list[slice]:
    size = _BLOCK_VALUES // (z.shape[1] ** 2 + 1) + 1
    return [slice(start, start + size) for start in range(0, len(z) if z.shape[1] else 0, size)]
