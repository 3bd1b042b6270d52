"""What every kind of density on the unit cube offers."""

from collections.abc import Sequence
from typing import ClassVar, Protocol

import numpy as np

_QUANTILES = np.r_[2.0 ** np.arange(-12, -5), np.arange(1, 32) / 32, 1 - 2.0 ** np.arange(-6, -13, -1)]


class Cube(Protocol):
    """Points are arrays of shape (columns, rows)."""

    kind: ClassVar[str]

    def logpdf(self, u: np.ndarray) -> np.ndarray: ...

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        """The mass of each of the (boxes, 2, columns). Along an axis where a box is flat, it is a density."""

    def level(self, mass: float) -> float | None:
        """The greatest height whose upper level set holds this mass, or None if that has no closed form."""

    def view(self, kept: Sequence[int], at: np.ndarray) -> "Cube":
        """The density of some axes, given the values in `at` that are not NaN."""

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """The mass of each cell of a grid over one or two axes."""

    def sizes(self) -> dict[str, int]:
        """What `dopt show` says of it."""

    def arrays(self) -> dict[str, np.ndarray]:
        """What is saved of it."""


def blurred_histogram(u: np.ndarray, edges: Sequence[np.ndarray], detail: int) -> np.ndarray:
    """A `raster` from draws, blurred over a share 1/detail of each axis.

    A curve is smoothed in the cube instead, where a pile is wide and so is not smeared over its neighbours.
    """
    from scipy.interpolate import PchipInterpolator
    from scipy.ndimage import gaussian_filter

    if len(edges) == 1:
        places, first = np.unique(np.r_[0, np.quantile(u[0], _QUANTILES), 1], return_index=True)
        return np.diff(PchipInterpolator(places, np.r_[0, _QUANTILES, 1][first])(edges[0])).clip(0)
    return gaussian_filter(np.histogramdd(u.T, list(edges))[0] / u.shape[1], len(edges[0]) / detail)
