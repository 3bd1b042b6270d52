"""A file's rows with their missing values filled, a batch at a time, and with all their other cells as they were."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dopt.errors import DataError
from dopt.io.source import Source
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


class Refiller:
    """A model has read the columns at some positions, as these `columns`.

    Unless the copy is `as_text`, those columns of a text file become numbers or times where that loses nothing.
    """

    def __init__(self, source: Source, positions: Sequence[int], columns: Columns, as_text: bool = False) -> None:
        self._source = source
        self._places = {j: k for k, j in enumerate(positions)}
        self._columns = columns
        self._pieces = _arrow_pieces(source, range(len(source.names)))
        self._waiting: list[pa.Table] = []
        self._spellers = [Speller(*pair, source.marks[1]) for pair in zip(columns.types, columns.origins, strict=True)]
        files = _files_of(source)
        self._schema: pa.Schema | None = getattr(files[0], "schema", None) if files else None
        is_one_notation = source.is_text and len({file.marks[1] for file in files}) == 1
        is_parsed = any(file.is_text for file in files) and not (as_text and is_one_notation)
        self._parsed = _parsed_types(source, positions, columns.types) if is_parsed else {}
        self._widened: dict[int, bool] = {}

    def tables(self, batches: Iterable[Sequence[np.ndarray]]) -> Iterator[pa.Table]:
        """Each batch has the numbers that the model read, and the fills, which are NaN where a cell stays."""
        for numbers, fills in batches:
            columns = list(map(as_arrow, self._cells(len(fills)).columns))
            for j, k in self._places.items():
                columns[j] = self._filled(j, columns[j], numbers[:, k], fills[:, k])
            yield _with_metadata(pa.table(columns, list(self._source.names)), self._schema)
        if sum(map(len, [*self._waiting, *self._pieces])):  # at its end, a reader also checks that its file is the same
            raise self._changed()

    def _changed(self) -> DataError:
        return DataError(f"The rows of {self._source.label} changed while they were read.")

    def _cells(self, rows: int) -> pa.Table:
        while sum(map(len, self._waiting)) < rows:
            if (piece := next(self._pieces, None)) is None:
                raise self._changed()
            self._waiting.append(piece)
        try:
            table = pa.concat_tables(
                self._waiting or [_table([[]] * len(self._source.names))], promote_options="permissive"
            )
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise DataError(
                f"The files of {self._source.label} differ in a column's type. Fill them one by one."
            ) from error
        self._waiting = [table.slice(rows)] if len(table) > rows else []
        return table.slice(0, rows)

    def _filled(self, j: int, cells: pa.Array, numbers: np.ndarray, fills: np.ndarray) -> pa.Array:
        """A type never depends on the batch."""
        k = self._places[j]
        column = self._columns.types[k]
        origin = self._columns.origins[k]
        if holds_text(decoded(cells[:0]).type):
            if j in self._parsed:
                return _parsed(cells, numbers, fills, column, self._parsed[j], origin)
            return fill_arrow(cells, self._spellers[k](as_plain(cells), numbers, fills))
        if column.is_category and "string" in column.storage and pa.types.is_floating(cells.type):  # their positions
            return fill_arrow(cells, pa.array(fills, from_pandas=True))
        if column.kind == REAL and pa.types.is_integer(cells.type):
            if j not in self._widened:
                self._widened[j] = _may_become_floats(self._source, j)
            if self._widened[j]:
                cells = cells.cast(pa.float64())
            else:
                column = ColumnType(INTEGER, str(cells.type))
        return fill_arrow(cells, arrow_column(fills, column, origin))


def _files_of(source: Source) -> list[Source]:
    return [file for part in source.parts for file in _files_of(part)] if isinstance(source, JoinedSource) else [source]


def _may_become_floats(source: Source, position: int) -> bool:
    """Whether a column of integers has missing values, and floats would hold the others. If not, fills are rounded."""
    has_missing = False
    for table in _arrow_pieces(source, [position]):
        cells = table.column(0)
        has_missing |= cells.null_count > 0
        if any(abs(end or 0) > EXACT_INTEGERS for end in compute.min_max(cells).as_py().values()):
            return False
    return has_missing


def _parsed_types(source: Source, positions: Sequence[int], types: Sequence[ColumnType]) -> dict[int, ColumnType]:
    """The types that hold every cell of some columns of text. A column that has no such type stays text."""
    wanted = {
        j: column for j, column in zip(positions, types, strict=True) if not (column.is_category or column.amount)
    }
    traits: dict[int, set[str]] = {j: set() for j in wanted}
    for piece in source.pieces(list(wanted), _PIECE_ROWS) if wanted else ():
        for j, cells in zip(wanted, map(as_arrow, piece), strict=True):
            if holds_text(cells.type):
                traits[j] |= _traits(cells.filter(compute.invert(compute.is_in(cells, pa.array(MISSING)))), wanted[j])
    holding = {j: _holding_type(column, traits[j]) for j, column in wanted.items()}
    return {j: column for j, column in holding.items() if column}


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
