"""Parquet files."""

from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa
from pyarrow import parquet

from dopt.data.cells import Cells
from dopt.data.columnar import ColumnarSource, index_columns
from dopt.data.location import Location
from dopt.data.source import Piece, Unused, check_width
from dopt.errors import DataError


class ParquetSource(ColumnarSource):
    """`keys` are the columns that a partitioned folder keeps in its names, as in year=2024/part-0.parquet.

    A key whose value is None is missing in every row.
    """

    text_is_used = False

    def __init__(self, place: Location, keys: Mapping[str, str | None] | None = None) -> None:
        self.place = place
        self.label = place.label
        with place.open() as file:
            reader = parquet.ParquetFile(file)
            self.schema = reader.schema_arrow
            self.empty = not reader.metadata.num_rows
        check_width(len(self.schema), self.label)
        self.keys = {key: value for key, value in (keys or {}).items() if key not in self.schema.names}
        self.names = (*self.schema.names, *self.keys)

    def declared_unused(self) -> dict[int, Unused]:
        reasons = dict.fromkeys(range(len(self.schema), len(self.names)), Unused.KEY)
        for j, field in enumerate(self.schema):
            if pa.types.is_nested(field.type):
                reasons[j] = Unused.COMPOUND
            elif self._is_repeated(field.name) and pa.types.is_string(field.type):  # it cannot be read by its name
                reasons[j] = Unused.TEXT
        return reasons | index_columns(self.schema)

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        names = [self.names[j] for j in positions]
        if twice := [name for name in names if self._is_repeated(name)]:
            raise DataError(f"{self.label} has several columns named {twice[0]!r}.")
        stored = [name for name in names if name not in self.keys]
        with self.place.open() as file:
            reader = parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)  # a row group may be huge
            for batch in reader.iter_batches(rows, columns=stored, use_threads=False):  # the file is Python's
                yield [self._cells(batch, name) for name in names]

    def _is_repeated(self, name: str) -> bool:
        return len(self.schema.get_all_field_indices(name)) > 1

    def _cells(self, batch: pa.RecordBatch, name: str) -> Cells:
        if name in self.keys:
            return pa.repeat(pa.scalar(self.keys[name], pa.string()), len(batch))
        return batch[name]
