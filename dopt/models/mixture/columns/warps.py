"""A *warp* is a rising map of one column to a scale on which Gaussians may fit it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from dopt.models.mixture.kernels.moments import LOG_2PI
from dopt.support.randomness import row_uniforms
from dopt.transforms.space import Marginal

NORMAL, ASINH, LOG = range(3)  # the curves of warps

_MARGIN = 2.0**-17  # normal scores end at ±4.3, so that a density in the cube is bounded
_EDGE = -float(ndtri(_MARGIN))
_DITHER = 3e-6  # in about standard deviations: a third of the thinnest component
_INNERMOST = 2.0**-53  # of the cube: its faces may lie at infinity


class Points(NamedTuple):
    """Points both in the data's units and in the cube. Each array has the shape (columns, rows)."""

    x: np.ndarray
    u: np.ndarray
    log_slope: np.ndarray  # log du/dx

    @classmethod
    def from_data(cls, marginals: Sequence[Marginal], x: np.ndarray) -> Self:
        u = np.array(x, np.float64, order="C")
        log_slope = np.zeros(u.shape)
        for j, marginal in enumerate(marginals):
            marginal.place(u[j], log_slope[j])
        return cls(x, u, log_slope)

    @classmethod
    def from_cube(cls, marginals: Sequence[Marginal], u: np.ndarray) -> Self:
        x = np.empty(u.shape)
        for j, marginal in enumerate(marginals):
            x[j] = marginal.from_unit(u[j].clip(_INNERMOST**2, 1 - _INNERMOST))
        return cls.from_data(marginals, x)._replace(u=u)

    def dithered(self, marginals: Sequence[Marginal], first_row: int) -> Self:
        """With a little noise, which depends on the rows' numbers alone.

        If one column were exactly the sum of others, trees would go on narrowing the density around that plane, far
        past what the mixtures can follow. Then no draws from those could answer a query.
        """
        p, n = self.u.shape
        uniforms = row_uniforms(np.arange(first_row * p, (first_row + n) * p), "dither").reshape(n, p)
        noise = _DITHER * np.sqrt(self.u * (1 - self.u)) * ndtri(uniforms.T.clip(_INNERMOST))
        return self.from_cube(marginals, (self.u + noise).clip(0, 1))

    def rows(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(*(part[:, chosen] for part in self))

    def columns(self, chosen: Sequence[int] | np.ndarray) -> Self:
        return type(self)(*(part[list(chosen)] for part in self))


class Warp(NamedTuple):
    """z = (curve((x − location) / scale) − mean) / std, or else normal scores: the column's marginal CDF, made normal.

    The curve asinh is a line for a large scale. The logarithm goes on as a line below 1, so that it has no spike at 0.
    """

    curve: int = NORMAL
    location: float = 0.0
    scale: float = 1.0  # negative for the logarithm of a negative column, and then so is the std
    mean: float = 0.0
    std: float = 1.0
    low_break: float = 0.0  # places in the cube: the parts between them get normal scores of their own, end to end
    high_break: float = 1.0

    @property
    def is_scores(self) -> bool:
        return self.curve == NORMAL

    def _breaks(self) -> np.ndarray:
        return np.array(sorted({0.0, self.low_break, self.high_break, 1.0}))

    def _scores(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """z, the normal score within each point's part of the cube, and that part's width."""
        breaks = self._breaks()
        part = breaks[1:-1].searchsorted(u) if len(breaks) > 2 else 0
        width = breaks[part + 1] - breaks[part]
        score = ndtri(_MARGIN + (1 - 2 * _MARGIN) * (u - breaks[part]) / width)
        return (score + 2 * _EDGE * part - self.mean) / self.std, score, width

    def values(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self.is_scores:
            return self._scores(u)[0]
        with np.errstate(over="ignore"):
            y = (x - self.location) / self.scale
            curved = np.arcsinh(y) if self.curve == ASINH else np.log(np.maximum(y, 1)) + np.minimum(y - 1, 0)
            return (curved - self.mean) / self.std

    def apply(self, points: Points, j: int) -> tuple[np.ndarray, np.ndarray]:
        """z for column j of some points, and log dz/du."""
        if self.is_scores:
            z, score, width = self._scores(points.u[j])
            return z, (score * score + LOG_2PI) / 2 + np.log((1 - 2 * _MARGIN) / (width * self.std))
        return self.values(points.x[j], points.u[j]), self.log_slope(points.x[j]) - points.log_slope[j]

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """log dz/dx, for any curve but normal scores."""
        x = x - self.location
        run = np.hypot(x, self.scale) if self.curve == ASINH else np.maximum(x * np.sign(self.scale), abs(self.scale))
        return -np.log(run) - np.log(abs(self.std))

    def at(self, marginal: Marginal, u: np.ndarray) -> np.ndarray:
        """z at places in the cube. It is infinite at a face where the column has a tail."""
        return self.values(marginal.from_unit(u), u)

    def to_cube(self, marginal: Marginal, z: np.ndarray) -> np.ndarray:
        if self.is_scores:
            breaks = self._breaks()
            joined = z * self.std + self.mean
            part = np.round(joined / (2 * _EDGE)).clip(0, len(breaks) - 2).astype(int)
            within = ((ndtr(joined - 2 * _EDGE * part) - _MARGIN) / (1 - 2 * _MARGIN)).clip(0, 1)
            return (breaks[part] + within * np.diff(breaks)[part]).clip(0, 1)
        with np.errstate(over="ignore"):
            curved = z * self.std + self.mean
            y = np.sinh(curved) if self.curve == ASINH else np.exp(np.maximum(curved, 0)) + np.minimum(curved, 0)
            return marginal.to_unit(self.location + self.scale * y)


MarginalTransforms = tuple[Warp, ...]  # one for each column


def transform(transforms: Sequence[Warp], points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The transformed points, and the logarithm of the Jacobian with respect to the cube."""
    z = np.empty(points.u.shape)
    log_jacobian = np.zeros(points.u.shape[1])
    for j, warp in enumerate(transforms):
        z[j], log_slope = warp.apply(points, j)
        log_jacobian += log_slope
    return z, log_jacobian


def stored_warps(p: int, arrays: Mapping[str, np.ndarray]) -> MarginalTransforms:
    if len(arrays["warps"]) != p:
        raise ValueError("its marginal transforms do not fit its columns")
    return tuple(Warp(int(curve), *rest) for curve, *rest in arrays["warps"].tolist())
