"""A marginal or conditional density that asks its whole density for each answer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dopt.densities.cube import Cube, Slice
from dopt.densities.histogram import blurred_histogram
from dopt.models.conditional.predictive import Predictive


@dataclass(frozen=True)
class CubeView(Cube):
    """Axes of the whole that are neither kept nor fixed are integrated out."""

    kind: ClassVar[str] = "view"
    in_words: ClassVar[str] = (
        "a marginal or conditional of a smoothed density, or of too many leaves: fit its columns anew"
    )

    whole: Cube
    kept: np.ndarray
    given: np.ndarray  # for each axis of the whole, its fixed value or NaN

    @cached_property
    def _box(self) -> np.ndarray:
        return np.where(np.isnan(self.given), [[0.0], [1.0]], self.given)

    @cached_property
    def _total(self) -> float:
        return float(self.whole.integrate(self._box[None])[0])

    @property
    def integrates(self) -> bool:
        return len(self.kept) < np.isnan(self.given).sum()

    def sizes(self) -> dict[str, int]:
        return self.whole.sizes()

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        if self.integrates:
            with np.errstate(divide="ignore"):
                return np.log(self.integrate(np.stack([u.T, u.T], axis=1)))
        return self.whole.logpdf(self._in_whole(u)) - np.log(self._total)

    def _in_whole(self, u: np.ndarray) -> np.ndarray:
        points = np.repeat(self.given[:, None], u.shape[1], axis=1)
        points[self.kept] = u
        return points

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        return self.whole.predictive(self._in_whole(u), int(self.kept[axis]), fineness)

    def filled(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.whole.filled(self._in_whole(u), rng)[self.kept]

    def _boxes_in_whole(self, boxes: np.ndarray) -> np.ndarray:
        whole = np.repeat(self._box[None], len(boxes), axis=0)
        whole[:, :, self.kept] = boxes
        return whole

    @property
    def has_exact_integrals(self) -> bool:
        return self.whole.has_exact_integrals

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        return self.whole.integrate(self._boxes_in_whole(boxes)) / self._total

    def sample_inside(self, box: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.whole.sample_inside(self._boxes_in_whole(box[None])[0], n, rng)[self.kept]

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        source = self.whole if np.isnan(self.given).all() else self._slice
        return source.sample(n, rng)[self.kept]

    @cached_property
    def _slice(self) -> Slice:
        return self.whole.slice(self._box)

    def level(self, mass: float) -> float | None:
        return None if self.integrates else self._slice.level(mass) / self._total

    @property
    def level_draws(self) -> int:
        return 1 << 13 if self.integrates else self.whole.level_draws

    def view(self, kept: Sequence[int], given: np.ndarray) -> Cube:
        fixed = self.given.copy()
        fixed[self.kept] = given
        return self.whole.view(self.kept[list(kept)].tolist(), fixed)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        if np.isnan(self.given).all():
            return self.whole.raster(self.kept[list(axes)].tolist(), edges)
        if len(axes) == 2 and (self.integrates or len(self.kept) > 2):
            return blurred_histogram(self.sample(1 << 20, np.random.default_rng(0))[list(axes)], edges, 300)
        middles = np.meshgrid(*(along[:-1] + np.diff(along) / 2 for along in edges), indexing="ij")
        marginal = self.view(axes, np.full(len(self.kept), np.nan))
        height = np.exp(marginal.logpdf(np.reshape(middles, (len(axes), -1)))).reshape(middles[0].shape)
        return height * np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.whole.arrays() | {"view_kept": self.kept, "view_at": self.given}

    @classmethod
    def from_arrays(
        cls, p: int, arrays: Mapping[str, np.ndarray], load_whole: Callable[[int, Mapping[str, np.ndarray]], Cube]
    ) -> Self:
        kept = arrays["view_kept"]
        given = arrays["view_at"]
        if len(set(kept)) != p or not np.isnan(given[kept]).all():
            raise ValueError("its columns do not fit its view")
        return cls(load_whole(len(given), arrays), kept, given)
