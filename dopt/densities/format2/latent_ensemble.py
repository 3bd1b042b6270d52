"""The ensemble for a table with categories or missing values: mixtures of latent classes, with closed forms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from dopt.densities.cube import Cube
from dopt.densities.ensemble.ensemble import Ensemble, stored_members
from dopt.densities.ensemble.importance import ImportanceSampler
from dopt.densities.ensemble.importance_predictive import CELLS
from dopt.densities.format2.axes import Axes
from dopt.densities.format2.latent import LatentMember
from dopt.densities.format2.latent_predictive import of_classes
from dopt.densities.histogram import adaptively_blurred
from dopt.models.conditional.predictive import Predictive
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.members.proposal import Proposal

_BOX_DRAWS = 1 << 15
_PICTURE_DRAWS = 1 << 19


@dataclass(frozen=True)
class LatentEnsemble(Ensemble[LatentMember]):
    """A marginal or a conditional of it is of the same kind, and keeps fewer of the axes."""

    kind: ClassVar[str] = "classes"
    in_words: ClassVar[str] = "an ensemble of mixtures of latent classes"

    kept: np.ndarray

    @property
    def axes(self) -> Axes:
        return self.members[0].axes

    def sizes(self) -> dict[str, int]:
        return {"classes": sum(len(member.classes) for member in self.members)}

    def _points(self, u: np.ndarray) -> Points:
        whole = np.full((len(self.axes.each), u.shape[1]), np.nan)
        whole[self.kept] = u
        return self.axes.from_cube(whole)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return super().sample(n, rng)[self.kept]

    def sample_inside(self, box: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """The axes that the box cuts come by rejection from a uniform proposal, and the others given those."""
        cut = np.flatnonzero(box[1] - box[0] < 1)
        marginal = replace(self, kept=self.kept[cut])
        u = np.full((len(self.kept), n), np.nan)
        u[cut] = ImportanceSampler(Proposal([], np.empty(0), 1.0), marginal.logpdf, 0.0).sample(box[:, cut], n, rng)
        return self.filled(u, rng)

    def filled(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.where(np.isnan(u), self._drawn_given(self._points(u), rng)[self.kept], u)

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        return of_classes(self.members, self.weights, self._points(u), int(self.kept[axis]), CELLS * fineness)

    def _drawn_given(self, points: Points, rng: np.random.Generator) -> np.ndarray:
        logs = self._logs(points) + np.log(self.weights)[:, None]
        chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        u = np.empty(points.x.shape)
        for k, member in enumerate(self.members):
            u[:, chosen == k] = member.completed(points.rows(chosen == k), rng)
        return u

    def _given(self, u: np.ndarray, allowed: Mapping[int, np.ndarray]) -> tuple[Self, float]:
        point = self._points(u[:, None])
        whole = {int(self.kept[j]): own for j, own in allowed.items()}
        members, logs = zip(*(member.given(point, whole) for member in self.members), strict=True)
        top = max(logs)
        if np.isneginf(top):
            return self, 0.0
        weights = self.weights * np.exp(np.array(logs) - top)
        left = [member for member, weight in zip(members, weights, strict=True) if weight > 0]
        return replace(self, members=left, weights=weights[weights > 0] / weights.sum()), float(
            weights.sum() * np.exp(top)
        )

    def among(self, allowed: Mapping[int, np.ndarray]) -> tuple[Cube, float]:
        return self._given(np.full(len(self.kept), np.nan), allowed) if allowed else (self, 1.0)

    def view(self, kept: Sequence[int], given: np.ndarray) -> Cube:
        whole = self if np.isnan(given).all() else self._given(given, {})[0]
        return replace(whole, kept=self.kept[list(kept)])

    def _mass(self, box: np.ndarray) -> float:
        low, high = box
        whole, density = self._given(np.where(low == high, low, np.nan), {}) if (low == high).any() else (self, 1.0)
        ends = {int(self.kept[j]): box[:, j] for j in np.flatnonzero((low < high) & (high - low < 1))}
        each = zip(whole.members, whole.weights, strict=True)
        return density * sum(weight * member.mass(ends, int(weight * _BOX_DRAWS)) for member, weight in each)

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.sample(_PICTURE_DRAWS, np.random.default_rng(0)).astype(np.float32)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """A curve is exact. A map comes from draws, and is blurred along an axis that has a number."""
        if len(axes) == 1:
            each = [member.masses(int(self.kept[axes[0]]), edges[0]) for member in self.members]
            return (self.weights @ each).clip(0)
        counts = np.histogramdd(self._draws[list(axes)].T, list(edges))[0]
        has_number = [self.axes.each[self.kept[j]].has_number for j in axes]
        return adaptively_blurred(counts, np.multiply(has_number, list(map(len, edges))) / 300) / _PICTURE_DRAWS

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | self.axes.arrays() | {"kept": self.kept}

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        axes = Axes.from_arrays(arrays)
        if len(set(arrays["kept"]) & set(range(len(axes.each)))) != p:
            raise ValueError("its columns do not fit its axes")
        return cls(*stored_members(arrays, partial(LatentMember.from_arrays, axes)), arrays["kept"])
