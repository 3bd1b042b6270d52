"""The *guide* is the average of a model's bases, without their trees. It has closed forms, so it proposes the draws
from which queries work out what the trees add.

Densities are on the unit cube, and points have the shape (columns, rows). A box is its lower and its upper corner.
Along an axis where those are equal, the value is *given*.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri, ndtri_exp

from dopt.mixture.base import Base
from dopt.mixture.gaussians import Mixture
from dopt.mixture.warps import Points, seen

_PILOT_DRAWS = 16  # from each component, to share out the real ones
_NEGLIGIBLE = 25.0  # nats below the likeliest component


class Draws(NamedTuple):
    """The sum of a function's values times these weights estimates its integral against the guide."""

    u: np.ndarray
    log_weight: np.ndarray


class Given(NamedTuple):
    """One base at some points that have only the columns `fixed`. In its mixture those come first, and then `free`."""

    base: Base
    fixed: np.ndarray
    free: np.ndarray
    mixture: Mixture
    residuals: np.ndarray  # (components, fixed columns, points)
    log_parts: np.ndarray  # (components, points): each one's part of the guide's density there

    def centres(self, component: np.ndarray, point: np.ndarray | int) -> np.ndarray:
        """The conditional means of the free columns, with a column for each pair of a component and a point."""
        known = len(self.fixed)
        centres = self.mixture.mean[component, known:].T.copy()
        for j in range(known):
            centres += self.mixture.root[component, known:, j].T * self.residuals[component, j, point]
        return centres

    def conditional(self) -> Mixture:
        """Of the free columns at the first point, with weights that add up to 1."""
        known = len(self.fixed)
        likely = np.flatnonzero(self.log_parts[:, 0] > self.log_parts.max() - _NEGLIGIBLE)
        weight = np.exp(self.log_parts[likely, 0] - self.log_parts.max())
        root = self.mixture.root[likely, known:, known:]
        return Mixture(weight / weight.sum(), self.centres(likely, 0).T, root @ root.swapaxes(1, 2))

    def to_cube(self, z: np.ndarray) -> np.ndarray:
        return np.array([self.base.to_cube(j, own) for j, own in zip(self.free, z, strict=True)]).reshape(z.shape)


@dataclass(frozen=True)
class Guide:
    bases: Sequence[Base]
    shares: np.ndarray
    floor: float  # the share of the uniform density

    def given(self, fixed: np.ndarray, u: np.ndarray, free: np.ndarray) -> Iterator[Given]:
        """`u` has the fixed columns of some points."""
        for base, share in zip(self.bases, self.shares, strict=True):
            points = Points.from_cube([base.marginals[j] for j in fixed], u)
            z, log_jacobian = seen([base.view[j] for j in fixed], points)
            mixture = base.mixture.columns(np.r_[fixed, free])
            residuals = mixture.residuals(z)
            log_parts = mixture.log_parts(residuals) + log_jacobian + np.log(share)
            yield Given(base, fixed, free, mixture, residuals, log_parts)

    def log_marginal(self, fixed: np.ndarray, u: np.ndarray) -> np.ndarray:
        """At points that have only the fixed columns."""
        parts = [given.log_parts for given in self.given(fixed, u, fixed[:0])]
        return logsumexp(np.vstack([*parts, np.full(u.shape[1], np.log(self.floor))]), axis=0)

    def in_box(self, box: np.ndarray, n: int, rng: np.random.Generator, is_even: bool = True) -> Draws:
        """About n draws, all inside a box however rare it is. Even ones are quasi-random, and so not independent."""
        low, high = box
        fixed = np.flatnonzero(low == high)
        free = np.array([j for j in np.argsort(high - low, kind="stable") if j not in fixed], np.int64)
        givens = list(self.given(fixed, low[fixed, None], free))
        pilots = [_log_masses(given, box, rng) for given in givens]
        log_floor = np.log(self.floor) + np.log((high - low)[free]).sum()
        log_total = logsumexp(np.r_[log_floor, *pilots])
        parts = []
        for given, pilot in zip(givens, pilots, strict=True):
            counts = np.ceil(n * np.exp(pilot - log_total)).astype(np.int64) * (pilot > log_total - _NEGLIGIBLE)
            component = np.repeat(np.arange(len(counts)), counts)
            uniforms = evenly(len(free), len(component), rng) if is_even else rng.random((len(free), len(component)))
            z, log_weight = _draw_inside(given, component, box, uniforms)
            parts.append(Draws(given.to_cube(z), log_weight - np.log(counts[component])))
        count = int(n * np.exp(log_floor - log_total)) + 1
        uniforms = evenly(len(free), count, rng) if is_even else rng.random((len(free), count))
        parts.append(
            Draws(low[free, None] + (high - low)[free, None] * uniforms, np.full(count, log_floor - np.log(count)))
        )
        log_weight = np.concatenate([part.log_weight for part in parts])
        u = np.repeat(low[:, None], len(log_weight), axis=1)
        u[free] = np.hstack([part.u for part in parts])
        return Draws(u.clip(low[:, None], high[:, None]), log_weight)

    def completed(self, fixed: np.ndarray, u: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, ...]:
        """For points that have only the fixed columns: their log density, and draws of all the other columns.

        `uniforms` has a row that picks the component, one for each free column, and a column for each draw. It may
        have an axis for the points between those. The draws have the shape (columns, points, draws), and come with
        whether each is inside the bounds.
        """
        free = np.setdiff1d(np.arange(len(fixed) + len(uniforms) - 1), fixed)
        givens = list(self.given(fixed, u, free))
        log_parts = np.vstack([*(given.log_parts for given in givens), np.full(u.shape[1], np.log(self.floor))])
        top = log_parts.max(axis=0)
        running = np.cumsum(np.exp(log_parts - top), axis=0)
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
            point, draw = np.nonzero((picked >= 0) & (picked < len(given.mixture)))
            component = picked[point, draw]
            z = given.centres(component, point)
            for j in range(len(free)):
                z += given.mixture.root[component, len(fixed) :, len(fixed) + j].T * noise[j, point, draw]
            low, high = given.base.ends[:, free, None]
            is_inside[point, draw] = ((low <= z) & (z <= high)).all(axis=0)
            whole[free[:, None], point, draw] = given.to_cube(z)
            picked -= len(given.mixture)
        return top + np.log(running[-1]), whole, is_inside


