"""The Bayes factor of a comparison from its parts, and the same for rows that are permuted between the tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dopt.comparison.bin_edges import BinEdges
from dopt.comparison.evidence.coupled import coupled_log_bayes_factor
from dopt.comparison.evidence.features import KINDS, BroadFeatures
from dopt.comparison.evidence.projections import Counts, Projection, count_all, log_mean
from dopt.comparison.evidence.scan import log_all_alike, scan
from dopt.support.progress import Tick
from dopt.support.randomness import some_rows

_BATCH = 100  # labellings that go through the features together
_TIE = 1e-4  # logarithms this close count as equal, since the features are in single precision
_SAMPLE_FRACTION = 0.8  # of a p-value's level that goes to the sample, if that is not all the rows


class CountScorer:
    """Scores the counts of one table against the pooled ones."""

    def __init__(self, projections: Sequence[Projection], pooled: Counts) -> None:
        self.projections = projections
        self.pooled: Counts = []  # by region
        self._all_alike: Counts = []
        for projection, counts in zip(projections, pooled, strict=True):
            self.pooled.append(projection.regions(counts))
            self._all_alike.append(log_all_alike(projection.lattice, self.pooled[-1], projection.depth))

    def evidence(self, counts: Counts) -> float:
        """The scan's log Bayes factor."""
        log_factors = []
        for k, projection in enumerate(self.projections):
            log_phi = scan(projection.lattice, self.pooled[k], projection.regions(counts[k]), projection.depth)
            log_factors.append(_given_a_difference(projection.joined(log_phi), projection.joined(self._all_alike[k])))
            log_factors += projection.windows(self.pooled[k], counts[k])
        return float(log_mean(log_factors))

    def by_column(self, counts: Counts) -> np.ndarray:
        """The log Bayes factor of each column alone."""
        projection = self.projections[0]
        log_phi = scan(projection.lattice, self.pooled[0], projection.regions(counts[0]))
        return np.array(list(map(_given_a_difference, log_phi, self._all_alike[0])))


def coupled_evidence(projections: Sequence[Projection], pooled: Counts, counts: Counts) -> float:
    """The coupled OPT's log Bayes factor. It has the last projection."""
    return coupled_log_bayes_factor(projections[-1].lattice, pooled[-1][0], counts[-1][0])


def _given_a_difference(log_phi: float, log_alike: float) -> float:
    """Φ without its part in which no cut differs, over the prior probability of the rest. 0 if nothing can be cut."""
    if log_alike > -1e-9:
        return 0.0
    return log_phi + np.log(-np.expm1(min(log_alike - log_phi, -1e-12))) - np.log(-np.expm1(log_alike))


@dataclass(frozen=True)
class PooledSample:
    """Some rows of both tables, in an order that owes nothing to which table they are of."""

    cells: np.ndarray
    is_second: np.ndarray
    bin_edges: Sequence[BinEdges]
    seed: int

    @property
    def smaller(self) -> int:
        second = int(self.is_second.sum())
        return min(second, len(self.is_second) - second)

    def labelling(self, number: int) -> np.ndarray:
        """The rows of the smaller table: as they are for number 0, and else drawn at random."""
        if number == 0:
            return np.flatnonzero(self.is_second == (self.is_second.sum() == self.smaller))
        return some_rows(len(self.is_second), self.smaller, "permutation", self.seed, number)

    def labels(self, numbers: Sequence[int]) -> np.ndarray:
        labels = np.zeros((len(numbers), len(self.is_second)), np.uint8)
        for row, number in zip(labels, numbers, strict=True):
            row[self.labelling(number)] = 1
        return labels.T.astype(np.float32, order="C")


def of_trees(
    projections: Sequence[Projection], is_coupled: bool, numbers: range, sample: PooledSample, heartbeat: Tick
) -> np.ndarray:
    """The trees' log Bayes factor for each of some labellings."""
    pooled = count_all(projections, sample.cells)
    score = partial(coupled_evidence, projections, pooled) if is_coupled else CountScorer(projections, pooled).evidence
    log_factors = []
    for number in numbers:
        heartbeat(0)
        cells = sample.cells.take(sample.labelling(number), axis=1)
        log_factors.append(score(count_all(projections, cells)))
    return np.array(log_factors)


def of_features(permutations: int, sample: PooledSample, heartbeat: Tick) -> tuple[np.ndarray, np.ndarray]:
    """The features' evidence by kind and by labelling, and that of the true labelling by column."""
    broad = BroadFeatures(sample.cells, sample.bin_edges, sample.smaller)
    true = sample.labels([0])
    log_factors = [broad.evidence(true)]
    for first in range(1, permutations + 1, _BATCH):
        heartbeat(0)
        log_factors.append(broad.evidence(sample.labels(range(first, min(first + _BATCH, permutations + 1)))))
    return np.hstack(log_factors), broad.by_column(true)


def combined_evidence(trees: np.ndarray, features: np.ndarray | None) -> np.ndarray:
    """Half of the prior goes to each."""
    if features is None:
        return trees
    priors = np.log([*KINDS.values()]) + np.log(len(KINDS))
    return log_mean([trees, log_mean(features + priors[:, None])])


def permutation_p_value(evidence: np.ndarray) -> float:
    """The fraction of the labellings with as much evidence as the first."""
    return float(np.mean(evidence >= evidence[0] - _TIE))


def bounded_p_value(of_sample: float, of_all_rows: float) -> float:
    """From a sample's p-value and the scan's log Bayes factor B on all the rows.

    If the tables are alike, the mean of B is at most 1, so 1/B is a p-value too. The two share the level.
    """
    by_markov = np.exp(-np.clip(of_all_rows, 0, 690)) / (1 - _SAMPLE_FRACTION)
    return float(min(of_sample / _SAMPLE_FRACTION, by_markov, 1))
