"""The proposal for importance sampling: the average of a model's base measures, without their trees.

Densities are on the unit cube, and points have the shape (columns, rows). A box is its lower and its upper corner.
Along an axis where those are equal, the value is *given*.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from dopt.models.mixture.columns.warps import Points, transform
from dopt.models.mixture.conditioning import Regression, quasi_random
from dopt.models.mixture.members.base import BaseMeasure

_PILOT_DRAWS = 16  # from each component, to allot the real ones
_NEGLIGIBLE = 25.0  # nats below the likeliest component


class ConditionalBase(NamedTuple):
    """Some free columns of one base, at points that have only some others."""

    base: BaseMeasure
    free: np.ndarray
    regression: Regression
    z: np.ndarray  # the points, transformed
    log_joint: np.ndarray  # (components, points): each one's part of the proposal's density there

    def to_cube(self, z: np.ndarray) -> np.ndarray:
        return np.array([self.base.to_cube(j, own) for j, own in zip(self.free, z, strict=True)]).reshape(z.shape)

    def draw_inside(self, counts: np.ndarray, box: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """So many draws of each component at the one point, and log weights that add up to its part of the box."""
        component = np.repeat(np.arange(len(counts)), counts)
        ends = [self.base.transforms[j].at(self.base.marginals[j], box[:, j]) for j in self.free]
        z, log_weight = self.regression.draw_inside(component, self.z, ends, uniforms)
        return z, log_weight + self.log_joint[component, 0] - np.log(counts[component])

    def log_masses(self, box: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Roughly, each component's part of a box."""
        counts = np.full(len(self.log_joint), _PILOT_DRAWS)
        _, log_weight = self.draw_inside(counts, box, quasi_random(len(self.free), counts.sum(), rng))
        return logsumexp(log_weight.reshape(-1, _PILOT_DRAWS), axis=1)


@dataclass(frozen=True)
class Proposal:
    bases: Sequence[BaseMeasure]
    weights: np.ndarray
    floor: float  # the weight of the uniform density

    def given(self, fixed: np.ndarray, u: np.ndarray, free: np.ndarray) -> Iterator[ConditionalBase]:
        """`u` has the fixed columns of some points."""
        for base, weight in zip(self.bases, self.weights, strict=True):
            points = Points.from_cube([base.marginals[j] for j in fixed], u)
            z, log_jacobian = transform([base.transforms[j] for j in fixed], points)
            regression = Regression.of(base.mixture, fixed, free)
            yield ConditionalBase(base, free, regression, z, regression.log_joint(z) + log_jacobian + np.log(weight))

    def log_marginal(self, fixed: np.ndarray, u: np.ndarray) -> np.ndarray:
        """At points that have only the fixed columns."""
        parts = [given.log_joint for given in self.given(fixed, u, fixed[:0])]
        return logsumexp(np.vstack([*parts, np.full(u.shape[1], np.log(self.floor))]), axis=0)

    def in_box(
        self, box: np.ndarray, n: int, rng: np.random.Generator, is_quasi: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """About n draws, all inside a box however rare it is, and log weights that add up to its mass."""
        low, high = box
        fixed = np.flatnonzero(low == high)
        free = np.array([j for j in np.argsort(high - low, kind="stable") if j not in fixed], np.int64)

        def uniforms(count: int) -> np.ndarray:
            return quasi_random(len(free), count, rng) if is_quasi else rng.random((len(free), count))

        givens = list(self.given(fixed, low[fixed, None], free))
        pilots = [given.log_masses(box, rng) for given in givens]
        log_floor = np.log(self.floor) + np.log((high - low)[free]).sum()
        log_total = logsumexp(np.r_[log_floor, *pilots])
        draws = []
        log_weights = []
        for given, pilot in zip(givens, pilots, strict=True):
            counts = np.ceil(n * np.exp(pilot - log_total)).astype(np.int64) * (pilot > log_total - _NEGLIGIBLE)
            z, log_weight = given.draw_inside(counts, box, uniforms(counts.sum()))
            draws.append(given.to_cube(z))
            log_weights.append(log_weight)
        count = int(n * np.exp(log_floor - log_total)) + 1
        log_weight = np.concatenate([*log_weights, np.full(count, log_floor - np.log(count))])
        u = np.repeat(low[:, None], len(log_weight), axis=1)
        u[free] = np.hstack([*draws, low[free, None] + (high - low)[free, None] * uniforms(count)])
        return u.clip(low[:, None], high[:, None]), log_weight

    def completed(self, fixed: np.ndarray, u: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, ...]:
        """For points that have only the fixed columns: their log density, and draws of all the other columns.

        `uniforms` has a row that picks the component, one for each free column, and a column for each draw. It may
        have an axis for the points between those. The draws have the shape (columns, points, draws), and come with
        whether each is inside the bounds.
        """
        free = np.setdiff1d(np.arange(len(fixed) + len(uniforms) - 1), fixed)
        givens = list(self.given(fixed, u, free))
        log_joint = np.vstack([*(given.log_joint for given in givens), np.full(u.shape[1], np.log(self.floor))])
        top = log_joint.max(axis=0)
        running = np.cumsum(np.exp(log_joint - top), axis=0)
        shape = len(uniforms), u.shape[1], uniforms.shape[-1]
        uniforms = uniforms.reshape(len(uniforms), -1, shape[2])
        picks = np.broadcast_to(uniforms, shape)[0]
        picked = np.array([own.searchsorted(own[-1] * pick) for own, pick in zip(running.T, picks, strict=True)])
        whole = np.empty((len(fixed) + len(free), *picked.shape))
        whole[fixed] = u[:, :, None]
        whole[free] = uniforms[1:]  # which stands where the floor is picked
        is_inside = np.ones(picked.shape, bool)
        noise = np.broadcast_to(ndtri(uniforms), shape)[1:]
        for given in givens:
            point, draw = np.nonzero((picked >= 0) & (picked < len(given.log_joint)))
            z = given.regression.draw(picked[point, draw], given.z[:, point], noise[:, point, draw])
            low, high = given.base.ends[:, free, None]
            is_inside[point, draw] = ((low <= z) & (z <= high)).all(axis=0)
            whole[free[:, None], point, draw] = given.to_cube(z)
            picked -= len(given.log_joint)
        return top + np.log(running[-1]), whole, is_inside
