"""Fit a spline to a column's histogram: add knots where the counts reject it, and fit its slopes by likelihood."""

import math
from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel, routine
from dopt.space.spline import Spline, risen

# A knot is added where twice the log likelihood ratio passes this. A tree needs more to cut, so it finds no marginal.
EVIDENCE = 8.0
_PEAK_ROWS = 4  # the fewest that may raise the density
_JUMP_ROWS = 16
_STIFFNESS = 0.5  # the precision of a log slope's normal prior, which is centred on what the mean slopes suggest
_SCORINGS, _ROUNDS = 4, 40


class _Sums(NamedTuple):
    """At each edge of a histogram, the sums over the cells before it."""

    x: np.ndarray
    rows: np.ndarray
    mass: np.ndarray  # in effective rows
    noise: np.ndarray  # its variance
    pinned: np.ndarray  # not a sum: the slope that a knot there must have, or 0


def fit_spline(
    edges: np.ndarray,
    rows: np.ndarray,
    mass: np.ndarray,
    noise: np.ndarray,
    jumps: np.ndarray,
    ramp: float,
    bounded: tuple[bool, bool],
) -> Spline:
    """From the rows in each cell, their effective number and its variance. The density may jump at `jumps`.

    The curve takes a plain jump within `ramp` of it. One more effective row goes to each end: into a tail, or
    the last cell before a bound.
    """
    ends = np.zeros(len(rows))
    ends[0] += bounded[0]
    ends[-1] += bounded[1]
    mass = mass * (1 - 1 / (mass.sum() + 1))
    rows, mass, noise = (np.r_[0.0, np.cumsum(part)] for part in (rows, mass + ends, noise + ends))
    sums = _Sums(edges, rows, mass, noise, np.zeros(len(edges)))
    knots, slope = _choose(sums, _first_knots(sums, jumps, ramp))
    below, above = int(not bounded[0]), int(not bounded[1])
    total = below + sums.mass[-1] + above
    return Spline(edges[knots], (below + sums.mass[knots]) / total, slope / total)


def _first_knots(sums: _Sums, jumps: np.ndarray, ramp: float) -> np.ndarray:
    """The ends, and the jumps that plainly are. A knot just beside one would bend the curve on both sides."""
    at = np.unique(np.r_[0, np.searchsorted(sums.x, jumps).clip(max=len(sums.x) - 1), len(sums.x) - 1])
    width, rows, mass, noise = (np.diff(part[at]) for part in sums[:4])
    share = width[:-1] / (width[:-1] + width[1:])
    excess = mass[:-1] - share * (mass[:-1] + mass[1:])
    is_plain = excess**2 > 2 * EVIDENCE * (noise[:-1] + noise[1:]) * share * (1 - share)
    plain = np.flatnonzero(is_plain & (np.minimum(rows[:-1], rows[1:]) >= _JUMP_ROWS))
    places = np.r_[sums.x[at[plain + 1]] - ramp, sums.x[at[plain + 1]] + ramp]
    beside = np.searchsorted(sums.x, places - ramp / 100).clip(max=len(sums.x) - 1)
    if ramp and len(plain):  # between two ramps, the density is flat
        sums.pinned[np.r_[beside, 0, -1]] = (mass / width)[np.r_[plain, plain + 1, 0, -1]]
    knots = np.unique(np.r_[0, beside, len(sums.x) - 1])
    knots = knots[np.r_[True, np.diff(sums.mass[knots]) > 1e-13 * sums.mass[-1]]]
    return np.r_[knots[:-1], len(sums.x) - 1]


