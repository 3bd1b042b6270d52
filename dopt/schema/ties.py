"""Find the tied values of a column and dequantize them, or a tree would dig into each one until `max_depth`.

Each value is dequantized evenly over its *cell*: the values that would have been recorded as it. That is one step wide
in a rounded column, whose step may change along it. In any other column only the point masses have cells, and those are
narrow.
"""

from typing import NamedTuple

import numpy as np

from dopt.schema.point_masses import find_point_masses, point_mass_widths, usual_counts
from dopt.schema.rounding import (
    are_multiples,
    blurring_widths,
    distinct,
    even_step,
    has_other_steps,
    is_irregular,
    local_steps,
)
from dopt.support.compiled import kernel
from dopt.support.hashing import stream, uniform

FEW_ROWS = 8  # times their mean count: so few distinct rows are all that the source has
GREATEST_EDGE = 1  # `Ties.edges` starts with the least edge and the greatest

_FEW_STEPS = 256
_PLAIN_ROWS = 16  # in a cell beside a void, from which its ends are jumps


class Zones(NamedTuple):
    """Stretches of a column in which all cells have one shape."""

    start: np.ndarray  # rising, from −∞
    below: np.ndarray  # how far a cell reaches below its value
    width: np.ndarray

    def cell(self, value: float) -> tuple[float, float]:
        zone = int(self.start.searchsorted(value, "right")) - 1
        low = value - float(self.below[zone])
        return low, low + float(self.width[zone])


class Ties(NamedTuple):
    """How to dequantize one column."""

    zones: Zones
    low: float  # the bounds, at which dequantized values fold back
    high: float
    step: float = 0.0  # if the column has just one
    is_regular: bool = False  # whether all the sampled values are whole steps apart
    is_uneven: bool = False  # whether it has steps that change
    is_duplicated: bool = False  # whether its values are continuous, but each was written several times
    point_masses: int = 0
    jumps: np.ndarray = np.empty(0)  # the ends of the cells that stand out

    @property
    def exist(self) -> bool:
        return self.step > 0 or self.is_uneven or self.point_masses > 0

    def cells(self, values: np.ndarray) -> np.ndarray:
        """A row with the ends of each value's cell, within the bounds."""
        zone = self.zones.start.searchsorted(values, "right") - 1
        low = values - self.zones.below[zone]
        return np.column_stack([low, low + self.zones.width[zone]]).clip(self.low, self.high)

    def reach(self, least: float, most: float) -> tuple[float, float]:
        """The range that values between these take once they are dequantized."""
        low, _ = self.zones.cell(least)
        _, high = self.zones.cell(most)
        if len(self.jumps):
            low, high = min(low, float(self.jumps.min())), max(high, float(self.jumps.max()))
        return max(low, self.low), min(high, self.high)

    def has_few_steps(self, least: float, most: float) -> bool:
        return most - least < _FEW_STEPS * self.step and self.is_regular

    def edges(self, least: float, most: float) -> np.ndarray:
        """Where the dequantized density is known to jump: at its ends, at point masses, and between a few steps."""
        if not self.has_few_steps(least, most):
            return np.r_[self.reach(least, most), self.jumps]
        steps = round((most - least) / self.step)
        return np.r_[self.reach(least, most), least + self.step * (np.arange(steps) + 0.5)]

    def dequantize(self, values: np.ndarray, seed: int, column: int, first_row: int) -> None:
        """Dequantize consecutive values of the column, in place."""
        _dequantize(values, self.zones, self.low, self.high, seed, column, first_row)


def find_ties(sample: np.ndarray, step: float | str | None, span: float, low: float, high: float) -> Ties:
    """The ties of a column whose values span so much, from a sample. `step` is its `resolution` option."""
    stated = step if isinstance(step, float) else 0.0
    ordered = np.sort(sample) if step else sample[:0]
    if not (ordered[1:] == ordered[:-1]).any():
        return Ties(_one_zone(stated), low, high, stated)
    values, counts = distinct(ordered)
    point_masses = find_point_masses(counts)
    found = stated or even_step(values)
    if not stated and (has_other_steps(values, counts, found) if found else _is_rounded(counts, point_masses)):
        usual = np.delete(counts, point_masses).mean() if len(point_masses) < len(counts) else 1
        are_duplicates = usual >= 1.5 and len(values) > max(FEW_ROWS * usual, 64) and is_irregular(values)
        ties = (
            _blurred_ties(values, point_masses, span)
            if are_duplicates
            else _uneven_ties(values, counts, point_masses, span)
        )
        return ties._replace(low=low, high=high)
    if found:
        half = np.full(len(values), found / 2)
        jumps = _jumps(values, counts, point_masses, half, half)
        ties = Ties(_one_zone(found), low, high, step=found, is_regular=are_multiples(values, found), jumps=jumps)
        return ties if ties.has_few_steps(0, span) else ties._replace(point_masses=len(point_masses))
    widths = point_mass_widths(values, point_masses, span)
    starts = np.column_stack([values[point_masses], np.nextafter(values[point_masses], np.inf)]).ravel()
    width = np.r_[0, np.column_stack([widths, np.zeros(len(point_masses))]).ravel()]
    jumps = np.r_[values[point_masses] - widths / 2, values[point_masses] + widths / 2]
    return Ties(Zones(np.r_[-np.inf, starts], width / 2, width), low, high, point_masses=len(point_masses), jumps=jumps)


