"""From how surprising a row is to how rare that is: −log10 of the share of rows that are as surprising or more."""

from typing import NamedTuple, Self

import numpy as np

_KNOTS = 512
_TAIL_ROWS = 3, 20  # the fewest and the most rows whose surprises are too sparse to go by
_SLOPE_SPAN = 5  # times those rows give the slope of the tail
_STEEPEST = 10.0


class TailProbability(NamedTuple):
    """Beyond its last knot, the share falls as a power of the distance from a surprise that is usual."""

    surprises: np.ndarray  # rising
    scores: np.ndarray
    usual: float
    power: float

    @classmethod
    def of(cls, surprises: np.ndarray, weights: np.ndarray | None = None, rows: float = np.inf) -> Self:
        """If these are draws from a fit of fewer `rows`, their tail says no more than those rows' would."""
        n = len(surprises)
        order = np.argsort(-surprises)
        falling = surprises[order].clip(-1e100, 1e100)
        running = np.cumsum(np.ones(n) if weights is None else weights[order])
        shares = running[np.searchsorted(-falling, 1e-9 - falling, "right") - 1] / running[-1]  # equals count too
        last = min(int(np.clip(min(n, rows) // 200, *_TAIL_ROWS) * max(n / rows, 1)), n // (2 * _SLOPE_SPAN))
        inner = _SLOPE_SPAN * last
        usual = float(falling[n // 2] - 1)
        stretch = np.log10((falling[last] - usual) / (falling[inner] - usual))
        power = float(np.log10(shares[inner] / shares[last]) / stretch) if stretch > 0 else _STEEPEST
        ranks = np.geomspace(last + 1, n, _KNOTS).round().astype(np.int64) - 1
        knots, first = np.unique(falling[ranks], return_index=True)
        return cls(knots, -np.log10(shares[ranks[first]]) + 0.0, usual, float(np.clip(power, 0.1, _STEEPEST)))

    def score(self, surprises: np.ndarray) -> np.ndarray:
        beyond = np.maximum((surprises - self.usual) / (self.surprises[-1] - self.usual), 1)
        return np.interp(surprises, self.surprises, self.scores) + self.power * np.log10(beyond)
