"""A density on the unit cube that is the mean of the Jacobians of some flows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import logsumexp

from dopt.densities.cube import Cube
from dopt.densities.histogram import blurred_histogram
from dopt.errors import warn
from dopt.models.flow.flow import Flow, FlowHyperparameters, fit_flow
from dopt.models.flow.moves import join
from dopt.models.flow.parting import Parting, fit_parting
from dopt.models.flow.storage import flows_from_arrays, flows_to_arrays, parting_from_arrays

DRAWS = 1 << 16  # behind each answer that has no closed form
_ENOUGH = 1000  # draws in a box, for their fraction to have an error of 3%
_ROUNDS = 4  # of importance sampling, each from the last one's fit


@dataclass(frozen=True)
class FlowEnsemble(Cube):
    kind: ClassVar[str] = "boosted"
    in_words: ClassVar[str] = "boosted"

    parting: Parting  # which comes before each of the flows
    flows: tuple[Flow, ...]

    @property
    def p(self) -> int:
        return len(self.flows[0].opening.order)

    def sizes(self) -> dict[str, int]:
        moves = join([flow.moves for flow in self.flows])
        return {"trees": len(moves.sizes), "leaves": int(np.sum(moves.axis < 0))}

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        parted = np.array(u.T, order="C")
        log_jacobian = self.parting.carry(parted)
        log_densities = [flow.forward(parted.copy()) for flow in self.flows]
        return log_jacobian + logsumexp(log_densities, axis=0) - np.log(len(log_densities))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        u = rng.random((n, self.p))
        chosen = rng.integers(len(self.flows), size=n)
        for k, flow in enumerate(self.flows):
            points = u[chosen == k]
            flow.back(points)
            u[chosen == k] = points
        self.parting.carry(u, back=True)
        return u.T.clip(0, 1)

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.sample(DRAWS, np.random.default_rng(0))

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        """The fraction of the draws in a box. For a flat one, only a rough mean of the density over it."""
        return np.array([self._in_box(low[:, None], high[:, None]) for low, high in boxes])

    def integrate_rare(self, boxes: np.ndarray) -> np.ndarray:
        """By importance sampling, where a box holds few of the draws."""
        masses = self.integrate(boxes)
        for k in np.flatnonzero((masses < _ENOUGH / DRAWS) & (boxes[:, 0] < boxes[:, 1]).all(axis=1)):
            masses[k], _ = self.sampler.integral(boxes[k])
        return masses

    def _in_box(self, low: np.ndarray, high: np.ndarray) -> float:
        if (low < high).all():
            return float(((low <= self._draws) & (self._draws <= high)).all(axis=0).mean())
        u = low + (high - low) * np.random.default_rng(0).random((self.p, 1024))
        return float(np.exp(self.logpdf(u)).mean() * np.prod((high - low)[low < high]))

    @property
    def level_draws(self) -> int:
        return DRAWS

    def view(self, kept: Sequence[int], given: np.ndarray) -> Self:
        """A new fit to draws. With fixed axes, they are weighted draws from a fit that improves by rounds."""
        rng = np.random.default_rng(0)
        free = np.flatnonzero(np.isnan(given))
        if len(free) == self.p and list(kept) == list(free):
            return self
        u = self._draws.copy()
        weights = None
        for _ in range(_ROUNDS * (len(free) < self.p)):
            proposal = self._refit(u, free.tolist(), weights)
            u[:] = given[:, None]
            u[free] = np.where(np.arange(DRAWS) % 8, proposal.sample(DRAWS, rng), rng.random((len(free), DRAWS)))
            log_ratio = self.logpdf(u) - np.logaddexp(np.log(7) + proposal.logpdf(u[free]), 0)
            weights = np.exp(log_ratio - log_ratio.max())
        if weights is not None and (effective := weights.sum() ** 2 / (weights**2).sum()) < 1000:
            warn(f"This conditional density rests on just {effective:.0f} effective draws, so it is rough.")
        return self._refit(u, kept, weights)

    def _refit(self, u: np.ndarray, axes: Sequence[int], weights: np.ndarray | None) -> Self:
        rows = np.array(u[list(axes)].T, order="C")
        parting = fit_parting(rows, weights, self.parting.borders(axes))
        parting.carry(rows)
        fit = fit_flow(rows, weights, 0, 0, FlowHyperparameters(learning_rate=0.3, max_trees=100), lambda _: None)
        return type(self)(parting, (fit.flow,))

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        return blurred_histogram(self._draws[list(axes)], edges, 150)

    def arrays(self) -> dict[str, np.ndarray]:
        return flows_to_arrays(self.flows) | self.parting.arrays()

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(parting_from_arrays(p, arrays), flows_from_arrays(p, arrays))
