"""Fit a spline to a column's histogram: add knots where the counts reject it, and fit its slopes by likelihood.

Every knot is an *edge* of the histogram, and goes by that edge's number. An *interval* runs from one knot, `first`, to
the next, `last`, and holds some of the histogram's cells. *Mass* is counted in effective rows, and *noise* is its
variance. The symbols ξ, a, b, P and Q are those of `spline.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.support.compiled import inline, kernel, routine
from dopt.transforms.spline import Spline, rise_fractions

# A knot is added where twice the log likelihood ratio passes this. A tree needs more to cut, so it finds no marginal.
EVIDENCE = 8.0
_PEAK_ROWS = 4  # the fewest that may raise the density
_JUMP_ROWS = 16
_STIFFNESS = 0.5  # the precision of a log slope's normal prior, which is centred on what the mean slopes suggest
_SCORINGS = 4  # steps of Fisher scoring in each round
_ROUNDS = 40  # each of which may add a knot to every interval
_START, _END = range(2)  # of an interval, in a pair of values at its knots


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

    The CDF takes a plain jump within `ramp` of it. One more effective row goes to each end: into a tail, or
    the last cell before a bound.
    """
    has_low_bound, has_high_bound = bounded
    ends = np.zeros(len(rows))
    ends[0] += has_low_bound
    ends[-1] += has_high_bound
    mass = mass * (1 - 1 / (mass.sum() + 1))
    rows, mass, noise = (np.r_[0.0, np.cumsum(part)] for part in (rows, mass + ends, noise + ends))
    sums = _Sums(edges, rows, mass, noise, np.zeros(len(edges)))
    knots, slope = _choose_knots(sums, _first_knots(sums, jumps, ramp))
    below, above = int(not has_low_bound), int(not has_high_bound)
    total = below + sums.mass[-1] + above
    return Spline(edges[knots], (below + sums.mass[knots]) / total, slope / total)


def _first_knots(sums: _Sums, jumps: np.ndarray, ramp: float) -> np.ndarray:
    """The ends, and the jumps that plainly are. A knot just beside one would bend the CDF on both sides."""
    last_edge = len(sums.x) - 1
    jump_edges = np.unique(np.r_[0, np.searchsorted(sums.x, jumps).clip(max=last_edge), last_edge])
    width, rows, mass, noise = (np.diff(part[jump_edges]) for part in (sums.x, sums.rows, sums.mass, sums.noise))
    # A jump is plain if the stretches on its two sides do not share their mass as they share their width.
    fraction = width[:-1] / (width[:-1] + width[1:])
    excess = mass[:-1] - fraction * (mass[:-1] + mass[1:])
    is_plain = excess**2 > 2 * EVIDENCE * (noise[:-1] + noise[1:]) * fraction * (1 - fraction)
    plain = np.flatnonzero(is_plain & (np.minimum(rows[:-1], rows[1:]) >= _JUMP_ROWS))
    places = sums.x[jump_edges[plain + 1]]
    ramp_ends = np.r_[places - ramp, places + ramp]
    ramp_edges = np.searchsorted(sums.x, ramp_ends - ramp / 100).clip(max=last_edge)
    if ramp and len(plain):  # between two ramps, the density is flat
        sums.pinned[np.r_[ramp_edges, 0, -1]] = (mass / width)[np.r_[plain, plain + 1, 0, -1]]
    knots = np.unique(np.r_[0, ramp_edges, last_edge])
    knots = knots[np.r_[True, np.diff(sums.mass[knots]) > 1e-13 * sums.mass[-1]]]
    return np.r_[knots[:-1], last_edge]


