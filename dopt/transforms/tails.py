"""Where a column's CDF ends and its tails begin."""

import numpy as np

from dopt.transforms.spline import TAIL, Spline

_FAINT = 0.25  # effective rows at an end of a histogram, which are left to the tail
_LAST_ROWS, _FAR = 8, 4  # a bound is far if it lies so many times further out than the last rows span
_LEAST_MASS = 1e-12  # beyond a knot


def body(edges: np.ndarray, mass: np.ndarray, bounded: tuple[bool, bool]) -> tuple[int, int]:
    """The first and last edge of a histogram that the CDF spans. A bound is one only if it is near the rows."""
    below = np.r_[0, np.cumsum(mass)]
    if below[-1] <= 2 * _LAST_ROWS:
        return 0, len(mass)
    first, inner_first = below.searchsorted([_FAINT, _LAST_ROWS], "right") - 1
    last, inner_last = below.searchsorted(below[-1] - np.array([_FAINT, _LAST_ROWS]))
    if bounded[0] and edges[first] - edges[0] <= _FAR * (edges[inner_first + 1] - edges[first]):
        first = 0
    if bounded[1] and edges[-1] - edges[last] <= _FAR * (edges[last] - edges[inner_last - 1]):
        last = len(mass)
    return int(first), int(last)


def ending_at(spline: Spline, low: float, high: float) -> Spline:
    """The spline with each tail that has a finite bound cut off there, and so turned into knots."""
    table = spline.table()
    if -np.inf < low < spline.x[0]:
        distance, beyond, slope = _tail_knots(spline.u[0], spline.slope[0], spline.x[0] - low)
        table = np.vstack([np.column_stack([spline.x[0] - distance, beyond, slope])[::-1], table])
        table[0, 0] = low
    if spline.x[-1] < high < np.inf:
        distance, beyond, slope = _tail_knots(1 - spline.u[-1], spline.slope[-1], high - spline.x[-1])
        table = np.vstack([table, np.column_stack([spline.x[-1] + distance, 1 - beyond, slope])])
        table[-1, 0] = high
    return spline if len(table) == len(spline.x) else Spline(*np.ascontiguousarray(table.T))


def _tail_knots(mass: float, slope: float, end: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distances that double up to the end, the mass beyond each, and the density there."""
    scale, growth = TAIL * mass / slope, 2.0 ** np.arange(1, 16)
    growth = growth[(scale * (growth - 1) < end / 2) & (mass * growth**-TAIL > _LEAST_MASS)]
    cut_off = (1 + end / scale) ** -TAIL
    beyond = mass * (growth**-TAIL - cut_off) / (1 - cut_off)
    last_slope = np.r_[mass, beyond][-1] / end / 8
    return np.r_[scale * (growth - 1), end], np.r_[beyond, 0], np.r_[slope * growth ** -(TAIL + 1), last_slope]
