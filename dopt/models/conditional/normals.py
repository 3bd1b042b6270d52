"""Predictive distributions from mixtures of normals. Edges follow each row's components, and masses are exact."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dopt.models.conditional.predictive import COMMON_EDGES, Predictive, joined_edges
from dopt.models.mixture.kernels.univariate import UnivariateMixtures

_NEGLIGIBLE = 1e-7  # of a row's weight
_WIDER = 1.8  # than a component, are the edges that it gives
_FLATTER = 0.7  # the power of its weight by which it gives them, so that a small mode gets enough
_GOLDEN = (5**0.5 - 1) / 2


class WarpedNormals(NamedTuple):
    """Normals on some scale, and the maps between that and the axis."""

    line: UnivariateMixtures
    to_scale: Callable[[np.ndarray], np.ndarray]
    from_scale: Callable[[np.ndarray], np.ndarray]


@cache
def _noise(count: int) -> np.ndarray:
    """Normal quantiles, in an order of which every run is spread evenly."""
    ranks = (np.arange(count) * _GOLDEN % 1).argsort().argsort()
    return _WIDER * ndtri((ranks + 0.5) / count)


def blend(parts: Sequence[WarpedNormals], floor: np.ndarray, count: int) -> Predictive:
    """With about so many cells. `floor` is each row's weight of the uniform density, and its weights add up to 1."""
    lines = [part.line._replace(weights=part.line.weights * (part.line.weights > _NEGLIGIBLE)) for part in parts]
    flatter = [np.power(line.weights, _FLATTER, np.zeros(line.weights.shape), where=line.weights > 0) for line in lines]
    totals = [weights.sum(axis=1, keepdims=True) for weights in flatter]
    picks = (floor[:, None] + sum(totals)) * (np.arange(count) + 0.5) / count
    drawn = np.tile(np.arange(count) * _GOLDEN % 1, (len(floor), 1))
    for part, line, weights, total in zip(parts, lines, flatter, totals, strict=True):
        z = line._replace(weights=weights).drawn(picks, _noise(count))
        drawn[~np.isnan(z)] = part.from_scale(z[~np.isnan(z)])
        picks = picks - total
    edges = joined_edges(drawn.clip(0, 1), COMMON_EDGES)
    masses = (floor[:, None] + _NEGLIGIBLE**2) * np.diff(edges)
    for part, line in zip(parts, lines, strict=True):
        rows = np.flatnonzero(line.weights.any(axis=1))
        own = line if len(rows) == len(floor) else UnivariateMixtures(*(array[rows] for array in line))
        masses[rows] += np.diff(own.below(part.to_scale(edges[rows].ravel()).reshape(-1, edges.shape[1]))).clip(0)
    return Predictive.of(edges, masses)
