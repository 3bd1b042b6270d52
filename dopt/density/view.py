"""A marginal or conditional density that asks its whole density for each answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from dopt.density.cube import Cube, blurred_histogram

if TYPE_CHECKING:
    from dopt.density.smooth import Smooth
    from dopt.density.steps import Steps


@dataclass(frozen=True)
class View:
    """Axes of the whole that are neither kept nor fixed are integrated out."""

    kind: ClassVar[str] = "view"

    whole: "Steps | Smooth"
    kept: np.ndarray
    at: np.ndarray  # for each axis of the whole, its fixed value or NaN

    @cached_property
    def _box(self) -> np.ndarray:
        return np.where(np.isnan(self.at), [[0.0], [1.0]], self.at)

    @cached_property
    def _total(self) -> float:
        return float(self.whole.integrate(self._box[None])[0])

    @property
    def integrates(self) -> bool:
        return len(self.kept) < np.isnan(self.at).sum()

    def sizes(self) -> dict[str, int]:
        return self.whole.sizes()

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        if self.integrates:
            with np.errstate(divide="ignore"):
                return np.log(self.integrate(np.stack([u.T, u.T], axis=1)))
        points = np.repeat(self.at[:, None], u.shape[1], axis=1)
        points[self.kept] = u
        return self.whole.logpdf(points) - np.log(self._total)

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        whole = np.repeat(self._box[None], len(boxes), axis=0)
        whole[:, :, self.kept] = boxes
        return self.whole.integrate(whole) / self._total

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._sampler.sample(n, rng)[self.kept]

    @cached_property
    def _sampler(self) -> Any:
        return self.whole if np.isnan(self.at).all() else self.whole.slice(self._box)  # type: ignore[union-attr]

    def level(self, mass: float) -> float | None:
        return None if self.integrates else self.whole.level(mass, self._box) / self._total  # type: ignore[call-arg]

    def view(self, kept: Sequence[int], at: np.ndarray) -> Cube:
        fixed = self.at.copy()
        fixed[self.kept] = at
        return self.whole.view(self.kept[list(kept)].tolist(), fixed)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        if np.isnan(self.at).all():
            return self.whole.raster(self.kept[list(axes)].tolist(), edges)
        if len(axes) == 2 and (self.integrates or len(self.kept) > 2):
            return blurred_histogram(self.sample(1 << 20, np.random.default_rng(0))[list(axes)], edges, 300)
        middles = np.meshgrid(*(along[:-1] + np.diff(along) / 2 for along in edges), indexing="ij")
        shadow = self.view(axes, np.full(len(self.kept), np.nan))
        height = np.exp(shadow.logpdf(np.reshape(middles, (len(axes), -1)))).reshape(middles[0].shape)
        return height * np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.whole.arrays() | {"view_kept": self.kept, "view_at": self.at}

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        from dopt.density.smooth import Smooth
        from dopt.density.steps import Steps

        kept, at = arrays["view_kept"], arrays["view_at"]
        if len(set(kept)) != p or not np.isnan(at[kept]).all():
            raise ValueError("its columns do not fit its view")
        return cls((Smooth if "vertices" in arrays else Steps).from_arrays(len(at), arrays), kept, at)
