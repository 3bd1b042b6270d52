"""Tables in zarr."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dopt.data.arrays import ArraySource
from dopt.data.location import Location
from dopt.data.packing import UnpackedArray, find_packing
from dopt.data.source import default_chunk_rows
from dopt.data.types import INTEGER, REAL, ColumnType
from dopt.errors import DataError, listing, suggest
from dopt.outputs import zarr_kind

FORMAT = "dopt-table"
VERSION = 2  # which added origins, labels and times. A table with none is written as version 1, for earlier releases
STORE = zarr_kind("a table that dopt wrote", FORMAT, {"c"})
_METADATA = ("zarr.json", ".zarray", ".zgroup")
_RAW = {"name": "bytes", "configuration": {"endian": "little"}}
_MOST_MAPS = 128  # each holds a file open


class _StoredArray:
    """Opens its store anew in each process. A worker that lacks the store then fails, where zarr would read zeros."""

    def __init__(self, place: Location, zipped: bool, array: Any) -> None:
        self.place = place
        self.zipped = zipped
        self.inside = array.path
        self.opened = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.chunks = array.chunks

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"opened": None}

    def __getitem__(self, rows: slice) -> np.ndarray:
        rows = slice(*rows.indices(self.shape[0]))  # the store may have grown since its rows were counted
        try:
            with self.place.reading():
                if self.opened is None:
                    self.opened = _open_node(self.place, self.zipped, self.inside)
                direct = self._from_files(rows)
                return self.opened[rows] if direct is None else direct
        except DataError as error:
            message = str(error)
        raise DataError(message)  # with no cause: zarr's own errors do not survive the trip from a worker

    def _from_files(self, rows: slice) -> np.ndarray | None:
        """Rows straight from the files of a local array that is raw or has zstd alone. zarr would copy them twice."""
        metadata = self.opened.metadata
        size = self.chunks[0]
        codecs = [codec.to_dict() for codec in getattr(metadata, "codecs", ())]
        compressors = [codec["name"] for codec in codecs[1:]]
        is_plain = codecs[:1] == [_RAW] and compressors in ([], ["zstd"]) and self.dtype.str[0] == "<"
        if not (is_plain and self.place.path and not self.zipped and self.chunks[1:] == self.shape[1:]):
            return None
        start, stop, _ = rows.indices(self.shape[0])
        numbers = range(start // size, -(-stop // size))
        if not 0 < len(numbers) <= _MOST_MAPS:
            return None
        parts = []
        for k in numbers:
            file = self.place.path / self.inside / metadata.encode_chunk_key((k, 0)[: len(self.shape)])
            if (chunk := _chunk_bytes(file, bool(compressors), math.prod(self.chunks) * self.dtype.itemsize)) is None:
                return None
            parts.append(chunk.view(self.dtype).reshape(self.chunks)[max(start - k * size, 0) : stop - k * size])
        return np.concatenate(parts) if len(parts) > 1 else parts[0]


def _chunk_bytes(file: Path, is_zstd: bool, size: int) -> np.ndarray | None:
    """None for a file that is absent or odd, about which zarr has the last word."""
    try:
        chunk = np.asarray(np.memmap(file, np.uint8, "r"))
        if is_zstd:
            import pyarrow as pa  # whose zstd lets other threads run

            chunk = np.frombuffer(pa.decompress(chunk, size, "zstd", memory_pool=pa.system_memory_pool()), np.uint8)
    except (OSError, ValueError):
        return None
    return chunk if len(chunk) == size else None


def is_zarr(place: Location) -> bool:
    return any((place / name).is_file() for name in _METADATA)


def open_zarr(path: Path) -> ArraySource:
    return open_store(Location.of(path))


def open_store(place: Location) -> ArraySource:
    """An array, or a group's only array."""
    with place.reading():
        array = _only_array(_open_node(place, False, ""), place.label)
        return _as_source(array, _StoredArray(place, False, array), place.label, place.path)


def open_zipped(place: Location, inside: str) -> ArraySource:
    """An array in a zip file, which may hold the store or the store's folder."""
    with place.open() as file, zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    nodes = {folder for folder, _, name in (name.rpartition("/") for name in names) if name in _METADATA}
    if not nodes:
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise DataError(f"{place.label} is an Excel workbook or another office document. Save the sheet as CSV.")
        raise DataError(
            f"{place.label} is a zip archive of {listing(names, 5) or 'nothing'}, not zarr. Unpack it first."
        )
    roots = sorted(node for node in nodes if not node or node.rpartition("/")[0] not in nodes)
    found = [node for node in (inside, *(f"{root}/{inside}".strip("/") for root in roots)) if node in nodes]
    if not found or (len(found) > 1 and found[0] != inside):
        raise DataError(
            f"Name an array in {place.label}, as in {place.label}/NAME. {suggest(inside, sorted(nodes - {''}))}"
        )
    label = (place / inside).label if inside else place.label
    with place.reading():
        array = _only_array(_open_node(place, True, found[0]), label)
        return _as_source(array, _StoredArray(place, True, array), label, place.path)


def from_zarr(node: Any) -> ArraySource:
    """An array or a group that the user has opened."""
    array = _only_array(node, "the zarr group")
    store = array.store
    path = getattr(store, "root", None) or getattr(store, "path", None)
    return _as_source(array, array, "the zarr array", path if isinstance(path, Path) else None)


