"""The mutual information of every two columns, from the counts of rows in their bins."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.special import xlogy

from dopt.densities.cube import Cube
from dopt.transforms.space import Space

_DRAWS = 1 << 14
_FINEST = 64  # bins
_ROWS_OF_A_CELL = 4


def of_density(space: Space, cube: Cube) -> np.ndarray:
    x = space.from_draws(cube.sample(_DRAWS, np.random.default_rng(0)))
    return of_rows(x, [own.is_category for own in space.types])


def of_rows(x: np.ndarray, are_labels: Sequence[bool], most_bins: int = _FINEST) -> np.ndarray:
    """From (columns, rows) in random order. Two columns count the rows that have both.

    Counts overrate it, by as much as they would once a column is shuffled. Bins underrate it, so the best size counts.
    """
    finest = int(np.clip(np.sqrt(x.shape[1] / _ROWS_OF_A_CELL), 4, most_bins))
    information = np.zeros((len(x), len(x)))
    shared = shared_rows(x)
    for count in {finest, max(finest // 2, 3), max(finest // 4, 3)}:
        bins = [binned(row, count, is_labels) for row, is_labels in zip(x, are_labels, strict=True)]
        shuffled = [np.roll(own, 1) for own in bins]
        for j, k in combinations(range(len(x)), 2):
            if shared[j, k] < count**2:  # with under a row for each cell, any two columns seem to tell each other
                continue
            own = _of_counts(bins[j], bins[k], count) - _of_counts(bins[j], shuffled[k], count)
            information[j, k] = information[k, j] = max(information[j, k], own)
    return information


def shared_rows(x: np.ndarray) -> np.ndarray:
    """For every two columns, the rows that have both."""
    has = (~np.isnan(x)).astype(np.float32)
    return (has @ has.T).astype(int)


def binned(x: np.ndarray, count: int, is_labels: bool) -> np.ndarray:
    """The commonest labels, or quantiles. A missing value gets `count`."""
    has = ~np.isnan(x)
    values, places, counts = np.unique(x[has], return_inverse=True, return_counts=True)
    if is_labels or len(values) <= count:
        of_values = np.argsort(np.argsort(-counts, kind="stable")).clip(max=count - 1)
    else:
        of_values = ((np.cumsum(counts) - counts / 2) / counts.sum() * count).astype(int)
    bins = np.full(len(x), count)
    bins[has] = of_values[places]
    return bins


def _of_counts(a: np.ndarray, b: np.ndarray, count: int) -> float:
    table = np.bincount(a * (count + 1) + b, minlength=(count + 1) ** 2).reshape(count + 1, -1)[:-1, :-1]
    shares = table / max(table.sum(), 1)
    both, first, second = (xlogy(own, own).sum() for own in (shares, shares.sum(axis=0), shares.sum(axis=1)))
    return float(both - first - second)


def most_telling(information: np.ndarray, count: int) -> list[int]:
    """The columns of the strongest pairs, in the table's order."""
    strongest = np.argsort(-information.max(axis=1) - 1e-3 * information.sum(axis=1), kind="stable")
    return sorted(strongest[:count].tolist())