def _one_zone(step: float) -> Zones:
    return Zones(start=np.array([-np.inf]), below=np.array([step / 2]), width=np.array([step], float))


def _is_rounded(counts: np.ndarray, point_masses: np.ndarray) -> bool:
    """Whether a column with no even step has more ties than some point masses and the chance ones of float32."""
    is_heavy = counts >= 4
    tied = np.count_nonzero(counts > 1) - len(point_masses)
    return bool(np.sum(is_heavy[1:] & is_heavy[:-1]) >= 4 or tied >= max(10, len(counts) / 100))


def _uneven_ties(values: np.ndarray, counts: np.ndarray, point_masses: np.ndarray, span: float) -> Ties:
    """Each value's cell reaches half a step to either side, and a value that the sample missed follows the nearest."""
    halves = np.pad(local_steps(values) / 2, 1, mode="edge")
    below, above = halves[:-1].copy(), halves[1:].copy()
    marked = np.arange(len(values)) if len(values) <= _FEW_STEPS else point_masses
    # Among values that seldom repeat, the spacings do not show the step, so a point mass there stays narrow.
    neighbours = np.minimum(np.r_[counts[1], counts[:-1]], np.r_[counts[1:], counts[-2]])
    is_among_rare = usual_counts(counts, point_masses) <= 2
    stands_alone = (8 * neighbours[point_masses] <= counts[point_masses]) & (neighbours[point_masses] < 4)
    lone = point_masses[is_among_rare & stands_alone]
    below[lone] = above[lone] = point_mass_widths(values, lone, span) / 2
    zones = Zones(np.r_[-np.inf, values[:-1] + np.diff(values) / 2], below, below + above)
    jumps = _jumps(values, counts, marked, below, above)
    return Ties(zones, -np.inf, np.inf, is_uneven=True, point_masses=len(lone), jumps=jumps)


def _blurred_ties(values: np.ndarray, point_masses: np.ndarray, span: float) -> Ties:
    """For a continuous column whose values were copied, as a join copies a customer's income to each of the orders.

    Cells overlap, or the chance spacings between the values would pass for detail.
    """
    widths = blurring_widths(values)
    widths[point_masses] = point_mass_widths(values, point_masses, span)
    zones = Zones(np.r_[-np.inf, values[:-1] + np.diff(values) / 2], widths / 2, widths)
    ends = (values - widths / 2).min(), (values + widths / 2).max()
    jumps = np.r_[
        ends, values[point_masses] - widths[point_masses] / 2, values[point_masses] + widths[point_masses] / 2
    ]
    return Ties(zones, -np.inf, np.inf, is_uneven=True, is_duplicated=True, point_masses=len(point_masses), jumps=jumps)


def _jumps(
    values: np.ndarray, counts: np.ndarray, marked: np.ndarray, below: np.ndarray, above: np.ndarray
) -> np.ndarray:
    """The ends of some cells, and of the full ones beside a void. Two cells that touch give their border once."""
    starts, ends = values - below, values + above
    is_void = starts[1:] - ends[:-1] > (above[:-1] + below[1:]) / 4
    starts[1:] = np.where(is_void, starts[1:], ends[:-1])
    chosen = (counts >= _PLAIN_ROWS) & (np.r_[False, is_void] | np.r_[is_void, False])
    chosen[marked] = True
    return np.unique(np.r_[starts[chosen], ends[chosen]])


@kernel
def _dequantize(
    values: np.ndarray, zones: Zones, low: float, high: float, seed: int, column: int, first_row: int
) -> None:
    key = stream(seed, column)
    if len(zones.start) == 1:
        step = zones.width[0]
        for i in range(len(values)):
            values[i] += (uniform(key, first_row + i) - 0.5) * step
    else:
        for i in range(len(values)):
            zone = 0
            size = len(zones.start)
            while size > 1:  # a binary search with no branch
                half = size >> 1
                zone += half * (zones.start[zone + half] <= values[i])
                size -= half
            values[i] += uniform(key, first_row + i) * zones.width[zone] - zones.below[zone]
    for i in range(len(values)):
        x = values[i]
        x = low + (low - x) if x < low else high - (x - high) if x > high else x
        values[i] = min(max(x, low), high)
