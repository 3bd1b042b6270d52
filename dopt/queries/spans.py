"""A column of numbers that is given a range, or a list of values. Its spans are rows of a low and a high end.

Both ends are included, and count from the column's origin. A listed value is a span with equal ends.
"""

import math

import numpy as np

from dopt.schema.periodic import Circle
from dopt.schema.record import ColumnSchema
from dopt.transforms.space import Space

_NARROW = 1e-6  # of the interquartile range: how far the interval of a value that has no cell reaches


def arc(circle: Circle, low: float, high: float) -> tuple[float, float]:
    """A range of a periodic column, with finite ends that rise by a period at most."""
    low, high = (circle.low if math.isinf(low) else low), (circle.high if math.isinf(high) else high)
    return low, low + (circle.period if high - low >= circle.period else (high - low) % circle.period)


def whole_cells(column: ColumnSchema, low: float, high: float) -> tuple[float, float]:
    """A range that has the whole cell of each recorded value in it, and no part of another."""
    is_open = column.circle is not None and low < high == column.circle.high  # that value is `low` again
    return column.grid.border(low, -1), column.grid.border(high, -1 if is_open else 1)


def opened(circle: Circle | None, low: float, high: float) -> list[tuple[float, float]]:
    """One interval, or two for an arc, which may pass over the cut of its circle."""
    if not circle:
        return [(low, high)]
    if high >= low + circle.period:
        return [circle.ends]
    start = float(circle.opened(np.array(low)))
    stop = start + (high - low)
    return [(start, stop), (circle.cut, stop - circle.period)]


def in_cube(space: Space, j: int, spans: np.ndarray) -> np.ndarray:
    """As disjoint rising intervals of one axis."""
    column = space.recorded[j]
    marginal = space.marginals[j]
    # It is the same for every value, so that their intervals have masses in the ratio of their densities.
    reach = _NARROW * float(np.ptp(marginal.from_unit(np.array([0.25, 0.75]))))
    intervals = []
    for low, high in spans.tolist():
        start, stop = whole_cells(column, low, high)
        if column.circle and high >= low + column.circle.period:
            start, stop = low, high
        elif start == stop and not column.grid.step:
            start, stop = math.nextafter(start - reach, -math.inf), math.nextafter(stop + reach, math.inf)
        intervals += opened(column.circle, start, stop)
    with np.errstate(over="ignore"):
        return _merged(marginal.to_unit(np.ravel(intervals).astype(np.float64)).reshape(-1, 2))


def _merged(intervals: np.ndarray) -> np.ndarray:
    merged: list[list[float]] = []
    for low, high in sorted(intervals[intervals[:, 0] < intervals[:, 1]].tolist()):
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    return np.reshape(merged, (-1, 2))


def nearest_inside(x: np.ndarray, spans: np.ndarray, circle: Circle | None) -> np.ndarray:
    """Each value if it is in a span, and otherwise the nearest end of one."""
    nearest = x.copy()
    least = np.full(len(x), np.inf)
    for low, high in spans.tolist():
        turned = x - circle.period * np.rint((x - (low + high) / 2) / circle.period) if circle else x
        inside = turned.clip(low, high)
        distance = np.abs(inside - turned)
        nearest = np.where(distance < least, np.where(distance > 0, inside, x), nearest)
        least = np.minimum(least, distance)
    return nearest
