"""The base on which a number's Pólya trees are centred: Student's distribution, with a location and a scale by row.

It works on the number's *share*: the part of its marginal mass, outside any point masses, that lies below it. A warp
takes that to the scale on which the distribution is Student's. It is truncated a little beyond the fitted rows, since a
bent warp would carry its tails without end.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from dopt.models.conditional.student import RESIDUALS, student
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.warps import Points, Warp
from dopt.models.mixture.kernels.moments import LOG_2PI
from dopt.models.regression.inputs import Inputs
from dopt.models.regression.regressor import Regressor

INNERMOST = 2.0**-53

_BODY = 4.5  # scales from a location, which are truncated only where the marginal distribution has next to no mass


def warped(axis: Axis, warp: Warp, share: np.ndarray) -> np.ndarray:
    """Only a column with no point masses has any warp but normal scores."""
    return ndtri(share.clip(INNERMOST, 1 - INNERMOST)) if warp.is_scores else warp.at(axis.curve, share)


def unwarped(axis: Axis, warp: Warp, z: np.ndarray) -> np.ndarray:
    return ndtr(z) if warp.is_scores else warp.to_cube(axis.curve, z.clip(-1e6, 1e6).ravel()).reshape(z.shape)


def log_slopes(axis: Axis, warp: Warp, share: np.ndarray) -> np.ndarray:
    """Of the warp, against the share."""
    if warp.is_scores:
        return (warped(axis, warp, share) ** 2 + LOG_2PI) / 2
    points = Points.from_cube([axis.curve], share[None])
    return warp.log_slope(points.x[0]) - points.log_slope[0]


class RowBases(NamedTuple):
    """The base of each of some rows. Its own arrays have one column, and its methods take the shape (rows, any)."""

    base: "LocationScale"
    location: np.ndarray
    scale: np.ndarray
    ends: np.ndarray  # (rows, 2), on the scale of the warp
    cdf_at_ends: np.ndarray  # before truncation

    def rows(self, chosen: np.ndarray) -> Self:
        return type(self)(self.base, *(part.take(chosen, axis=0) for part in self[1:]))

    @property
    def as_inputs(self) -> tuple[np.ndarray, np.ndarray]:
        return self.location[:, 0], np.log(self.scale[:, 0] / self.base.typical_scale)

    def cdf(self, share: np.ndarray) -> np.ndarray:
        base = self.base
        z = warped(base.axis, base.warp, share.ravel()).reshape(share.shape).clip(-1e100, 1e100)
        below = student(base.df).cdf(z, self.location, self.scale)
        below -= self.cdf_at_ends[:, :1]
        below /= np.diff(self.cdf_at_ends)
        return below.clip(0, 1, out=below)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        base = self.base
        below = self.cdf_at_ends[:, :1] + q * np.diff(self.cdf_at_ends)
        z = self.location + self.scale * np.interp(below, student(base.df).below, RESIDUALS)
        return unwarped(base.axis, base.warp, z.clip(self.ends[:, :1], self.ends[:, 1:]))

    def log_density(self, share: np.ndarray) -> np.ndarray:
        """At one share for each row, in a flat array."""
        base = self.base
        z = warped(base.axis, base.warp, share).clip(-1e100, 1e100)
        place = RESIDUALS.searchsorted((z - self.location[:, 0]) / self.scale[:, 0]) - 1
        logs = (
            student(base.df).log_density.take(place, mode="clip") - np.log(self.scale * np.diff(self.cdf_at_ends))[:, 0]
        )
        is_inside = (self.ends[:, 0] <= z) & (z <= self.ends[:, 1])
        return np.where(is_inside, logs + log_slopes(base.axis, base.warp, share), -np.inf)


@dataclass(frozen=True)
class LocationScale:
    axis: Axis
    warp: Warp
    df: float  # degrees of freedom
    typical_scale: float
    # A row of two ends for each of: the tails, a location, a log scale over the typical one, the fitted rows, and the
    # farthest that a row's body may go while its location is among those.
    limits: np.ndarray
    location: Regressor
    log_scale: Regressor

    def of(self, inputs: Inputs) -> RowBases:
        locations, variances = self.location.predict(inputs)
        offsets = log_widening(variances, self.typical_scale)
        return self.at(locations, offsets + self.log_scale.predict(self.for_scale(inputs, locations, offsets)).values)

    def for_scale(self, inputs: Inputs, locations: np.ndarray, offsets: np.ndarray) -> Inputs:
        """What the regression of the log scale sees."""
        return inputs.beside(locations.clip(*self.limits[1]), offsets)

    def at(self, location: np.ndarray, log_scale: np.ndarray) -> RowBases:
        tails, reach, log_scales, seen, farthest = self.limits
        location = location.clip(*reach)[:, None]
        scale = self.typical_scale * np.exp(log_scale.clip(*log_scales))[:, None]
        ends = np.hstack(
            [np.minimum(location - _BODY * scale, tails[0]), np.maximum(location + _BODY * scale, tails[1])]
        )
        beyond = 2 * (location - location.clip(*seen))
        ends = ends.clip(farthest[0] + np.minimum(beyond, 0), farthest[1] + np.maximum(beyond, 0))
        ends = ends.clip(*warped(self.axis, self.warp, np.array([INNERMOST, 1 - INNERMOST])))
        ends = ends.clip(location + scale * RESIDUALS[0], location + scale * RESIDUALS[-1])
        return RowBases(self, location, scale, ends, student(self.df).cdf(ends, location, scale))

    def drawn(self, rng: np.random.Generator) -> Self:
        return replace(self, location=self.location.drawn(rng), log_scale=self.log_scale.drawn(rng))

    def array(self) -> np.ndarray:
        """Without its regressors."""
        return np.r_[self.df, self.typical_scale, self.limits.ravel(), self.warp]

    @classmethod
    def from_array(cls, axis: Axis, array: np.ndarray, *regressors: Regressor) -> Self:
        df, typical_scale, *rest = array.tolist()
        return cls(axis, Warp(int(rest[10]), *rest[11:]), df, typical_scale, np.reshape(rest[:10], (5, 2)), *regressors)


def log_widening(variances: np.ndarray, typical_scale: float) -> np.ndarray:
    """Of a scale, by what hidden inputs leave unknown of the location."""
    return np.log1p(variances / typical_scale**2) / 2
