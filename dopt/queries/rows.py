"""A user's rows as one array in a model's columns, and functions of it that go block by block."""

import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.errors import DataError, listing, suggest, warn
from dopt.io.columns import are_unnamed, find_name
from dopt.io.source import Readers, Source
from dopt.io.sources.arrays import ArraySource, is_dask
from dopt.io.values.column_readers import readers_of
from dopt.io.values.origins import split_origin
from dopt.io.write.export import Columns
from dopt.queries.points import lazy_rows, open_rows
from dopt.schema.column_choice import match_columns
from dopt.support.slabs import by_column
from dopt.transforms.space import Space

BLOCK_ROWS = 1024
_FINEST_TAIL = 10_000  # the rows of which a marginal CDF surely tells the last
_FEWEST_LATER_ROWS = 10  # with fewer, a late date may be the very error that is sought


class ColumnMapping(NamedTuple):
    """Where a source has some of a model's columns, and how they become numbers."""

    positions: list[int]
    origins: Sequence[int]
    readers: Readers


def column_mapping(
    space: Space, source: Source, without: int | None = None, constants: Sequence[float] = ()
) -> ColumnMapping:
    """Of all the columns, or all but one, which the source need not have. The skipped ones are `constants`."""
    kept = [j for j in range(len(space.columns)) if j != without]
    selected = space.select(kept)
    if without is None:
        positions = match_columns(source, space.columns, space.skipped)
    else:
        positions = _others(space, source, without, constants)
    readers = readers_of(source, selected.columns, selected.types, selected.origins)
    return ColumnMapping(positions, selected.origins, readers)


def mapping_with_constants(
    space: Space, source: Source, constants: Mapping[str, float]
) -> tuple[ColumnMapping, Columns, list[float]]:
    """Of the model's columns, and then of the constant numbers that the source has; with the values of those."""
    positions, origins, readers = column_mapping(space, source)
    places = [find_name(name, source.names, source.label) for name in constants]
    if are_unnamed(source.names) or all(find_name(name, source.names, "") is None for name in space.columns):
        places = list(space.skipped) if len(source.names) == len(positions) + len(places) else [None] * len(places)
    types = space.types
    origins = list(origins)
    values = []
    for place, type_, value in zip(places, space.schema.constants, constants.values(), strict=False):
        if place is not None and type_.has_numbers:
            positions.append(place)
            types.append(type_)
            origin, distance = split_origin(value)
            origins.append(origin)
            values.append(distance)
    columns = Columns([source.names[j] for j in positions], types, origins)
    return ColumnMapping(positions, origins, [*(readers or ()), *[None] * len(values)]), columns, values


def read_with_constants(space: Space, x: Any, constants: Mapping[str, float]) -> tuple[Any, list[float]]:
    """As `read_rows`, with the columns and values of `mapping_with_constants`."""
    source = open_some(space, x)
    mapping, _, values = mapping_with_constants(space, source, constants)
    source.warn_if_unordered("the answers")
    if hasattr(x, "map_partitions"):
        return _of_partitions(x, partial(_rows_with_constants, space, constants), len(mapping.positions)), values
    return rows_of(source, mapping), values


def _rows_with_constants(space: Space, constants: Mapping[str, float], part: Any) -> np.ndarray:
    return read_with_constants(space, part, constants)[0]


def _others(space: Space, source: Source, without: int, constants: Sequence[float]) -> list[int]:
    """By name if they all have one. Otherwise the width tells whether the one column is there too."""
    p = len(space.columns)
    names = [name for j, name in enumerate(space.columns) if j != without]
    place = np.delete(np.arange(p + len(space.skipped)), list(space.skipped))[without]
    skipped = [j - (j > place) for j in space.skipped]
    has_names = source.named or not are_unnamed(source.names)
    matches = [find_name(name, source.names, source.label) for name in names]
    if has_names and None in matches and find_name(space.columns[without], source.names, source.label) is not None:
        lacking = names[matches.index(None)]
        raise DataError(f"There is no column {lacking!r} in {source.label}. {suggest(lacking, source.names)}")
    if (has_names and matches != [None] * len(matches)) or len(source.names) not in (p, p + len(skipped)):
        return match_columns(source, names, skipped)
    if len(skipped) == 1 and len(source.names) == p and np.all(next(source.batches(skipped), 0) == constants):
        return match_columns(source, names, skipped)
    return np.delete(match_columns(source, space.columns, space.skipped), without).tolist()


def open_some(space: Space, x: Any, without: int | None = None) -> Source:
    """A flat list is one row if it is as long as one, unless one value is a row."""
    p = len(space.columns)
    least = max(p - (without is not None), 1)
    widths = {least, p, least + len(space.skipped), p + len(space.skipped)}
    is_flat = isinstance(x, list | tuple | np.ndarray) or hasattr(x, "to_frame")
    is_row = least > 1 and is_flat and getattr(x, "ndim", 1) > 0 and not is_lazy(x) and len(x) in widths
    return open_rows(x, space.types, len(x) if is_row else least).with_keys(space.columns)


def is_lazy(x: Any) -> bool:
    return is_dask(x) or hasattr(x, "map_partitions")