def evenly(p: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Points of shape (p, n), of which every run is spread evenly: a Kronecker sequence with a random start."""
    primes = [k for k in range(2, 12 * p + 2) if all(k % factor for factor in range(2, int(k**0.5) + 1))][:p]
    return ((rng.random((p, 1)) + np.sqrt(primes)[:, None] * np.arange(n)) % 1).clip(2.0**-53)


def _log_masses(given: Given, box: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Roughly, each component's part of the guide's mass in a box."""
    component = np.repeat(np.arange(len(given.mixture)), _PILOT_DRAWS)
    _, log_weight = _draw_inside(given, component, box, evenly(len(given.free), len(component), rng))
    return logsumexp(log_weight.reshape(-1, _PILOT_DRAWS), axis=1) - np.log(_PILOT_DRAWS)


def _draw_inside(
    given: Given, component: np.ndarray, box: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each free column from its normal distribution given those before, cut to the box. The masses that are left
    multiply to the weight. This is the simulator of Geweke, Hajivassiliou and Keane."""
    z = given.centres(component, 0)
    log_weight = given.log_parts[component, 0]
    for position, j in enumerate(given.free):
        column = len(given.fixed) + position
        effect = given.mixture.root[component, column:, column].T
        ends = given.base.view[j].at(given.base.marginals[j], box[:, j])
        low, high = (ends[:, None] - z[position]) / effect[0]
        noise, log_mass = cut_normal(low, high, uniforms[position])
        z[position:] += effect * noise
        log_weight = log_weight + log_mass
    return z, log_weight


def cut_normal(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of a standard normal between two ends, and the log of its mass there. Both hold far into a tail."""
    if np.isneginf(low).all() and np.isposinf(high).all():
        return ndtri(share.clip(2.0**-53)), np.zeros(len(share))
    sign = np.where(low > 0, -1.0, 1.0)
    low, high = np.sort([sign * low, sign * high], axis=0).clip(-1e6, 1e6)
    log_high = log_ndtr(high)
    inside = (-np.expm1(log_ndtr(low) - log_high)).clip(1e-300)
    noise = ndtri_exp(log_high + np.log1p(-inside * share.clip(2.0**-53, 1 - 2.0**-53)))
    return sign * noise.clip(low, high), log_high + np.log(inside)
