"""Copy a file's rows with their gaps filled, a batch at a time, and with all their other cells as they were."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

from dopt.data.arrays import ArraySource
from dopt.data.cells import holds_text
from dopt.data.export import Columns, csv_header
from dopt.data.filling import decoded_labels, fill_arrow
from dopt.data.labels import as_arrow
from dopt.data.source import Source
from dopt.data.types import REAL
from dopt.errors import DataError

_PIECE_ROWS = 1 << 16
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^\s*[+-]?[0-9.,]*[0-9][0-9.,]*([eE][+-]?[0-9]+)?\s*$"
_BARE = r"^(true|false|[+-]?[0-9]([0-9.:eEZ+\- ]|,[0-9])*)$"


class Refiller:
    """A model has read the columns at some positions, as these `columns`."""

    def __init__(self, source: Source, positions: Sequence[int], columns: Columns) -> None:
        self._source = source
        self._places = {j: k for k, j in enumerate(positions)}
        self._columns = columns
        self._pieces = _arrow_pieces(source)
        self._waiting: list[pa.Table] = []

    def _cells(self, rows: int) -> pa.Table:
        while sum(map(len, self._waiting)) < rows:
            if (piece := next(self._pieces, None)) is None:
                raise DataError(f"The rows of {self._source.label} changed while they were read.")
            self._waiting.append(piece)
        table = pa.concat_tables(
            self._waiting or [_table([[]] * len(self._source.names))], promote_options="permissive"
        )
        self._waiting = [table.slice(rows)]
        return table.slice(0, rows)

    def table(self, numbers: np.ndarray, fills: np.ndarray) -> pa.Table:
        """The next rows, from the numbers that the model read and the fills, which are NaN where a cell stays."""
        columns = list(map(as_arrow, self._cells(len(fills)).columns))
        for j, k in self._places.items():
            columns[j] = self._filled(k, columns[j], numbers[:, k], fills[:, k])
        return pa.table(columns, list(self._source.names))

    def _filled(self, k: int, cells: pa.Array, numbers: np.ndarray, fills: np.ndarray) -> pa.Array:
        """Text that was read as numbers or times becomes those. A type never depends on the batch."""
        own = self._columns.types[k]
        origin = self._columns.origins[k]
        is_text = holds_text(cells.type)
        both = np.where(np.isnan(fills), numbers, fills)
        has_positions = own.is_category and "string" in own.storage and pa.types.is_floating(cells.type)
        is_too_narrow = own.kind == REAL and pa.types.is_integer(cells.type)
        if has_positions or (own.has_numbers and not own.is_category and not origin and (is_text or is_too_narrow)):
            return pa.array(both, from_pandas=True)
        is_parsed = is_text and not own.is_category
        own = replace(own, storage="string") if is_text and own.is_category else own
        values = as_arrow(Columns([""], [own], [origin]).arrow(both if is_parsed else fills).column(0))
        return values if is_parsed else fill_arrow(cells, values)


def _table(columns: Sequence) -> pa.Table:
    return pa.table(columns, [str(j) for j in range(len(columns))])


def _arrow_pieces(source: Source) -> Iterator[pa.Table]:
    everything = range(len(source.names))
    if isinstance(source, ArraySource):
        columns = Columns(list(map(str, everything)), source.types, source.origins(everything))
        return map(columns.arrow, source.batches(everything, columns.origins))
    return (_table(list(map(as_arrow, piece))) for piece in source.declared_pieces(everything, _PIECE_ROWS))


def write_text(file: BinaryIO, source: Source, tables: Iterable[pa.Table]) -> None:
    """With the delimiter and the decimal mark of the source."""
    delimiter, decimal = source.marks
    header = csv_header(source.names, delimiter)  # held back, so that an error in the first rows leaves no output
    for table in tables:
        columns = zip(table.columns, source.names, strict=True)
        cells = [_quoted(_as_safe_text(column, name, decimal), delimiter) for column, name in columns]
        if len(cells) == 1:  # a blank line would be no row
            cells = [compute.fill_null(cells[0], '""')]
        lines = compute.binary_join_element_wise(*cells, delimiter, null_handling="replace")
        file.write(header + "".join(f"{line}\n" for line in lines.to_pylist()).encode())
        header = b""
    file.write(header)


def _as_safe_text(column: pa.ChunkedArray, name: str, decimal: str) -> pa.Array:
    """No cell is a spreadsheet's formula."""
    cells = decoded_labels(as_arrow(column))
    if pa.types.is_nested(cells.type):
        raise DataError(f"Column {name!r} holds lists or records, which CSV cannot. Write a .parquet.")
    if pa.types.is_timestamp(cells.type):
        return _briefest(cells).cast(pa.string())
    if pa.types.is_floating(cells.type):
        return compute.replace_substring(cells.cast(pa.string()), ".", decimal)
    cells = cells.cast(pa.string())
    is_formula = compute.and_not(*(compute.match_substring_regex(cells, pattern) for pattern in (_FORMULA, _NUMBER)))
    return compute.if_else(is_formula, compute.binary_join_element_wise("'", cells, ""), cells)


def _quoted(cells: pa.Array, delimiter: str) -> pa.Array:
    """All but numbers and times. Else a spreadsheet in another locale might split a cell, and start a formula in it."""
    is_bare = compute.and_not(compute.match_substring_regex(cells, _BARE), compute.match_substring(cells, delimiter))
    quoted = compute.binary_join_element_wise('"', compute.replace_substring(cells, '"', '""'), '"', "")
    return compute.if_else(is_bare, cells, quoted)


def _briefest(times: pa.Array) -> pa.Array:
    """Without digits that are all zeros."""
    with suppress(pa.ArrowInvalid):
        times = times.cast(pa.timestamp("s", times.type.tz))
    are_days = not times.type.tz and compute.floor_temporal(times, unit="day").equals(times)
    return times.cast(pa.date32()) if are_days else times


def write_parquet(file: BinaryIO, source: Source, tables: Iterable[pa.Table]) -> None:
    names = source.names
    tables = iter(tables)
    first = next(tables, pa.table([pa.nulls(0)] * len(names), list(names)))
    with parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table.cast(first.schema))
