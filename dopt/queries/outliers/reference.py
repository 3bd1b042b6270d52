"""Outlier scores from a reference mixture, for rows that may lack values."""

from dataclasses import dataclass, field

import numpy as np

from dopt.models.mixture.reference.mixture import ReferenceMixture
from dopt.models.mixture.reference.tail_probability import TailProbability

INCOMPLETE_DRAWS = 1 << 11  # against which incomplete rows are scored


@dataclass(frozen=True)
class ReferenceScorer:
    """Points have the shape (columns, rows). A row is set against draws that lack as many values."""

    reference: ReferenceMixture
    draws: np.ndarray
    rows: int  # that the draws' density was fitted to
    by_missing: dict[int, TailProbability] = field(default_factory=dict)

    def _tail_probability(self, missing: int) -> TailProbability:
        if missing not in self.by_missing:
            draws = self.draws[:, :INCOMPLETE_DRAWS] if missing else self.draws
            is_hidden = np.random.default_rng(missing).random(draws.shape).argsort(axis=0) < missing
            surprises = self.reference.surprise(np.where(is_hidden, np.nan, draws))
            self.by_missing[missing] = TailProbability.of(surprises, rows=self.rows)
        return self.by_missing[missing]

    def scores(self, x: np.ndarray) -> np.ndarray:
        """A row with no value scores 0."""
        surprises = self.reference.surprise(x)
        counts = np.isnan(x).sum(axis=0)
        scores = np.zeros(len(counts))
        for missing in set(counts.tolist()) - {len(x)}:
            scores[counts == missing] = self._tail_probability(missing).score(surprises[counts == missing])
        return scores
