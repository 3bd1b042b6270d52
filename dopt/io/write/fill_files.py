"""A file's rows with their missing values filled, a batch at a time, and with all their other cells as they were."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dopt.errors import DataError
from dopt.io.source import Source, TablePart
from dopt.io.sources.arrays import ArraySource
from dopt.io.sources.joined import JoinedSource
from dopt.io.types import INTEGER, REAL, TIME, ColumnType
from dopt.io.values.cells import decoded, holds_text
from dopt.io.values.labels import as_arrow, as_plain
from dopt.io.values.leading_zeros import CODE, PADDED
from dopt.io.values.notation import MISSING
from dopt.io.values.origins import EXACT_INTEGERS
from dopt.io.write.export import Columns
from dopt.io.write.fill_frames import fill_arrow
from dopt.io.write.spelling import Speller
from dopt.io.write.to_frames import arrow_column, nullable_dtype

_PIECE_ROWS = 1 << 16
_TRAITS = {
    "code": f"{PADDED}|{CODE}",
    "long": r"^[+-]?[0-9]{16,}$",
    "not whole": r"[^0-9-]|.-",
    "clock": r"[0-9]:[0-9]",
    "nanoseconds": r":[0-9]{2}[.,][0-9]{6}0*[1-9]",
}


OverParts = Callable[[Callable[[TablePart], Any]], list[Any]]
"""Calls a function on each part of a table. A part has all the columns."""


class Refiller:
    """A model has read the columns at some positions, as these `columns`. Any part of the table gets the same types.

    Unless the copy is `as_text`, those columns of a text file become numbers or times where that loses nothing.
    """

    def __init__(
        self, source: Source, positions: Sequence[int], columns: Columns, as_text: bool, over_parts: OverParts
    ) -> None:
        self._names = list(source.names)
        self._label = source.label
        self._decimal = source.marks[1]
        self._places = {j: k for k, j in enumerate(positions)}
        self._columns = columns
        files = _files_of(source)
        self._schema: pa.Schema | None = getattr(files[0], "schema", None) if files else None
        is_one_notation = source.is_text and len({file.marks[1] for file in files}) == 1
        is_parsed = any(file.is_text for file in files) and not (as_text and is_one_notation)
        types = dict(zip(positions, columns.types, strict=True))
        parsed = {j: own for j, own in types.items() if is_parsed and not (own.is_category or own.amount)}
        reals = {j: own for j, own in types.items() if own.kind == REAL and not source.is_text}
        found = over_parts(partial(_survey, parsed | reals)) if parsed or reals else []
        traits = {j: {trait for own in found for trait in own[j]} for j in parsed | reals}
        self._parsed = {j: holding for j, own in parsed.items() if (holding := _holding_type(own, traits[j]))}
        self._widened = {j for j in reals if "null" in traits[j] and "beyond floats" not in traits[j]}

    def tables(self, batches: Iterable[Sequence[np.ndarray]], part: TablePart) -> Iterator[pa.Table]:
        """Each batch has the numbers that the model read, and the fills, which are NaN where a cell stays."""
        cells = _CellReader(part, self._label)
        spellers = [Speller(*pair, self._decimal) for pair in zip(*self._columns[1:], strict=True)]
        for numbers, fills in batches:
            columns = list(map(as_arrow, cells.take(len(fills)).columns))
            for j, k in self._places.items():
                columns[j] = self._filled(j, spellers[k], columns[j], numbers[:, k], fills[:, k])
            yield _with_metadata(pa.table(columns, self._names), self._schema)
        cells.check_end()

    def _filled(self, j: int, speller: Speller, cells: pa.Array, numbers: np.ndarray, fills: np.ndarray) -> pa.Array:
        """A type never depends on the batch. Integers that lack values become floats, or else the fills are rounded."""
        k = self._places[j]
        column = self._columns.types[k]
        origin = self._columns.origins[k]
        if holds_text(decoded(cells[:0]).type):
            if j in self._parsed:
                return _parsed(cells, numbers, fills, column, self._parsed[j], origin)
            return fill_arrow(cells, speller(as_plain(cells), numbers, fills))
        if column.is_category and "string" in column.storage and pa.types.is_floating(cells.type):  # their positions
            return fill_arrow(cells, pa.array(fills, from_pandas=True))
        if column.kind == REAL and pa.types.is_integer(cells.type):
            if j in self._widened:
                cells = cells.cast(pa.float64())
            else:
                column = ColumnType(INTEGER, str(cells.type))
        return fill_arrow(cells, arrow_column(fills, column, origin))


class _CellReader:
    """The cells of a part, as many rows at a time as are asked for."""

    def __init__(self, part: TablePart, label: str) -> None:
        self._pieces = _arrow_pieces(part.source, part.positions)
        self._width = len(part.positions)
        self._label = label
        self._waiting: list[pa.Table] = []

    def _changed(self) -> DataError:
        return DataError(f"The rows of {self._label} changed while they were read.")

    def take(self, rows: int) -> pa.Table:
        while sum(map(len, self._waiting)) < rows:
            if (piece := next(self._pieces, None)) is None:
                raise self._changed()
            self._waiting.append(piece)
        try:
            table = pa.concat_tables(self._waiting or [_table([[]] * self._width)], promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise DataError(f"The files of {self._label} differ in a column's type. Fill them one by one.") from error
        self._waiting = [table.slice(rows)] if len(table) > rows else []
        return table.slice(0, rows)

    def check_end(self) -> None:
        if sum(map(len, [*self._waiting, *self._pieces])):  # at its end, a reader also checks that its file is the same
            raise self._changed()


def _files_of(source: Source) -> list[Source]:
    return [file for part in source.parts for file in _files_of(part)] if isinstance(source, JoinedSource) else [source]


def _survey(types: Mapping[int, ColumnType], part: TablePart) -> dict[int, set[str]]:
    """The traits of some columns' cells that decide which type can hold them."""
    traits: dict[int, set[str]] = {j: set() for j in types}
    positions = [part.positions[j] for j in types]
    is_array = isinstance(part.source, ArraySource)
    tables = _arrow_pieces(part.source, positions)
    for piece in (table.columns for table in tables) if is_array else part.source.pieces(positions, _PIECE_ROWS):
        for j, cells in zip(types, map(as_arrow, piece), strict=True):
            if holds_text(cells.type):
                traits[j] |= _traits(cells.filter(compute.invert(compute.is_in(cells, pa.array(MISSING)))), types[j])
            if cells.null_count:
                traits[j].add("null")
            ends = compute.min_max(cells).as_py().values() if pa.types.is_integer(cells.type) else ()
            if any(abs(end or 0) > EXACT_INTEGERS for end in ends):
                traits[j].add("beyond floats")
    return traits


