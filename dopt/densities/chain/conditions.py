"""What is given of a chain's columns: single values, and restrictions to some of their values."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from dopt.models.conditional.predictive import Predictive, joined_edges
from dopt.models.mixture.columns.axes import Axis
from dopt.support.prefixes import unprefixed
from dopt.transforms.space import INNERMOST, Marginal


class Restriction(NamedTuple):
    """A likelihood of one column that is flat between some edges. Mostly it is 0 or 1."""

    edges: np.ndarray  # in the data's units, from −∞ to ∞
    heights: np.ndarray

    @classmethod
    def to_intervals(cls, intervals: np.ndarray) -> Self:
        return cls(np.r_[-np.inf, intervals.ravel(), np.inf], np.arange(intervals.size + 1) % 2.0)

    @classmethod
    def to_levels(cls, weights: np.ndarray) -> Self:
        return cls(np.r_[-np.inf, np.arange(1, len(weights)) - 0.5, np.inf], weights.astype(float))

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.heights[self.edges[1:-1].searchsorted(x, "right")]

    def times(self, other: Self) -> Self:
        edges = np.union1d(self.edges, other.edges)
        return type(self)(edges, self.at(edges[:-1]) * other.at(edges[:-1]))

    @property
    def intervals(self) -> np.ndarray:
        """Where it is not 0."""
        return np.column_stack([self.edges[:-1], self.edges[1:]])[self.heights > 0]

    def applied(self, curve: Marginal, predictive: Predictive) -> Predictive:
        """Some distributions on a marginal CDF, given this."""
        own = curve.to_unit(self.edges)
        edges = joined_edges(predictive.edges, own)
        heights = self.heights[own[1:-1].searchsorted(edges[:, :-1], "right")]
        return Predictive.of(edges, predictive.on(edges) * heights)

    def draw(self, axis: Axis, predictive: Predictive, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A value for each row given this, and the logarithm of the probability of this."""
        edges = axis.curve.to_unit(self.edges)
        below = predictive.below(edges[None])
        running = np.cumsum(np.diff(below) * self.heights, axis=1)
        wanted = uniforms.clip(1e-9, 1 - 1e-9) * running[:, -1]
        rows = np.arange(len(wanted))
        piece = np.sum(running < wanted[:, None], axis=1)
        piece = np.where(running[:, -1] > 0, piece, self.heights.argmax())
        with np.errstate(divide="ignore", invalid="ignore"):
            probabilities = below[rows, piece + 1] - np.nan_to_num(
                (running[rows, piece] - wanted) / self.heights[piece]
            )
            x = axis.curve.from_unit(predictive.at(probabilities[:, None])[:, 0].clip(*INNERMOST))
            low, high = self.edges[piece], self.edges[piece + 1]
            return x.clip(np.nextafter(low, np.inf), np.nextafter(high, -np.inf)), np.log(running[:, -1])


class ChainCondition(NamedTuple):
    values: Mapping[int, float] = {}  # in the data's units
    restrictions: Mapping[int, Restriction] = {}

    @property
    def columns(self) -> list[int]:
        return sorted({*self.values, *self.restrictions})

    def with_values(self, values: Mapping[int, float]) -> Self:
        return self._replace(values={**self.values, **values})

    def restricted(self, restrictions: Mapping[int, Restriction]) -> Self:
        before = self.restrictions
        more = {j: own.times(before[j]) if j in before else own for j, own in restrictions.items()}
        return self._replace(restrictions={**before, **more})

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"values": np.array(list(self.values.items()), float).reshape(-1, 2)}
        for j, own in self.restrictions.items():
            arrays |= {f"heights_{j}": own.heights, f"edges_{j}": own.edges}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        edges, heights = unprefixed("edges_", arrays), unprefixed("heights_", arrays)
        restrictions = {int(j): Restriction(edges[j], heights[j]) for j in edges}
        return cls({int(j): value for j, value in arrays["values"].tolist()}, restrictions)
