"""How a column becomes a state, a number, or both.

A column has a *cell* for each value that is a state of its own: a level, a point mass, or one of a few steps. Its other
values share one more state, and there the column is a number. That number does not see the cells.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dopt.transforms.intervals import IntervalIndex, even_index, locate
from dopt.transforms.spline import Spline

MISSING = -1  # in place of a state


@dataclass(frozen=True)
class Axis:
    curve: Spline  # its marginal CDF
    cells: np.ndarray  # a row with the ends of each, rising, in the data's units
    has_number: bool  # or else, outside the cells, the column just follows its curve

    @classmethod
    def of_levels(cls, count: int) -> Self:
        curve = Spline(np.array([-0.5, count - 0.5]), np.array([0.0, 1.0]), np.full(2, 1 / count))
        return cls(curve, np.arange(count)[:, None] + [-0.5, 0.5], False)

    @cached_property
    def _in_cube(self) -> np.ndarray:
        return self.curve.to_unit(self.cells.ravel()).reshape(-1, 2)

    @cached_property
    def _mass_below(self) -> np.ndarray:
        """Of the cells before each, and of all."""
        return np.r_[0, np.cumsum(np.diff(self._in_cube, axis=1))]

    @cached_property
    def rest(self) -> float:
        """The curve's mass outside the cells."""
        return max(1 - float(self._mass_below[-1]), 0.0)

    @cached_property
    def log_widths(self) -> np.ndarray:
        """Of each cell, and then of the rest in the cube."""
        return np.log(np.r_[np.diff(self.cells)[:, 0], self.rest or 1.0])

    @cached_property
    def middles(self) -> np.ndarray:
        return self.cells.mean(axis=1)

    @property
    def elsewhere(self) -> int:
        """The state of the values outside the cells."""
        return len(self.cells)

    @property
    def states(self) -> int:
        return len(self.cells) + (self.rest > 1e-11)

    @cached_property
    def _index(self) -> IntervalIndex:
        return even_index(self.cells[1:, 0])

    def state(self, x: np.ndarray) -> np.ndarray:
        if not len(self.cells):
            return np.where(np.isnan(x), MISSING, 0)
        cell = locate(self._index, np.array(x, float).ravel()).astype(int).reshape(np.shape(x))
        if self.states == len(self.cells):
            return np.where(np.isnan(x), MISSING, cell)
        is_inside = (self.cells[cell, 0] <= x) & (x <= self.cells[cell, 1])
        return np.where(np.isnan(x), MISSING, np.where(is_inside, cell, self.elsewhere))

    def fraction_of_rest(self, u: np.ndarray) -> np.ndarray:
        """How much of the mass outside the cells lies below some places in the cube."""
        if not len(self.cells):
            return u
        in_cells = np.interp(u, self._in_cube.ravel(), self._mass_below.repeat(2)[1:-1])
        return ((u - in_cells) / (self.rest or 1)).clip(0, 1)

    def at_fraction_of_rest(self, fraction: np.ndarray) -> np.ndarray:
        """The inverse of that."""
        mass = fraction * self.rest
        return mass + self._mass_below[(self._in_cube[:, 0] - self._mass_below[:-1]).searchsorted(mass)]
