"""Evaluate a function of the unit cube at a user's points."""

import os
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from dopt.io.columns import label_name
from dopt.io.inputs import from_cells, open_source
from dopt.io.source import Readers, Source
from dopt.io.sources.arrays import ArraySource, from_memory, is_dask, recoded
from dopt.io.table import TableView
from dopt.io.types import TIME, ColumnType
from dopt.io.values.column_readers import readers_of
from dopt.io.values.origins import TIMES
from dopt.schema.column_choice import match_columns
from dopt.support.slabs import slabs
from dopt.transforms.space import Space

LogPdf = Callable[[np.ndarray], np.ndarray]

_FILE = re.compile(r"\.(csv|tsv|txt|dat|parquet|pq|npy|zarr|fcs|gz|bz2|xz|zst|zip)/?$|^\.{0,2}/|\w/$|\*", re.IGNORECASE)


def open_rows(x: Any, types: Sequence[ColumnType], p: int) -> Source:
    """As `open_source`, but a number, a time, or a flat list or a series of p values, is one point.

    Where the model has labels or times, plain lists and arrays may hold text.
    """
    takes_text = any(column.is_category or column.kind == TIME for column in types)
    is_plain = isinstance(x, str | list | tuple | np.ndarray) and not _names_files(x, p)
    if takes_text and is_plain and (cells := from_cells(x, p)):
        return cells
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


def _names_files(x: Any, p: int) -> bool:
    """One text is no row of several columns. Otherwise only its looks tell a path from a label."""
    if isinstance(x, str) and p > 1:
        return True
    items = x if isinstance(x, list | tuple) else [x]
    return all(isinstance(item, os.PathLike) or (isinstance(item, str) and _FILE.search(item)) for item in items)


def score(space: Space, logpdf: LogPdf, x: Any) -> Any:
    """The log density at each row, in the data's units. A Dask array stays lazy."""
    is_full_row = space.skipped and isinstance(x, list | tuple | np.ndarray) and len(space.columns) > 1
    is_full_row = is_full_row and len(x) == len(space.columns) + len(space.skipped)
    source = open_rows(x, space.types, len(x) if is_full_row else len(space.columns)).with_keys(space.columns)
    positions = match_columns(source, space.columns, space.skipped)
    source.warn_if_unordered("the scores")
    origins = space.origins
    readers = readers_of(source, space.columns, space.types, origins)
    if isinstance(source, ArraySource) and is_dask(source.array):
        chunks = lazy_rows(source, positions, origins, readers)
        return chunks.map_blocks(partial(score_block, space, logpdf), drop_axis=1, meta=np.empty(0), token="score")
    scores = [score_block(space, logpdf, batch) for batch in source.batches(positions, origins, readers)]
    return np.concatenate([np.empty(0), *scores])


def lazy_rows(source: ArraySource, positions: Sequence[int], origins: Sequence[int], readers: Readers) -> Any:
    """A Dask array of some columns, chunked by rows alone."""
    chunks = TableView(source, tuple(positions), tuple(origins)).chunked()
    if not any(readers or ()):
        return chunks
    recode = partial(recoded, stored=source.types_of(positions), readers=readers)
    return chunks.map_blocks(recode, dtype=float, meta=np.empty((0, 0)))


def score_block(space: Space, logpdf: LogPdf, block: np.ndarray) -> np.ndarray:
    """The log density at rows that are in the space's order of columns, and count from its origins."""
    scores = np.zeros(len(block))
    for start, slab in slabs(block):
        part = scores[start : start + slab.shape[1]]
        space.place(slab, part)
        part += logpdf(slab)
    return scores
