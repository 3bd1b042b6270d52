"""Open whatever a user passes as data."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dopt.data.arrays import ArraySource, from_memory, is_dask
from dopt.data.columns import are_default, are_unnamed, default_names, find_columns, find_name, loose
from dopt.data.formats import open_place
from dopt.data.joined import JoinedSource
from dopt.data.options import ReadOptions
from dopt.data.paths import expand
from dopt.data.source import Source, Unused
from dopt.data.stores import from_zarr
from dopt.errors import DataError, OptionError, listing, suggest
from dopt.options import Column, takes
from dopt.remote import redacted, using

log = logging.getLogger("dopt")


@takes(ReadOptions)
def read(path: Any, *, storage_options: dict[str, Any] | None = None, **options: Any) -> Source:
    """Open a table with options for reading it. Its rows are read when they are needed.

    Parameters
    ----------
    path : path, URL, glob, or a list of them
        CSV, Parquet, FCS, .npy or zarr. The options are for text files.
    storage_options : dict, optional
        What fsspec needs to reach a URL.
    {options}

    Returns
    -------
    Source
        What every `data` and `x` argument takes. Its `names` are the columns.

    Examples
    --------
    >>> import dopt, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rain.csv")
    ...     _ = path.write_text("day;mm\\n1;1,250\\n2;-999\\n")
    ...     rain = dopt.read(path, decimal=",", missing_values=[-999])
    ...     rain.names, next(rain.batches([1])).tolist()
    (('day', 'mm'), [[1.25], [nan]])
    """
    chosen = ReadOptions.check(options)
    if not (paths := _as_paths(path)):
        raise OptionError(f"path must be a path, a URL, a glob or a list of them, not this {type(path).__name__}.")
    if not all(map(os.fspath, paths)):
        raise DataError("The path of the data is empty.")
    with using(storage_options):
        parts = [open_place(place, chosen) for name in paths for place in expand(name)]
    label = redacted(os.fspath(paths[0])) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    return parts[0] if len(parts) == 1 else JoinedSource(parts, label)


def _as_paths(data: Any) -> Sequence[Any]:
    items = data if isinstance(data, list | tuple) else [data]
    return items if all(isinstance(item, str | os.PathLike) for item in items) else []


def open_source(data: Any) -> Source:
    """The source for an array, a frame or paths."""
    if isinstance(data, Source):
        return data
    if _as_paths(data):
        return read(data)
    if is_dask(data):
        return ArraySource(data, "the Dask array")
    if type(data).__module__.startswith("zarr.") and hasattr(data, "attrs"):
        return from_zarr(data)
    return open_named(data) or from_memory(data)


def open_cells(data: Any, p: int | None = None) -> Source | None:
    """The source for plain lists or an array in which some cells are text. p flat values are one row."""
    if isinstance(data, np.ndarray) and data.dtype.kind not in "OSUT":
        return None
    cells = np.array(data, object, ndmin=1)
    if cells.ndim > 2 or not any(isinstance(cell, str | bytes) for cell in cells.flat):
        return None
    from dopt.data.frames import FrameSource

    columns = cells.T if cells.ndim == 2 else cells[:, None] if p != 1 and len(cells) == p else cells[None]
    source = FrameSource(default_names(len(columns)), list(columns))
    source.named = False
    source.label = "the array"
    return source


def open_named(data: Any) -> Source | None:
    """The source for a frame, a series or anything else with named columns. Plain arrays import no library."""
    if isinstance(data, np.ndarray | np.generic):
        is_plain = not data.dtype.names
    elif isinstance(data, list | tuple):
        is_plain = not data or not isinstance(data[0], Mapping | np.void)
    else:
        is_plain = is_dask(data) or isinstance(data, range | int | float)
    if is_plain:
        return None
    from dopt.data.frames import open_frame

    return open_frame(data)


def choose_columns(
    source: Source, columns: Column | Sequence[Column] | None, leave_out: Sequence[int] = ()
) -> list[int]:
    """The positions of the columns to fit. If the user chose none, says which they are; none is in `leave_out`."""
    if source.empty and not isinstance(source, ArraySource):
        raise DataError(f"There are no rows in {source.label}.")
    if columns is not None:
        return find_columns(columns, source.names, source.label)
    positions = [j for j in source.numeric() if j not in leave_out]
    unused = {j: reason for j, reason in sorted(source.unused.items()) if j not in leave_out}
    left_out = "".join(
        f" Left out, as {reason}: {listing(source.names[j] for j in unused if unused[j] == reason)}."
        for reason in Unused
        if reason in unused.values()
    )
    if not positions:
        raise DataError(f"There is no column with numbers in {source.label}, or it has no rows.{left_out}")
    if unused or not are_default(source.names):
        # Python shows a warning even where logging is not set up.
        level = logging.INFO if all(reason == Unused.INDEX for reason in unused.values()) else logging.WARNING
        log.log(level, "Using columns %s.%s", listing(source.names[j] for j in positions), left_out)
    return positions


def _finds(name: str, names: Sequence[str]) -> bool:
    return loose(name) in map(loose, names)


def _is_nameless_index(source: Source, position: int) -> bool:
    """Whether a column only numbers the rows, and is called x0 or the like for want of a name."""
    return not source.named and source.unused.get(position) == Unused.INDEX


def match_columns(source: Source, columns: Sequence[str], skipped: Sequence[int] = ()) -> list[int]:
    """The positions of a model's columns: by name where both have names, else in order.

    In order, the table may also have the columns that the fit `skipped` as constant.
    """
    if not source.names and source.empty:
        raise DataError(f"There are no rows in {source.label}.")
    names = source.names
    if len(source.fields) == len(names) and all(_finds(column, source.fields) for column in columns):
        names = source.fields
    has_names = source.named or not are_unnamed(names)
    found = [find_name(column, names, source.label) for column in columns]
    if are_default(columns) and any(j is not None and _is_nameless_index(source, j) for j in found):
        found = [None] * len(columns)
    named = [j for j in found if j is not None]
    if len(named) == len(columns):
        if not has_names and len(names) == len(columns) and named != sorted(named):
            log.warning(
                "The density's columns are %s, but those of %s are taken to be %s. Name them, as in a dict, "
                "if they are in the density's order.",
                listing(columns),
                source.label,
                listing(names),
            )
        return find_columns(named, names, source.label)
    if are_unnamed(names):  # x0, x1, … say nothing, unless they were given and contradict the order
        must_match = has_names and any(j not in (None, k) for k, j in enumerate(found))
    else:
        must_match = bool(named) or not are_default(columns)
    if must_match:
        lacking = columns[found.index(None)]
        others = [name for j, name in enumerate(names) if j not in named]
        raise DataError(
            f"There is no column {lacking!r} in {source.label}. {suggest(lacking, others) + ' ' if others else ''}"
            f"The model needs all of {listing(columns)}. To leave one unknown, give it as a column of gaps."
        )
    if len(names) == len(columns) and Unused.INDEX not in source.unused.values():
        return list(range(len(columns)))
    positions = source.numeric()
    if len(positions) == len(columns) + len(skipped):
        positions = np.delete(positions, list(skipped)).tolist()
    if len(positions) != len(columns):
        raise DataError(
            f"The density has {len(columns)} column(s), {listing(columns)}, but {source.label} has {len(positions)}."
        )
    return positions
