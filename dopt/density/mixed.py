"""The density of a table with categories or gaps: a weighted average of mixtures of latent classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from dopt.classes.axes import Axes
from dopt.classes.member import Member
from dopt.conditional.mixtures import of_classes
from dopt.conditional.profiles import Predictive
from dopt.density.cube import Cube
from dopt.density.guided import CELLS
from dopt.density.member import stored_shares
from dopt.mixture.stacking import log_average
from dopt.mixture.warps import Points
from dopt.prefixes import prefixed, unprefixed

_BOX_DRAWS = 1 << 15
_PICTURE_DRAWS = 1 << 19
_STEADY_DRAWS = 150  # within a blur, for it to show no speckle


@dataclass(frozen=True)
class Mixed(Cube):
    """A marginal or a conditional of it is of the same kind, and keeps fewer of the axes."""

    kind: ClassVar[str] = "classes"
    in_words: ClassVar[str] = "an average of mixtures of classes"

    axes: Axes
    members: Sequence[Member]
    shares: np.ndarray
    kept: np.ndarray

    def sizes(self) -> dict[str, int]:
        return {"classes": sum(len(member.classes) for member in self.members)}

    def __getstate__(self) -> dict[str, object]:
        """Without what it has cached, which may be large."""
        return {"axes": self.axes, "members": self.members, "shares": self.shares, "kept": self.kept}

    def _points(self, u: np.ndarray) -> Points:
        whole = np.full((len(self.axes.each), u.shape[1]), np.nan)
        whole[self.kept] = u
        return self.axes.from_cube(whole)

    def _logs(self, points: Points) -> np.ndarray:
        return np.array([member.log_density(self.axes, points) for member in self.members])

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        return log_average(self._logs(self._points(u)), self.shares)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        u = np.empty((len(self.kept), n))
        chosen = rng.choice(len(self.shares), n, p=self.shares)
        for k, member in enumerate(self.members):
            u[:, chosen == k] = member.sample(self.axes, int(np.sum(chosen == k)), rng)[self.kept]
        return u

    def completed(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Points of all the axes in the data's units, with draws in their gaps."""
        return np.where(np.isnan(x), self.axes.from_cube(self._drawn_given(self.axes.from_data(x), rng)).x, x)

    def filled(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.where(np.isnan(u), self._drawn_given(self._points(u), rng)[self.kept], u)

    def profiles(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        return of_classes(self.axes, self.members, self.shares, self._points(u), int(self.kept[axis]), CELLS * fineness)

    def _drawn_given(self, points: Points, rng: np.random.Generator) -> np.ndarray:
        logs = self._logs(points) + np.log(self.shares)[:, None]
        chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        u = np.empty(points.x.shape)
        for k, member in enumerate(self.members):
            u[:, chosen == k] = member.completed(self.axes, points.rows(chosen == k), rng)
        return u

    def _given(self, u: np.ndarray, allowed: Mapping[int, np.ndarray]) -> tuple[Self, float]:
        point = self._points(u[:, None])
        whole = {int(self.kept[j]): own for j, own in allowed.items()}
        members, logs = zip(*(member.given(self.axes, point, whole) for member in self.members), strict=True)
        top = max(logs)
        if np.isneginf(top):
            return self, 0.0
        shares = self.shares * np.exp(np.array(logs) - top)
        left = [member for member, share in zip(members, shares, strict=True) if share > 0]
        return replace(self, members=left, shares=shares[shares > 0] / shares.sum()), float(shares.sum() * np.exp(top))

    def among(self, allowed: Mapping[int, np.ndarray]) -> tuple[Cube, float]:
        return self._given(np.full(len(self.kept), np.nan), allowed) if allowed else (self, 1.0)

    def view(self, kept: Sequence[int], given: np.ndarray) -> Cube:
        whole = self if np.isnan(given).all() else self._given(given, {})[0]
        return replace(whole, kept=self.kept[list(kept)])

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        return np.array([self._mass(box) for box in boxes])

    def _mass(self, box: np.ndarray) -> float:
        low, high = box
        whole, density = self._given(np.where(low == high, low, np.nan), {}) if (low == high).any() else (self, 1.0)
        ends = {int(self.kept[j]): box[:, j] for j in np.flatnonzero((low < high) & (high - low < 1))}
        each = zip(whole.members, whole.shares, strict=True)
        return density * sum(share * member.mass(self.axes, ends, int(share * _BOX_DRAWS)) for member, share in each)

    @property
    def level_draws(self) -> int:
        return 1 << 16

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.sample(_PICTURE_DRAWS, np.random.default_rng(0)).astype(np.float32)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """A curve is exact. A map comes from draws, and is blurred along an axis that has a number."""
        if len(axes) == 1:
            each = [member.masses(self.axes, int(self.kept[axes[0]]), edges[0]) for member in self.members]
            return (self.shares @ each).clip(0)
        counts = np.histogramdd(self._draws[list(axes)].T, list(edges))[0]
        has_number = [self.axes.each[self.kept[j]].has_number for j in axes]
        return _blurred(counts, np.multiply(has_number, list(map(len, edges))) / 300) / _PICTURE_DRAWS

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = self.axes.arrays() | {"shares": self.shares, "kept": self.kept}
        for k, member in enumerate(self.members):
            arrays |= prefixed(f"member{k}_", member.arrays())
        return arrays

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        axes = Axes.from_arrays(arrays)
        shares = stored_shares(arrays)
        if len(set(arrays["kept"]) & set(range(len(axes.each)))) != p:
            raise ValueError("its columns do not fit its axes")
        members = [Member.from_arrays(axes, unprefixed(f"member{k}_", arrays)) for k in range(len(shares))]
        return cls(axes, members, shares, arrays["kept"])


def _blurred(counts: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Draws are blurred up to four times as widely where they are few, by so many cells along each axis."""
    blurred = np.zeros(counts.shape)
    for blur in (least, 2 * least):
        near = scipy.ndimage.gaussian_filter(counts, blur) * np.prod(np.sqrt(4 * np.pi * blur**2 + 1))
        steady = counts * (near / _STEADY_DRAWS).clip(max=1) ** 2
        blurred += scipy.ndimage.gaussian_filter(steady, blur)
        counts = counts - steady
    return blurred + scipy.ndimage.gaussian_filter(counts, 4 * least)
