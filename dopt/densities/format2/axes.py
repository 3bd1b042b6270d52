"""All the columns of a model of format 2, and the way between their points and the rows of latent classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from dopt.densities.format2.classes import ClassRows
from dopt.models.mixture.columns.axes import MISSING, Axis
from dopt.models.mixture.columns.warps import MarginalTransforms, Points, Warp
from dopt.models.mixture.kernels.moments import LOG_2PI
from dopt.transforms.spline import Spline

_INNERMOST = 2.0**-53
_FARTHEST = 1e100


@dataclass(frozen=True)
class Axes:
    """All the columns. Those with cells are the categorical variables, in order."""

    each: Sequence[Axis]

    @cached_property
    def discrete(self) -> list[int]:
        return [j for j, axis in enumerate(self.each) if len(axis.cells)]

    @cached_property
    def numbers(self) -> list[int]:
        return [j for j, axis in enumerate(self.each) if axis.has_number]

    def from_cube(self, u: np.ndarray) -> Points:
        """A NaN stays a missing value."""
        points = Points.from_cube([axis.curve for axis in self.each], np.nan_to_num(u))
        points.x[np.isnan(u)] = np.nan
        return points

    def rows(self, points: Points, transforms: MarginalTransforms) -> tuple[ClassRows, np.ndarray]:
        """The points as latent classes see them, and what turns a log density of those into one on the cube."""
        n = points.x.shape[1]
        z = np.full((len(self.numbers), n), np.nan)
        states = np.empty((len(self.discrete), n), np.int64)
        log_jacobian = np.zeros(n)
        for j, axis in enumerate(self.each):
            state = axis.state(points.x[j])
            is_elsewhere = state == axis.elsewhere
            if len(axis.cells):
                states[self.discrete.index(j)] = state
                in_cell = (state != MISSING) & ~is_elsewhere
                log_width = np.log(np.diff(axis.cells, axis=1)[:, 0])
                log_jacobian[in_cell] -= log_width[state[in_cell]] + points.log_slope[j, in_cell]
                log_jacobian[is_elsewhere] -= np.log(axis.rest or 1)
            if axis.has_number:
                place = self.numbers.index(j)
                own, log_slope = _numbers(axis, transforms[place], points.columns([j]).rows(is_elsewhere))
                z[place, is_elsewhere] = own
                log_jacobian[is_elsewhere] += log_slope
        return ClassRows(z, states), log_jacobian

    def to_cube(self, rows: ClassRows, transforms: MarginalTransforms, rng: np.random.Generator) -> np.ndarray:
        """Rows that miss no value, with the shape (columns, rows)."""
        u = np.empty((len(self.each), len(rows)))
        for j, axis in enumerate(self.each):
            fraction = rng.random(len(rows))
            if axis.has_number:
                place = self.numbers.index(j)
                z = rows.z[place]
                u[j] = (
                    axis.at_fraction_of_rest(ndtr(z))
                    if transforms[place].is_scores
                    else transforms[place].to_cube(axis.curve, z)
                )
            else:
                u[j] = axis.at_fraction_of_rest(fraction)
            if len(axis.cells):
                state = rows.states[self.discrete.index(j)]
                in_cell = state != axis.elsewhere
                low, high = axis.cells[state[in_cell]].T
                u[j, in_cell] = axis.curve.to_unit(low + (high - low) * fraction[in_cell].clip(1e-3, 1 - 1e-3))
        return u

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"has_number": np.array([axis.has_number for axis in self.each], np.int8)}
        for j, axis in enumerate(self.each):
            arrays |= {f"curve{j}": axis.curve.table(), f"cells{j}": axis.cells}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        each = enumerate(arrays["has_number"].tolist())
        return cls([Axis(Spline.from_table(arrays[f"curve{j}"]), arrays[f"cells{j}"], bool(has)) for j, has in each])


def number_at(axis: Axis, warp: Warp, u: np.ndarray) -> np.ndarray:
    """The number at places in the cube: a normal score, or the value of a warp."""
    return ndtri(axis.fraction_of_rest(u)) if warp.is_scores else warp.at(axis.curve, u)


def overlap(axis: Axis, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The fraction of each cell that lies between two places in the cube."""
    start, end = axis.curve.from_unit(np.array([low, high]))
    inside = np.minimum(end, axis.cells[:, 1]) - np.maximum(start, axis.cells[:, 0])
    return (inside / np.diff(axis.cells, axis=1)[:, 0]).clip(0, 1)


def _numbers(axis: Axis, warp: Warp, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Of one column's points, with the logarithm of their slope."""
    if not warp.is_scores:
        z, log_slope = warp.apply(points, 0)
        return z.clip(-_FARTHEST, _FARTHEST), log_slope
    z = ndtri(axis.fraction_of_rest(points.u[0]).clip(_INNERMOST, 1 - _INNERMOST))
    return z, (z * z + LOG_2PI) / 2
