"""Inputs that can be read in any order: NumPy, Dask and zarr arrays, and .npy files."""

import math
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dopt.errors import DataError
from dopt.io.columns import default_names, label_name
from dopt.io.filesystems.location import Location
from dopt.io.source import Cells, Exclusion, Piece, Readers, RunEach, Source, TablePart, check_width, default_chunk_rows
from dopt.io.sources.lists import as_array, field_names
from dopt.io.types import TIME, ColumnType
from dopt.io.values.origins import ORIGIN_SAMPLE, choose_origin, distances, may_need_origin, present_values


def is_dask(array: object) -> bool:
    """Whether this is a Dask array, found without importing Dask."""
    return "dask.array" in sys.modules and isinstance(array, import_module("dask.array").Array)


class ArraySource(Source):
    """Anything with a shape, a dtype and slices of rows.

    A `stored` one is in a file or a store, which workers read themselves. They must see its `path`, if it has one.
    An array that holds each column's distance from an origin has those origins in `counted_from`.
    One that was made from a table with labels or times has `types`, and holds a label as its place among the levels.
    """

    def __init__(
        self,
        array: Any,
        label: str,
        names: Sequence[str] | None = None,
        path: Path | None = None,
        stored: bool = False,
        counted_from: Sequence[int] | None = None,
        types: Sequence[ColumnType] | None = None,
    ) -> None:
        if len(array.shape) not in (1, 2):
            raise DataError(f"The shape of {label} is {array.shape}. It must be (rows, columns) or (rows,).")
        _check_dtype(array, label)
        if is_dask(array) and np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        width = array.shape[1] if len(array.shape) == 2 else 1
        check_width(width, label)
        self.array = array
        self.label = label
        self.path = path
        self.stored = stored or path is not None
        self.names = tuple(names or default_names(width))
        self.empty = not array.shape[0]
        self.counted_from = tuple(counted_from or (0,) * width)
        self.types = tuple(types or (ColumnType.of_dtype(np.dtype(array.dtype)),) * width)
        self.is_typed = types is not None
        self.order: Sequence[int] = range(width)  # of the columns, in the table that it was made from
        self.useless: Mapping[int, str] = {}  # why `estimate` would have left some of them out

    @property
    def unused(self) -> Mapping[int, Exclusion]:
        worded = [
            j for j, column in enumerate(self.types) if column.is_category or column.kind == TIME or column.amount
        ]
        return dict.fromkeys(worded, Exclusion.TEXT) if self.is_typed and len(self.types) > 1 else {}

    def first_words(self, positions: Sequence[int]) -> dict[int, list[str]]:
        from dopt.io.values.notation import has_words

        return {j: list(self.types[j].levels) for j in positions if has_words(self.types[j].levels)}

    def origins(self, positions: Sequence[int]) -> tuple[int, ...]:
        if not may_need_origin(np.dtype(self.array.dtype)):
            return tuple(self.counted_from[j] for j in positions)
        samples: dict[int, list[Any]] = {j: [] for j in positions}
        start = 0
        size = ORIGIN_SAMPLE
        while start < self.array.shape[0] and any(len(sample) < ORIGIN_SAMPLE for sample in samples.values()):
            rows = _as_matrix(self._slice(start, start + size))
            for j, sample in samples.items():
                sample.extend(present_values(rows[:, j])[: ORIGIN_SAMPLE - len(sample)])
            start += size
            size = self.natural_rows()
        return tuple(choose_origin(samples[j]) for j in positions)

    def shifts(self, positions: Sequence[int], origins: Sequence[int] | None) -> tuple[int, ...]:
        """What to take from the array's own values, so that they count from these origins."""
        origins = origins or (0,) * len(positions)
        return tuple(origin - self.counted_from[j] for j, origin in zip(positions, origins, strict=True))

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        for start in range(0, self.array.shape[0], rows):
            block = _as_matrix(self._slice(start, start + rows))
            yield [as_cells(block[:, j], self.types[j]) for j in positions]

    def batches(
        self, positions: Sequence[int], origins: Sequence[int] | None = None, readers: Readers = None
    ) -> Iterator[np.ndarray]:
        size = self.natural_rows()
        for start in range(0, self.array.shape[0], size):
            yield self.read(start, start + size, positions, origins, readers)

    def is_large(self, width: int) -> bool:
        return self.stored

    def values_about(self, width: int) -> float:
        return self.array.shape[0] * width if self.stored else 0

    def local_file(self) -> Path | None:
        return self.path

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        if not self.stored:
            return None
        size = self.natural_rows()
        parts = []
        for start in range(0, self.array.shape[0], size):
            part = copy(self)
            part.array = _SomeRows(self, start, min(size, self.array.shape[0] - start))
            parts.append(TablePart(part, positions, part.array.shape[0]))
        return parts

    def types_of(self, positions: Sequence[int]) -> list[ColumnType]:
        return [self.types[j] for j in positions]

    def natural_rows(self) -> int:
        """A number of rows to read at once that cuts through none of a store's chunks."""
        stored = getattr(self.array, "chunks", None) or (1,)
        stored = max(int(np.max(stored[0])), 1)
        return max(default_chunk_rows(len(self.names)) // stored, 1) * stored

    def read(
        self,
        start: int,
        stop: int,
        positions: Sequence[int],
        origins: Sequence[int] | None = None,
        readers: Readers = None,
    ) -> np.ndarray:
        rows = pick(self._slice(start, stop), positions, self.shifts(positions, origins))
        return recoded(rows, self.types_of(positions), readers)

    def _slice(self, start: int, stop: int) -> np.ndarray:
        if self.path and not self.path.exists():  # as on a worker that joined late: zarr would read zeros
            raise DataError(f"A task cannot see {self.path}. Put it on a file system that the workers share.")
        try:
            rows = self.array[start:stop]
        except DataError:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            raise DataError(f"Cannot read {self.label} from row {start + 1:,}: {error}") from error
        return rows.compute() if is_dask(rows) else rows


class _SomeRows:
    """Consecutive rows of a stored array, which stay unread."""

    def __init__(self, whole: ArraySource, first: int, rows: int) -> None:
        self._array = whole.array
        self._first = first
        self.shape = (rows, *whole.array.shape[1:])
        self.dtype = whole.array.dtype
        self.chunks = (rows,)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        return self._array[self._first + start : self._first + stop]


def _check_dtype(array: Any, label: str) -> None:
    """Objects pass only in memory, where `from_memory` has checked them."""
    dtype = np.dtype(array.dtype)
    if dtype.kind not in "fiubmM" and not (dtype.kind == "O" and isinstance(array, np.ndarray)):
        raise DataError(f"The values of {label} are {array.dtype}, not real numbers.")
    if dtype.kind == "m" and np.datetime_data(dtype)[0] in ("Y", "M"):
        raise DataError(f"The values of {label} are months or years, which have no fixed length. Give them in days.")


def _as_matrix(rows: np.ndarray) -> np.ndarray:
    rows = rows if isinstance(rows, np.ma.MaskedArray) else np.asarray(rows)
    return rows[:, None] if rows.ndim == 1 else rows


def pick(rows: np.ndarray, positions: Sequence[int], shifts: Sequence[int]) -> np.ndarray:
    """Some columns of a block of rows, each less its shift, with NaN where missing. It is copied only if need be."""
    rows = _as_matrix(rows)
    if any(shifts) or rows.dtype.kind not in "fiub":
        return np.column_stack([distances(rows[:, j], shift) for j, shift in zip(positions, shifts, strict=True)])
    if isinstance(rows, np.ma.MaskedArray):
        rows = np.asarray(np.ma.filled(rows.astype(np.float64), np.nan))
    return rows if list(positions) == list(range(rows.shape[1])) else rows[:, list(positions)]


def as_cells(values: np.ndarray, stored: ColumnType) -> Cells:
    """A column of an array, with the labels that its codes stand for."""
    if not stored.is_category:
        return values
    import pyarrow as pa

    codes = pa.array(np.nan_to_num(values).astype(np.int32), mask=np.isnan(values))
    return pa.DictionaryArray.from_arrays(codes, pa.array(stored.levels, pa.string()))


def recoded(rows: np.ndarray, stored: Sequence[ColumnType], readers: Readers) -> np.ndarray:
    """Rows of an array, with each category as its reader codes it."""
    wanted = {k: reader for k, reader in enumerate(readers or ()) if reader}
    rows = rows.astype(np.float64) if wanted else rows
    for k, reader in wanted.items():
        rows[:, k] = reader(as_cells(rows[:, k], stored[k]))
    return rows


@dataclass(frozen=True)
class _NpyFile:
    """Opens the file anew for each slice, so that it travels to a worker as a name and holds no memory."""

    place: Location
    offset: int
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        """The file is not mapped into memory, since the process would die if it were then cut short."""
        length = self.shape[0]
        start, stop, _ = rows.indices(length)
        count = max(stop - start, 0)
        width = math.prod(self.shape[1:])
        with self.place.open() as file:
            if self.by_column:
                values = np.array([self._values(file, j * length + start, count) for j in range(width)], self.dtype).T
            else:
                values = self._values(file, start * width, count * width)
        return values.reshape(count, *self.shape[1:])

    def _values(self, file: BinaryIO, first: int, count: int) -> np.ndarray:
        file.seek(self.offset + first * self.dtype.itemsize)
        data = np.empty(count * self.dtype.itemsize, np.uint8)
        if file.readinto(data) != len(data):  # type: ignore[attr-defined]
            raise EOFError("it ends before its last row")
        return data.view(self.dtype)


def open_npy(place: Location) -> ArraySource:
    npy = np.lib.format
    with place.open() as file:
        try:
            header = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
            array = _NpyFile(place, file.tell(), *header)
            size = math.prod(array.shape) * array.dtype.itemsize
            if not array.dtype.hasobject and file.seek(0, os.SEEK_END) < array.offset + size:
                raise ValueError("it ends before its last row.")
        except (ValueError, EOFError) as error:
            raise DataError(f"{place.label} is not a whole .npy file of numbers: {error}") from error
    return ArraySource(array, place.label, path=place.path, stored=True)


def from_memory(data: Any) -> ArraySource:
    """A NumPy array, or anything that converts to one."""
    try:
        array = as_array(data)
        fields = field_names(data)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"The data ({type(data).__name__}) is not a table of numbers: {error}") from error
    source = ArraySource(array, "the array")
    if len(fields) == array.shape[-1]:
        source.fields = tuple(map(label_name, fields))
    return source
