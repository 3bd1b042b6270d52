"""Student's distribution as a table. Its density is flat between the table's residuals, so its CDF has an inverse."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from dopt.support.compiled import kernel

RESIDUALS = np.sinh(np.linspace(-14, 14, 1121))

_SIZES = np.abs(RESIDUALS[len(RESIDUALS) // 2 :: -1])  # from 0 outwards
# The leading bits of 1 plus a size give its place among those, but for one comparison.
_DROPPED_BITS = 46
_FIRST_KEY = int(np.float64(1).view(np.int64)) >> _DROPPED_BITS
_KEYS = np.arange(_FIRST_KEY, (int((1 + _SIZES[-1]).view(np.int64)) >> _DROPPED_BITS) + 1)
_PLACES = (_SIZES[1:-1].searchsorted((_KEYS << _DROPPED_BITS).view(np.float64) - 1, "right")).astype(np.uint32)


class StudentTable(NamedTuple):
    below: np.ndarray  # the CDF at the residuals
    log_density: np.ndarray  # between them
    tails: np.ndarray  # for each size: itself, the mass beyond it, and the density just beyond it

    def cdf(self, z: np.ndarray, location: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """For rows with these locations and scales. `z` has the shape (rows, any), or one row for all."""
        found = np.empty((z.shape[1], len(location)))
        _cdf(np.array(z.T, np.float64, order="C"), location.flatten(), 1 / scale.ravel(), _PLACES, self.tails, found)
        return found.T


@cache
def student(df: float) -> StudentTable:
    below = stdtr(df, RESIDUALS)
    low_half = np.log(np.diff(below).clip(1e-300) / np.diff(RESIDUALS))[: len(below) // 2]
    beyond = below[len(below) // 2 :: -1]
    tails = np.column_stack([_SIZES, beyond, np.append(-np.diff(beyond) / np.diff(_SIZES), 0)])
    return StudentTable(below, np.r_[low_half, low_half[::-1]], tails)


@kernel
def _cdf(
    z: np.ndarray, location: np.ndarray, inverse: np.ndarray, places: np.ndarray, tails: np.ndarray, found: np.ndarray
) -> None:
    largest = tails[-1, 0]
    is_shared = z.shape[1] == 1
    for k in range(len(z)):
        for row in range(len(location)):
            residual = (z[k, 0 if is_shared else row] - location[row]) * inverse[row]
            size = abs(residual) if abs(residual) < largest else largest
            place = places[np.uint64((np.float64(1 + size).view(np.int64) >> _DROPPED_BITS) - _FIRST_KEY)]
            place += np.uint32(size >= tails[place + np.uint32(1), 0])
            tail = tails[place, 1] - tails[place, 2] * (size - tails[place, 0])
            found[k, row] = (residual >= 0) + np.copysign(tail, -(residual + 0.0)) if residual == residual else residual
