"""A coupling layer takes out dependence along thin or faint curves, which cuts could follow only in tiny steps.

On normal scores, a column gives way to its residual from earlier columns, and a link's distribution function brings
that back to [0, 1]. Scores end at ±3.84 and the link is truncated to match, so that the density in the cube is bounded
and the transform's tails stay as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

_MARGIN = 2.0**-14
END = float(-ndtri(_MARGIN))
KNOTS = np.array([-END, -1.5, -0.75, 0, 0.75, 1.5, END])


class NoiseLink(NamedTuple):
    cdf: Callable[[np.ndarray], np.ndarray]
    quantile: Callable[[np.ndarray], np.ndarray]
    logpdf: Callable[[np.ndarray], np.ndarray]


NORMAL = NoiseLink(ndtr, ndtri, lambda r: -(r * r + np.log(2 * np.pi)) / 2)
LOGISTIC = NoiseLink(expit, logit, lambda r: -np.abs(r) - 2 * np.log1p(np.exp(-np.abs(r))))
STUDENT = NoiseLink(  # with two degrees of freedom
    lambda r: 0.5 + r / (2 * np.sqrt(2 + r * r)),
    lambda v: (2 * v - 1) / np.sqrt(2 * v * (1 - v)),
    lambda r: -1.5 * np.log(2 + r * r),
)
LINKS = (NORMAL, LOGISTIC, STUDENT)  # saved models hold their places


def scores(u: np.ndarray) -> np.ndarray:
    return ndtri(_MARGIN + (1 - 2 * _MARGIN) * u)


class CouplingLayer(NamedTuple):
    order: np.ndarray  # of the columns: each depends on earlier ones alone
    links: np.ndarray  # each column's place in LINKS
    curves: np.ndarray  # [j, i, 0] is what column i adds to j's location at each knot, and [j, i, 1] to its log scale

    @property
    def predictors(self) -> np.ndarray:
        """Whether column j depends on column i, at [j, i]."""
        return np.asarray(self.curves.any(axis=(2, 3)))

    @property
    def columns(self) -> np.ndarray:
        return self.order[self.predictors[self.order].sum(axis=1) > 0]

    def forward(self, u: np.ndarray) -> np.ndarray:
        """Move points of shape (rows, columns) in place. Returns each column's part of the log Jacobian, as a row."""
        parts = np.zeros(u.T.shape)
        if not self.curves.any():
            return parts
        z = self._scores(u)
        for j in self.columns:
            link, location, scale, below, inside = self._conditional(j, z)
            residual = (z[j] - location) / scale
            u[:, j] = ((link.cdf(residual) - below) / inside).clip(0, 1)
            parts[j] = link.logpdf(residual) - NORMAL.logpdf(z[j]) + np.log((1 - 2 * _MARGIN) / (scale * inside))
        return parts

    def back(self, u: np.ndarray) -> None:
        z = self._scores(u)
        for j in self.columns:
            link, location, scale, below, inside = self._conditional(j, z)
            residual = link.quantile((below + inside * u[:, j]).clip(2.0**-53, 1 - 2.0**-53))
            z[j] = (location + scale * residual).clip(-END, END)
            u[:, j] = (ndtr(z[j]) - _MARGIN) / (1 - 2 * _MARGIN)

    def _scores(self, u: np.ndarray) -> dict[int, np.ndarray]:
        predictors = self.predictors
        used = np.flatnonzero((predictors | predictors.T).any(axis=0))
        return dict(zip(used.tolist(), scores(u.T[used].clip(0, 1)), strict=True))

    def _conditional(
        self, j: int, z: dict[int, np.ndarray]
    ) -> tuple[NoiseLink, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A column's link, its location and scale in each row, and the link's mass below its scores and among them."""
        location, log_scale = (
            sum((np.interp(z[i], KNOTS, curves[i]) for i in np.flatnonzero(curves.any(axis=1)).tolist()), np.zeros(1))
            for curves in self.curves[j].swapaxes(0, 1)
        )
        link = LINKS[self.links[j]]
        location = location.clip(-END, END)
        scale = np.exp(log_scale.clip(-14, 2))
        below = link.cdf((-END - location) / scale)
        return link, location, scale, below, link.cdf((END - location) / scale) - below
