"""The ensemble for a table of numbers. Trees have no closed forms, so its queries use importance sampling."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import ClassVar, Self

import numpy as np

from dopt.densities.cube import Cube
from dopt.densities.ensemble.ensemble import Ensemble, stored_members
from dopt.densities.ensemble.importance import ImportanceSampler
from dopt.densities.ensemble.member import TreeMember
from dopt.densities.ensemble.raster import raster
from dopt.densities.view import CubeView
from dopt.errors import warn
from dopt.models.mixture.columns.warps import Points, transform
from dopt.models.mixture.members.base import Image
from dopt.models.mixture.members.proposal import Proposal
from dopt.models.mixture.reference.mixture import ReferenceMixture
from dopt.models.mixture.stacking import log_average
from dopt.schema.missingness import by_missing_pattern
from dopt.support.prefixes import prefixed, unprefixed
from dopt.transforms.spline import Spline

_CHECKING_DRAWS = 256
_BINS = 32  # of a histogram of exact draws, whose standard error is then 2%
_DEFENSIVE_WEIGHT = 0.25  # it keeps the ratios bounded at sharp edges, which trees follow and mixtures do not
_ROUGH = 0.1  # a relative standard error that earns a warning


@dataclass(frozen=True)
class TreeEnsemble(Ensemble[TreeMember]):
    kind: ClassVar[str] = "average"
    in_words: ClassVar[str] = "an ensemble of mixtures and trees"

    reference: ReferenceMixture | None = None

    @property
    def p(self) -> int:
        return len(self.members[0].marginals)

    def sizes(self) -> dict[str, int]:
        each = [member.sizes() for member in self.members]
        return {key: sum(sizes[key] for sizes in each) for key in ("components", "trees")}

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        return _with_missing(self, u) if np.isnan(u).any() else super().logpdf(u)

    def _points(self, u: np.ndarray) -> Points:
        return Points.from_cube(self.members[0].marginals, u)

    def _images(self, points: Points) -> Iterator[Image]:
        shared = {member.base.transforms for member in self.members if member.base}
        transformed = {own: transform(own, points) for own in shared}
        return (member.forward(points, transformed) for member in self.members)

    def _logs(self, points: Points) -> np.ndarray:
        return np.array([image.log_density for image in self._images(points)])

    @cached_property
    def marginals_of(self) -> Callable[[tuple[int, ...], bytes], Cube]:
        """A view for some axes and given values. It is kept, as each must first work out its scale."""
        return lru_cache(1024)(lambda kept, given: self.view(kept, np.frombuffer(given)))

    def _sampler(self, defensive_weight: float) -> ImportanceSampler:
        """Members with a base stand in for those with none, except for a defensive weight, which the floor takes."""
        has_base = np.array([member.base is not None for member in self.members])
        based = self.weights[has_base]
        floor = self.weights[-1] + defensive_weight * self.weights[~has_base][:-1].sum() if len(based) else 1.0
        bases = [member.base for member in self.members if member.base is not None]
        proposal = Proposal(bases, based * (1 - floor) / (based.sum() or 1), floor)

        def log_ratio(u: np.ndarray) -> np.ndarray:
            own, bare = np.stack([image[1:] for image in self._images(self._points(u))], axis=1)
            proposed = log_average(bare[[*np.flatnonzero(has_base), -1]], np.r_[proposal.weights, floor])
            return log_average(own, self.weights) - proposed

        return ImportanceSampler(proposal, log_ratio, self.weights[-1])

    @cached_property
    def sampler(self) -> ImportanceSampler:
        return self._sampler(_DEFENSIVE_WEIGHT)

    @cached_property
    def picture_sampler(self) -> ImportanceSampler:
        """For pictures, where a defensive weight would show as haze."""
        return self._sampler(0.0)

    @cached_property
    def draws(self) -> np.ndarray:
        return self.sample(self.level_draws, np.random.default_rng(0))

    def _mass(self, box: np.ndarray) -> float:
        """By importance sampling, or as a fraction of exact draws where that has the smaller error."""
        low, high = box[:, :, None]
        if (high - low == 1).all():
            return 1.0
        mass, error = self.sampler.integral(box)
        if (low < high).all() and error > 1e-3 and error**2 * mass * self.level_draws > 1 - mass:
            return float(((low <= self.draws) & (self.draws <= high)).all(axis=0).mean())
        if error > _ROUGH:
            warn(f"This answer is rough: its standard error is about {error:.0%} of it.")
        return mass

    def view(self, kept: Sequence[int], given: np.ndarray) -> Cube:
        return self if list(kept) == list(range(self.p)) else TreeEnsembleView(self, np.array(kept, np.int64), given)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        return raster(self.picture_sampler, np.repeat([[0.0], [1.0]], self.p, axis=1), axes, edges)

    def arrays(self) -> dict[str, np.ndarray]:
        curves = {f"curve{j}": marginal.table() for j, marginal in enumerate(self.members[0].marginals)}
        return super().arrays() | curves | prefixed("lookout_", self.reference.arrays() if self.reference else {})

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        marginals = [Spline.from_table(arrays[f"curve{j}"]) for j in range(p)]
        members, weights = stored_members(arrays, partial(TreeMember.from_arrays, marginals))
        if any(member.first is None for member in members[:-1]):
            raise ValueError("one of its members has no arrays")
        reference = unprefixed("lookout_", arrays)
        return cls(members, weights, ReferenceMixture.from_arrays(reference) if reference else None)


@dataclass(frozen=True)
class TreeEnsembleView(CubeView):
    """A marginal or conditional density of such an ensemble."""

    kind: ClassVar[str] = "average view"
    in_words: ClassVar[str] = "a marginal or conditional of an ensemble of mixtures and trees"

    whole: TreeEnsemble

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        if np.isnan(u).any():
            return _with_missing(self, u)
        if not self.integrates:
            return super().logpdf(u)
        if self._log_histogram is not None:
            return self._log_histogram[(u[0] * _BINS).astype(np.int64).clip(0, _BINS - 1)]
        logs, _ = self.whole.sampler.log_marginal(*self._known(u), self.whole.p)
        return logs - self._log_scale

    @cached_property
    def _log_histogram(self) -> np.ndarray | None:
        """Of one column's exact draws, if importance sampling errs more. In the cube that column is nearly uniform."""
        if len(self.kept) > 1 or not np.isnan(self.given).all():
            return None
        middles = (np.arange(_BINS)[None] + 0.5) / _BINS
        _, errors = self.whole.sampler.log_marginal(self.kept, middles, self.whole.p)
        if errors.mean() < _ROUGH / 2:
            return None
        counts = np.histogram(self.whole.draws[self.kept[0]], _BINS, (0, 1))[0] + 0.5
        return np.log(counts / counts.mean())

    def _known(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The axes of the whole that are kept or fixed, and some points on them."""
        fixed = np.flatnonzero(~np.isnan(self.given))
        return np.r_[self.kept, fixed], np.vstack([u, np.repeat(self.given[fixed, None], u.shape[1], axis=1)])

    @cached_property
    def _log_scale(self) -> float:
        """What the scores must lose to integrate to 1.

        In many columns, a point's few draws seldom meet the highest ratios, so all scores fall short. The proposal
        shows by how much: its own density over this one has a mean of 1 on exact draws.
        """
        sampler = self.whole.sampler
        axes, known = self._known(self.sample(_CHECKING_DRAWS, np.random.default_rng(0)))
        given = slice(len(self.kept), None)
        proposed = sampler.proposal.log_marginal(axes, known) - sampler.proposal.log_marginal(
            axes[given], known[given, :1]
        )
        logs, errors = sampler.log_marginal(axes, known, self.whole.p)
        if errors.mean() > _ROUGH:
            warn(
                f"This marginal's scores are rough: their standard error is about {errors.mean():.0%}. Its `sample` "
                "and `probability` are better, and so is an estimate of these columns alone."
            )
        ratios = np.exp(proposed - logs) * self._total
        is_off = abs(ratios.mean() - 1) > 3 * ratios.std() / np.sqrt(len(ratios)) + 0.02
        return float(np.log(self._total / ratios.mean() if is_off else self._total))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        is_marginal = np.isnan(self.given).all()
        return (self.whole.sample(n, rng) if is_marginal else self.whole.sampler.sample(self._box, n, rng))[self.kept]

    def level(self, mass: float) -> None:
        return None

    @property
    def level_draws(self) -> int:
        return 1 << (11 if self.integrates else 14)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        return raster(self.whole.picture_sampler, self._box, self.kept[list(axes)].tolist(), edges)


def _with_missing(cube: TreeEnsemble | TreeEnsembleView, u: np.ndarray) -> np.ndarray:
    """The rows that miss the same values are scored by one marginal."""
    whole, axes, given = (
        (cube, np.arange(cube.p), np.full(cube.p, np.nan))
        if isinstance(cube, TreeEnsemble)
        else (cube.whole, cube.kept, cube.given)
    )
    logs = np.zeros(u.shape[1])
    for has, rows in by_missing_pattern(u):
        if len(has):
            marginal = cube if len(has) == len(u) else whole.marginals_of(tuple(axes[has].tolist()), given.tobytes())
            logs[rows] = marginal.logpdf(np.ascontiguousarray(u[has][:, rows]))
    return logs