def _open_node(place: Location, zipped: bool, inside: str) -> Any:
    import zarr

    with place.reading():
        store: Any = place.path or place.text
        if zipped and place.path:
            store = zarr.storage.ZipStore(place.path, mode="r")
        elif zipped:
            absent = FileNotFoundError, KeyError  # the second from fsspec before 2026.9
            store = zarr.storage.FsspecStore.from_url(f"zip://::{place.text}", _of_outer(place), True, absent)
        options = dict(place.options) if isinstance(store, str) and place.options else None
        return zarr.open(store, path=inside, mode="r", storage_options=options)


def _of_outer(place: Location) -> dict[str, Any] | None:
    """Its options, for a chain in which it is the last link."""
    if not place.options or "::" in place.text:
        return dict(place.options) or None
    return {place.text.partition(":")[0]: dict(place.options)}


def _only_array(node: Any, label: str) -> Any:
    """The array as it is now. A group's consolidated metadata may date from before rows were appended."""
    import zarr

    array = node if hasattr(node, "shape") else _only_member(node, label)
    if not array.path:
        return array
    try:
        return zarr.open_array(array.store_path, zarr_format=array.metadata.zarr_format)
    except FileNotFoundError:  # a store that has only consolidated metadata
        return array


def _only_member(node: Any, label: str) -> Any:
    if str(node.attrs.get("format")).startswith("dopt-"):
        raise DataError(f"{label} is a dopt model, not a zarr array of rows.")
    with warnings.catch_warnings(action="ignore"):  # zarr warns of each file that is not its own
        arrays = {name: member for name, member in node.members(max_depth=None) if hasattr(member, "shape")}
    if len(arrays) == 1:
        return arrays.popitem()[1]
    if not arrays:
        raise DataError(f"There is no array in {label}, or it cannot be listed. Add an array's name to the path.")
    raise DataError(f"There are several arrays in {label}: {listing(sorted(arrays))}. Name one: {label}/{min(arrays)}")


def _as_source(array: Any, rows: Any, label: str, path: Path | None) -> ArraySource:
    """The attribute `columns`, if it fits, names the columns."""
    attributes = dict(array.attrs)
    if attributes.get("format") == FORMAT:
        if attributes.get("version") not in (1, VERSION):
            raise DataError(f"{label} was written by a newer dopt. Upgrade to read it.")
        if path and array.nchunks_initialized < array.nchunks:  # zarr would read zeros in their place
            raise DataError(f"{label} is damaged: some of its chunks are missing.")
    names = attributes.get("columns")
    width = array.shape[1] if len(array.shape) == 2 else 1
    names = [str(name) for name in names] if isinstance(names, list) and len(names) == width else None
    is_stored = isinstance(rows, _StoredArray)
    if packing := find_packing(array, label):
        rows = UnpackedArray(rows, packing)
    source = ArraySource(
        rows, label, names, path, is_stored, _stored_origins(attributes, width, label), _types(attributes, width, label)
    )
    if attributes.get("format") == FORMAT:
        is_order = sorted(attributes.get("order", ())) == list(range(width))
        source.order = attributes["order"] if is_order else source.order
        source.useless = {int(j): str(reason) for j, reason in attributes.get("useless", {}).items()}
    return source


def _types(attributes: Mapping[str, Any], width: int, label: str) -> list[ColumnType] | None:
    if attributes.get("format") != FORMAT or "types" not in attributes:
        return None
    try:
        return [ColumnType.from_facts(facts) for facts, _ in zip(attributes["types"], range(width), strict=True)]
    except (TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{label} is damaged: its attribute 'types' must describe each column.") from error


def _stored_origins(attributes: Mapping[str, Any], width: int, label: str) -> list[int] | None:
    if attributes.get("format") != FORMAT or attributes.get("version") == 1:
        return None
    origins = attributes.get("origins")
    if not isinstance(origins, list) or len(origins) != width or not all(type(origin) is int for origin in origins):
        raise DataError(f"{label} is damaged: its attribute `origins` must have a whole number for each column.")
    return origins


def write_zarr(
    path: Path,
    names: Sequence[str],
    batches: Iterable[np.ndarray],
    origins: Sequence[int] | None = None,
    types: Callable[[], Sequence[ColumnType]] = list,
    notes: Mapping[str, Any] | None = None,
) -> int:
    """Stream rows that count from `origins` into a new array, and return their number.

    It asks for the `types` at the end, when all the labels are known. lz4 reads three times as fast as zarr's default.
    """
    import zarr

    attributes = {"format": FORMAT, "version": 1, "columns": list(names), **(notes or {})}
    if origins and any(origins):
        attributes |= {"version": VERSION, "origins": list(origins)}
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
                attributes=attributes,
                config={"write_empty_chunks": True},
            )
        if len(chunk):
            array.append(chunk.reshape(-1, len(names)))
    found = types()
    if any(own.facts() for own in found):
        typed = {"origins": list(origins or [0] * len(names)), "types": [own.facts() for own in found]}
        is_plain = attributes["version"] == 1 and all(own.kind in (REAL, INTEGER) for own in found)
        array.update_attributes(typed | {"version": 1 if is_plain else VERSION})
    return int(array.shape[0])


def _regular(batches: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same rows in chunks of one size, and a last one that is shorter, or empty."""
    held: list[np.ndarray] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= size:
            rows = np.concatenate(held)
            *full, rest = np.split(rows, range(size, len(rows) + 1, size))
            yield from full
            held = [rest]
    yield np.concatenate(held) if held else np.empty(0)
