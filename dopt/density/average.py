"""The density of `dopt.estimate`: a weighted average of members, over a low uniform floor that gives it heavy tails."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar, Self

import numpy as np

from dopt.density.cube import Cube
from dopt.density.importance import Sampler
from dopt.density.member import Member, stored_shares
from dopt.density.shadow import shadow
from dopt.density.view import View
from dopt.errors import warn
from dopt.mixture.guide import Guide
from dopt.mixture.lookout import Lookout
from dopt.mixture.stacking import log_average
from dopt.mixture.warps import Points
from dopt.prefixes import prefixed, unprefixed
from dopt.space.gaps import by_gaps
from dopt.space.space import Marginal
from dopt.space.spline import Spline

_DRAWS = 1 << 16  # exact ones, for the mass of a box that is not rare
_CHECKING_DRAWS = 256
_HEDGE = 0.25  # it keeps the ratios bounded at sharp edges, which trees follow and mixtures do not
_ROUGH = 0.1  # a relative standard error that earns a warning


@dataclass(frozen=True)
class Average(Cube):
    kind: ClassVar[str] = "average"
    in_words: ClassVar[str] = "an average of mixtures and trees"

    marginals: Sequence[Marginal]  # the columns' curves, which lead from the cube back to the data's units
    members: Sequence[Member]
    shares: np.ndarray  # of each member, and last of the floor
    lookout: Lookout | None = None

    @property
    def p(self) -> int:
        return len(self.marginals)

    def sizes(self) -> dict[str, int]:
        each = [member.sizes() for member in self.members]
        return {key: sum(sizes[key] for sizes in each) for key in ("components", "trees")}

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        if np.isnan(u).any():
            return _with_gaps(self, u)
        return log_average(self._logs(u)[0], self.shares)

    @cached_property
    def marginals_of(self) -> Callable[[tuple[int, ...], bytes], Cube]:
        """A view for some axes and given values. It is kept, as each must first work out its scale."""
        return lru_cache(1024)(lambda kept, given: self.view(kept, np.frombuffer(given)))

    def _logs(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of each member and of the floor; and the same for the members' bare mixtures."""
        points = Points.from_cube(self.marginals, u)
        own, bare = np.zeros((2, len(self.shares), u.shape[1]))
        for k, member in enumerate(self.members):
            _, own[k], bare[k] = member.forward(points)
        return own, bare

    def _sampler(self, hedge: float) -> Sampler:
        """Members with a base stand in for those with none, except for a `hedge` of them, which the floor takes."""
        has_base = np.array([member.base is not None for member in self.members], bool)
        based = self.shares[:-1][has_base]
        floor = self.shares[-1] + hedge * self.shares[:-1][~has_base].sum() if len(based) else 1.0
        bases = [member.base for member in self.members if member.base is not None]
        guide = Guide(bases, based * (1 - floor) / (based.sum() or 1), floor)

        def log_ratio(u: np.ndarray) -> np.ndarray:
            own, bare = self._logs(u)
            return log_average(own, self.shares) - log_average(bare[np.r_[has_base, True]], np.r_[guide.shares, floor])

        return Sampler(guide, log_ratio, self.shares[-1])

    @cached_property
    def sampler(self) -> Sampler:
        return self._sampler(_HEDGE)

    @cached_property
    def painter(self) -> Sampler:
        """For pictures, where a hedge would show as haze."""
        return self._sampler(0.0)

    def __getstate__(self) -> dict[str, object]:
        """Without what it has cached, which may be large."""
        return {"marginals": self.marginals, "members": self.members, "shares": self.shares, "lookout": self.lookout}

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        u = rng.random((self.p, n))
        chosen = rng.choice(len(self.shares), n, p=self.shares)
        for k, member in enumerate(self.members):
            u[:, chosen == k] = member.sample(self.p, int(np.sum(chosen == k)), rng)
        return u

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.sample(_DRAWS, np.random.default_rng(0))

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        return np.array([self._mass(box) for box in boxes])

    def _mass(self, box: np.ndarray) -> float:
        """By importance sampling, or as a share of exact draws where that has the smaller error."""
        low, high = box[:, :, None]
        if (high - low == 1).all():
            return 1.0
        mass, error = self.sampler.integral(box)
        if (low < high).all() and error > 1e-3 and error**2 * mass * _DRAWS > 1 - mass:
            return float(((low <= self._draws) & (self._draws <= high)).all(axis=0).mean())
        if error > _ROUGH:
            warn(f"This answer is rough: its standard error is about {error:.0%} of it.")
        return mass

    @property
    def level_draws(self) -> int:
        return _DRAWS

    def view(self, kept: Sequence[int], given: np.ndarray) -> Cube:
        return self if list(kept) == list(range(self.p)) else AverageView(self, np.array(kept, np.int64), given)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        return shadow(self.painter, np.repeat([[0.0], [1.0]], self.p, axis=1), axes, edges)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {f"curve{j}": marginal.table() for j, marginal in enumerate(self.marginals)}
        for k, member in enumerate(self.members):
            arrays |= prefixed(f"member{k}_", member.arrays())
        return arrays | {"shares": self.shares} | prefixed("lookout_", self.lookout.arrays() if self.lookout else {})

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        marginals = [Spline.from_table(arrays[f"curve{j}"]) for j in range(p)]
        shares = stored_shares(arrays)
        members = [Member.from_arrays(marginals, unprefixed(f"member{k}_", arrays)) for k in range(len(shares) - 1)]
        lookout = unprefixed("lookout_", arrays)
        return cls(marginals, members, shares, Lookout.from_arrays(lookout) if lookout else None)