def _traits(cells: pa.Array, column: ColumnType) -> set[str]:
    traits = {key for key, regex in _TRAITS.items() if compute.any(compute.match_substring_regex(cells, regex)).as_py()}
    exact = [pa.timestamp("ns", column.zone)] if column.kind == TIME else [pa.int64(), pa.uint64()]
    return traits | {f"not {kind}".partition("[")[0] for kind in exact if _cast(cells, kind) is None}


def _holding_type(column: ColumnType, traits: set[str]) -> ColumnType | None:
    if column.kind == TIME:
        if "nanoseconds" in traits:
            is_exact = column.is_dated and "not timestamp" not in traits
            return ColumnType(TIME, "timestamp[ns]", zone=column.zone) if is_exact else None
        is_day = column.storage.startswith("date") and "clock" not in traits
        return ColumnType(TIME, "timestamp[us]", zone=column.zone) if column.is_dated and not is_day else column
    if "code" in traits:
        return None
    if column.kind == INTEGER or "long" in traits:
        for storage in ("int64", "uint64"):
            if not traits & {"not whole", f"not {storage}"}:
                return ColumnType(INTEGER, storage)
    return None if "long" in traits else ColumnType()


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        return cells.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _parsed(
    cells: pa.Array, numbers: np.ndarray, fills: np.ndarray, column: ColumnType, parsed: ColumnType, origin: int
) -> pa.Array:
    """Integers and times come from the text if Arrow can read it, since `numbers` may have lost digits."""
    if parsed.kind == REAL:
        return pa.array(np.where(np.isnan(fills), numbers, fills) + origin, from_pandas=True)
    values = arrow_column(fills, column if column.kind == TIME else parsed, origin)
    kind = arrow_column(fills[:0], parsed, origin).type
    present = compute.if_else(pa.array(np.isnan(numbers)), None, compute.utf8_trim_whitespace(cells))
    exact = _cast(present, kind)
    old = arrow_column(numbers, replace(parsed, is_midnight=False), origin) if exact is None else exact
    return compute.coalesce(values.cast(kind, safe=False), old)


def _with_metadata(table: pa.Table, schema: pa.Schema | None) -> pa.Table:
    """That of the Parquet file, where pandas keeps its index and its types, but for the columns that have changed."""
    if schema is None:
        return table
    kept = {field.name: field for field, new in zip(schema, table.schema, strict=False) if field.type == new.type}
    fields = [kept[new.name].with_nullable(True) if new.name in kept else new for new in table.schema]
    metadata = dict(schema.metadata or {})
    if b"pandas" in metadata:
        facts = json.loads(metadata[b"pandas"])
        for column in facts.get("columns", ()):
            if column.get("field_name", column["name"]) not in kept:
                column["numpy_type"] = "object"
        metadata[b"pandas"] = json.dumps(facts).encode()
    return pa.table(table.columns, schema=pa.schema(fields, metadata))


def as_pandas(table: pa.Table) -> Any:
    """Integers beside missing values stay integers, where pandas would make floats of them."""
    try:
        frame = table.to_pandas()
    except pa.ArrowInvalid:  # Python's times of day have no nanoseconds
        frame = table.to_pandas(types_mapper={pa.time64("ns"): import_module("pandas").ArrowDtype(pa.time64("ns"))}.get)
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_floated = table.column_names.count(name) == 1 and name in frame and frame[name].dtype.kind == "f"
        if is_floated and pa.types.is_integer(column.type):
            frame[name] = column.to_pandas(integer_object_nulls=True).astype(nullable_dtype(str(column.type))).array
    return frame


def _table(columns: Sequence) -> pa.Table:
    return pa.table(columns, [str(j) for j in range(len(columns))])


def _arrow_pieces(source: Source, positions: Sequence[int]) -> Iterator[pa.Table]:
    if not isinstance(source, ArraySource):
        return (_table(list(map(as_arrow, piece))) for piece in source.written_pieces(positions, _PIECE_ROWS))
    if source.is_typed or any(source.counted_from):
        columns = Columns(list(map(str, positions)), source.types_of(positions), source.origins(positions))
        return map(columns.written, source.batches(positions, columns.origins))
    pieces = source.pieces(positions, source.natural_rows())
    return (_table([as_arrow(cells.astype(cells.dtype.newbyteorder("="))) for cells in piece]) for piece in pieces)
