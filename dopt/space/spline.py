"""A column's distribution function: a rational quadratic spline (Gregory and Delbourgo, 1982), with heavy tails.

A share ξ of the way between two knots, let t = ξ(1−ξ), and let a and b be the slopes at the knots over the mean slope
between them. The spline has then covered the share P/(P+Q) of its rise, with P = ξ² + a·t and Q = (1−ξ)² + b·t. It
rises for any positive slopes, has a continuous derivative, and inverts in closed form.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dopt.compiled import inline, kernel
from dopt.space.intervals import Guide, locate, make_guide
from dopt.space.linear import quantise

TAIL = 3  # the mass beyond a distance falls as this power of it: the heaviest whole one that leaves a variance


@dataclass(frozen=True)
class Spline:
    """The first and last knots are bounds if u is 0 or 1 there. Otherwise the rest of the mass is a Lomax tail."""

    x: np.ndarray
    u: np.ndarray
    slope: np.ndarray

    @cached_property
    def _guide(self) -> Guide:
        return make_guide(self.x)

    @cached_property
    def _pieces(self) -> np.ndarray:
        """For each interval: where it starts, 1/width, u there, the rise, a and b. For a tail: its start and mass."""
        width, rise, pieces = np.diff(self.x), np.diff(self.u), np.zeros((len(self.x) + 1, 6))
        ends = self.slope[:-1] * width / rise, self.slope[1:] * width / rise
        pieces[1:-1] = np.column_stack([self.x[:-1], 1 / width, self.u[:-1], rise, *ends])
        pieces[0, :3] = self.x[0], self.slope[0], self.u[0]
        pieces[-1, :3] = self.x[-1], self.slope[-1], 1 - self.u[-1]
        return pieces

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        u, x = np.empty(len(x)), np.ascontiguousarray(x)
        _to_unit(self._pieces, x, locate(self._guide, x), u)
        return u

    def encode(self, x: np.ndarray, codes: np.ndarray) -> None:
        quantise(self.to_unit(x), 0.0, 1.0, codes)

    def place(self, x: np.ndarray, total: np.ndarray) -> None:
        places, slope, given = locate(self._guide, x), np.empty(len(x)), x.copy()
        _to_unit(self._pieces, given, places, x)
        _slope(self._pieces, given, places, slope)
        np.log(slope, out=slope)
        if not self.x[0] <= given.min(initial=np.inf) or given.max(initial=-np.inf) > self.x[-1]:
            for end, outside in ((0, given < self.x[0]), (-1, given > self.x[-1])):
                slope[outside] = _log_tail(given[outside], *self._pieces[end, :3])
            slope[np.isnan(given)], x[np.isnan(given)] = np.nan, 0
        total += slope

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        k = np.searchsorted(self.u, u, "right").clip(1, len(self.u) - 1)
        start, _, below, rise, a, b = self._pieces[k].T
        share = ((u - below) / rise).clip(0, 1)
        # P(1−share) = Q·share is a quadratic in the odds of ξ. Each form of its root is free of cancellation.
        half = (b * share - a * (1 - share)) / 2
        root = np.sqrt(half**2 + share * (1 - share)) + np.abs(half)
        ahead, behind = np.where(half > 0, root, share), np.where(half > 0, 1 - share, root)
        x = np.where(share < 1, start + (self.x[k] - start) * (ahead / (ahead + behind)), self.x[k])
        x = np.minimum(x, self.x[k])
        for end, side, outside in ((0, -1, u < self.u[0]), (-1, 1, u > self.u[-1])):
            knot, slope, mass = self._pieces[end, :3]
            with np.errstate(divide="ignore", over="ignore"):
                left = 1 - u[outside] if end else u[outside]
                x[outside] = knot + side * TAIL * mass / slope * ((mass / left) ** (1 / TAIL) - 1)
        return x

    def stretched(self, places: np.ndarray, targets: np.ndarray) -> Self:
        """The curve whose stretches between some places are scaled, so that it takes these values there.

        New knots close to each place let the slope turn there. They bend the pieces that they divide very little.
        """
        below = self.to_unit(places)
        pieces = np.searchsorted(self.x, places)
        close = np.maximum(1e-7 * (self.x[pieces] - self.x[pieces - 1]), 4 * np.spacing(np.abs(places)))
        is_apart = (np.abs(self.x[:, None] - places) > 2 * close).all(axis=1)
        is_apart[[0, -1]] = True
        x = np.unique(np.r_[self.x[is_apart], places - close, places, places + close].clip(self.x[0], self.x[-1]))
        u, slope = x.copy(), np.zeros(len(x))
        self.place(u, slope)
        old, new = np.r_[0, below, 1], np.r_[0, targets, 1]
        scale = np.diff(new) / np.diff(old)
        scale = np.minimum(scale[np.searchsorted(places, x, "left")], scale[np.searchsorted(places, x, "right")])
        u = np.interp(u, old, new)
        is_rising = np.isin(x, places) | (np.abs(u[:, None] - targets) > 1e-14).all(axis=1)
        return type(self)(x[is_rising], u[is_rising], (np.exp(slope) * scale)[is_rising])

    def table(self) -> np.ndarray:
        return np.column_stack([self.x, self.u, self.slope])

    @classmethod
    def from_table(cls, table: np.ndarray) -> Self:
        spline = cls(*np.ascontiguousarray(table.T))
        if len(table) < 2 or (np.diff(table[:, :2], axis=0) <= 0).any() or (spline.slope <= 0).any():
            raise ValueError("its knots do not rise")
        return spline


def _log_tail(x: np.ndarray, knot: float, slope: float, mass: float) -> np.ndarray | float:
    if mass == 0:
        return -np.inf
    with np.errstate(divide="ignore"):
        far = np.log(np.abs(x / 2 - knot / 2)) + math.log(2 / TAIL / mass) + math.log(slope)  # never overflows
    return math.log(slope) - (TAIL + 1) * np.logaddexp(0, far)


@inline
def risen(xi: float, a: float, b: float) -> tuple[float, float]:
    """P and Q."""
    t = xi * (1 - xi)
    return xi * xi + a * t, (1 - xi) * (1 - xi) + b * t


@kernel
def _to_unit(pieces: np.ndarray, x: np.ndarray, places: np.ndarray, u: np.ndarray) -> None:
    for i in range(len(x)):
        k = places[i]
        xi = (x[i] - pieces[k, 0]) * pieces[k, 1]
        p, q = risen(xi if xi < 1 else 1.0, pieces[k, 4], pieces[k, 5])
        u[i] = pieces[k, 2] + pieces[k, 3] * p / (p + q)
    for i in range(len(x)):  # tails are rare, and would slow the loop above
        k = places[i]
        if k == 0 or k == len(pieces) - 1:
            far, mass = abs((x[i] - pieces[k, 0]) * pieces[k, 1]), pieces[k, 2]
            beyond = mass * (1 + far / (TAIL * mass)) ** -float(TAIL) if mass else 0.0
            u[i] = 1 - beyond if k else beyond


@kernel
def _slope(pieces: np.ndarray, x: np.ndarray, places: np.ndarray, slope: np.ndarray) -> None:
    """At the nearest point between the outer knots."""
    for i in range(len(x)):
        k = np.uint32(min(max(int(np.int64(places[i])), 1), len(pieces) - 2))
        xi, a, b = min(max((x[i] - pieces[k, 0]) * pieces[k, 1], 0.0), 1.0), pieces[k, 4], pieces[k, 5]
        p, q = risen(xi, a, b)
        slope[i] = pieces[k, 3] * pieces[k, 1] * (b * xi * xi + 2 * xi * (1 - xi) + a * (1 - xi) ** 2) / (p + q) ** 2
