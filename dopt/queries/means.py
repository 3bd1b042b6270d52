"""The groups of a mean: the values of a category, or of a column of numbers that has few."""

from typing import Any

import numpy as np

from dopt.densities.cube import Cube
from dopt.errors import OptionError
from dopt.io.types import INTEGER, TIME
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.conditions import Condition
from dopt.queries.spans import in_cube, nearest_inside
from dopt.transforms.space import Space

_MOST_GROUPS = 100
_MOST_QUANTILES = 1 << 20
_LEAST_ROWS = 0.5  # that the model expects at a value, for it to be a group


def check_mean(space: Space, j: int, by: int | None, given: Condition) -> None:
    name = space.columns[j]
    if space.types[j].is_category:
        raise OptionError(f"{name!r} is a category, so it has no mean. Use `probability` for the share of a label.")
    if by == j:
        raise OptionError(f"by must be another column than {name!r}, whose mean is asked for.")
    if j in given.values or j in given.missing:
        raise OptionError(f"{name!r} is given as {given.named[name]}, so it has no mean. Give it a range, or nothing.")
    if by is not None and by in given.missing:
        raise OptionError(f"{space.columns[by]!r} is given as missing, so it has no values to group by.")


def groups(space: Space, cube: Cube, j: int, given: Condition, rows: int) -> np.ndarray:
    """The values of a column that a condition allows, counted from its origin. `rows` were fitted."""
    column = space.recorded[j]
    if column.type.is_category:
        is_allowed = given.allowed.get(j, np.zeros(0, bool))
        return np.flatnonzero(is_allowed) if is_allowed.any() else np.arange(len(column.type.levels))
    if j in given.values:
        return np.array([given.values[j]])
    spans = given.spans.get(j, np.array([[-np.inf, np.inf]]))
    if (spans[:, 0] == spans[:, 1]).all():
        return np.unique(spans)
    values = _recorded_values(space, j, rows)
    if j in given.spans:
        values = values[np.abs(nearest_inside(values, spans, column.circle) - values) <= 1e-6 * column.grid.step]
    if len(values) > _MOST_GROUPS or not (column.grid.step or np.isin(values, column.grid.popular[:, 1]).all()):
        raise OptionError(
            f"by must be a category, or a column with at most {_MOST_GROUPS} values, and {space.columns[j]!r} is "
            "neither. For the mean in a range of it, use `given`."
        )
    return values[rows * _masses(space, cube, j, values) >= _LEAST_ROWS]


def _recorded_values(space: Space, j: int, rows: int) -> np.ndarray:
    """A model lists no values, but its marginal CDF has a quantile for each row."""
    n = min(rows, _MOST_QUANTILES)
    quantiles = space.marginals[j].from_unit((np.arange(n) + 0.5) / n)
    grid = space.recorded[j].grid
    values = ColumnStatistics(space.select([j])).recorded(quantiles, always=True)
    return np.unique(values[(grid.low <= values) & (values <= grid.high)])


def _masses(space: Space, cube: Cube, j: int, values: np.ndarray) -> np.ndarray:
    """Of each value's cell. The marginal CDF is smooth, so it alone spills into the steps beside a common value."""
    cells = [in_cube(space, j, np.array([[value, value]])) for value in values]
    edges = np.unique(np.concatenate([[0.0, 1.0], *(cell.ravel() for cell in cells)]))
    below = np.r_[0, np.cumsum(cube.raster([j], [edges]))]
    return np.array([np.diff(np.interp(cell, edges, below)).sum() for cell in cells])


def group_keys(space: Space, j: int, values: np.ndarray) -> list[Any]:
    """As the user has them: labels, times or numbers."""
    kind = space.types[j].kind
    if kind == INTEGER and not (values % 1).any():
        return [int(value) + space.origins[j] for value in values]
    shown = ColumnStatistics(space.select([j])).shown(values)
    return list(shown) if kind == TIME else shown.tolist()
