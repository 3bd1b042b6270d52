"""Evaluate a function of the unit cube at a user's points."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dopt.data.arrays import ArraySource, from_memory, is_dask
from dopt.data.columns import by_column
from dopt.data.opening import match_columns, open_source
from dopt.data.source import Source
from dopt.data.table import Table
from dopt.errors import OptionError, listing
from dopt.space.slabs import slabs
from dopt.space.space import Space

LogPdf = Callable[[np.ndarray], np.ndarray]


def open_points(x: Any, p: int) -> Source:
    """As `open_source`, but a number, or a flat list of p numbers, is one point."""
    if not isinstance(x, str | os.PathLike) and (np.isscalar(x) or getattr(x, "shape", None) == ()):
        return from_memory([x])
    source = open_source(x)
    flat = source.array if isinstance(source, ArraySource) else None
    if isinstance(flat, np.ndarray) and p > 1 and flat.shape in ((0,), (p,)):
        return from_memory(flat.reshape(-1, p))
    return source


def corners(space: Space, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box. Each is a value for all columns, one for each, or values by name; None is open."""
    ends = []
    for name, given, far in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        if hasattr(given, "keys"):
            given = by_column(name, dict(given), None, space.columns, "the density")
        try:
            values = np.broadcast_to(np.array(given, object), len(space.columns))
            ends.append(np.array([far if value is None else value for value in values], np.float64))
        except (TypeError, ValueError) as error:
            raise OptionError(f"{name} must have a number for each of {listing(space.columns)}.") from error
    for column, low, high in zip(space.columns, *ends, strict=True):
        if not low <= high:
            raise OptionError(f"lower must be at most upper, but column {column!r} has {low:g} and {high:g}.")
    return ends[0], ends[1]


def score(space: Space, logpdf: LogPdf, x: Any) -> Any:
    """The log density at each row, in the data's units. A Dask array stays lazy."""
    source = open_points(x, len(space.columns))
    positions = match_columns(source, space.columns)
    if isinstance(source, ArraySource) and is_dask(source.array):
        chunks = Table(source, tuple(positions)).chunked()
        return chunks.map_blocks(partial(score_block, space, logpdf), drop_axis=1, meta=np.empty(0), token="score")
    return np.concatenate([np.empty(0), *(score_block(space, logpdf, batch) for batch in source.batches(positions))])


def score_block(space: Space, logpdf: LogPdf, block: np.ndarray) -> np.ndarray:
    scores = np.zeros(len(block))
    for start, slab in slabs(block):
        part = scores[start : start + slab.shape[1]]
        space.place(slab, part)
        part += logpdf(slab)
    return scores
