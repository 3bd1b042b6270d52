"""How well a model predicts each column of some rows from the rest of its row."""

from collections.abc import Sequence

import numpy as np

from dopt.densities.chain.target import OnlyPredicts
from dopt.densities.cube import Cube
from dopt.models.conditional.predictive import Predictive
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.rows import in_cube
from dopt.transforms.space import Space

INTERVAL = 0.05, 0.95
_MOST_NATS = 30.0  # of one row, so that one outside the support does not decide


def gains_and_coverage(space: Space, cube: Cube, columns: Sequence[int], _first: int, block: np.ndarray) -> np.ndarray:
    """For each row: the gain of each column, and then its coverage. NaN where it is missing, or has no order."""
    u = in_cube(space, block)
    found = np.full((len(block), 2, len(columns)), np.nan)
    for k, j in enumerate(columns):
        rows = np.flatnonzero(~np.isnan(u[j]))
        if not len(rows):
            continue
        others = u[:, rows]
        others[j] = np.nan
        given = cube.predictive(others, j)
        alone = _marginal(space, cube, j).rows(np.zeros(len(rows), int))
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = np.log(given.height_at(u[j, rows, None]) / alone.height_at(u[j, rows, None]))[:, 0]
        found[rows, 0, k] = gains.clip(-_MOST_NATS, _MOST_NATS)
        if space.types[j].is_ordered or not space.types[j].is_category:
            found[rows, 1, k] = _inside(ColumnStatistics(space.select([j])), given, block[rows, j, None])
    return found.reshape(len(block), -1)


def _marginal(space: Space, cube: Cube, j: int) -> Predictive:
    """A model of a table with missing values would take a row of NaNs as telling, so it is asked for a view."""
    nothing = np.full((len(space.columns), 1), np.nan)
    if any(own.missing_fraction for own in space.recorded) and not isinstance(cube, OnlyPredicts):
        return cube.view([j], nothing[:, 0]).predictive(nothing[:1], 0)
    return cube.predictive(nothing, j)


def _inside(measures: ColumnStatistics, predictive: Predictive, y: np.ndarray) -> np.ndarray:
    """A rounded value on an end of its interval counts by the part of its probability that lies inside."""
    type_, grid, circle, _ = measures.column
    if type_.is_category:
        low, high = (predictive.below((y + side) / len(type_.levels)) for side in (0, 1))
    elif circle:
        low = high = measures.cdf(predictive, y)
    else:
        reach = np.abs(grid.tops(y[:, 0]) - y[:, 0])[:, None]
        curve = measures.space.marginals[0]
        low, high = (predictive.below(curve.to_unit((y + side * reach)[:, 0])[:, None]) for side in (-1, 1))
    high = np.maximum(high, low + 1e-9)
    return ((high.clip(*INTERVAL) - low.clip(*INTERVAL)) / (high - low))[:, 0]