@routine
def _choose(sums: _Sums, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges that are knots, and the slopes there in effective rows."""
    knots, count = np.empty(len(sums.x), np.int64), len(first)
    for k in range(count):
        knots[k] = first[k]
    room, added = np.empty((4, len(knots))), np.empty(len(knots), np.int64)
    slope = room[0]
    for left in range(_ROUNDS, -1, -1):
        _fit_slopes(sums, knots[:count], slope, room[1], room[2], room[3])
        now = 0
        for k in range(count):
            added[now], now = knots[k], now + 1
            if left and k + 1 < count:
                added[now] = _worst_edge(sums, knots[k], knots[k + 1], slope[k], slope[k + 1])
                now += added[now] > 0
        if now == count:
            break
        knots, added, count = added, knots, now
    return knots[:count], slope[:count]


@inline
def _mean_slope(sums: _Sums, first: int, last: int) -> float:
    return (sums.mass[last] - sums.mass[first]) / (sums.x[last] - sums.x[first])


@inline
def _trust(sums: _Sums, first: int, last: int) -> float:
    """The effective rows of an interval by itself, for each unit of its mass. One heavy row counts as one."""
    mass, noise = sums.mass[last] - sums.mass[first], sums.noise[last] - sums.noise[first]
    return min(mass / noise if noise > 0 else np.inf, (sums.rows[last] - sums.rows[first] + 2) / mass)


@kernel
def _fit_slopes(
    sums: _Sums, knots: np.ndarray, slope: np.ndarray, centre: np.ndarray, score: np.ndarray, information: np.ndarray
) -> None:
    """Fisher scoring for the logarithms of the slopes, each as if the others were fixed."""
    last = len(knots) - 1
    for k in range(last + 1):
        before, after = max(k - 1, 0), min(k, last - 1)
        low, high = (
            _mean_slope(sums, knots[before], knots[before + 1]),
            _mean_slope(sums, knots[after], knots[after + 1]),
        )
        near, far = sums.x[knots[before + 1]] - sums.x[knots[before]], sums.x[knots[after + 1]] - sums.x[knots[after]]
        slope[k] = centre[k] = min(low * math.exp(near / (near + far) * math.log(high / low)), 8 * min(low, high))
    for _ in range(_SCORINGS):
        for k in range(last + 1):
            score[k], information[k] = _STIFFNESS * math.log(centre[k] / slope[k]), _STIFFNESS
        for k in range(last):
            _score_interval(sums, knots[k], knots[k + 1], slope[k : k + 2], score[k : k + 2], information[k : k + 2])
        for k in range(last + 1):
            slope[k] = sums.pinned[knots[k]] or slope[k] * math.exp(min(max(score[k] / information[k], -1.0), 1.0))
    # A tail's scale is one row over the slope: it must not be wider than the interval that it continues.
    slope[0] = max(slope[0], 1 / (sums.x[knots[1]] - sums.x[0]))
    slope[last] = max(slope[last], 1 / (sums.x[-1] - sums.x[knots[last - 1]]))


@inline
def _score_interval(
    sums: _Sums, first: int, last: int, slope: np.ndarray, score: np.ndarray, information: np.ndarray
) -> None:
    mean, trust = _mean_slope(sums, first, last), _trust(sums, first, last)
    a, b, rows = slope[0] / mean, slope[1] / mean, (sums.mass[last] - sums.mass[first]) * trust
    risen_before = by_a_before = by_b_before = 0.0
    for edge in range(first + 1, last + 1):
        xi = (sums.x[edge] - sums.x[first]) / (sums.x[last] - sums.x[first])
        p, q = risen(xi, a, b)
        whole = 1 / (p + q)
        share, bend = p * whole, xi * (1 - xi) * whole * whole
        by_a, by_b = a * bend * q, -b * bend * p  # the derivatives of the share
        cell = share - risen_before
        if cell > 1e-13:
            seen, along_a, along_b = (
                (sums.mass[edge] - sums.mass[edge - 1]) * trust,
                by_a - by_a_before,
                by_b - by_b_before,
            )
            score[0] += seen * along_a / cell
            score[1] += seen * along_b / cell
            information[0] += rows * along_a * along_a / cell
            information[1] += rows * along_b * along_b / cell
        risen_before, by_a_before, by_b_before = share, by_a, by_b


@kernel
def _worst_edge(sums: _Sums, first: int, last: int, low: float, high: float) -> int:
    """The edge at which the mass on either side rejects an interval's curve most, or 0 if none does."""
    mean, trust = _mean_slope(sums, first, last), _trust(sums, first, last)
    mass, worst, most = sums.mass[last] - sums.mass[first], 0, EVIDENCE
    for edge in range(first + 1, last):
        p, q = risen((sums.x[edge] - sums.x[first]) / (sums.x[last] - sums.x[first]), low / mean, high / mean)
        below, above = sums.mass[edge] - sums.mass[first], sums.mass[last] - sums.mass[edge]
        if min(below, above) <= 1e-13 * sums.mass[-1] or min(p, q) <= 0:
            continue
        excess = below - mass * p / (p + q)
        if (
            trust * excess * excess * (p + q) ** 2 < most * mass * p * q / 2
        ):  # Pearson's statistic spares the logarithms
            continue
        ratio = (
            2
            * trust
            * (below * math.log(below * (p + q) / (mass * p)) + above * math.log(above * (p + q) / (mass * q)))
        )
        peak = sums.rows[edge] - sums.rows[first] if excess > 0 else sums.rows[last] - sums.rows[edge]
        if ratio > most * (1 + 1e-6) and peak >= _PEAK_ROWS:
            worst, most = edge, ratio
    return worst
