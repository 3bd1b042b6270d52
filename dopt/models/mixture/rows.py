"""Rows as a mixture sees them, and their sufficient statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

import numpy as np


@dataclass(frozen=True)
class Rows:
    z: np.ndarray  # (numbers, rows). Only a prediction takes NaN, for a missing value
    weights: np.ndarray  # which add up to the effective number of rows

    @classmethod
    def of(cls, z: np.ndarray, weights: np.ndarray | None = None) -> Self:
        return cls(np.ascontiguousarray(z), np.ones(z.shape[1]) if weights is None else np.ascontiguousarray(weights))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return self.of(self.z[:, chosen], self.weights[chosen])


class Statistics(NamedTuple):
    """Sums over rows, each with its weight times a component's responsibility for it. They add up over chunks."""

    moments: np.ndarray  # (components, features), as in `kernels.moments`
    log_likelihood: float = 0.0


def add_statistics(parts: Sequence[Sequence[Statistics]]) -> list[Statistics]:
    """Each part has the statistics of several mixtures on one chunk."""
    return [reduce(_add, own) for own in zip(*parts, strict=True)]


def _add(a: Statistics, b: Statistics) -> Statistics:
    return Statistics(a.moments + b.moments, a.log_likelihood + b.log_likelihood)
