"""A conditional Pólya tree over a row of cells.

Each of its cuts divides a run of cells in two. The log odds of the halves are those of a base, plus a regression on the
inputs. The tree is optional: where no regression has evidence, it is its base.

A base is its CDF at the edges of the cells, with the shape (rows, cells + 1), or with one row for all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from dopt.models.regression.inputs import Inputs
from dopt.models.regression.regressor import Regressor

MAX_LOG_ODDS = 20.0  # that a regression adds


def halving(cells: int, middle_of: Callable[[int, int], int]) -> np.ndarray:
    """A row for each cut: its first cell, the first of its high half, and its end. Each follows its parent."""
    runs = [(0, cells)] * (cells > 1)
    cuts = []
    for start, stop in runs:
        middle = middle_of(start, stop)
        cuts.append((start, middle, stop))
        runs += [(low, high) for low, high in ((start, middle), (middle, stop)) if high - low > 1]
    return np.array(cuts, int).reshape(-1, 3)


def base_log_odds(base: np.ndarray, cut: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    return _log_odds_between(*(base[:, edge][rows] if len(base) > 1 else base[:, edge] for edge in cut.tolist()))


def _log_odds_between(start: np.ndarray, middle: np.ndarray, stop: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(stop - middle, 1e-100) / np.maximum(middle - start, 1e-100))


def _added_log_odds(regressor: Regressor, inputs: Inputs, rows: np.ndarray | None = None) -> np.ndarray | float:
    if regressor.is_constant:
        return regressor.linear.intercept
    return regressor.predict(inputs if rows is None else inputs.subset(rows)).values.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)


@dataclass(frozen=True)
class PolyaTree:
    cuts: np.ndarray
    regressors: Sequence[Regressor]  # of each cut

    def next_to(self, k: int) -> list[int]:
        """The cut above this one, and those of its halves."""
        runs, low, high = self.cuts[:, [0, 2]], self.cuts[:, :2], self.cuts[:, 1:]
        pairs = (runs, low[k]), (runs, high[k]), (low, runs[k]), (high, runs[k])
        return [other for some, run in pairs for other in np.flatnonzero((some == run).all(axis=1)).tolist()]

    def _log_odds(self, k: int, inputs: Inputs, base: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return base_log_odds(base, self.cuts[k], rows) + _added_log_odds(self.regressors[k], inputs, rows)

    def _descend(
        self, inputs: Inputs, base: np.ndarray, goes_high: Callable[[np.ndarray, int, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The cell in which each row ends. A row meets only the cuts on its own path."""
        cells = np.zeros(inputs.count, int)
        waiting = {(0, len(self.cuts) + 1): np.arange(inputs.count)}
        for k, (start, middle, stop) in enumerate(self.cuts.tolist()):
            rows = waiting.pop((start, stop), cells[:0])
            if len(rows):
                is_high = goes_high(rows, middle, self._log_odds(k, inputs, base, rows))
                waiting[start, middle], waiting[middle, stop] = rows[~is_high], rows[is_high]
                cells[rows[is_high]] = middle
        return cells

    def log_masses(self, inputs: Inputs, base: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Of each row's own cell."""
        logs = np.zeros(inputs.count)

        def follow(rows: np.ndarray, middle: int, log_odds: np.ndarray) -> np.ndarray:
            is_high = cells[rows] >= middle
            logs[rows] += log_probabilities(log_odds, is_high)
            return is_high

        self._descend(inputs, base, follow)
        return logs

    def draw(self, inputs: Inputs, base: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._descend(inputs, base, lambda rows, _, log_odds: rng.random(len(rows)) < expit(log_odds))

    def masses(self, inputs: Inputs, base: np.ndarray) -> np.ndarray:
        """(rows, cells)."""
        log_odds = np.empty((len(self.cuts), inputs.count))
        log_odds[:] = _log_odds_between(*base.T[self.cuts.T])
        for own, regressor in zip(log_odds, self.regressors, strict=True):
            own += _added_log_odds(regressor, inputs)
        masses = np.ones((len(self.cuts) + 1, inputs.count))  # a run's mass stands at its first cell
        for (start, middle, _), high, low in zip(self.cuts.tolist(), expit(log_odds), expit(-log_odds), strict=True):
            masses[middle] = masses[start] * high
            masses[start] *= low
        return masses.T

    def drawn(self, rng: np.random.Generator) -> Self:
        return replace(self, regressors=[regressor.drawn(rng) for regressor in self.regressors])


def log_probabilities(log_odds: np.ndarray, is_high: np.ndarray) -> np.ndarray:
    return -np.log1p(np.exp(np.where(is_high, -log_odds, log_odds)))