def read_rows(space: Space, x: Any, without: int | None = None, constants: Sequence[float] = ()) -> Any:
    """Counted from the origins, with NaN in the column that is left out. A Dask array or frame gives a Dask array."""
    source = open_some(space, x, without)
    source.warn_if_unordered("the answers")
    if hasattr(x, "map_partitions"):
        column_mapping(space, source, without, constants)  # to refuse it now
        return _of_partitions(x, partial(read_rows, space, without=without, constants=constants), len(space.columns))
    if without is not None and len(space.columns) == 1:
        return np.full((sum(len(piece[0]) for piece in source.pieces([0], 1 << 20)), 1), np.nan)
    return rows_of(source, column_mapping(space, source, without, constants), without)


def rows_of(source: Source, mapping: ColumnMapping, without: int | None = None) -> Any:
    if isinstance(source, ArraySource) and is_dask(source.array):
        rows = lazy_rows(source, *mapping)
        rows = rows.compute_chunk_sizes() if np.isnan(rows.shape[0]) else rows
        width = rows.shape[1] + (without is not None)
        return rows.map_blocks(with_missing_column, without, chunks=(rows.chunks[0], (width,)), meta=np.empty((0, 0)))
    rows = np.concatenate([np.empty((0, len(mapping.positions))), *source.batches(*mapping)])
    return with_missing_column(rows, without)


def warn_if_later(space: Space, fitted_rows: int, rows: np.ndarray) -> None:
    """If most of the first rows come from after the fitted period."""
    later = []
    for j, own in enumerate(space.recorded):
        if own.type.is_dated and not own.circle:
            times = rows[:BLOCK_ROWS, j].astype(np.float64)
            times = times[np.isfinite(times)]
            if len(times) >= _FEWEST_LATER_ROWS:
                beyond = 1 - space.marginals[j].to_unit(np.median(times, keepdims=True)).item()
                later += [space.columns[j]] if beyond < 1 / min(fitted_rows, _FINEST_TAIL) else []
    if later:
        warn(
            f"Most of these rows lie after the period that the model was fitted to, so they are odd for "
            f"{listing(later)} alone. To judge their other columns, leave the dates out of the model: with "
            "`density.marginal`, or `dopt marginal MODEL --columns NAME,… -o NEW`."
        )


def with_missing_column(block: np.ndarray, place: int | None) -> np.ndarray:
    block = block.astype(np.float64, copy=False)
    return block if place is None else np.insert(block, place, np.nan, axis=1)


def _of_partitions(frame: Any, read: Callable[[Any], np.ndarray], width: int) -> Any:
    import dask
    import dask.array as da

    parts = frame.to_delayed()
    lengths = dask.compute(*map(dask.delayed(len), parts))
    arrays = [
        da.from_delayed(dask.delayed(read, name="read", pure=False)(part), (n, width), np.float64)
        for part, n in zip(parts, lengths, strict=True)
        if n
    ]
    return da.concatenate(arrays) if arrays else da.empty((0, width))


def in_cube(space: Space, block: np.ndarray) -> np.ndarray:
    """With the shape (columns, rows). A missing value, an infinity and a label that is no level are all NaN."""
    u = by_column(block)
    is_missing = ~np.isfinite(u)
    space.place(u, np.zeros(len(block)))
    return np.where(is_missing, np.nan, u)


def map_rows(function: Callable[..., np.ndarray], name: str, rows: Any, like: np.ndarray, *beside: Any) -> Any:
    """A function of each block's first row number, its rows, and the same rows of the arrays beside.

    A Dask array stays lazy, and other rows go to threads. `like` is the result for no rows.
    """
    if is_dask(rows):
        return _map_chunks(function, name, rows, like, beside)
    if len(rows) <= 2 * BLOCK_ROWS:
        return in_blocks(function, like, 0, rows, *beside)
    from dask.threaded import get

    tasks = {
        f"{name}-{first:012}": (
            partial(function, first, *(array[first : first + BLOCK_ROWS] for array in (rows, *beside))),
        )
        for first in range(0, len(rows), BLOCK_ROWS)
    }
    return np.concatenate(get(tasks, list(tasks)))


def in_blocks(function: Callable[..., np.ndarray], like: np.ndarray, first_row: int, *arrays: np.ndarray) -> np.ndarray:
    starts = range(0, len(arrays[0]), BLOCK_ROWS)
    parts = [function(first_row + k, *(array[k : k + BLOCK_ROWS] for array in arrays)) for k in starts]
    return np.concatenate([like, *parts])


def _map_chunks(function: Callable[..., np.ndarray], name: str, rows: Any, like: np.ndarray, beside: Sequence) -> Any:
    """The function holds a model, which travels once."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    name = f"{name}-{uuid.uuid4().hex}"
    arrays = [rows, *(da.asarray(array).rechunk((rows.chunks[0], -1)) for array in beside)]
    firsts = np.cumsum([0, *rows.chunks[0]]).tolist()
    model = f"model-{name}"
    graph: dict[Any, Any] = {model: (partial(partial, in_blocks, function, like),)}
    for k in range(rows.numblocks[0]):
        blocks = [(array.name, k, 0) for array in arrays]
        graph[name, k, *[0] * (like.ndim - 1)] = operator.call, model, firsts[k], *blocks
    chunks = rows.chunks[0], *((width,) for width in like.shape[1:])
    return da.Array(HighLevelGraph.from_collections(name, graph, arrays), name, chunks, meta=like)
