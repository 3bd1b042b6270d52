"""The rows of a zarr array in a folder, in a zip file or at a URL."""

import math
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from dopt.errors import DataError
from dopt.io.filesystems.location import Location
from dopt.io.filesystems.snapshot import Snapshot

_RAW = {"name": "bytes", "configuration": {"endian": "little"}}
_MOST_DIRECT = 128  # chunks in one read. zarr is quicker with more, as it reads them side by side


class ChunkWatch:
    """Tells if the files of an array have changed since it was opened. zarr reads a chunk that has gone as zeros."""

    def __init__(self, root: Location, array: Any) -> None:
        self._folder = root / array.path if array.path else root
        self._label = root.label
        self._metadata = array.metadata
        self._head = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        shape = getattr(array, "shards", None) or array.chunks
        self._rows = max(shape[0], 1)
        self._grid = [-(-length // max(size, 1)) for length, size in zip(array.shape, shape, strict=True)]
        self.snapshot = Snapshot.of(self._versions(range(self._grid[0])), root.path is not None)

    def _versions(self, down: range) -> np.ndarray:
        """Of the metadata, and then of the chunks in some rows of the grid."""
        places = product(down, *map(range, self._grid[1:]))
        return self._folder.versions([self._head, *map(self._metadata.encode_chunk_key, places)])

    def check(self, start: int, stop: int) -> None:
        down = range(start // self._rows, -(-stop // self._rows))
        across = math.prod(self._grid[1:])
        which = np.r_[0, 1 + down.start * across : 1 + down.stop * across]
        self.snapshot.check(self._versions(down), self._label, which)


class StoredArray:
    """Opens its store anew in each process. A worker that lacks the store then fails, where zarr would read zeros."""

    def __init__(self, place: Location, zipped: bool, array: Any, is_watched: bool = True) -> None:
        self.place = place
        self.zipped = zipped
        self.inside = array.path
        self.opened = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.chunks = array.chunks
        self.watch = ChunkWatch(place, array) if is_watched and not zipped and array.ndim in (1, 2) else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"opened": None}

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        try:
            with self.place.reading(), self.place.unchanged():
                try:
                    return self._read(start, stop)
                finally:
                    if self.watch:
                        self.watch.check(start, stop)
        except DataError as error:
            message = str(error)
        raise DataError(message)  # with no cause: zarr's own errors do not survive the trip from a worker

    def _read(self, start: int, stop: int) -> np.ndarray:
        if self.opened is None:
            self.opened = open_node(self.place, self.zipped, self.inside)
        direct = self._from_files(start, stop)
        return self.opened[start:stop] if direct is None else direct

    def _from_files(self, start: int, stop: int) -> np.ndarray | None:
        """Rows straight from the files of a local array that is raw or has zstd alone. zarr would copy them twice."""
        metadata = self.opened.metadata
        size = self.chunks[0]
        codecs = [codec.to_dict() for codec in getattr(metadata, "codecs", ())]
        compressors = [codec["name"] for codec in codecs[1:]]
        is_plain = codecs[:1] == [_RAW] and compressors in ([], ["zstd"]) and self.dtype.str[0] == "<"
        if not (is_plain and self.place.path and not self.zipped and self.chunks[1:] == self.shape[1:]):
            return None
        numbers = range(start // size, -(-stop // size))
        if not 0 < len(numbers) <= _MOST_DIRECT:
            return None
        row_bytes = math.prod(self.chunks[1:]) * self.dtype.itemsize
        parts = []
        for k in numbers:
            file = self.place.path / self.inside / metadata.encode_chunk_key((k, 0)[: len(self.shape)])
            wanted = slice(max(start - k * size, 0) * row_bytes, min(stop - k * size, size) * row_bytes)
            if (part := _chunk_bytes(file, bool(compressors), size * row_bytes, wanted)) is None:
                return None
            parts.append(part.view(self.dtype).reshape(-1, *self.chunks[1:]))
        return np.concatenate(parts) if len(parts) > 1 else parts[0]


def _chunk_bytes(file: Path, is_zstd: bool, size: int, wanted: slice) -> np.ndarray | None:
    """None for a file that is absent or odd, about which zarr has the last word.

    The file is not mapped into memory, since the process would die if it were then cut short.
    """
    try:
        if not is_zstd:
            is_whole = file.stat().st_size == size
            return np.fromfile(file, np.uint8, wanted.stop - wanted.start, offset=wanted.start) if is_whole else None
        import pyarrow as pa  # whose zstd lets other threads run

        chunk = pa.decompress(file.read_bytes(), size, "zstd", memory_pool=pa.system_memory_pool())
        return np.frombuffer(chunk, np.uint8)[wanted]
    except (OSError, ValueError):
        return None


def open_node(place: Location, zipped: bool, inside: str) -> Any:
    import zarr

    with place.reading():
        store: Any = place.path or place.text
        if zipped and place.path:
            store = zarr.storage.ZipStore(place.path, mode="r")
        elif zipped:
            store = _serial_store(f"zip://::{place.text}", _of_outer(place))
        elif not place.path and not place.remote()[0].async_impl:
            store = _serial_store(place.text, dict(place.options))
        options = dict(place.options) if isinstance(store, str) and place.options else None
        return zarr.open(store, path=inside, mode="r", storage_options=options)


def _serial_store(url: str, options: dict[str, Any]) -> Any:
    from zarr.storage import FsspecStore

    from dopt.io.filesystems.serial import SerialFileSystem

    system = SerialFileSystem(url, options)
    return FsspecStore(system, read_only=True, path=system.root)


def _of_outer(place: Location) -> dict[str, Any]:
    """Its options, for a chain in which it is the last link."""
    if not place.options or "::" in place.text:
        return dict(place.options)
    return {place.text.partition(":")[0]: dict(place.options)}
