"""Tables in zarr."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dopt.errors import DataError, listing, suggest
from dopt.io.filesystems.location import Location
from dopt.io.filesystems.outputs import zarr_kind
from dopt.io.formats.cf_conventions import STORED_FILL, UnpackedArray, find_packing
from dopt.io.formats.zarr_array import StoredArray, open_node
from dopt.io.source import default_chunk_rows
from dopt.io.sources.arrays import ArraySource
from dopt.io.types import INTEGER, REAL, ColumnType

FORMAT = "dopt-table"
VERSION = 3  # 2 added origins, labels and times, and 3 leading zeros and units. A table has the earliest that fits
STORE = zarr_kind("a table that dopt wrote", FORMAT, {"c"})
METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")


class ModelError(DataError):
    """A saved model stands where a table should."""

    place = ""


def is_zarr(place: Location) -> bool:
    return any((place / name).is_file() for name in METADATA_FILES)


def open_store(place: Location, is_watched: bool = True) -> ArraySource:
    """An array, or a group's only array."""
    with place.reading():
        try:
            array = _only_array(open_node(place, False, ""), place.label)
        except ModelError as error:
            error.place = place.text
            raise
        return _as_source(array, StoredArray(place, False, array, is_watched), place.label, place.path)


def zarr_nodes(names: Iterable[str]) -> set[str]:
    """The arrays and groups among the files of an archive."""
    return {folder for folder, _, name in (name.rpartition("/") for name in names) if name in METADATA_FILES}


def open_zipped(place: Location, nodes: set[str], inside: str) -> ArraySource:
    """An array in a zip file, which may hold the store or the store's folder."""
    roots = sorted(node for node in nodes if not node or node.rpartition("/")[0] not in nodes)
    candidates = [node for node in (inside, *(f"{root}/{inside}".strip("/") for root in roots)) if node in nodes]
    if not candidates or (len(candidates) > 1 and candidates[0] != inside):
        raise DataError(
            f"Name an array in {place.label}, as in {place.label}/NAME. {suggest(inside, sorted(nodes - {''}))}"
        )
    label = (place / inside).label if inside else place.label
    with place.reading():
        array = _only_array(open_node(place, True, candidates[0]), label)
        return _as_source(array, StoredArray(place, True, array), label, place.path)


def from_zarr(node: Any) -> ArraySource:
    """An array or a group that the user has opened."""
    array = _only_array(node, "the zarr group")
    store = array.store
    path = getattr(store, "root", None) or getattr(store, "path", None)
    path = path if isinstance(path, Path) else None
    is_folder = path is not None and type(store).__name__ == "LocalStore"
    rows = StoredArray(Location.of(str(path)), False, array) if is_folder else array
    return _as_source(array, rows, "the zarr array", path)


def _lacks_chunks(array: Any, rows: Any) -> bool:
    if isinstance(rows, StoredArray) and rows.watch:
        return rows.watch.snapshot.lacks_files
    is_on_web = "http" in getattr(getattr(array.store, "fs", None), "protocol", ())  # which need not list its files
    return not is_on_web and array.nchunks_initialized < array.nchunks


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
        raise ModelError(f"{label} is a dopt model, not a zarr array of rows.")
    with warnings.catch_warnings(action="ignore"):  # zarr warns of each file that is not its own
        arrays = {name: member for name, member in node.members(max_depth=None) if hasattr(member, "shape")}
    if len(arrays) == 1:
        return arrays.popitem()[1]
    if not arrays:
        raise DataError(f"There is no array in {label}, or it cannot be listed. Add an array's name to the path.")
    raise DataError(f"There are several arrays in {label}: {listing(sorted(arrays))}. Name one: {label}/{min(arrays)}")


