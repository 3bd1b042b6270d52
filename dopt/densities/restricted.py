"""A density given that some of its axes are within ranges. It asks its whole density for each answer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import ClassVar, Self

import numpy as np

from dopt.densities.cube import Cube
from dopt.densities.histogram import blurred_histogram
from dopt.models.conditional.predictive import COMMON_EDGES, Predictive, gathered, joined_edges, mixed
from dopt.models.mixture.conditioning import quasi_random
from dopt.support.prefixes import prefixed, unprefixed

_RARE = 0.02  # a probability below which rejection from the whole wastes too many draws
_BATCH = 1 << 18  # draws of the whole, at once
_PARTICLES = 32  # draws of the ranged axes that stand for them, for each point
_MOST_PARTICLES = 256
_EXACT_CELLS = 512
_POINTS = 1 << 12  # whose predictive distributions are held at once
_PICTURE_DRAWS = 1 << 17
_PICTURE_FINENESS = 8
_SCORED_DRAWS = 1 << 11


@dataclass(frozen=True)
class RestrictedCube(Cube):
    """Each axis of the whole is kept, or ranged, or both. One that is only ranged is integrated over its range."""

    kind: ClassVar[str] = "restricted"
    in_words: ClassVar[str] = "conditional on a range or a list of numbers"

    whole: Cube
    ranges: Mapping[int, np.ndarray]  # by axis of the whole
    kept: np.ndarray

    @classmethod
    def of(cls, whole: Cube, ranges: Mapping[int, np.ndarray]) -> tuple[Cube, float]:
        """The general answer to `Cube.within`."""
        if not ranges:
            return whole, 1.0
        p = len(whole.sample(0, np.random.default_rng(0)))
        restricted = cls(whole, dict(ranges), np.arange(p))
        return (restricted, restricted._mass) if restricted._mass else (whole, 0.0)

    @cached_property
    def _hidden(self) -> list[int]:
        return [j for j in self.ranges if j not in self.kept]

    @property
    def _p(self) -> int:
        """The axes of the whole."""
        return len(self.kept) + len(self._hidden)

    @cached_property
    def _boxes(self) -> np.ndarray:
        each = [self.ranges.get(j, np.array([[0.0, 1.0]])) for j in range(self._p)]
        return np.reshape([*product(*each)], (-1, self._p, 2)).swapaxes(1, 2)

    @cached_property
    def _box_masses(self) -> np.ndarray:
        return self.whole.integrate_rare(self._boxes).clip(0)

    @property
    def _mass(self) -> float:
        return float(self._box_masses.sum())

    def _in_whole(self, u: np.ndarray) -> np.ndarray:
        points = np.full((self._p, u.shape[1]), np.nan)
        points[self.kept] = u
        return points

    def _holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each point of the whole is within the ranges, on the axes where it has a value."""
        return np.all([np.isnan(points[j]) | _is_within(points[j], own) for j, own in self.ranges.items()], axis=0)

    def sizes(self) -> dict[str, int]:
        return self.whole.sizes()

    @property
    def level_draws(self) -> int:
        return _SCORED_DRAWS if self._hidden else self.whole.level_draws

    @property
    def has_exact_integrals(self) -> bool:
        return self.whole.has_exact_integrals

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        asked = np.tile([[0.0], [1.0]], (len(boxes), 1, self._p))
        asked[:, :, self.kept] = boxes
        is_flat = asked[:, 0] == asked[:, 1]
        totals = np.zeros(len(boxes))
        for box in self._boxes:
            low, high = np.maximum(asked[:, 0], box[0]), np.minimum(asked[:, 1], box[1])
            meets = np.where(is_flat, low == high, low < high).all(axis=1)
            if meets.any():
                totals[meets] += self.whole.integrate_rare(np.stack([low, high], axis=1)[meets])
        return totals / self._mass

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        parts = self._by_box(n, rng) if self._mass < _RARE else self._by_rejection(n, rng)
        return np.hstack([np.empty((self._p, 0)), *parts])[np.ix_(self.kept, rng.permutation(n))]

    def _by_box(self, n: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        counts = rng.multinomial(n, self._box_masses / self._mass)
        for k in np.flatnonzero(counts):
            yield self.whole.sample_inside(self._boxes[k], counts[k], rng)

    def _by_rejection(self, n: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        while n:
            draws = self.whole.sample(min(int(1.2 * n / self._mass) + 64, _BATCH), rng)
            accepted = draws[:, self._holds(draws)][:, :n]
            n -= accepted.shape[1]
            yield accepted

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        """Without exact integrals, it is by Bayes' rule: p(u) P(ranges | u) / P(ranges)."""
        with np.errstate(divide="ignore"):
            if self.has_exact_integrals:
                return np.log(self.integrate(np.stack([u.T, u.T], axis=1)))
            uniforms = self._fixed_uniforms(_PARTICLES if len(self.ranges) > 1 else 1)
            chances = [self._particles(part, uniforms)[1].mean(axis=1) for part in _batches(u, uniforms)]
            return self._marginal.logpdf(u) + np.log(np.concatenate(chances) / self._mass)

    @cached_property
    def _marginal(self) -> Cube:
        return self.whole.view(self.kept.tolist(), np.full(self._p, np.nan))

    def _fixed_uniforms(self, count: int) -> np.ndarray:
        """The same for every point, so that the errors of neighbours are alike."""
        others = quasi_random(len(self.ranges), count, np.random.default_rng(0))[1:]
        return np.vstack([(np.arange(count) + 0.5) / count, others])[:, None]

    def _particles(self, u: np.ndarray, uniforms: np.ndarray, skipped: int = -1) -> tuple[np.ndarray, np.ndarray]:
        """Points of the whole with draws for the ranged axes that they lack, and weights whose mean is P(ranges | u).

        Each axis is drawn inside its range given those before, as by Geweke, Hajivassiliou and Keane. `uniforms` has
        the shape (ranges, points or 1, particles), the points (axes, points × particles), and the weights
        (points, particles).
        """
        shape = u.shape[1], uniforms.shape[2]
        points = np.repeat(self._in_whole(u), shape[1], axis=1)
        weights = self._holds(points).astype(np.float64)
        for j, own in zip((j for j in self.ranges if j != skipped), uniforms, strict=False):
            rows = np.flatnonzero(np.isnan(points[j]))
            if len(rows):
                inside, chance = _truncated(_predictive(self.whole, points[:, rows], j), self.ranges[j])
                drawn = inside.at(np.broadcast_to(own, shape).reshape(-1, 1)[rows])[:, 0]
                points[j, rows] = np.where(chance > 0, drawn, self.ranges[j][0].mean())
                weights[rows] *= chance
        return points, weights.reshape(shape)

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        j = int(self.kept[axis])
        if self.ranges.keys() == {j}:
            predictive = self.whole.predictive(self._in_whole(u), j, fineness)
        else:
            uniforms = self._fixed_uniforms(min(_PARTICLES * fineness, _MOST_PARTICLES))
            parts = [self._over_particles(part, uniforms, j) for part in _batches(u, uniforms)]
            predictive = gathered(parts, _batches(np.arange(u.shape[1]), uniforms))
        if j in self.ranges:
            predictive, _ = _truncated(predictive, self.ranges[j])
        is_marginal = u.shape[1] == 1 and np.isnan(u).all()
        return self._exact(axis, predictive.edges[0]) if is_marginal and self.has_exact_integrals else predictive

    def _exact(self, axis: int, edges: np.ndarray) -> Predictive:
        """The marginal distribution of one axis. Many edges are thinned, as each cell costs an integral."""
        ends = self.ranges.get(int(self.kept[axis]), np.empty(0))
        edges = np.unique(np.r_[edges[:: -(-len(edges) // _EXACT_CELLS)], COMMON_EDGES, ends.ravel()])
        boxes = np.tile([[0.0], [1.0]], (len(edges) - 1, 1, len(self.kept)))
        boxes[:, :, axis] = np.column_stack([edges[:-1], edges[1:]])
        return Predictive.of(edges, self.integrate(boxes)[None])

    def _over_particles(self, u: np.ndarray, uniforms: np.ndarray, j: int) -> Predictive:
        points, weights = self._particles(u, uniforms, skipped=j)
        edges, masses = self.whole.predictive(points, j)
        masses = np.where(np.isnan(masses), 0, masses)
        count = weights.shape[1]
        if (edges == edges[0]).all():  # as for a category, whose cells must stay its levels
            return Predictive.of(edges[0], np.einsum("rk,rkc->rc", weights, masses.reshape(*weights.shape, -1)))
        is_possible = masses.any(axis=1)
        masses[~is_possible] = np.diff(edges[~is_possible])
        weights = weights * is_possible.reshape(weights.shape)
        return mixed([Predictive(edges[k::count], masses[k::count]) for k in range(count)], weights.T[:, :, None])

    def filled(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        count = _PARTICLES if len(self.ranges) > 1 else 1
        chosen = []
        for part in _batches(u, np.empty(count)):
            points, weights = self._particles(part, rng.random((len(self.ranges), part.shape[1], count)))
            best = np.argmax(weights / rng.exponential(size=weights.shape), axis=1)
            chosen.append(points[:, best + count * np.arange(len(best))])
        return self.whole.filled(np.hstack(chosen), rng)[self.kept]

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        if len(axes) > 1:
            return blurred_histogram(self._draws[list(axes)], edges, 150)
        nothing = np.full((len(self.kept), 1), np.nan)
        return self.predictive(nothing, axes[0], _PICTURE_FINENESS).on(edges[0][None])[0].clip(0)

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.sample(_PICTURE_DRAWS, np.random.default_rng(0))

    def view(self, kept: Sequence[int], given: np.ndarray) -> Cube:
        fixed = self._in_whole(given[:, None])[:, 0]
        wanted = self.kept[list(kept)].tolist()
        ranged = [j for j in self.ranges if np.isnan(fixed[j])]
        if not ranged:
            return self.whole.view(wanted, fixed)
        needed = sorted({*wanted, *ranged})
        whole = self.whole if len(needed) == self._p else self.whole.view(needed, fixed)
        return type(self)(whole, {needed.index(j): self.ranges[j] for j in ranged}, np.searchsorted(needed, wanted))

    def among(self, allowed: Mapping[int, np.ndarray]) -> tuple[Cube, float]:
        return self._with_whole(*self.whole.among({int(self.kept[j]): own for j, own in allowed.items()}))

    def lacking(self, axes: Sequence[int]) -> tuple[Cube, float]:
        return self._with_whole(*self.whole.lacking(self.kept[list(axes)].tolist()))

    def _with_whole(self, whole: Cube, probability: float) -> tuple[Cube, float]:
        return (self, probability) if whole is self.whole else self._narrowed(replace(self, whole=whole), probability)

    def within(self, ranges: Mapping[int, np.ndarray]) -> tuple[Cube, float]:
        both = dict(self.ranges)
        for j, own in zip(self.kept[list(ranges)].tolist(), ranges.values(), strict=True):
            both[j] = _intersection(both[j], own) if j in both else own
        return self._narrowed(replace(self, ranges=both), 1.0)

    def _narrowed(self, narrower: Self, probability: float) -> tuple[Cube, float]:
        return (narrower, probability * narrower._mass / self._mass) if narrower._mass else (self, 0.0)

    def arrays(self) -> dict[str, np.ndarray]:
        return prefixed("whole_", self.whole.arrays()) | {
            "kind": np.frombuffer(self.whole.kind.encode(), np.uint8),
            "kept": self.kept,
            "range_axes": np.repeat([*self.ranges], [len(own) for own in self.ranges.values()]),
            "range_ends": np.vstack([*self.ranges.values()]),
        }

    @classmethod
    def from_arrays(
        cls,
        p: int,
        arrays: Mapping[str, np.ndarray],
        kinds: Mapping[str, Callable[[int, Mapping[str, np.ndarray]], Cube]],
    ) -> Self:
        kept = arrays["kept"]
        ranges = {j: arrays["range_ends"][arrays["range_axes"] == j] for j in arrays["range_axes"].tolist()}
        axes = {*kept.tolist(), *ranges}
        if len(set(kept)) != p or not ranges or axes != set(range(len(axes))):
            raise ValueError("its columns do not fit its ranges")
        return cls(kinds[arrays["kind"].tobytes().decode()](len(axes), unprefixed("whole_", arrays)), ranges, kept)


Cube.restrict = RestrictedCube.of


def _batches(points: np.ndarray, uniforms: np.ndarray) -> list[np.ndarray]:
    """Few enough points at a time, given that each becomes a particle for each column of `uniforms`."""
    size = max(_POINTS // uniforms.shape[-1], 1)
    return np.split(points, range(size, points.shape[-1], size), axis=-1)


def _predictive(cube: Cube, points: np.ndarray, j: int) -> Predictive:
    """A point's particles are the same until their first draw, so a run of equal points is asked about once."""
    known = np.nan_to_num(points, nan=-1)
    is_first = np.r_[True, np.diff(known).any(axis=0)]
    return cube.predictive(np.ascontiguousarray(points[:, is_first]), j).rows(np.cumsum(is_first) - 1)


def _is_within(u: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    low, high = intervals.T
    last = low.searchsorted(u, "right") - 1
    return (last >= 0) & (u <= high[last])


def _truncated(predictive: Predictive, intervals: np.ndarray) -> tuple[Predictive, np.ndarray]:
    """Each row's distribution inside some intervals, and their probability."""
    edges = joined_edges(predictive.edges, intervals.ravel())
    middles = edges[:, :-1] + np.diff(edges) / 2
    masses = np.nan_to_num(predictive.height_at(middles)) * np.diff(edges) * _is_within(middles, intervals)
    return Predictive.of(edges, masses), masses.sum(axis=1)


def _intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    low = np.maximum.outer(first[:, 0], second[:, 0])
    high = np.minimum.outer(first[:, 1], second[:, 1])
    return np.column_stack([low[low < high], high[low < high]])
