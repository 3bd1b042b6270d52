"""A *profile* is one row's distribution of one axis of the cube. It is even between edges that are the row's own."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.compiled import kernel

_TAIL = 10.0 ** np.arange(-7, -1.4, 0.75)
COMMON_EDGES = np.r_[0, _TAIL, np.arange(1, 8) / 8, 1 - _TAIL[::-1], 1]
"""Edges that rows share, so that no cell is wide where their own edges end."""
_FINE_EDGES = np.r_[COMMON_EDGES, np.arange(64) / 64]
_MOST_EDGES = 256  # of an average


class Profiles(NamedTuple):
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

    def _running(self) -> np.ndarray:
        running = np.zeros(self.edges.shape)
        np.cumsum(self.masses, axis=1, out=running[:, 1:])
        return running / running[:, -1:]

    def below(self, u: np.ndarray) -> np.ndarray:
        """The mass below some places. Like all the places and shares here, they have the shape (rows, any)."""
        return _interpolated(self.edges, self._running(), u)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The places that have these shares of the mass below them."""
        return _interpolated(self._running(), self.edges, shares.clip(1e-300))

    def cell(self, u: np.ndarray) -> np.ndarray:
        numbers = np.broadcast_to(np.arange(float(self.edges.shape[1])), self.edges.shape)
        places = np.nan_to_num(_interpolated(self.edges, numbers, u.clip(1e-300)))
        return (np.ceil(places).astype(np.int64) - 1).clip(0)

    def heights(self) -> np.ndarray:
        """The density in each cell."""
        return self.masses / np.diff(self.edges).clip(1e-300)

    def height_at(self, u: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.heights(), self.cell(u), 1)

    def on(self, edges: np.ndarray) -> np.ndarray:
        """The masses between other edges."""
        return np.diff(self.below(edges))


def of_stretches(lower: np.ndarray, upper: np.ndarray, masses: np.ndarray) -> Profiles:
    """One row's, from masses that lie evenly between their ends."""
    edges = np.unique(np.concatenate([lower, upper, _FINE_EDGES]))
    heights = masses / (upper - lower)
    rises, falls = (np.bincount(edges.searchsorted(ends), heights, len(edges)) for ends in (lower, upper))
    return Profiles.of(edges, (np.cumsum(rises - falls)[:-1] * np.diff(edges))[None])


def joined_edges(*parts: np.ndarray) -> np.ndarray:
    """Each row's edges from several arrays, in order. A flat array is for all the rows, and the first is not flat."""
    return np.sort(np.hstack([np.broadcast_to(part, (len(parts[0]), part.shape[-1])) for part in parts]), axis=1)


def mixed(parts: Sequence[Profiles], shares: Sequence[float] | np.ndarray) -> Profiles:
    """The weighted average of several profiles of the same rows. Of more edges than the most, it keeps a fair share."""
    edges = joined_edges(*(part.edges for part in parts))
    edges = joined_edges(edges[:, :: -(-edges.shape[1] // _MOST_EDGES)], COMMON_EDGES)
    return Profiles.of(edges, np.sum([share * part.on(edges) for part, share in zip(parts, shares, strict=True)], 0))


def gathered(parts: Sequence[Profiles], places: Sequence[np.ndarray]) -> Profiles:
    """The profiles of different rows, each in its place."""
    cells = max(part.masses.shape[1] for part in parts)
    n = sum(map(len, places))
    whole = Profiles(np.ones((n, cells + 1)), np.zeros((n, cells)))
    for part, own in zip(parts, places, strict=True):
        whole.edges[own, : part.edges.shape[1]] = part.edges
        whole.masses[own, : part.masses.shape[1]] = part.masses
    return whole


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
                above = min(max(np.searchsorted(x[row], value), 1), last)
            while above < last and x[row, above] < value:
                above += 1
            width = x[row, above] - x[row, above - 1]
            share = 0 * value if width == 0 else (value - x[row, above - 1]) / width
            share = 0.0 if share < 0 else 1.0 if share > 1 else share
            wanted[row, k] = y[row, above - 1] + share * (y[row, above] - y[row, above - 1])