def _as_source(array: Any, rows: Any, label: str, path: Path | None) -> ArraySource:
    """The attribute `columns`, if it fits, names the columns. The others count only in a table that dopt wrote."""
    attributes = dict(array.attrs)
    width = array.shape[1] if len(array.shape) == 2 else 1
    names = attributes.get("columns")
    names = [str(name) for name in names] if isinstance(names, list) and len(names) == width else None
    if attributes.get("format") != FORMAT:
        attributes = {"version": 1}
    elif attributes.get("version") not in range(1, VERSION + 1):
        raise DataError(f"{label} was written by a newer dopt. Upgrade to read it.")
    elif _lacks_chunks(array, rows):  # zarr would read zeros in their place
        raise DataError(f"{label} is damaged: some of its chunks are missing.")
    is_stored = isinstance(rows, StoredArray)
    if packing := find_packing(np.dtype(array.dtype), _with_fill_value(array), label):
        rows = UnpackedArray(rows, packing)
    origins = None if attributes["version"] == 1 else _checked_origins(attributes.get("origins"), width, label)
    types = _checked_types(attributes["types"], width, label) if "types" in attributes else None
    source = ArraySource(rows, label, names, path, is_stored, origins, types)
    order = attributes.get("order", ())
    if sorted(order) == list(range(width)):
        source.order = order
    source.useless = {int(j): str(reason) for j, reason in attributes.get("useless", {}).items()}
    return source


def _with_fill_value(array: Any) -> dict[str, Any]:
    """Its attributes. Every zarr array has a fill value, usually 0, but only in xarray's zarr 2 is that missing."""
    attributes = dict(array.attrs)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        return attributes | {STORED_FILL: np.asarray(array.fill_value).item()}
    return attributes


def _checked_types(stored: Any, width: int, label: str) -> list[ColumnType]:
    try:
        return [ColumnType.from_facts(facts) for facts, _ in zip(stored, range(width), strict=True)]
    except (TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{label} is damaged: its attribute 'types' must describe each column.") from error


def _checked_origins(origins: Any, width: int, label: str) -> list[int]:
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

    It asks for the `types` at the end, when all the labels are known.
    """
    array: Any = None
    for chunk in _regular(batches, default_chunk_rows(len(names))):
        if array is None:
            array = new_table(path, names, len(chunk), len(chunk), origins, notes)
            write_chunk(array, chunk, 0)
        elif len(chunk):
            array.append(chunk.reshape(-1, len(names)))
    record_types(array, types())
    return int(array.shape[0])


def new_table(
    path: Path,
    names: Sequence[str],
    rows: int,
    chunk_rows: int,
    origins: Sequence[int] | None = None,
    notes: Mapping[str, Any] | None = None,
) -> Any:
    """An array whose chunks are yet to be written. lz4 reads three times as fast as zarr's default."""
    import zarr

    attributes = {"format": FORMAT, "version": 1, "columns": list(names), **(notes or {})}
    if origins and any(origins):
        attributes |= {"version": 2, "origins": list(origins)}
    return zarr.create_array(
        path,
        shape=(rows, len(names)),
        chunks=(max(min(chunk_rows, rows), 1), len(names)),
        dtype="float64",
        compressors=[zarr.codecs.BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), zarr.codecs.Crc32cCodec()],
        attributes=attributes,
        config={"write_empty_chunks": True},
    )


def write_chunk(array: Any, rows: np.ndarray, number: int) -> int:
    """Returns the number of rows."""
    start = number * array.chunks[0]
    array[start : start + len(rows)] = rows.reshape(-1, array.shape[1])
    return len(rows)


def record_types(array: Any, columns: Sequence[ColumnType]) -> None:
    if any(column.facts() for column in columns):
        origins = array.attrs.get("origins", [0] * array.shape[1])
        is_plain = not any(origins) and all(column.kind in (REAL, INTEGER) for column in columns)
        version = 3 if any(column.width or column.amount for column in columns) else 1 if is_plain else 2
        array.update_attributes(
            {"origins": origins, "types": [column.facts() for column in columns], "version": version}
        )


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
