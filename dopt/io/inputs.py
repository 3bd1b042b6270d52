"""Open whatever a user passes as data."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dopt.errors import DataError, OptionError
from dopt.io.columns import default_names
from dopt.io.filesystems.paths import expand
from dopt.io.filesystems.remote import redacted, using
from dopt.io.formats.detection import open_place
from dopt.io.formats.zarr_tables import from_zarr
from dopt.io.options import ReadOptions
from dopt.io.source import Source
from dopt.io.sources.arrays import ArraySource, from_memory, is_dask
from dopt.io.sources.joined import JoinedSource
from dopt.support.options import takes


@takes(ReadOptions)
def read(path: Any, *, storage_options: dict[str, Any] | None = None, **options: Any) -> Source:
    """Open a table with options for reading it. Its rows are read when they are needed.

    Parameters
    ----------
    path : path, URL, glob, or a list of them
        Text, Parquet, a workbook, a database, HDF5 or any other format that the manual lists. It may also be a
        postgresql:// address.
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


def open_source(data: Any, takes_text: bool = False) -> Source:
    """The source for an array, a frame or paths. If it `takes_text`, an array or a list of rows may hold labels."""
    if isinstance(data, Source):
        return data
    is_table = isinstance(data, np.ndarray) or (isinstance(data, list) and data and isinstance(data[0], list | tuple))
    if takes_text and is_table and (source := from_cells(data)):
        return source
    if _as_paths(data):
        return read(data)
    if is_dask(data):
        return ArraySource(data, "the Dask array")
    if type(data).__module__.startswith("zarr.") and hasattr(data, "attrs"):
        return from_zarr(data)
    return from_named(data) or from_memory(data)


def from_cells(data: Any, p: int | None = None) -> Source | None:
    """The source for plain lists or an array in which some cells are text. p flat values are one row."""
    if isinstance(data, np.ndarray) and data.dtype.kind not in "OSUT":
        return None
    cells = np.array(data, object, ndmin=1)
    if cells.ndim > 2 or not any(isinstance(cell, str | bytes) for cell in cells.flat):
        return None
    from dopt.io.sources.frames import FrameSource

    columns = cells.T if cells.ndim == 2 else cells[:, None] if p != 1 and len(cells) == p else cells[None]
    source = FrameSource(default_names(len(columns)), list(columns))
    source.named = False
    source.label = "the array"
    return source


def from_named(data: Any) -> Source | None:
    """The source for a frame, a series or anything else with named columns. Plain arrays import no library."""
    if isinstance(data, np.ndarray | np.generic):
        is_plain = not data.dtype.names
    elif isinstance(data, list | tuple):
        is_plain = not data or not isinstance(data[0], Mapping | np.void)
    else:
        is_plain = is_dask(data) or isinstance(data, range | int | float)
    if is_plain:
        return None
    from dopt.io.sources.frames import from_frame

    return from_frame(data)
