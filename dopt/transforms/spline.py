"""A column's distribution function: a rational quadratic spline (Gregory and Delbourgo, 1982), with heavy tails.

A fraction ξ of the way between two knots, let t = ξ(1−ξ), and let a and b be the slopes at the knots over the mean
slope between them. The spline has then covered the fraction P/(P+Q) of its rise, with P = ξ² + a·t and Q = (1−ξ)² +
b·t. It rises for any positive slopes, has a continuous derivative, and inverts in closed form.

The knots divide the line into *pieces*: the lower tail, an interval between each two knots, and the upper tail. The
kernels read a table with a row for each piece, so a value's row is the number of knots at or below it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dopt.support.compiled import inline, kernel
from dopt.transforms.intervals import IntervalIndex, locate, make_index
from dopt.transforms.linear import quantise

TAIL = 3  # the mass beyond a distance falls as this power of it: the heaviest whole one that leaves a variance

# The columns of an interval's row: x at its lower knot, 1/width, u at that knot, the rise of u, a and b.
_COLUMNS = 6
_START, _INVERSE_WIDTH, _BELOW, _RISE, _A, _B = range(_COLUMNS)
# The columns of a tail's row: x at its knot, the slope there, and its mass. The rest are 0.
_TAIL_KNOT, _TAIL_SLOPE, _TAIL_MASS = range(3)
_LOWER_TAIL, _UPPER_TAIL = 0, -1  # their rows


@dataclass(frozen=True)
class Spline:
    """The first and last knots are bounds if u is 0 or 1 there. Otherwise the rest of the mass is a Lomax tail."""

    x: np.ndarray
    u: np.ndarray
    slope: np.ndarray
    rows_below: np.ndarray | None = None  # each knot, as a fraction, if that is not u. It only speeds up the search

    @cached_property
    def _index(self) -> IntervalIndex:
        return make_index(self.x, self.u if self.rows_below is None else self.rows_below)

    @cached_property
    def _pieces(self) -> np.ndarray:
        pieces = np.zeros((len(self.x) + 1, _COLUMNS))
        width, rise = np.diff(self.x), np.diff(self.u)
        intervals = pieces[1:-1]
        intervals[:, _START] = self.x[:-1]
        intervals[:, _INVERSE_WIDTH] = 1 / width
        intervals[:, _BELOW] = self.u[:-1]
        intervals[:, _RISE] = rise
        intervals[:, _A] = self.slope[:-1] * width / rise
        intervals[:, _B] = self.slope[1:] * width / rise
        for tail, mass in ((_LOWER_TAIL, self.u[0]), (_UPPER_TAIL, 1 - self.u[-1])):
            pieces[tail, _TAIL_KNOT] = self.x[tail]
            pieces[tail, _TAIL_SLOPE] = self.slope[tail]
            pieces[tail, _TAIL_MASS] = mass
        return pieces

    def _tail(self, tail: int) -> tuple[float, float, float]:
        """Its knot, the slope there, and its mass."""
        row = self._pieces[tail]
        return row[_TAIL_KNOT], row[_TAIL_SLOPE], row[_TAIL_MASS]

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(x)
        u = np.empty(len(x))
        _to_unit(self._pieces, x, locate(self._index, x), u)
        return u

    def encode(self, x: np.ndarray, codes: np.ndarray) -> None:
        quantise(self.to_unit(x), 0.0, 1.0, codes)

    def place(self, x: np.ndarray, total: np.ndarray) -> None:
        piece = locate(self._index, x)
        slope = np.empty(len(x))
        given = x.copy()
        _to_unit(self._pieces, given, piece, x)
        are_within = _slope(self._pieces, given, piece, slope)
        log_slope = np.log(slope, out=slope)
        if not are_within:
            for tail, outside in ((_LOWER_TAIL, given < self.x[0]), (_UPPER_TAIL, given > self.x[-1])):
                log_slope[outside] = _log_tail(given[outside], *self._tail(tail))
            is_nan = np.isnan(given)
            log_slope[is_nan] = np.nan
            x[is_nan] = 0
        total += log_slope

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        x = np.array(u, np.float64, order="C")
        _from_unit(self._pieces, x.reshape(-1))
        return x

    def stretched(self, places: np.ndarray, targets: np.ndarray) -> Self:
        """The CDF whose stretches between some places are scaled, so that it takes these values there.

        New knots close to each place let the slope turn there. They bend the pieces that they divide very little.
        """
        below = self.to_unit(places)
        pieces = np.searchsorted(self.x, places)
        close = np.maximum(1e-7 * (self.x[pieces] - self.x[pieces - 1]), 4 * np.spacing(np.abs(places)))
        is_apart = (np.abs(self.x[:, None] - places) > 2 * close).all(axis=1)
        is_apart[[0, -1]] = True
        x = np.unique(np.r_[self.x[is_apart], places - close, places, places + close].clip(self.x[0], self.x[-1]))
        u = x.copy()
        log_slope = np.zeros(len(x))
        self.place(u, log_slope)
        old, new = np.r_[0, below, 1], np.r_[0, targets, 1]
        scale = np.diff(new) / np.diff(old)
        scale = np.minimum(scale[np.searchsorted(places, x, "left")], scale[np.searchsorted(places, x, "right")])
        rows_below = u
        u = np.interp(u, old, new)
        is_rising = np.isin(x, places) | (np.abs(u[:, None] - targets) > 1e-14).all(axis=1)
        return type(self)(x[is_rising], u[is_rising], (np.exp(log_slope) * scale)[is_rising], rows_below[is_rising])

    def table(self) -> np.ndarray:
        return np.column_stack([self.x, self.u, self.slope])

    @classmethod
    def from_table(cls, table: np.ndarray) -> Self:
        spline = cls(*np.ascontiguousarray(table.T))
        if len(table) < 2 or any((part <= 0).any() for part in (np.diff(spline.x), np.diff(spline.u), spline.slope)):
            raise ValueError("its knots do not rise")
        return spline


def _log_tail(x: np.ndarray, knot: float, slope: float, mass: float) -> np.ndarray | float:
    """The logarithm of a tail's density, slope · (1 + distance · slope / (TAIL · mass))^−(TAIL + 1)."""
    if mass == 0:
        return -np.inf
    with np.errstate(divide="ignore"):
        far = np.log(np.abs(x / 2 - knot / 2)) + math.log(2 / TAIL / mass) + math.log(slope)  # never overflows
    return math.log(slope) - (TAIL + 1) * np.logaddexp(0, far)


