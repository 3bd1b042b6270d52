"""Parquet files."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from dopt.data.places import Place
from dopt.data.source import Source, Unused, check_width, default_chunk_rows
from dopt.errors import DataError


class ParquetSource(Source):
    """`keys` are the columns that a partitioned folder keeps in its names, as in year=2024/part-0.parquet."""

    def __init__(self, place: Place, keys: Mapping[str, str] | None = None) -> None:
        self.place, self.label = place, place.label
        with place.open() as file:
            reader = parquet.ParquetFile(file)
            self.schema, self.empty = reader.schema_arrow, not reader.metadata.num_rows
        check_width(len(self.schema), self.label)
        self.keys = {key: value for key, value in (keys or {}).items() if key not in self.schema.names}
        self.names = (*self.schema.names, *self.keys)

    @cached_property
    def unused(self) -> Mapping[int, Unused]:
        reasons = dict.fromkeys(range(len(self.schema), len(self.names)), Unused.KEY)
        for j, field in enumerate(self.schema):
            if field.name.startswith("__index_level_") or field.name == "__null_dask_index__":
                reasons[j] = Unused.INDEX
            elif not _is_real(field.type):
                reasons[j] = Unused.EMPTY if pa.types.is_null(field.type) else Unused.TEXT
        unseen = [j for j in range(len(self.names)) if j not in reasons]
        for rows in (1024, None):  # a glance settles most columns, and only the others are read to the end
            asked = np.array(unseen)
            for batch in self._read(unseen, rows) if unseen else ():
                unseen = sorted(set(unseen) - set(asked[~np.isnan(batch).all(axis=0)].tolist()))
                if rows or not unseen:
                    break
        return reasons | dict.fromkeys(unseen, Unused.EMPTY)

    def batches(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        return self._read(positions, None)

    def _read(self, positions: Sequence[int], rows: int | None) -> Iterator[np.ndarray]:
        names = [self.names[j] for j in positions]
        if twice := [name for name in names if len(self.schema.get_all_field_indices(name)) > 1]:
            raise DataError(f"{self.label} has several columns named {twice[0]!r}.")
        stored = [name for name in names if name not in self.keys]
        with self.place.open() as file:
            reader = parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)  # a row group may be huge
            size = rows or min(default_chunk_rows(len(names)), 1 << 18)
            for batch in reader.iter_batches(size, columns=stored, use_threads=False):  # the file is Python's
                yield np.array([self._numbers(batch, name) for name in names]).T

    def _numbers(self, batch: pa.RecordBatch, name: str) -> np.ndarray:
        column = pa.repeat(self.keys[name], len(batch)) if name in self.keys else batch[name]
        try:
            if pa.types.is_decimal(column.type):  # the direct cast does not give the nearest float
                column = column.cast(pa.string())
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowException as error:
            raise DataError(f"Column {name!r} of {self.label} holds {column.type}, not numbers: {error}") from error


def _is_real(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
