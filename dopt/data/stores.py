"""Tables in zarr."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dopt.data.arrays import ArraySource
from dopt.data.source import default_chunk_rows
from dopt.errors import DataError
from dopt.outputs import zarr_kind

FORMAT, VERSION = "dopt-table", 1
STORE = zarr_kind("a table that dopt wrote", FORMAT, {"c"})


def open_zarr(path: Path) -> ArraySource:
    import zarr

    try:
        array = zarr.open_array(path.absolute(), mode="r")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path} is a folder, but not a zarr array.") from error
    return from_zarr(array, str(path))


def from_zarr(array: Any, label: str) -> ArraySource:
    """The attribute `columns`, if it fits, names the columns."""
    attributes = dict(array.attrs)
    if attributes.get("format") == FORMAT:
        if attributes.get("version") != VERSION:
            raise DataError(f"{label} was written by a newer dopt. Upgrade to read it.")
        if array.nchunks_initialized < array.nchunks:  # zarr would read zeros in their place
            raise DataError(f"{label} is damaged: some of its chunks are missing.")
    names = attributes.get("columns")
    width = array.shape[1] if len(array.shape) == 2 else 1
    path = getattr(array.store, "root", None)
    named = isinstance(names, list) and len(names) == width
    return ArraySource(array, label, [str(name) for name in attributes["columns"]] if named else None, path)


def write_zarr(path: Path, names: Sequence[str], batches: Iterable[np.ndarray]) -> int:
    """Stream rows into a new array, and return their number. lz4 reads three times as fast as zarr's default."""
    import zarr

    array: Any = None
    for chunk in _regular(batches, default_chunk_rows(len(names))):
        if array is None:
            array = zarr.create_array(
                path,
                shape=(0, len(names)),
                chunks=(max(len(chunk), 1), len(names)),
                dtype="float64",
                compressors=[
                    zarr.codecs.BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"),
                    zarr.codecs.Crc32cCodec(),
                ],
                attributes={"format": FORMAT, "version": VERSION, "columns": list(names)},
                config={"write_empty_chunks": True},
            )
        if len(chunk):
            array.append(chunk.reshape(-1, len(names)))
    return int(array.shape[0])


def _regular(batches: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same rows in chunks of one size, and a last one that is shorter, or empty."""
    held: list[np.ndarray] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= size:
            *full, rest = np.split(rows := np.concatenate(held), range(size, len(rows) + 1, size))
            yield from full
            held = [rest]
    yield np.concatenate(held) if held else np.empty(0)
