"""JSON Lines, which are read a block at a time, and JSON arrays of records, which are read whole."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

import pyarrow as pa
from pyarrow import json as arrow_json

from dopt.errors import DataError
from dopt.io.columns import choose_one
from dopt.io.filesystems.location import Location
from dopt.io.options import ReadOptions
from dopt.io.source import Source
from dopt.io.sources.frames import columns_of
from dopt.io.sources.spooled import BATCH_CELLS, SpooledSource, from_values
from dopt.io.text.decoding import TextBlock, arrow_copy, legible, read_blocks, text_of


def open_json(place: Location, options: ReadOptions) -> Source:
    if options.table is None and _has_lines(place, options):
        return SpooledSource(_of_lines(place, options), place.label, options)
    with text_of(place, options) as text:
        records = _records_in(_parsed(legible(text.read()), 1, place.label), place.label, options.table)
    size = BATCH_CELLS // max(len(records[0]), 1) + 1 if records else 1
    tables = (_table(records[start : start + size]) for start in range(0, len(records), size))
    return SpooledSource(tables, place.label, options)


def _has_lines(place: Location, options: ReadOptions) -> bool:
    """Whether the first line is a whole record, and more follows."""
    with text_of(place, options) as text:
        start = text.read(1 << 22).strip()
    first, _, rest = start.partition("\n")
    with suppress(ValueError, RecursionError):
        return bool(rest) and isinstance(json.loads(first), dict)
    return False


def _parsed(text: str, line: int, label: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        place = f"Line {line + error.lineno - 1:,} of {label}"
        raise DataError(f"{place} is not valid JSON: {error.msg}, at character {error.colno:,}.") from None


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) <= {dict}


def _records_in(document: Any, label: str, key: str | None) -> list[dict[str, Any]]:
    """The array may be one value of an object, as web services send it. An object of single values is one record."""
    if _are_records(document) and key is None:
        return document
    values = document if isinstance(document, dict) else {}
    if arrays := [name for name, value in values.items() if value and _are_records(value)]:
        return values[choose_one("table", key, arrays, label)]
    if key is None and values and not any(isinstance(value, dict | list) for value in values.values()):
        return [values]
    raise DataError(
        f"{label} is JSON, but has no array of records{f' called {key!r}' if key else ''}. "
        "From pandas, save it with orient='records'."
    )


def _of_lines(place: Location, options: ReadOptions) -> Iterator[pa.Table]:
    known = pa.schema([])
    with closing(read_blocks(place, options)) as blocks:
        for block in blocks:
            try:
                table = _by_arrow(block, known)
                if (as_text := pa.schema(_with_text_for_times(list(table.schema)))) != table.schema:
                    known = as_text
                    table = _by_arrow(block, known)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # a column of several types, or a mistake
                table = _table(list(_records_of(block, place.label)))
            yield table


def _by_arrow(block: TextBlock, known: pa.Schema) -> pa.Table:
    data = arrow_copy(legible(block.text).encode())
    return arrow_json.read_json(data, arrow_json.ReadOptions(block_size=1 << 19), arrow_json.ParseOptions(known))


def _with_text_for_times(fields: Sequence[pa.Field]) -> list[pa.Field]:
    """Arrow reads some text as times, and drops their offsets. dopt reads them as it does in any other file."""
    changed = []
    for field in fields:
        if pa.types.is_struct(field.type):
            field = field.with_type(pa.struct(_with_text_for_times(list(field.type))))
        changed.append(field.with_type(pa.string()) if pa.types.is_timestamp(field.type) else field)
    return changed


def _records_of(block: TextBlock, label: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(legible(block.text).split("\n"), block.line):
        if line.strip():
            record = _parsed(line, number, label)
            if not isinstance(record, dict):
                raise DataError(f"Line {number:,} of {label} is not a record of names and values: {line[:60]!r}.")
            yield record


def _table(records: Sequence[dict[str, Any]]) -> pa.Table:
    with suppress(pa.ArrowException, TypeError, OverflowError, UnicodeError):
        return pa.Table.from_struct_array(pa.array(records))
    flat = [dict(_dotted(record, "")) for record in records]
    return pa.table({name: from_values(values) for name, values in columns_of(flat).items()})


def _dotted(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