@dataclass(frozen=True)
class AverageView(View):
    """A marginal or conditional density of an average."""

    kind: ClassVar[str] = "average view"
    in_words: ClassVar[str] = "a marginal or conditional of an average of mixtures and trees"

    whole: Average

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        if np.isnan(u).any():
            return _with_gaps(self, u)
        if not self.integrates:
            return super().logpdf(u)
        logs, _ = self.whole.sampler.log_marginal(*self._known(u), self.whole.p)
        return logs - self._log_scale

    def _known(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The axes of the whole that are kept or fixed, and some points on them."""
        fixed = np.flatnonzero(~np.isnan(self.given))
        return np.r_[self.kept, fixed], np.vstack([u, np.repeat(self.given[fixed, None], u.shape[1], axis=1)])

    @cached_property
    def _log_scale(self) -> float:
        """What the scores must lose to integrate to 1.

        In many columns, a point's few draws seldom meet the highest ratios, so all scores fall short. The guide shows
        by how much: its own density over this one has a mean of 1 on exact draws.
        """
        sampler = self.whole.sampler
        axes, known = self._known(self.sample(_CHECKING_DRAWS, np.random.default_rng(0)))
        given = slice(len(self.kept), None)
        guided = sampler.guide.log_marginal(axes, known) - sampler.guide.log_marginal(axes[given], known[given, :1])
        logs, errors = sampler.log_marginal(axes, known, self.whole.p)
        if errors.mean() > _ROUGH:
            warn(
                f"This marginal's scores are rough: their standard error is about {errors.mean():.0%}. Its `sample` "
                "and `probability` are better, and so is an estimate of these columns alone."
            )
        ratios = np.exp(guided - logs) * self._total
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
        return shadow(self.whole.painter, self._box, self.kept[list(axes)].tolist(), edges)


def _with_gaps(cube: Average | AverageView, u: np.ndarray) -> np.ndarray:
    """The rows with the same gaps are scored by one marginal."""
    whole, axes, given = (
        (cube, np.arange(cube.p), np.full(cube.p, np.nan))
        if isinstance(cube, Average)
        else (cube.whole, cube.kept, cube.given)
    )
    logs = np.zeros(u.shape[1])
    for has, rows in by_gaps(u):
        if len(has):
            marginal = cube if len(has) == len(u) else whole.marginals_of(tuple(axes[has].tolist()), given.tobytes())
            logs[rows] = marginal.logpdf(np.ascontiguousarray(u[has][:, rows]))
    return logs