@routine
def _choose_knots(sums: _Sums, first_knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges that are knots, and the slopes there in effective rows."""
    knots = np.empty(len(sums.x), np.int64)
    refined = np.empty(len(knots), np.int64)
    count = len(first_knots)
    for k in range(count):
        knots[k] = first_knots[k]
    slope = np.empty(len(knots))
    centre = np.empty(len(knots))
    score = np.empty(len(knots))
    information = np.empty(len(knots))
    for rounds_left in range(_ROUNDS, -1, -1):
        _fit_slopes(sums, knots[:count], slope, centre, score, information)
        n_refined = 0
        for k in range(count):
            refined[n_refined] = knots[k]
            n_refined += 1
            if rounds_left and k + 1 < count:
                edge = _worst_edge(sums, knots[k], knots[k + 1], slope[k], slope[k + 1])
                refined[n_refined] = edge
                n_refined += edge > 0
        if n_refined == count:
            break
        knots, refined = refined, knots
        count = n_refined
    return knots[:count], slope[:count]


@inline
def _mean_slope(sums: _Sums, first: int, last: int) -> float:
    return (sums.mass[last] - sums.mass[first]) / (sums.x[last] - sums.x[first])


@inline
def _trust(sums: _Sums, first: int, last: int) -> float:
    """The effective rows of an interval by itself, for each unit of its mass. One heavy row counts as one."""
    rows = sums.rows[last] - sums.rows[first]
    mass = sums.mass[last] - sums.mass[first]
    noise = sums.noise[last] - sums.noise[first]
    return min(mass / noise if noise > 0 else np.inf, (rows + 2) / mass)


@kernel
def _fit_slopes(
    sums: _Sums, knots: np.ndarray, slope: np.ndarray, centre: np.ndarray, score: np.ndarray, information: np.ndarray
) -> None:
    """Fisher scoring for the logarithms of the slopes, each as if the others were fixed."""
    last = len(knots) - 1
    for k in range(last + 1):
        centre[k] = _suggested_slope(sums, knots, k)
        slope[k] = centre[k]
    for _ in range(_SCORINGS):
        for k in range(last + 1):
            score[k] = _STIFFNESS * math.log(centre[k] / slope[k])
            information[k] = _STIFFNESS
        for k in range(last):
            _score_interval(sums, knots[k], knots[k + 1], slope[k : k + 2], score[k : k + 2], information[k : k + 2])
        for k in range(last + 1):
            step = min(max(score[k] / information[k], -1.0), 1.0)
            slope[k] = sums.pinned[knots[k]] or slope[k] * math.exp(step)
    # A tail's scale is one row over the slope: it must not be wider than the interval that it continues.
    slope[0] = max(slope[0], 1 / (sums.x[knots[1]] - sums.x[0]))
    slope[last] = max(slope[last], 1 / (sums.x[-1] - sums.x[knots[last - 1]]))


@inline
def _suggested_slope(sums: _Sums, knots: np.ndarray, k: int) -> float:
    """A geometric mean of the mean slopes on both sides of a knot, in which the narrower interval weighs more."""
    before, after = max(k - 1, 0), min(k, len(knots) - 2)
    slope_before = _mean_slope(sums, knots[before], knots[before + 1])
    slope_after = _mean_slope(sums, knots[after], knots[after + 1])
    width_before = sums.x[knots[before + 1]] - sums.x[knots[before]]
    width_after = sums.x[knots[after + 1]] - sums.x[knots[after]]
    fraction = width_before / (width_before + width_after)
    mean = slope_before * math.exp(fraction * math.log(slope_after / slope_before))
    return min(mean, 8 * min(slope_before, slope_after))


@inline
def _score_interval(
    sums: _Sums, first: int, last: int, slope: np.ndarray, score: np.ndarray, information: np.ndarray
) -> None:
    """Add the multinomial score and information of an interval's cells to those of the log slopes at its knots."""
    mean = _mean_slope(sums, first, last)
    trust = _trust(sums, first, last)
    a, b = slope[_START] / mean, slope[_END] / mean
    rows = (sums.mass[last] - sums.mass[first]) * trust
    fraction_before = by_a_before = by_b_before = 0.0
    for edge in range(first + 1, last + 1):
        xi = (sums.x[edge] - sums.x[first]) / (sums.x[last] - sums.x[first])
        p, q = rise_fractions(xi, a, b)
        inverse_sum = 1 / (p + q)
        fraction = p * inverse_sum
        bend = xi * (1 - xi) * inverse_sum * inverse_sum
        by_a, by_b = a * bend * q, -b * bend * p  # the derivatives of the fraction by log a and log b
        cell_fraction = fraction - fraction_before
        if cell_fraction > 1e-13:
            cell_rows = (sums.mass[edge] - sums.mass[edge - 1]) * trust
            cell_by_a, cell_by_b = by_a - by_a_before, by_b - by_b_before
            score[_START] += cell_rows * cell_by_a / cell_fraction
            score[_END] += cell_rows * cell_by_b / cell_fraction
            information[_START] += rows * cell_by_a * cell_by_a / cell_fraction
            information[_END] += rows * cell_by_b * cell_by_b / cell_fraction
        fraction_before = fraction
        by_a_before, by_b_before = by_a, by_b


@kernel
def _worst_edge(sums: _Sums, first: int, last: int, first_slope: float, last_slope: float) -> int:
    """The edge at which the mass on either side rejects an interval's CDF most, or 0 if none does."""
    mean = _mean_slope(sums, first, last)
    trust = _trust(sums, first, last)
    mass = sums.mass[last] - sums.mass[first]
    worst = 0
    most_evidence = EVIDENCE
    for edge in range(first + 1, last):
        xi = (sums.x[edge] - sums.x[first]) / (sums.x[last] - sums.x[first])
        p, q = rise_fractions(xi, first_slope / mean, last_slope / mean)
        below, above = sums.mass[edge] - sums.mass[first], sums.mass[last] - sums.mass[edge]
        if min(below, above) <= 1e-13 * sums.mass[-1] or min(p, q) <= 0:
            continue
        excess = below - mass * p / (p + q)
        # Pearson's statistic rules out most edges, and spares the logarithms.
        if trust * excess * excess * (p + q) ** 2 < most_evidence * mass * p * q / 2:
            continue
        gain_below = below * math.log(below * (p + q) / (mass * p))
        gain_above = above * math.log(above * (p + q) / (mass * q))
        evidence = 2 * trust * (gain_below + gain_above)
        peak_rows = sums.rows[edge] - sums.rows[first] if excess > 0 else sums.rows[last] - sums.rows[edge]
        if evidence > most_evidence * (1 + 1e-6) and peak_rows >= _PEAK_ROWS:
            worst = edge
            most_evidence = evidence
    return worst
