"""Predictive distributions of one axis of the cube: for each row, a histogram with edges of its own."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.support.compiled import kernel

_TAIL = 10.0 ** np.arange(-7, -1.4, 0.75)
COMMON_EDGES = np.r_[0, _TAIL, np.arange(1, 8) / 8, 1 - _TAIL[::-1], 1]
"""Edges that rows share, so that no cell is wide where their own edges end."""
_FINE_EDGES = np.r_[COMMON_EDGES, np.arange(64) / 64]
_MAX_EDGES = 256  # of an average


class Predictive(NamedTuple):
    """The predictive distributions of some rows."""

    edges: np.ndarray  # (rows, cells + 1), from 0 to 1
    masses: np.ndarray  # (rows, cells). They add up to 1, or are NaN for a row that is impossible

    @classmethod
    def of(cls, edges: np.ndarray, amounts: np.ndarray) -> Self:
        """From masses in any unit. One row of edges may serve for all. A cell of no width loses its mass."""
        edges = np.broadcast_to(edges, (len(amounts), amounts.shape[1] + 1))
        amounts = np.where(np.diff(edges) > 0, amounts.clip(0), 0)
        with np.errstate(invalid="ignore"):
            return cls(edges, amounts / amounts.sum(axis=1, keepdims=True))

    @classmethod
    def even(cls, rows: int) -> Self:
        return cls.of(COMMON_EDGES, np.tile(np.diff(COMMON_EDGES), (rows, 1)))

    @property
    def middles(self) -> np.ndarray:
        return self.edges[:, :-1] + np.diff(self.edges) / 2

    def rows(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.edges[chosen], self.masses[chosen])

    def _cumulative(self) -> np.ndarray:
        cumulative = np.zeros(self.edges.shape)
        np.cumsum(self.masses, axis=1, out=cumulative[:, 1:])
        return cumulative / cumulative[:, -1:]

    def below(self, u: np.ndarray) -> np.ndarray:
        """The CDF at some places. Like all the places and probabilities here, they have the shape (rows, any)."""
        return _interpolated(self.edges, self._cumulative(), u)

    def at(self, probabilities: np.ndarray) -> np.ndarray:
        """The quantiles."""
        return _interpolated(self._cumulative(), self.edges, probabilities.clip(1e-300))

    def cell(self, u: np.ndarray) -> np.ndarray:
        numbers = np.broadcast_to(np.arange(float(self.edges.shape[1])), self.edges.shape)
        places = np.nan_to_num(_interpolated(self.edges, numbers, u.clip(1e-300)))
        first_with_width = np.sum(self.edges[:, 1:-1] <= 0, axis=1, keepdims=True)
        return np.maximum(np.ceil(places).astype(np.int64) - 1, first_with_width)

    def heights(self) -> np.ndarray:
        """The density in each cell."""
        return self.masses / np.diff(self.edges).clip(1e-300)

    def height_at(self, u: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.heights(), self.cell(u), 1)

    def on(self, edges: np.ndarray) -> np.ndarray:
        """The masses between other edges."""
        return np.diff(self.below(edges))


def of_stretches(lower: np.ndarray, upper: np.ndarray, masses: np.ndarray) -> Predictive:
    """One row's, from masses that lie evenly between their ends."""
    edges = np.unique(np.concatenate([lower, upper, _FINE_EDGES]))
    heights = masses / (upper - lower)
    rises, falls = (np.bincount(edges.searchsorted(ends), heights, len(edges)) for ends in (lower, upper))
    return Predictive.of(edges, (np.cumsum(rises - falls)[:-1] * np.diff(edges))[None])


def joined_edges(*parts: np.ndarray) -> np.ndarray:
    """Each row's edges from several arrays, in order. A flat array is for all the rows, and the first is not flat."""
    return np.sort(np.hstack([np.broadcast_to(part, (len(parts[0]), part.shape[-1])) for part in parts]), axis=1)


def mixed(parts: Sequence[Predictive], weights: Sequence[float] | np.ndarray) -> Predictive:
    """The weighted average of several distributions of the same rows. Too many edges are thinned evenly."""
    edges = joined_edges(*(part.edges for part in parts))
    edges = joined_edges(edges[:, :: -(-edges.shape[1] // _MAX_EDGES)], COMMON_EDGES)
    return Predictive.of(
        edges, np.sum([weight * part.on(edges) for part, weight in zip(parts, weights, strict=True)], 0)
    )


def gathered(parts: Sequence[Predictive], places: Sequence[np.ndarray]) -> Predictive:
    """The distributions of different rows, each in its place."""
    cells = max(part.masses.shape[1] for part in parts)
    n = sum(map(len, places))
    combined = Predictive(np.ones((n, cells + 1)), np.zeros((n, cells)))
    for part, rows in zip(parts, places, strict=True):
        combined.edges[rows, : part.edges.shape[1]] = part.edges
        combined.masses[rows, : part.masses.shape[1]] = part.masses
    return combined


def _interpolated(x: np.ndarray, y: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    wanted = np.array(np.broadcast_to(wanted, (len(x), wanted.shape[-1])), np.float64, order="C")
    x, y = (np.require(part, requirements=["C", "W"]) for part in (x, y))
    _interpolate(x, y, wanted)
    return wanted


@kernel
def _interpolate(x: np.ndarray, y: np.ndarray, wanted: np.ndarray) -> None:
    """Row by row, and in place. Where x stands still, the first of its y counts. Rising values take no search."""
    last = x.shape[1] - 1
    for row in range(len(x)):
        above = 1
        for k in range(wanted.shape[1]):
            value = wanted[row, k]
            if k == 0 or not x[row, above - 1] < value:
                above, size = 1, last
                while size > 1:  # a binary search with no branch
                    half = size >> 1
                    above += half * (x[row, above + half - 1] < value)
                    size -= half
            while above < last and x[row, above] < value:
                above += 1
            width = x[row, above] - x[row, above - 1]
            fraction = 0 * value if width == 0 else (value - x[row, above - 1]) / width
            fraction = 0.0 if fraction < 0 else 1.0 if fraction > 1 else fraction
            wanted[row, k] = y[row, above - 1] + fraction * (y[row, above] - y[row, above - 1])
