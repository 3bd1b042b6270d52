"""Take the staircase out of the CDF of a column that was rounded to many steps."""

import numpy as np

from dopt.transforms.spline import Spline

RAMP = 1 / 32  # of a step: the CDF takes a jump between two cells within this distance of it

_FEWEST_STEPS = 10  # fewer are levels in their own right, such as ratings
_STEEPEST = 2.0  # the ratio of two neighbouring cells' masses beyond which the jump between them is real
_NEAR = 1 / 7  # of a step: how far from a jump the knots that make it lie


def softened(spline: Spline, step: float) -> Spline:
    """The CDF with a gentle slope in place of each small jump between two cells. Each cell keeps its mass."""
    x = spline.x
    is_ramp = np.isclose(np.diff(x), RAMP * 2 * step, rtol=1e-3)
    borders = (x[:-1] + np.diff(x) / 2)[is_ramp]
    before, u, after = (spline.to_unit(borders + shift) for shift in (-step, 0.0, step))
    low, high = u - before, after - u
    is_gentle = (low < _STEEPEST * high) & (high < _STEEPEST * low)
    if x[-1] - x[0] < _FEWEST_STEPS * step or not is_gentle.any():
        return spline
    new = np.column_stack([borders, u, 2 * low * high / (low + high) / step])[is_gentle]
    is_near = (np.abs(x[:, None] - borders[is_gentle]) < _NEAR * step).any(axis=1)
    is_near[[0, -1]] = False
    table = np.vstack([spline.table()[~is_near], new])
    return Spline.from_table(table[np.argsort(table[:, 0])])
