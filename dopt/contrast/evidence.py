"""The Bayes factor of a comparison from its parts, and the same for rows that are dealt to the sides at random."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dopt.contrast.broad import KINDS, Broad
from dopt.contrast.coupled import coupled_log_bayes_factor
from dopt.contrast.ruler import Ruler
from dopt.contrast.scan import log_all_alike, scan
from dopt.contrast.views import View, log_mean
from dopt.progress import Tick
from dopt.randomness import some_rows

Counts = list[np.ndarray]  # for each view

_BATCH = 100  # labellings that go through the features together
_TIE = 1e-4  # logarithms this close count as equal, since the features are in single precision
_SAMPLE_SHARE = 0.8  # of a p-value's level that goes to the sample, if that is not the whole


@dataclass(frozen=True)
class Judge:
    """Weighs the counts of one side against the pooled ones."""

    views: Sequence[View]
    pooled: Counts  # by region
    is_coupled: bool

    @classmethod
    def of(cls, views: Sequence[View], pooled: Counts, is_coupled: bool) -> Self:
        return cls(views, [view.regions(own) for view, own in zip(views, pooled, strict=True)], is_coupled)

    def evidence(self, counts: Counts) -> float:
        """The log Bayes factor. The coupled OPT has the last view."""
        if self.is_coupled:
            return coupled_log_bayes_factor(self.views[-1].lattice, self.pooled[-1][0], counts[-1][0])
        each = []
        for view, pooled, own, all_alike in zip(self.views, self.pooled, counts, self._all_alike, strict=True):
            log_phi = scan(view.lattice, pooled, view.regions(own), view.depth)
            each.append(_given_a_difference(view.joined(log_phi), view.joined(all_alike)))
            each += view.windows(pooled, own)
        return float(log_mean(each))

    def by_column(self, counts: Counts) -> np.ndarray:
        """The log Bayes factor of each column alone."""
        view = self.views[0]
        log_phi = scan(view.lattice, self.pooled[0], view.regions(counts[0]))
        return np.array(list(map(_given_a_difference, log_phi, self._all_alike[0])))

    @cached_property
    def _all_alike(self) -> Counts:
        return [log_all_alike(view.lattice, own, view.depth) for view, own in zip(self.views, self.pooled, strict=True)]


def _given_a_difference(log_phi: float, log_alike: float) -> float:
    """Φ without its part in which no cut differs, over the prior probability of the rest. 0 if nothing can be cut."""
    if log_alike > -1e-9:
        return 0.0
    return log_phi + np.log(-np.expm1(min(log_alike - log_phi, -1e-12))) - np.log(-np.expm1(log_alike))


@dataclass(frozen=True)
class Sample:
    """Some rows of both sides, in an order that owes nothing to which side they are of."""

    cells: np.ndarray
    is_second: np.ndarray
    rulers: Sequence[Ruler]
    is_nominal: Sequence[bool]  # whether a column's cells have no order
    seed: int

    @property
    def smaller(self) -> int:
        second = int(self.is_second.sum())
        return min(second, len(self.is_second) - second)

    def labelling(self, number: int) -> np.ndarray:
        """The rows of the smaller side: as they are for number 0, and else drawn at random."""
        if number == 0:
            return np.flatnonzero(self.is_second == (self.is_second.sum() == self.smaller))
        return some_rows(len(self.is_second), self.smaller, "permutation", self.seed, number)

    def labels(self, numbers: Sequence[int]) -> np.ndarray:
        labels = np.zeros((len(numbers), len(self.is_second)), np.uint8)
        for own, number in zip(labels, numbers, strict=True):
            own[self.labelling(number)] = 1
        return labels.T.astype(np.float32, order="C")


def of_trees(views: Sequence[View], is_coupled: bool, numbers: range, sample: Sample, pulse: Tick) -> np.ndarray:
    """The trees' log Bayes factor for each of some labellings."""
    judge = Judge.of(views, [view.count(sample.cells) for view in views], is_coupled)
    found = []
    for number in numbers:
        pulse(0)
        cells = sample.cells.take(sample.labelling(number), axis=1)
        found.append(judge.evidence([view.count(cells) for view in views]))
    return np.array(found)


def of_features(permutations: int, sample: Sample, pulse: Tick) -> tuple[np.ndarray, np.ndarray]:
    """The features' evidence by kind and by labelling, and that of the true labelling by column."""
    broad = Broad(sample.cells, sample.rulers, sample.is_nominal, sample.smaller)
    true = sample.labels([0])
    found = [broad.evidence(true)]
    for first in range(1, permutations + 1, _BATCH):
        pulse(0)
        found.append(broad.evidence(sample.labels(range(first, min(first + _BATCH, permutations + 1)))))
    return np.hstack(found), broad.by_column(true)


def together(trees: np.ndarray, features: np.ndarray | None) -> np.ndarray:
    """Half of the prior goes to each."""
    if features is None:
        return trees
    priors = np.log([*KINDS.values()]) + np.log(len(KINDS))
    return log_mean([trees, log_mean(features + priors[:, None])])


def permutation_p_value(evidence: np.ndarray) -> float:
    """The share of the labellings with as much evidence as the first."""
    return float(np.mean(evidence >= evidence[0] - _TIE))


def bounded_p_value(of_sample: float, of_all_rows: float) -> float:
    """From a sample's p-value and the scan's log Bayes factor B on all the rows.

    If the sides are alike, the mean of B is at most 1, so 1/B is a p-value too. The two share the level.
    """
    by_markov = np.exp(-np.clip(of_all_rows, 0, 690)) / (1 - _SAMPLE_SHARE)
    return float(min(of_sample / _SAMPLE_SHARE, by_markov, 1))
