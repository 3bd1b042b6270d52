"""Evaluate a function of the unit cube at a user's points."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from dopt.data.arrays import ArraySource, from_memory, is_dask
from dopt.data.columns import by_column, label_name, loose
from dopt.data.inputs import match_columns, open_source
from dopt.data.origins import TIMES, as_number
from dopt.data.source import Source
from dopt.data.table import Table
from dopt.errors import OptionError, listing
from dopt.space.slabs import slabs
from dopt.space.space import Space

LogPdf = Callable[[np.ndarray], np.ndarray]


def open_points(x: Any, p: int) -> Source:
    """As `open_source`, but a number, a time, or a flat list or a series of p values, is one point."""
    if _is_one_value(x):
        return from_memory([x[()] if isinstance(x, np.ndarray) else x])
    source = open_source(x)
    if p == 1:
        return source
    if isinstance(source, ArraySource) and isinstance(source.array, np.ndarray) and source.array.shape in ((0,), (p,)):
        point = from_memory(source.array.reshape(-1, p))
        point.fields = source.fields
        return point
    if source.is_series and source.in_memory and len(x) == p:
        return _series_as_point(x, source.row_labels())
    return source


def _is_one_value(x: Any) -> bool:
    if isinstance(x, str | os.PathLike) or getattr(getattr(x, "dtype", None), "names", None):
        return False
    return np.isscalar(x) or isinstance(x, (Decimal, *TIMES)) or getattr(x, "ndim", None) == 0


def _series_as_point(series: Any, labels: Any) -> Source:
    """A row of a pandas frame has the names of the columns as its labels."""
    values = list(np.asanyarray(series))
    if labels is not None and list(labels) != list(range(len(values))):
        return open_source({label: [value] for label, value in zip(labels, values, strict=True)})
    point = from_memory([values])
    point.fields = () if labels is None else tuple(map(label_name, labels))
    return point


def distance(space: Space, column: int, value: Any) -> float:
    """A finite value of a column, counted from its origin."""
    with suppress(TypeError, ValueError, OverflowError):
        number = as_number(value, space.origins[column])
        if math.isfinite(number):
            return number
    raise OptionError(f"{space.columns[column]!r} must be a finite number, not {value!r}.")


def corners(space: Space, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box, counted from the space's origins.

    Each is given as a value for all columns, one for each, or values by name; None is open.
    """
    lows = _corner(space, "lower", lower, -np.inf)
    highs = _corner(space, "upper", upper, np.inf)
    for column, origin, low, high in zip(space.columns, space.origins, lows, highs, strict=True):
        if not low <= high:
            counted = f", counted from {origin}" if origin else ""
            raise OptionError(f"lower must be at most upper, but column {column!r} has {low:g} and {high:g}{counted}.")
    return lows, highs


def _corner(space: Space, name: str, given: Any, far: float) -> np.ndarray:
    if sorted(map(loose, getattr(given, "_fields", ()))) == sorted(map(loose, space.columns)):
        given = given._asdict()
    if hasattr(given, "keys"):
        given = by_column(name, dict(given), None, space.columns, "the density")
    try:
        if not isinstance(given, list | tuple):  # as objects, NumPy's own times would become bare integers
            given = list(np.atleast_1d(given))
        values = list(given) * len(space.columns) if len(given) == 1 else given
        pairs = zip(values, space.origins, strict=True)
        return np.array([far if value is None else as_number(value, origin) for value, origin in pairs], np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise OptionError(f"{name} must have a number for each of {listing(space.columns)}.") from error


def score(space: Space, logpdf: LogPdf, x: Any) -> Any:
    """The log density at each row, in the data's units. A Dask array stays lazy."""
    is_whole_row = space.skipped and isinstance(x, list | tuple | np.ndarray) and len(space.columns) > 1
    is_whole_row = is_whole_row and len(x) == len(space.columns) + len(space.skipped)
    source = open_points(x, len(x) if is_whole_row else len(space.columns))
    positions = match_columns(source, space.columns, space.skipped)
    origins = space.origins
    if isinstance(source, ArraySource) and is_dask(source.array):
        chunks = Table(source, tuple(positions), origins).chunked()
        return chunks.map_blocks(partial(score_block, space, logpdf), drop_axis=1, meta=np.empty(0), token="score")
    scores = [score_block(space, logpdf, batch) for batch in source.batches(positions, origins)]
    return np.concatenate([np.empty(0), *scores])


def score_block(space: Space, logpdf: LogPdf, block: np.ndarray) -> np.ndarray:
    """The log density at rows that are in the space's order of columns, and count from its origins."""
    scores = np.zeros(len(block))
    for start, slab in slabs(block):
        part = scores[start : start + slab.shape[1]]
        space.place(slab, part)
        part += logpdf(slab)
    return scores
