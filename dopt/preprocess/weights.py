"""Weights in fixed point, so that their sums are exact in any order."""

from typing import NamedTuple, Self

import numpy as np

from dopt.support.randomness import row_uniforms


class Weights(NamedTuple):
    heaviest: float
    bits: int  # as many as leave the sum of all the rows within int64

    @classmethod
    def of(cls, heaviest: float, rows: int) -> Self:
        return cls(heaviest, min(32, 62 - rows.bit_length()))

    def codes(self, weights: np.ndarray) -> np.ndarray:
        """No row's weight rounds to nothing."""
        return np.rint(weights / self.heaviest * (2.0**self.bits - 1)).clip(1).astype(np.uint32)

    def moments(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the codes, and that of their squares, as Python's unbounded integers."""
        codes = self.codes(weights).astype(np.uint64)
        high, low = divmod(codes * codes, np.uint64(1 << 32))
        return np.array([int(codes.sum()), (int(high.sum()) << 32) + int(low.sum())], object)


def negligible_weight(sampled: np.ndarray, heaviest: float, rows: int) -> float:
    """Lighter rows weigh, all together, under a thousandth of the heaviest. Some hundreds are always heavier."""
    return min(1e-3 * heaviest / rows, float(np.sort(sampled)[-256:].min(initial=heaviest)) / 1000)


def evenly_weighted(sample: np.ndarray) -> np.ndarray:
    """Thin out the light rows of a sample, whose last column is their weights, so that those that stay weigh alike."""
    weights = sample[-1] / sample[-1].max(initial=0)
    ordered = np.sort(weights)
    typical = ordered[:-64][np.cumsum(ordered)[:-64] <= ordered.sum() / 2].max(initial=0)
    return sample.compress(row_uniforms(np.arange(len(weights)), "even weights") * typical <= weights, axis=1)
