"""From predictive distributions in the cube to statistics in a column's own units. Values have the shape (rows, any),
and count from the column's origin."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dopt.io.types import INTEGER, TIME
from dopt.models.conditional.predictive import Predictive
from dopt.schema.record import ColumnSchema
from dopt.transforms.space import INNERMOST, Space
from dopt.transforms.spline import TAIL

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True)
class ColumnStatistics:
    space: Space  # of the one column

    @property
    def column(self) -> ColumnSchema:
        return self.space.recorded[0]

    def _from_unit(self, u: np.ndarray) -> np.ndarray:
        return self.space.marginals[0].from_unit(np.nan_to_num(u).ravel()).reshape(u.shape) + 0 * u

    def _placed(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u, and log du/dy. Both are NaN for a missing value."""
        u = np.array(y.reshape(1, -1), np.float64)
        logs = np.zeros(y.size)
        self.space.place(u, logs)
        return np.where(np.isnan(y), np.nan, [u.reshape(y.shape), logs.reshape(y.shape)])  # type: ignore[return-value]

    def recorded(self, x: np.ndarray, always: bool = False) -> np.ndarray:
        """On the column's steps and point masses, if the model takes its rows as recorded."""
        type_, grid, circle, _ = self.column
        if type_.is_category:
            return np.rint(x).clip(0, len(type_.levels) - 1) + 0.0
        x = circle.closed(x) if circle else x
        if always or self.space.schema.is_whole:
            x = grid.nearest(x.ravel()).reshape(x.shape).clip(*([-np.inf, np.inf] if circle else self._ends))
        return circle.closed(x) if circle and always else x

    @property
    def _ends(self) -> np.ndarray:
        """The bounds; or a limit of the recorded values, if it is a point mass or the 0 of a count."""
        grid = self.column.grid
        ends = self._from_unit(np.array([0.0, 1.0]))
        limits = np.array([grid.low, grid.high])
        is_firm = np.isin(limits, grid.popular[:, 1]) | ((limits == 0) & grid.is_whole)
        return np.where(is_firm, limits, ends)

    def _start(self, predictive: Predictive) -> np.ndarray:
        """The mass between the cut of a circle and its stated low end, from which its CDF counts."""
        assert self.column.circle
        return predictive.below(self._placed(np.array([[self.column.circle.low]], float))[0])

    def quantile(self, predictive: Predictive, q: np.ndarray) -> np.ndarray:
        if self.column.circle:
            q = (q.clip(1e-12, 1 - 1e-12) + self._start(predictive)) % 1
        u = predictive.at(q)
        u = np.where((q > 0) & (q < 1), u.clip(*INNERMOST), np.where(u < 1e-250, 0, u))
        if self.column.type.is_category:
            u = u - 1e-12  # the top of a level is still that level
        return self.recorded(self._from_unit(u.clip(0, 1)))

    def cdf(self, predictive: Predictive, y: np.ndarray) -> np.ndarray:
        """A recorded value counts with its whole cell."""
        type_, grid, circle, _ = self.column
        y = np.where(y == circle.high, y, circle.closed(y)) if circle else y
        if type_.is_category:
            return predictive.below(np.where(y < len(type_.levels), y + 1, np.nan) / len(type_.levels))
        top = grid.tops(y.ravel()).reshape(y.shape) if self.space.schema.is_whole else y
        below = predictive.below(self._placed(top)[0])
        return np.where(top >= circle.high, 1, (below - self._start(predictive)) % 1) if circle else below

    def logpdf(self, predictive: Predictive, y: np.ndarray) -> np.ndarray:
        """A whole number has the probability of its cell, so that those add up to 1."""
        type_, grid, circle, _ = self.column
        u, logs = self._placed(y)
        heights = predictive.height_at(u)
        with np.errstate(divide="ignore"):
            if type_.is_category:
                return logs + np.where(np.isnan(u), 0, np.log(heights))
            logs = logs + np.log(heights)
            if type_.kind != INTEGER or not self.space.schema.is_whole or grid.step != 1 or circle:
                return logs
            nearest = np.floor(y + 0.5)
            masses = self.cdf(predictive, nearest) - self.cdf(predictive, nearest - 1)
            return np.where((masses > 1e-9) & np.isfinite(logs), np.log(masses.clip(0)), logs)

    def moments(self, predictive: Predictive) -> np.ndarray:
        """The mean and standard deviation, side by side. On a circle they are the circular ones."""
        u = predictive.edges[:, :-1, None] + np.diff(predictive.edges)[:, :, None] * (_NODES + 1) / 2
        x = self.recorded(self._from_unit(u.clip(*INNERMOST)))
        weights = predictive.masses[:, :, None] * _WEIGHTS / 2
        if circle := self.column.circle:
            radius = circle.period / (2 * np.pi)
            resultant = np.sum(weights * np.exp(1j * x / radius), axis=(1, 2))
            deviation = np.sqrt(-2 * np.log(np.abs(resultant).clip(1e-300, 1)))
            return np.column_stack([circle.closed(np.angle(resultant) * radius), deviation * radius])
        mean = np.sum(weights * x, axis=(1, 2))
        return np.column_stack([mean, np.sqrt(np.sum(weights * (x - mean[:, None, None]) ** 2, axis=(1, 2)))])

    def _log_densities(self, predictive: Predictive) -> np.ndarray:
        """The logarithm of each cell's mean density. An endless cell has that at its middle."""
        x = self._from_unit(predictive.middles.clip(*INNERMOST))
        with np.errstate(divide="ignore", invalid="ignore"):
            widths = np.diff(self._from_unit(predictive.edges))
            at_middle = np.log(predictive.heights()) + self._placed(x)[1]
            return np.where(np.isfinite(widths) & (widths > 0), np.log(predictive.masses / widths), at_middle)

    def centre(self, predictive: Predictive) -> np.ndarray:
        """For each row its median, or the mode of a column that has no middle."""
        has_no_middle = self.column.type.is_category or self.column.circle
        return (self.mode(predictive) if has_no_middle else self.quantile(predictive, np.array([[0.5]])))[:, 0]

    def mode(self, predictive: Predictive) -> np.ndarray:
        """Of a number, the middle of the shortest interval that holds a twentieth of the mass: no thin spike wins."""
        if self.column.type.is_category:
            return predictive.masses.argmax(axis=1)[:, None] + 0 * predictive.masses[:, :1]
        x = self._from_unit(predictive.at((np.arange(200)[None] + 0.5) / 200).clip(*INNERMOST))
        best = np.nan_to_num(x[:, 10:] - x[:, :-10]).argmin(axis=1)[:, None] + 5
        return self.recorded(np.take_along_axis(x, best, 1))

    def surprise(self, predictive: Predictive, y: np.ndarray) -> np.ndarray:
        """−log10 of the mass where the density is no higher than at each row's one value."""
        u, log_slope = self._placed(y)
        cell = predictive.cell(u)
        cell_mass = np.take_along_axis(predictive.masses, cell, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.column.type.is_category:
                lower = np.sum(predictive.masses, axis=1, where=predictive.masses <= cell_mass, keepdims=True)
                return -np.where(np.isnan(u), log_slope / np.log(10), np.log10(lower.clip(max=1))) + 0.0
            logs = self._log_densities(predictive)
            of_cell = np.take_along_axis(logs, cell, 1)
            here = np.log(np.take_along_axis(predictive.heights(), cell, 1)) + log_slope
            is_outer = (cell == 0) | (np.take_along_axis(predictive.edges, cell + 1, 1) == 1)
            level = np.where(is_outer | np.isneginf(here), here, of_cell)
            is_lower = (logs <= level + 1e-6) & (np.arange(logs.shape[1]) != cell)
            lower = np.sum(predictive.masses, axis=1, where=is_lower, keepdims=True)
            log_fraction = np.minimum((level - of_cell) * TAIL / (TAIL + 1) - np.log(2) * is_outer, 0)
            log_lower = np.logaddexp(
                np.log(lower), np.where(np.isneginf(here), -np.inf, np.log(cell_mass) + log_fraction)
            )
            return np.where(np.isnan(y), np.nan, np.maximum(-log_lower / np.log(10), 0))

    def shown(self, x: np.ndarray) -> Any:
        """As the user has them: labels, times or numbers."""
        type_ = self.column.type
        if type_.is_category:
            labels = np.array(type_.labels, None if type_.has_numbers or type_.storage == "bool" else object)
            return labels[x.astype(np.int64)]
        if type_.kind != TIME:
            return x + float(self.space.origins[0])
        from dopt.io.write.to_frames import arrow_table

        (times,) = arrow_table(["time"], [type_], self.space.origins, [x.ravel()]).columns
        return times.to_numpy().reshape(x.shape)
