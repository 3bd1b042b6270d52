"""From how surprising a row is to how rare that is: −log10 of the share of rows that are as surprising or more."""

from typing import NamedTuple, Self

import numpy as np

_KNOTS = 512
_TAIL_ROWS = 3, 20  # the fewest and the most rows whose surprises are too sparse to go by
_SLOPE_SPAN = 5  # times those rows give the slope of the tail
_BEND = 5.0  # decades beyond the rows, past which a score grows ever more slowly


class Rarity(NamedTuple):
    surprises: np.ndarray  # rising. The line through the last two goes on beyond them
    scores: np.ndarray

    @classmethod
    def of(cls, surprises: np.ndarray, weights: np.ndarray | None = None) -> Self:
        order = np.argsort(-surprises)
        falling = surprises[order].clip(-1e100, 1e100)
        running = np.cumsum(np.ones(len(order)) if weights is None else weights[order])
        shares = running[np.searchsorted(-falling, 1e-9 - falling, "right") - 1] / running[-1]  # equals count too
        last = int(np.clip(len(order) // 200, *_TAIL_ROWS))
        inner = min(_SLOPE_SPAN * last, len(order)) - 1
        decades = np.log10(shares[inner] / shares[last])
        nats = (falling[last] - falling[inner]) / decades if decades > 0.1 else np.log(10)  # for each decade
        ranks = np.geomspace(last + 1, len(order), _KNOTS).round().astype(np.int64) - 1
        knots, first = np.unique(falling[ranks], return_index=True)
        scores = -np.log10(shares[ranks[first]]) + 0.0
        return cls(np.r_[knots, knots[-1] + max(nats, 1e-3)], np.r_[scores, scores[-1] + 1])

    def score(self, surprises: np.ndarray) -> np.ndarray:
        decades = (surprises - self.surprises[-2]).clip(0) / (self.surprises[-1] - self.surprises[-2])
        return np.interp(surprises, self.surprises[:-1], self.scores[:-1]) + _BEND * np.log1p(decades / _BEND)
