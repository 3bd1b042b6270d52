"""A column's bin edges: they halve the pooled rows again and again, at round numbers, and never between equal values.

A cell's number is its path, with the first cut as the highest bit. Where a part has one value left, its high half stays
empty. If a column has missing values, they are cell 0, and the first cut parts them from all the others.
"""

from typing import NamedTuple

import numpy as np

from dopt.io.types import DAY
from dopt.support.compiled import kernel

BITS = 12
CELLS = 1 << BITS
MISSING = 0  # the cell

_TOLERANCE = 0.04  # of a part's rows: a cut may lie so far from its middle
_NOISE = 1e-15  # relative: values this close differ by rounding, as 0.1 + 0.2 does from 0.3
_MOST_ROUNDINGS = 8  # of one value
_CLOCK_STEPS = (DAY, 3600, 60)
_BLOCK = 512  # rows whose searches overlap in the processor


class BinEdges(NamedTuple):
    """A value lies in the last cell whose edge is at most that value."""

    edges: np.ndarray
    marks: np.ndarray  # the round numbers that the edges stand for
    values: np.ndarray  # a typical value of each cell
    has_missing: bool
    is_nominal: bool = False  # whether the cells have no order

    def is_missing(self, cells: np.ndarray) -> np.ndarray:
        return (cells == MISSING) & self.has_missing


def make_bin_edges(
    values: np.ndarray, weights: np.ndarray, has_missing: bool, is_single: bool = False, midnight: float | None = None
) -> BinEdges:
    """From some distinct values in rising order. They may be in single precision, or be times with this midnight."""
    if not len(values):
        values, weights = np.zeros(1), np.ones(1)
    starts = np.flatnonzero(np.r_[True, ~_is_like_the_last(values)])
    values = values[starts]
    below = np.r_[0, np.cumsum(np.add.reduceat(weights, starts))]
    ends = np.array([0, len(values)])  # of each part, among the values
    marks = np.array([-np.inf, np.inf])
    edges = marks.copy()
    for _ in range(BITS - has_missing):
        cuts, new_marks, new_edges = ends[1:].copy(), marks[1:].copy(), edges[1:].copy()
        is_cut = np.diff(ends) > 1
        first, last = _near_middle(below, ends[:-1][is_cut], ends[1:][is_cut])
        mark = _roundest(values[first - 1], values[last], midnight)
        with np.errstate(over="ignore"):
            edge = mark.astype(np.float32).astype(float) if is_single else mark - _NOISE * np.abs(mark)
        is_between = (edge > values[first - 1]) & (edge <= values[last])
        new_marks[is_cut] = np.where(is_between, mark, values[first])
        new_edges[is_cut] = np.where(is_between, edge, values[first])
        cuts[is_cut] = values.searchsorted(new_edges[is_cut])
        between = np.arange(1, len(ends))
        ends = np.insert(ends, between, cuts)
        marks = np.insert(marks, between, new_marks)
        edges = np.insert(edges, between, new_edges)
    typical = values[((ends[:-1] + ends[1:]) // 2).clip(max=len(values) - 1)]
    before = (CELLS - len(typical), 0)
    edges, marks, typical = (np.pad(array, before, "edge") for array in (edges[:-1], marks[:-1], typical))
    return BinEdges(edges, marks, typical, has_missing)


def _is_like_the_last(values: np.ndarray) -> np.ndarray:
    """Whether each value differs from the one before by rounding. A long run of such steps is true variation."""
    noise = _NOISE * np.abs(values)
    is_near = values[1:] - noise[1:] <= values[:-1]
    run = np.r_[0, np.cumsum(~is_near)]
    return is_near & (np.bincount(run)[run[1:]] <= _MOST_ROUNDINGS)


def _near_middle(below: np.ndarray, start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last value that may begin the high half of each part."""
    middle = (below[start] + below[stop]) / 2
    tolerance = _TOLERANCE * (below[stop] - below[start])
    after = below.searchsorted(middle)
    nearest = (after - (middle - below[after - 1] < below[after] - middle)).clip(start + 1, stop - 1)
    first = below.searchsorted(middle - tolerance).clip(start + 1, nearest)
    last = (below.searchsorted(middle + tolerance, "right") - 1).clip(nearest, stop - 1)
    return first, last


def _roundest(above: np.ndarray, up_to: np.ndarray, midnight: float | None) -> np.ndarray:
    """A number with few digits in each interval, or the start of a day, an hour or a minute."""
    middle = above / 2 + up_to / 2
    roundest = up_to
    with np.errstate(all="ignore"):
        power = np.ceil(np.log10(up_to - above)) - 1
        times, over = 10.0 ** power.clip(min=0), 10.0 ** (-power).clip(min=0)
        candidates = [np.floor(middle / times * over / step + 0.5) * step * times / over for step in (1, 5, 10)]
    if midnight is not None:
        candidates += [np.floor((middle - midnight) / step + 0.5) * step + midnight for step in _CLOCK_STEPS[::-1]]
    for candidate in candidates:
        roundest = np.where((above < candidate) & (candidate <= up_to), candidate, roundest)
    return roundest + 0.0  # which turns −0 into 0


@kernel
def find_cells(edges: np.ndarray, x: np.ndarray, cells: np.ndarray) -> None:
    """The cell of each value. A NaN or an infinity is in cell 0."""
    for first in range(0, len(x), _BLOCK):
        values = x[first : first + _BLOCK]
        block = cells[first : first + _BLOCK]
        block[:] = 0
        for level in range(BITS):
            bit = np.uint64(CELLS >> (level + 1))
            for i in range(len(values)):
                cell = np.uint64(block[i])
                block[i] = cell + bit * np.uint64(edges[cell + bit] <= values[i])
        for i in range(len(values)):
            if values[i] == np.inf or values[i] == -np.inf:
                block[i] = MISSING
