"""Parquet files."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from importlib import import_module
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from dopt.errors import DataError
from dopt.io.filesystems.location import Location
from dopt.io.formats.partition_keys import keys_in
from dopt.io.source import Exclusion, Piece, RunEach, Source, TablePart, check_width, default_chunk_rows
from dopt.io.sources.columnar import ColumnarSource, index_columns
from dopt.io.values.cells import Cells
from dopt.io.values.extensions import is_extension

_MOST_CHUNKS = 4  # in a row group that one task reads whole


class ParquetSource(ColumnarSource):
    """`keys` are the columns that a partitioned folder keeps in its names, as in year=2024/part-0.parquet.

    A key whose value is None is missing in every row.
    """

    text_is_used = False

    def __init__(self, place: Location, keys: Mapping[str, str | None] | None = None) -> None:
        self.place = place
        self.label = place.label
        with place.open() as file:
            reader = _open(file)
            self.schema = reader.schema_arrow
            metadata = reader.metadata
        self.sizes = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
        self.groups = range(len(self.sizes))  # those to read
        self.empty = not metadata.num_rows
        check_width(len(self.schema), self.label)
        self.keys = {key: value for key, value in (keys or {}).items() if key not in self.schema.names}
        self.names = (*self.schema.names, *self.keys)
        self.key_names = frozenset(self.keys)

    def with_keys(self, names: Collection[str]) -> Source:
        wanted = {key: value for key, value in keys_in(self.label).items() if key in names and key not in self.names}
        return ParquetSource(self.place, self.keys | wanted) if wanted else self

    def declared_unused(self) -> dict[int, Exclusion]:
        reasons = dict.fromkeys(range(len(self.schema), len(self.names)), Exclusion.KEY)
        for j, field in enumerate(self.schema):
            if pa.types.is_nested(field.type) or _needs_pandas(field):
                reasons[j] = Exclusion.COMPOUND
            elif self._is_repeated(field.name) and pa.types.is_string(field.type):  # it cannot be read by its name
                reasons[j] = Exclusion.TEXT
        return reasons | index_columns(self.schema)

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        names = [self.names[j] for j in positions]
        if twice := [name for name in names if self._is_repeated(name)]:
            raise DataError(f"{self.label} has several columns named {twice[0]!r}.")
        stored = [name for name in names if name not in self.keys]
        with self.place.open() as file:
            reader = _open(file, buffer_size=1 << 16, pre_buffer=False)  # a row group may be huge
            # No threads, since the file is Python's.
            for batch in reader.iter_batches(rows, self.groups, columns=stored, use_threads=False):
                yield [self._cells(batch, name) for name in names]

    def values_about(self, width: int) -> float:
        return sum(self.sizes) * width

    def local_file(self) -> Path | None:
        return self.place.path

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        """By row groups, of which small ones go together."""
        wanted = default_chunk_rows(len(positions))
        if max(self.sizes, default=0) > _MOST_CHUNKS * wanted:
            return None
        parts = []
        first = first_row = rows = 0
        for k, size in enumerate(self.sizes, 1):
            rows += size
            if rows and (k == len(self.sizes) or rows + self.sizes[k] > wanted):
                part = copy(self)
                part.groups = range(first, k)
                part.first_row = first_row
                part.sizes = []
                parts.append(TablePart(part, positions, rows))
                first = k
                first_row += rows
                rows = 0
        return parts

    def _is_repeated(self, name: str) -> bool:
        return len(self.schema.get_all_field_indices(name)) > 1

    def _cells(self, batch: pa.RecordBatch, name: str) -> Cells:
        if name in self.keys:
            return pa.repeat(pa.scalar(self.keys[name], pa.string()), len(batch))
        return batch[name]


def _open(file: Any, **options: Any) -> parquet.ParquetFile:
    """Spark's INT96 times are read as microseconds, since nanoseconds would wrap outside 1677 to 2262."""
    options["coerce_int96_timestamp_unit"] = "us"
    reader = parquet.ParquetFile(file, **options)
    if any(map(_needs_pandas, reader.schema_arrow)):
        with suppress(ImportError):
            import_module("pandas.core.arrays.arrow.extension_types")  # which registers them with Arrow
            return parquet.ParquetFile(file, **options)
    return reader


def _needs_pandas(field: pa.Field) -> bool:
    """Whether it has a type of pandas that Arrow has not been told of. Periods would then be bare integers."""
    name = (field.metadata or {}).get(b"ARROW:extension:name", b"")
    return name.startswith(b"pandas.") and not is_extension(field.type)
