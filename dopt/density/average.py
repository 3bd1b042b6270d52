"""The density of `dopt.estimate`: a weighted average of members, over a low uniform floor that gives it heavy tails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dopt.density.cube import Cube
from dopt.density.importance import Sampler
from dopt.density.member import Member, prefixed, unprefixed
from dopt.density.shadow import shadow
from dopt.density.view import View
from dopt.errors import warn
from dopt.mixture.guide import Guide
from dopt.mixture.stacking import log_average
from dopt.mixture.warps import Points
from dopt.space.space import Marginal
from dopt.space.spline import Spline

_DRAWS = 1 << 16  # exact ones, for the mass of a box that is not rare
_ROUGH = 0.1  # a relative standard error that earns a warning


@dataclass(frozen=True)
class Average(Cube):
    kind: ClassVar[str] = "average"
    in_words: ClassVar[str] = "an average of mixtures and trees"

    marginals: Sequence[Marginal]  # the columns' curves, which lead from the cube back to the data's units
    members: Sequence[Member]
    shares: np.ndarray  # of each member, and last of the floor

    @property
    def p(self) -> int:
        return len(self.marginals)

    def sizes(self) -> dict[str, int]:
        each = [member.sizes() for member in self.members]
        return {key: sum(sizes[key] for sizes in each) for key in ("components", "trees")}

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        return self._both_logs(u)[0]

    def _both_logs(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its own log density, and its guide's."""
        points = Points.from_cube(self.marginals, u)
        own = np.zeros((len(self.shares), u.shape[1]))
        guided = np.zeros(own.shape)
        for k, member in enumerate(self.members):
            _, own[k], guided[k] = member.forward(points)
        in_guide = self._guide_shares > 0
        return log_average(own, self.shares), log_average(guided[in_guide], self._guide_shares[in_guide])

    @cached_property
    def _guide_shares(self) -> np.ndarray:
        """The members that have a base stand in for those that have none."""
        based = self.shares[:-1] * [member.base is not None for member in self.members]
        floor = self.shares[-1] if based.any() else 1.0
        return np.r_[based * (1 - floor) / (based.sum() or 1), floor]

    @cached_property
    def sampler(self) -> Sampler:
        bases = [member.base for member in self.members if member.base is not None]
        *shares, floor = self._guide_shares[self._guide_shares > 0]
        return Sampler(Guide(bases, np.array(shares), floor), lambda u: np.subtract(*self._both_logs(u)))

    def __getstate__(self) -> dict[str, object]:
        """Without what it has cached, which may be large."""
        return {"marginals": self.marginals, "members": self.members, "shares": self.shares}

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
        return shadow(self.sampler, np.repeat([[0.0], [1.0]], self.p, axis=1), axes, edges)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {f"curve{j}": marginal.table() for j, marginal in enumerate(self.marginals)}
        for k, member in enumerate(self.members):
            arrays |= prefixed(f"member{k}_", member.arrays())
        return arrays | {"shares": self.shares}

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        marginals = [Spline.from_table(arrays[f"curve{j}"]) for j in range(p)]
        shares = arrays["shares"]
        if not (shares > 0).all() or abs(shares.sum() - 1) > 1e-9:
            raise ValueError("its members' shares do not add up to 1")
        members = [Member.from_arrays(marginals, unprefixed(f"member{k}_", arrays)) for k in range(len(shares) - 1)]
        return cls(marginals, members, shares)


@dataclass(frozen=True)
class AverageView(View):
    """A marginal or conditional density of an average."""

    kind: ClassVar[str] = "average view"
    in_words: ClassVar[str] = "a marginal or conditional of an average of mixtures and trees"

    whole: Average

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        if not self.integrates:
            return super().logpdf(u)
        fixed = np.flatnonzero(~np.isnan(self.given))
        known = np.vstack([u, np.repeat(self.given[fixed, None], u.shape[1], axis=1)])
        return self.whole.sampler.log_marginal(np.r_[self.kept, fixed], known, self.whole.p) - np.log(self._total)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        is_marginal = np.isnan(self.given).all()
        return (self.whole.sample(n, rng) if is_marginal else self.whole.sampler.sample(self._box, n, rng))[self.kept]

    def level(self, mass: float) -> None:
        return None

    @property
    def level_draws(self) -> int:
        return 1 << (11 if self.integrates else 14)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        return shadow(self.whole.sampler, self._box, self.kept[list(axes)].tolist(), edges)
