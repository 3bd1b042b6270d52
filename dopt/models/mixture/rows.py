"""Rows as a mixture sees them, and their sufficient statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from dopt.models.mixture.categorical import StateCounts

_NO_COUNTS = StateCounts(*np.zeros((3, 1)))


@dataclass(frozen=True)
class Rows:
    z: np.ndarray  # (numbers, rows), with NaN for a missing value
    states: np.ndarray  # (categorical variables, rows)
    weights: np.ndarray  # which add up to the effective number of rows
    expansion: np.ndarray  # the factor in each weight that makes up for unequal chances of being sampled

    @classmethod
    def of(cls, z: np.ndarray, weights: np.ndarray | None = None, states: np.ndarray | None = None) -> Self:
        ones = np.ones(z.shape[1])
        states = np.empty((0, len(ones)), np.int64) if states is None else states
        return cls(np.ascontiguousarray(z), states, ones if weights is None else np.ascontiguousarray(weights), ones)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        parts = self.z, self.states, self.weights, self.expansion
        return type(self)(*(np.ascontiguousarray(part[..., chosen]) for part in parts))

    def as_drawn(self) -> Self:
        """With the weights that they had in the table, so that a rare level counts for all the rows that it has."""
        return replace(self, weights=self.weights / self.expansion, expansion=np.ones(len(self)))

    @cached_property
    def is_dense(self) -> bool:
        """Whether they are a plain sample of numbers, with none missing."""
        return not (len(self.states) or np.isnan(self.z).any()) and bool((self.expansion == 1).all())

    @cached_property
    def by_pattern(self) -> "RowMajor":
        patterns = np.packbits(np.isnan(self.z), axis=0)
        order = np.lexsort(patterns) if patterns.any() else np.arange(len(self))
        parts = self.z.T, self.states.T, self.weights, self.expansion
        return RowMajor(order, *(np.ascontiguousarray(part[order]) for part in parts))


class RowMajor(NamedTuple):
    """`Rows` for a kernel that takes one at a time. Those that miss the same numbers are together."""

    place: np.ndarray  # where each one was before
    z: np.ndarray
    states: np.ndarray
    weights: np.ndarray
    expansion: np.ndarray


class Statistics(NamedTuple):
    """Sums over rows, each with its weight times a component's responsibility for it. They add up over chunks."""

    moments: np.ndarray  # (components, features), as in `kernels.moments`
    squares: np.ndarray = np.zeros((2, 1))  # with the responsibility once more: of 1, and of the expansion
    counts: StateCounts = _NO_COUNTS
    log_likelihood: float = 0.0


def add_statistics(parts: Sequence[Sequence[Statistics]]) -> list[Statistics]:
    """Each part has the statistics of several mixtures on one chunk."""
    return [reduce(_add, own) for own in zip(*parts, strict=True)]


def _add(a: Statistics, b: Statistics) -> Statistics:
    counts = StateCounts(*map(np.add, a.counts, b.counts))
    return Statistics(a.moments + b.moments, a.squares + b.squares, counts, a.log_likelihood + b.log_likelihood)
