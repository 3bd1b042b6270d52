"""The evidence that each cell is an error: its likelihood as one, over that given the rest of its row.

An error is a value from another row, the right value in another unit, or any wild number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dopt.densities.cube import Cube
from dopt.models.conditional.predictive import Predictive
from dopt.models.rules.fields import spread_of
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.rows import in_cube
from dopt.transforms.space import Space

_FACTORS = np.array([10, 100, 1000, 60, 0.1, 0.01, 0.001, 1 / 60, -1])
_MISPLACED, _RESCALED, _WILD = np.log([0.4, 0.3, 0.3])
_WILD_RANGE = 2 * np.log(1e6)  # of the logarithm of its distance, on both sides
_UNSEEN_ROWS = 0.5
_MOST_NATS = 700.0


@dataclass(frozen=True)
class Judge:
    """A model, with what it needs of the rows that it was fitted to."""

    space: Space
    cube: Cube
    usual: Sequence[np.ndarray]  # for a category the rows of each level, and else the median and the spread

    @classmethod
    def of(cls, space: Space, cube: Cube, rows: np.ndarray) -> Self:
        usual = []
        for x, type_ in zip(rows.T, space.types, strict=True):
            x = x[~np.isnan(x)]
            if type_.is_category:
                usual.append(np.bincount(x.astype(int), minlength=len(type_.levels)))
            else:
                usual.append(np.array([np.median(x), spread_of(x) or 1.0]) if len(x) else np.array([0.0, 1.0]))
        return cls(space, cube, usual)

    def predictive(self, u: np.ndarray, j: int) -> Predictive:
        others = u.copy()
        others[j] = np.nan
        return self.cube.predictive(others, j)

    def log_ratios(self, block: np.ndarray) -> np.ndarray:
        """With the shape of the rows, and −∞ for a missing value."""
        u = in_cube(self.space, block)
        logs = np.full(block.shape, -np.inf)
        for j, type_ in enumerate(self.space.types):
            rows = np.flatnonzero(~np.isnan(u[j]))
            if len(rows):
                predictive, x = self.predictive(u[:, rows], j), block[rows, j]
                with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                    own = self._of_labels(j, predictive, x) if type_.is_category else self._of_numbers(j, predictive, x)
                logs[rows, j] = np.nan_to_num(own, nan=_MOST_NATS).clip(-_MOST_NATS, _MOST_NATS)
        return logs

    def _of_labels(self, j: int, predictive: Predictive, x: np.ndarray) -> np.ndarray:
        """The fewer rows a label had, the less the model can rule it out."""
        counts, rows = self.usual[j][x.astype(int)], self.usual[j].sum() + 1
        given = ColumnStatistics(self.space.select([j])).logpdf(predictive, x[:, None])[:, 0]
        as_error = 0.8 * counts / rows + 0.2 / len(self.usual[j])
        return np.log(as_error) - np.logaddexp(given, np.log(_UNSEEN_ROWS / rows / (1 + counts)))

    def _of_numbers(self, j: int, predictive: Predictive, x: np.ndarray) -> np.ndarray:
        space = self.space.select([j])
        type_, grid, circle, _ = space.recorded[0]
        has_unit = not (type_.is_dated or circle or space.origins[0])
        tried = x[:, None] * np.r_[1, _FACTORS if has_unit else []]
        u, log_slopes = tried.reshape(1, -1).copy(), np.zeros(tried.size)
        space.place(u, log_slopes)
        log_slopes = log_slopes.reshape(tried.shape)
        logs = np.log(predictive.height_at(u.reshape(tried.shape))) + log_slopes
        median, spread = self.usual[j]
        errors = [_MISPLACED + log_slopes[:, 0], _WILD - np.log(_WILD_RANGE * (np.abs(x - median) + spread))]
        for k, factor in enumerate(np.abs(_FACTORS) if has_unit else (), 1):
            # A value that was multiplied is still on the steps once it is divided again, and one cell became one cell.
            is_possible = (x != 0) & (np.abs(grid.nearest(tried[:, k]) - tried[:, k]) <= grid.step * factor / 2 + 1e-9)
            stretch = np.log(max(factor, 1) if grid.step else factor) - np.log(len(_FACTORS))
            errors.append(np.where(is_possible, _RESCALED + stretch + np.nan_to_num(logs[:, k], nan=-np.inf), -np.inf))
        return np.logaddexp.reduce(errors) - logs[:, 0]
