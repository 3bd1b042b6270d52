"""Rosenblatt's map, which takes a mixture to the uniform density on the cube, and its inverse.

Each column goes through its distribution function given the columns before it. That is a mixture of normal ones, whose
weights say how well each component fits the earlier columns. Where a column has *ends*, each such distribution is cut
off there and scaled up, so the map's Jacobian is a density that is exactly normalised within the ends.

The kernels work on standardised residuals, and never expand a square, so thin components keep their precision.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.models.mixture.model import Mixture
from dopt.support.compiled import inline, kernel
from dopt.support.vector import INVERSE_ROOT_2PI, bell, multiply_add, normal_below

_BLOCK = 64  # rows that go through all the components together
_OUT_OF_REACH = 8.5  # standard deviations, beyond which a component has no mass that float64 would notice
_NEGLIGIBLE = 1e-13  # a weight that the inverse leaves out
_TINY = 1e-150  # a weight that is set to 0, before it becomes subnormal
_MOST_STEPS = 200


class Rosenblatt(NamedTuple):
    """Column j's residual in component k is `slopes[j, k] · z − offset[j, k]`."""

    weight: np.ndarray
    slopes: np.ndarray
    offset: np.ndarray
    low: np.ndarray  # the ends of each column, which may be infinite
    high: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture, low: np.ndarray, high: np.ndarray) -> "Rosenblatt":
        offset = np.einsum("kji,ki->jk", mixture.whitener, mixture.mean)
        parts = mixture.weight, mixture.whitener.swapaxes(0, 1), offset, low, high
        return cls(*(np.array(part, np.float64, order="C") for part in parts))

    def forward(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points in the cube, with shape (rows, columns); the log Jacobian; and what the ends add to that."""
        p, n = z.shape
        u = np.empty((n, p))
        logs = np.empty(n)
        log_truncation = np.empty(n)
        work = _MapBlock(np.zeros((p, _BLOCK)), np.empty((len(self.weight), _BLOCK)), *np.empty((6, _BLOCK)))
        _forward(self, np.ascontiguousarray(z), work, u, logs, log_truncation)
        return u, logs, log_truncation

    def back(self, u: np.ndarray) -> np.ndarray:
        """From points of shape (rows, columns) to (columns, rows)."""
        z = np.empty(u.shape)
        count = len(self.weight)
        _back(self, np.ascontiguousarray(u), _Active(np.empty(count, np.int64), *np.empty((5, count))), z)
        return z.T


class _MapBlock(NamedTuple):
    """A block of rows on its way through the columns. The last six fields have a number for each row."""

    z: np.ndarray  # (columns, rows)
    weight: np.ndarray  # (components, rows): given the earlier columns, once it is multiplied by `scale`
    scale: np.ndarray
    shift: np.ndarray  # the residual in one component, less the part of the column itself
    density: np.ndarray  # of the column's conditional density, times √2π
    below: np.ndarray  # its mass below the row's value
    under: np.ndarray  # below the low end
    over: np.ndarray  # and above the high end


@kernel
def _forward(
    map_: Rosenblatt, z: np.ndarray, block: _MapBlock, u: np.ndarray, logs: np.ndarray, log_truncation: np.ndarray
) -> None:
    p, n = z.shape
    for start in range(0, n, _BLOCK):
        rows = min(_BLOCK, n - start)
        for row in range(rows):
            logs[start + row] = log_truncation[start + row] = 0.0
            for j in range(p):
                block.z[j, row] = z[j, start + row]
        for k in range(len(map_.weight)):
            for row in range(_BLOCK):
                block.weight[k, row] = map_.weight[k]
        for row in range(_BLOCK):
            block.scale[row] = 1.0
        for j in range(p):
            _sum_column(map_, j, block)
            for row in range(rows):
                inside = max(1 - block.under[row] - block.over[row], _NEGLIGIBLE)
                u[start + row, j] = min(max((block.below[row] - block.under[row]) / inside, 0.0), 1.0)
                logs[start + row] += math.log(block.density[row] * INVERSE_ROOT_2PI / inside)
                if inside < 1:
                    log_truncation[start + row] -= math.log(inside)
            for row in range(_BLOCK):
                block.scale[row] = 1 / block.density[row] if block.density[row] > 0 else 0.0


@inline
def _sum_column(map_: Rosenblatt, j: int, block: _MapBlock) -> None:
    """Sum column j's density and masses over the components, and weigh the components anew by that density."""
    shift = block.shift
    n = len(shift)
    for row in range(n):
        block.density[row] = block.below[row] = block.under[row] = block.over[row] = 0.0
    for k in range(len(map_.weight)):
        weight = block.weight[k]
        offset = map_.offset[j, k]
        for row in range(n):
            shift[row] = -offset
            scaled = weight[row] * block.scale[row]
            weight[row] = scaled if scaled > _TINY else 0.0
        for i in range(j):
            slope = map_.slopes[j, k, i]
            for row in range(n):
                shift[row] = multiply_add(slope, block.z[i, row], shift[row])
        slope = map_.slopes[j, k, j]
        if map_.low[j] > -np.inf:
            _add_beyond(slope * map_.low[j], 1.0, shift, weight, block.under)
        if map_.high[j] < np.inf:
            _add_beyond(slope * map_.high[j], -1.0, shift, weight, block.over)
        _add_column(slope, block.z[j], shift, weight, block.below, block.density)


@inline
def _add_column(
    slope: float, z: np.ndarray, shift: np.ndarray, weight: np.ndarray, below: np.ndarray, density: np.ndarray
) -> None:
    for row in range(len(z)):
        residual = multiply_add(slope, z[row], shift[row])
        own = bell(residual)
        below[row] += weight[row] * normal_below(residual, own)
        weight[row] *= own * slope
        density[row] += weight[row]


@inline
def _add_beyond(end: float, sign: float, shift: np.ndarray, weight: np.ndarray, mass: np.ndarray) -> None:
    """Add one component's mass below an end, or with a sign of −1, above it. Most have none."""
    reaches = False
    for row in range(len(shift)):
        reaches |= (sign * (end + shift[row]) > -_OUT_OF_REACH) & (weight[row] > 1e-18)
    if reaches:
        for row in range(len(shift)):
            residual = sign * (end + shift[row])
            mass[row] += weight[row] * normal_below(residual, bell(residual))


class _Active(NamedTuple):
    """The components that still matter for one row, first in each array. A residual is slope · z + shift."""

    component: np.ndarray
    weight: np.ndarray
    slope: np.ndarray
    shift: np.ndarray
    density: np.ndarray  # each one's part of the density at the last point tried, times √2π
    below: np.ndarray  # and of the mass below it


@kernel
def _back(map_: Rosenblatt, u: np.ndarray, active: _Active, z: np.ndarray) -> None:
    for row in range(len(u)):
        count = len(map_.weight)
        for k in range(count):
            active.component[k] = k
            active.weight[k] = map_.weight[k]
        for j in range(u.shape[1]):
            for position in range(count):
                k = active.component[position]
                shift = -map_.offset[j, k]
                for i in range(j):
                    shift += map_.slopes[j, k, i] * z[row, i]
                active.shift[position] = shift
                active.slope[position] = map_.slopes[j, k, j]
            z[row, j] = _quantile(active, count, u[row, j], map_.low[j], map_.high[j])
            count = _reweigh(active, count, z[row, j])


@inline
def _quantile(active: _Active, count: int, level: float, low: float, high: float) -> float:
    """By Newton's method inside a bracket, which is halved whenever a step would leave it or gains too little."""
    under = _evaluate(active, count, low)[0] if low > -np.inf else 0.0
    within = _evaluate(active, count, high)[0] if high < np.inf else 1.0
    target = under + level * (within - under)
    least = np.inf
    most = -np.inf
    mean = square = 0.0
    for k in range(count):
        std = 1 / active.slope[k]
        location = -active.shift[k] * std
        least = min(least, location - _OUT_OF_REACH * std)
        most = max(most, location + _OUT_OF_REACH * std)
        mean += active.weight[k] * location
        square += active.weight[k] * (location * location + std * std)
    least = min(max(least, low), high)
    most = max(min(most, high), low)
    guess = mean + math.sqrt(max(square - mean * mean, 0.0)) * 4.9 * (target**0.14 - (1 - min(target, 1.0)) ** 0.14)
    z = min(max(guess, least), most)
    last_error = np.inf
    for _ in range(_MOST_STEPS):
        below, density = _evaluate(active, count, z)
        error = below - target
        step = error / (density * INVERSE_ROOT_2PI)
        if abs(error) < 1e-7 * min(target, 1 - target) + 1e-15:
            return min(max(z - step, least), most) if density > 0 else z
        if error > 0:
            most = z
        else:
            least = z
        z = z - step if least < z - step < most and abs(error) < 0.7 * last_error else (least + most) / 2
        last_error = abs(error)
    return z


@kernel
def _evaluate(active: _Active, count: int, z: float) -> tuple[float, float]:
    """The mass below z, and the density there times √2π."""
    for k in range(count):
        residual = multiply_add(active.slope[k], z, active.shift[k])
        own = bell(residual)
        active.density[k] = active.weight[k] * active.slope[k] * own
        active.below[k] = active.weight[k] * normal_below(residual, own)
    below = density = 0.0
    for k in range(count):
        below += active.below[k]
        density += active.density[k]
    return below, density


@inline
def _reweigh(active: _Active, count: int, z: float) -> int:
    """Weigh the components by their densities at z, and drop the negligible ones. Returns how many are left."""
    _, total = _evaluate(active, count, z)
    if not total > 0:
        return count
    kept = 0
    for k in range(count):
        active.component[kept] = active.component[k]
        active.weight[kept] = active.density[k] / total
        kept += active.weight[kept] > _NEGLIGIBLE
    return kept
