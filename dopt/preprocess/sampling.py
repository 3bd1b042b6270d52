"""The sample that models are fitted to. It keeps what is rare, with inverse-probability weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dopt.preprocess.totals import ROWS, LevelTotals
from dopt.preprocess.weights import Weights
from dopt.support.randomness import row_uniforms, shuffled
from dopt.support.slabs import by_column, usable

_LEVEL_ROWS = 1024  # that the sample has of each level, or else all of them, if there is room
_HEAVY = 4  # times the mean weight: a heavier row is sampled with a probability in proportion to its weight

LevelRates = tuple[np.ndarray, np.ndarray]  # a column's values, rising, and the inclusion probability of each


class RowSample(NamedTuple):
    """Rows in random order."""

    x: np.ndarray  # (columns, rows), with NaN for a missing value
    weights: np.ndarray  # which add up to the effective sample size

    @classmethod
    def of(cls, rows: np.ndarray, seed: int) -> "RowSample":
        """From the results of `SamplingDesign.draw`, side by side."""
        rows = rows.take(shuffled(rows.shape[1], "sample order", seed), axis=1)
        weights = rows[-1]
        unit = weights.sum() / (weights @ weights) if len(weights) else 1.0
        return cls(rows[:-1], weights * unit)


@dataclass(frozen=True)
class SamplingDesign:
    """Poisson sampling, which gives the same rows however the table is chunked."""

    p: int
    starts: np.ndarray  # for each chunk and for the end, the usable rows before it
    weights: Weights | None
    seed: int
    rate: float  # the inclusion probability of an ordinary row
    keeps_missing: bool = False
    level_rates: Mapping[int, LevelRates] = field(default_factory=dict)  # by column
    target: int | None = None  # a column that each sampled row must have
    mean_weight: float = np.inf  # as it is coded

    def usable_rows(self, block: np.ndarray, chunk: int) -> np.ndarray:
        slab = by_column(block)
        is_whole = self.starts[chunk + 1] - self.starts[chunk] == len(block)
        return slab if is_whole else usable(slab, self.p, self.keeps_missing)

    def chances(self, slab: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inclusion probability of each of some usable rows, and its own weight."""
        inclusion = np.full(slab.shape[1], self.rate)
        for j, (codes, rates) in self.level_rates.items():
            has = ~np.isnan(slab[j])
            inclusion[has] = np.maximum(inclusion[has], rates[codes.searchsorted(slab[j, has])])
        if self.target is not None:
            inclusion[np.isnan(slab[self.target])] = 0
        weights = self.weights.codes(slab[self.p]) if self.weights else np.ones(len(inclusion))
        return np.minimum(inclusion * np.maximum(weights / (_HEAVY * self.mean_weight), 1), 1), weights

    def takes(self, rows: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """For rows with these numbers among the usable ones."""
        return row_uniforms(rows, "sample", self.seed) < chance

    def pick(self, slab: np.ndarray, chunk: int) -> tuple[np.ndarray, np.ndarray]:
        """Some places among the usable rows of a chunk, with their weights."""
        chance, weights = self.chances(slab)
        places = np.flatnonzero(self.takes(self.starts[chunk] + np.arange(slab.shape[1]), chance))
        return places, weights[places] * (self.rate / chance[places])

    def draw(self, block: np.ndarray, chunk: int) -> np.ndarray:
        """A chunk's sampled rows, by column. Their weights follow the columns."""
        slab = self.usable_rows(block, chunk)
        places, weights = self.pick(slab, chunk)
        return np.vstack([slab[: self.p, places], weights])


def rates_of_rare_levels(levels: Mapping[int, LevelTotals], rate: float, room: float) -> dict[int, LevelRates]:
    """Inclusion probabilities that give each level as many rows as they can, and add at most `room` to the sample."""
    level_rows = {j: own.sums[:, ROWS] for j, own in levels.items()}
    wanted = _LEVEL_ROWS
    while sum((np.minimum(rows, wanted) - rate * rows).clip(0).sum() for rows in level_rows.values()) > room:
        wanted //= 2
    rates = {j: wanted / rows.clip(max(wanted, 1)) for j, rows in level_rows.items()}
    return {j: (levels[j].codes, own) for j, own in rates.items() if own.max(initial=0) > rate}
