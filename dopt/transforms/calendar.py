"""A calendar maps a column to *operational time*, which runs fast in busy hours and all but stops in closed ones.

A model that is smooth in operational time has the calendar's pattern in the data's units, and is still a density.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dopt.transforms.linear import quantise
from dopt.transforms.spline import Spline


@dataclass(frozen=True)
class Calendar:
    """A rising map that is linear between its knots, and has the slope 1 beyond them."""

    knots: np.ndarray  # a row for each: a value, and its operational time

    def __post_init__(self) -> None:
        if len(self.knots) < 2 or (np.diff(self.knots, axis=0) <= 0).any():
            raise ValueError("its calendar does not rise")

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.ascontiguousarray(self.knots.T)

    @cached_property
    def _log_slopes(self) -> np.ndarray:
        values, times = np.diff(self._columns)
        return np.r_[0, np.log(times / values), 0]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return _along(x, *self._columns)

    def backward(self, times: np.ndarray) -> np.ndarray:
        return _along(times, *self._columns[::-1])

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        return self._log_slopes[self._columns[0].searchsorted(x, "right")]


def _along(x: np.ndarray, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    return np.interp(x, knots, images) + (x - np.clip(x, knots[0], knots[-1]))


@dataclass(frozen=True)
class OnCalendar:
    """The marginal CDF of a column, from that of its operational time."""

    calendar: Calendar
    curve: Spline

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return self.curve.to_unit(self.calendar.forward(x))

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return self.calendar.backward(self.curve.from_unit(u))

    def encode(self, x: np.ndarray, codes: np.ndarray) -> None:
        quantise(self.to_unit(x), 0.0, 1.0, codes)

    def place(self, x: np.ndarray, total: np.ndarray) -> None:
        total += self.calendar.log_slope(x)
        x[:] = self.calendar.forward(x)
        self.curve.place(x, total)

    def table(self) -> np.ndarray:
        """It leaves out the calendar."""
        return self.curve.table()
