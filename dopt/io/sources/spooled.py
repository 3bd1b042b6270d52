"""Tables that are dear or unsafe to read twice, such as a query's result. They are read once, into a temporary file.

A batch keeps the columns and types that it came with. Those of the whole table are settled after the last one.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dopt.io.filesystems.location import Location
from dopt.io.options import ReadOptions
from dopt.io.source import Piece, RunEach, TablePart, check_width, default_chunk_rows
from dopt.io.sources.columnar import ColumnarSource
from dopt.io.values.cells import holds_text
from dopt.io.values.labels import as_arrow, as_plain

BATCH_CELLS = 1 << 19  # that a reader should take at once, if they pass through Python


class _Batch(NamedTuple):
    rows: int
    stretches: dict[int, tuple[int, int]]  # the start and the length in the file of each column that has a value


class SpooledSource(ColumnarSource):
    def __init__(self, tables: Iterable[pa.Table], label: str, options: ReadOptions) -> None:
        self.label = label
        self.dates = options.dates
        self.decimal = options.decimal_mark
        self.place = Location.temporary(label)
        self._batches: list[_Batch] = []
        positions: dict[tuple[str, int], int] = {}  # by name, and by how often it came before
        self._types: dict[int, pa.DataType] = {}
        assert self.place.path
        with self.place.reading(), self.place.path.open("wb") as file:
            for table in map(flattened, tables):
                stretches = {}
                for key, column in zip(_numbered(table.column_names), table.columns, strict=True):
                    j = positions.setdefault(key, len(positions))
                    cells = _without(as_arrow(column), options)
                    self._types[j] = _common_type(self._types.get(j, pa.null()), cells.type)
                    if cells.null_count < len(cells):
                        stretches[j] = file.tell(), file.write(_serialized(cells))
                check_width(len(positions), label)
                if len(table):
                    self._batches.append(_Batch(len(table), stretches))
        # A record that was null throughout a batch has left an empty column beside those of its fields.
        records = {name[: dot.start()] for name, _ in positions for dot in re.finditer(r"\.", name)}
        kept = {key: j for key, j in positions.items() if key[0] not in records or self._types[j] != pa.null()}
        self.names = tuple(name for name, _ in kept)
        self._stored = list(kept.values())
        self.empty = not self._batches

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        with self.place.open() as file:
            for batch in self._batches:
                yield [self._cells(file, batch, self._stored[j]) for j in positions]

    def _cells(self, file: Any, batch: _Batch, j: int) -> pa.Array:
        if j not in batch.stretches:
            return pa.nulls(batch.rows, self._types[j])
        start, length = batch.stretches[j]
        file.seek(start)
        return _as_type(pa.ipc.open_stream(file.read(length)).read_next_batch().column(0), self._types[j])

    def values_about(self, width: int) -> float:
        return sum(batch.rows for batch in self._batches) * width

    def local_file(self) -> Path | None:
        return self.place.path

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        starts = np.cumsum([0, *(batch.rows for batch in self._batches)])
        chunks = starts[:-1] // default_chunk_rows(len(positions))
        parts = []
        for chunk in np.unique(chunks):
            first, stop = np.searchsorted(chunks, [chunk, chunk + 1])
            part = copy(self)
            part._batches = self._batches[first:stop]
            part.first_row = int(starts[first])
            parts.append(TablePart(part, positions, int(starts[stop] - starts[first])))
        return parts


def from_values(values: Sequence[Any]) -> pa.Array:
    """Python's objects as one array. If they are of several types, it holds their text."""
    with suppress(pa.ArrowException, TypeError, OverflowError, UnicodeError):
        return pa.array(values)
    return _as_text(values)


def flattened(table: pa.Table) -> pa.Table:
    """The fields of records become columns, with dotted names."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _numbered(names: Sequence[str]) -> Iterator[tuple[str, int]]:
    seen: dict[str, int] = {}
    for name in names:
        seen[name] = seen.get(name, -1) + 1
        yield name, seen[name]


def _serialized(cells: pa.Array) -> pa.Buffer:
    batch = pa.record_batch([cells], [""])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue()


def _without(cells: pa.Array, options: ReadOptions) -> pa.Array:
    """With nulls for the user's `missing_values`."""
    if not options.missing_values:
        return cells
    from pyarrow import compute

    plain = as_plain(cells)
    if holds_text(plain.type):
        values = pa.array(options.missing_cells, plain.type)
    elif pa.types.is_integer(plain.type) or pa.types.is_floating(plain.type):
        if plain.type != pa.float32():  # whose -999.9 is not that of float64
            plain = plain.cast(pa.float64(), safe=False)
        values = pa.array(list(_numbers_among(options.missing_values)), plain.type)
    else:
        return cells
    return cells.take(pa.array(np.arange(len(cells)), mask=np.asarray(compute.is_in(plain, values))))


def _numbers_among(marks: Sequence[str | float]) -> Iterator[float]:
    for mark in marks:
        with suppress(ValueError):
            yield float(mark)


def _common_type(old: pa.DataType, new: pa.DataType) -> pa.DataType:
    """One that holds the values of both. Text holds any."""
    try:
        return pa.unify_schemas([pa.schema({"": old}), pa.schema({"": new})], promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def _as_type(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    if cells.type == kind:
        return cells
    return _as_text(cells.to_pylist()) if kind == pa.string() else cells.cast(kind, safe=False)


def _as_text(values: Sequence[Any]) -> pa.Array:
    texts = (None if value is None else str(value).encode(errors="replace") for value in values)
    return pa.array(texts, pa.string(), size=len(values))
