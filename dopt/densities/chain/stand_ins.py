"""A chain's answers given a condition, each in one pass through its conditionals.

A pass needs a value for each column that is given. So a column that is only restricted, and is not asked about, gets a
few *stand-ins* from among its draws, and the answer is an average over those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from dopt.densities.chain.sampling import BATCH_ROWS, ChainSampler
from dopt.models.chain.cells import ChainCells

_COUNT = 16
_MASS_DRAWS = 128
_MOST_NATS = 50.0


@dataclass(frozen=True)
class StandIns:
    """If no column needs any, there is one that sets nothing. Rows have all the table's columns."""

    sampler: ChainSampler
    kept: list[int]  # the columns that are asked about

    @cached_property
    def columns(self) -> list[int]:
        values, restrictions = self.sampler.condition
        return sorted(restrictions.keys() - {*self.kept, *values})

    @cached_property
    def _weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """Their values, evenly among the draws; and their log weights.

        Those draws have heeded the restrictions on kept columns, which each answer applies again. So a weight is
        divided by the probability of those.
        """
        values, shares = self._likely()
        return values, np.log(shares) - self._log_masses_of_kept(values)

    def _likely(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.columns:
            return np.empty((0, 1)), np.ones(1)
        drawn = self.sampler.sample(BATCH_ROWS, self.columns, np.random.default_rng(0))
        x = [self.sampler.joint.chain.columns[j].recorded(own) for j, own in zip(self.columns, drawn, strict=True)]
        values, counts = np.unique(x, axis=1, return_counts=True)
        if len(counts) <= _COUNT:
            return values, counts / counts.sum()
        picks = np.cumsum(counts).searchsorted((np.arange(_COUNT) + 0.5) / _COUNT * BATCH_ROWS)
        return values[:, picks], np.full(_COUNT, 1 / _COUNT)

    def _log_masses_of_kept(self, stand_ins: np.ndarray) -> np.ndarray:
        """Of the restrictions on kept columns, given each stand-in. It is exact for one, and from draws for more."""
        chain = self.sampler.joint.chain
        values, restrictions = self.sampler.condition
        columns = chain.in_order([j for j in restrictions if j in self.kept and j not in values])
        each = _MASS_DRAWS if len(columns) > 1 else 1
        x = np.full((chain.p, stand_ins.shape[1] * each), np.nan)
        x[self.columns] = np.repeat(stand_ins, each, axis=1)
        cells = self.sampler.cells(x)
        logs = np.zeros(x.shape[1])
        rng = np.random.default_rng(0)
        for j in columns:
            drawn, own = restrictions[j].draw(chain.columns[j].axis, chain.predictive(j, cells), rng.random(len(logs)))
            chain.reveal(cells, j, drawn)
            logs += own.clip(-_MOST_NATS)
        return logsumexp(logs.reshape(-1, each), axis=1) - np.log(each)

    def cells(self, x: np.ndarray, chosen: int | np.ndarray, can_lack: Sequence[int] = ()) -> ChainCells:
        """Of some rows with the condition's values, and with one stand-in for all or for each."""
        x = x.copy()
        x[self.columns] = self._weighted[0][:, np.atleast_1d(chosen)]
        return self.sampler.cells(x, can_lack)

    def _log_terms(self, x: np.ndarray) -> np.ndarray:
        """For each stand-in and row, the logarithm of its weight times the row's density given it."""
        chain = self.sampler.joint.chain
        _, log_weights = self._weighted
        nothing = np.full(x.shape, np.nan)
        each = [chain.log_density(x, self.cells(nothing, k), self.kept) for k in range(len(log_weights))]
        return each + log_weights[:, None]

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return logsumexp(self._log_terms(x), axis=0)

    def responsibilities(self, x: np.ndarray) -> np.ndarray:
        """With the shape (stand-ins, rows)."""
        if len(self._weighted[1]) == 1:
            return np.ones((1, x.shape[1]))
        terms = self._log_terms(x)
        return np.exp(terms - logsumexp(terms, axis=0))
