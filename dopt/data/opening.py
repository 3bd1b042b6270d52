"""Open whatever a user passes as data."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dopt.data.arrays import ArraySource, from_memory, is_dask, open_npy
from dopt.data.columns import are_default, find_columns
from dopt.data.source import Source
from dopt.data.stores import from_zarr, open_zarr
from dopt.errors import DataError, listing
from dopt.options import Column

log = logging.getLogger("dopt")


def open_source(data: Any) -> Source:
    """The source for an array or a path."""
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        return _open_path(Path(data).expanduser())
    if is_dask(data):
        return ArraySource(data, "the Dask array")
    if type(data).__module__.startswith("zarr.") and hasattr(data, "shape"):
        return from_zarr(data, "the zarr array")
    return from_memory(data)


def _open_path(path: Path) -> Source:
    try:
        if path.is_dir():
            return open_zarr(path)
        with path.open("rb") as file:
            magic = file.read(8)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    if magic.startswith(b"\x93NUMPY") or path.suffix == ".npy":
        return open_npy(path)
    from dopt.data.text import TextSource

    return TextSource(path)


def choose_columns(
    source: Source, columns: Column | Sequence[Column] | None, leave_out: Sequence[int] = ()
) -> list[int]:
    """The positions of the columns to fit. If the user chose none, says which they are; none is in `leave_out`."""
    if columns is not None:
        return find_columns(columns, source.names, source.label)
    positions = [j for j in source.numeric() if j not in leave_out]
    if not positions:
        raise DataError(f"There is no column with numbers in {source.label}, or it has no rows.")
    others = [name for j, name in enumerate(source.names) if j not in positions and j not in leave_out]
    if others or not are_default(source.names):
        left_out = f" Left out, as not numeric: {listing(others)}." if others else ""
        log.info("Using columns %s.%s", listing(source.names[j] for j in positions), left_out)
    return positions


def match_columns(source: Source, columns: Sequence[str]) -> list[int]:
    """The positions of a model's columns: by name where both have names, else in order."""
    unnamed_model, unnamed_data = are_default(columns), are_default(source.names)
    if not (unnamed_model or unnamed_data) or set(columns) <= set(source.names):
        return find_columns(columns, source.names, source.label)
    if len(source.names) == len(columns):
        return list(range(len(columns)))
    if len(positions := source.numeric()) != len(columns):
        raise DataError(
            f"The density has {len(columns)} column(s), {listing(columns)}, but {source.label} has {len(positions)}."
        )
    return positions