@inline
def rise_fractions(xi: float, a: float, b: float) -> tuple[float, float]:
    """P and Q, which are in the ratio of the rise before ξ to the rise after it."""
    t = xi * (1 - xi)
    return xi * xi + a * t, (1 - xi) * (1 - xi) + b * t


@kernel
def _to_unit(pieces: np.ndarray, x: np.ndarray, piece: np.ndarray, u: np.ndarray) -> None:
    for i in range(len(x)):
        k = piece[i]
        if k == _LOWER_TAIL or k == len(pieces) - 1:
            far = abs((x[i] - pieces[k, _TAIL_KNOT]) * pieces[k, _TAIL_SLOPE])
            mass = pieces[k, _TAIL_MASS]
            beyond = mass * (1 + far / (TAIL * mass)) ** -float(TAIL) if mass else 0.0
            u[i] = beyond if k == _LOWER_TAIL else 1 - beyond
        else:
            xi = (x[i] - pieces[k, _START]) * pieces[k, _INVERSE_WIDTH]
            p, q = rise_fractions(xi if xi < 1 else 1.0, pieces[k, _A], pieces[k, _B])
            u[i] = pieces[k, _BELOW] + pieces[k, _RISE] * p / (p + q)


@kernel
def _slope(pieces: np.ndarray, x: np.ndarray, piece: np.ndarray, slope: np.ndarray) -> bool:
    """du/dx at the nearest point between the outer knots. Returns whether all the values are there, and none is NaN."""
    low, high = pieces[_LOWER_TAIL, _TAIL_KNOT], pieces[_UPPER_TAIL, _TAIL_KNOT]
    are_within = True
    for i in range(len(x)):
        are_within &= (low <= x[i]) & (x[i] <= high)
        k = np.uint32(min(max(int(np.int64(piece[i])), 1), len(pieces) - 2))
        xi = (x[i] - pieces[k, _START]) * pieces[k, _INVERSE_WIDTH]
        xi = min(max(xi, 0.0), 1.0)
        a, b = pieces[k, _A], pieces[k, _B]
        p, q = rise_fractions(xi, a, b)
        mean_slope = pieces[k, _RISE] * pieces[k, _INVERSE_WIDTH]
        slope[i] = mean_slope * (b * xi * xi + 2 * xi * (1 - xi) + a * (1 - xi) ** 2) / (p + q) ** 2
    return are_within


@kernel
def _from_unit(pieces: np.ndarray, places: np.ndarray) -> None:
    """Turn each u into its x. A NaN goes to the last knot."""
    lower, upper = pieces[_LOWER_TAIL], pieces[_UPPER_TAIL]
    for i in range(len(places)):
        u = places[i]
        if u < lower[_TAIL_MASS]:
            places[i] = lower[_TAIL_KNOT] - _tail_distance(lower, u)
        elif u > 1 - upper[_TAIL_MASS]:
            places[i] = upper[_TAIL_KNOT] + _tail_distance(upper, 1 - u)
        else:
            k, size = 1, len(pieces) - 2
            while size > 1:  # a binary search with no branch
                half = size >> 1
                k += half * (not u < pieces[k + half, _BELOW])
                size -= half
            start, end = pieces[k, _START], pieces[k + 1, _START]  # the upper tail has its knot there too
            fraction = (u - pieces[k, _BELOW]) / pieces[k, _RISE]
            x = start + (end - start) * _invert_rise(fraction, pieces[k, _A], pieces[k, _B])
            places[i] = x if fraction < 1 and x < end else end


@inline
def _tail_distance(tail: np.ndarray, beyond: float) -> float:
    """From its knot to the place that has so much mass beyond it."""
    return TAIL * tail[_TAIL_MASS] / tail[_TAIL_SLOPE] * ((tail[_TAIL_MASS] / beyond) ** (1 / TAIL) - 1)


@inline
def _invert_rise(fraction: float, a: float, b: float) -> float:
    """The ξ at which the spline has covered a fraction of an interval's rise."""
    # P(1−share) = Q·share is a quadratic in the odds of ξ. Each form of its root is free of cancellation.
    half = (b * fraction - a * (1 - fraction)) / 2
    root = math.sqrt(half * half + fraction * (1 - fraction)) + abs(half)
    odds_for, odds_against = (root, 1 - fraction) if half > 0 else (fraction, root)
    return odds_for / (odds_for + odds_against)
