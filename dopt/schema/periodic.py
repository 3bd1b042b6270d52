"""A periodic column is a circle. It is cut open where it has the fewest rows, and so joins up at its stated ends."""

from typing import NamedTuple, Self

import numpy as np

_PLACES = 128  # that are tried for the cut
_REACH = 1 / 16  # of the period: rows this near to a place count against it


class Circle(NamedTuple):
    low: float
    high: float
    cut: float  # inside dopt, values run from here for one period

    @property
    def period(self) -> float:
        return self.high - self.low

    @property
    def ends(self) -> tuple[float, float]:
        return self.cut, self.cut + self.period

    def opened(self, x: np.ndarray) -> np.ndarray:
        return self._wrapped(x, self.cut)

    def closed(self, x: np.ndarray) -> np.ndarray:
        """From `low` up to `high`, as the user has them."""
        return self._wrapped(x, self.low)

    def _wrapped(self, x: np.ndarray, start: float) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            x = x - self.period * np.floor((x - start) / self.period)
        return np.where((x < start) | (x >= start + self.period), start, x)  # which only rounding can bring about

    def cut_for(self, sample: np.ndarray) -> Self:
        """The cut lies midway between two values, so that it divides no step of a rounded column."""
        values = np.sort(self.closed(sample[np.isfinite(sample)]))
        if not len(values):
            return self
        around = np.r_[values - self.period, values, values + self.period]
        places = self.low + self.period * (np.arange(_PLACES) + 0.5) / _PLACES
        after = around.searchsorted(places)
        spacings = around[after] - around[after - 1]
        middles = around[after] - spacings / 2
        near = np.diff(around.searchsorted(middles + _REACH * self.period * np.array([[-1], [1]])), axis=0)[0]
        return self._replace(cut=float(self.closed(middles[np.lexsort([-spacings, near])[0]])))
