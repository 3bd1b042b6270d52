"""Write rows as an Excel workbook, in which text stays text."""

import datetime as dt
import hashlib
import math
import zipfile
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
from pyarrow import compute

from dopt.errors import DataError
from dopt.io.libraries import library
from dopt.io.values.labels import as_arrow, as_plain_labels

MAX_ROWS = 1_048_575  # under the header
_MAX_COLUMNS = 16_384
_MAX_TEXT = 32_767
_MAX_INTEGER = 10**15  # Excel keeps 15 digits
_FIRST_DAY = "1900-03-01"  # Excel has no earlier year, and counts a day too many in that February
_FORMATS = {dt.date: "yyyy-mm-dd", dt.datetime: "yyyy-mm-dd hh:mm:ss", dt.time: "hh:mm:ss", dt.timedelta: "[h]:mm:ss"}


def check_writer(path: object) -> Any:
    return library("xlsxwriter", f"Writing {path}")


def is_own(path: Path, kind: Sequence[str]) -> bool:
    """Whether dopt wrote it as a result of this kind. That of a table is its columns."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as book:
        return "docProps/core.xml" in book.namelist() and _mark(kind).encode() in book.read("docProps/core.xml")


def _mark(names: Sequence[str]) -> str:
    return f"dopt {hashlib.sha256(repr(list(names)).encode(errors='replace')).hexdigest()[:16]}"


def write_workbook(file: BinaryIO, names: Sequence[str], tables: Iterable[pa.Table]) -> None:
    rows = (row for table in tables for row in zip(*map(_values, table.columns), strict=True))
    write_rows(file, names, rows, names)


def with_values(table: pa.Table, labels: Collection[int]) -> pa.Table:
    """A copy of a text file or a sheet, with the numbers, times and booleans that it spells. `labels` stay text."""
    columns = [own if j in labels else _spelled(own) for j, own in enumerate(table.columns)]
    return pa.table(columns, table.column_names)


def _spelled(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Only if they spell the same text again, so that no leading zero is lost."""
    for kind in (
        (pa.int64(), pa.float64(), pa.bool_(), pa.date32(), pa.timestamp("s")) if cells.type == pa.string() else ()
    ):
        with suppress(pa.ArrowInvalid):
            if cells.cast(kind).cast(pa.string()).equals(compute.ascii_lower(cells)):
                return cells.cast(kind)
    return cells


def write_rows(file: BinaryIO, names: Sequence[str], rows: Iterable[Sequence[Any]], kind: Sequence[str]) -> None:
    """`is_own` will know the file by its `kind`."""
    if len(names) > _MAX_COLUMNS:
        raise DataError(f"A sheet holds at most {_MAX_COLUMNS:,} columns. Write a .csv or a .parquet.")
    with check_writer("a workbook").Workbook(file, {"constant_memory": True}) as book:
        book.set_properties({"comments": _mark(kind)})
        formats = {own: book.add_format({"num_format": pattern}) for own, pattern in _FORMATS.items()}
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        bold = book.add_format({"bold": True})
        for j, name in enumerate(names):
            sheet.set_column(j, j, min(max(len(name) + 2, 19), 50))  # a narrower time would show as ####
            sheet.write_string(0, j, name, bold)
        for i, row in enumerate(rows, 1):
            if i > MAX_ROWS:
                raise DataError(f"A sheet holds at most {MAX_ROWS:,} rows. Write a .csv or a .parquet.")
            for j, value in enumerate(row):
                if value is not None:
                    _write_cell(sheet, i, j, value, formats)


def _values(column: pa.ChunkedArray) -> list[Any]:
    cells = as_plain_labels(as_arrow(column))
    if getattr(cells.type, "unit", None) == "ns":  # Python's times have none
        kind = pa.type_for_alias(str(cells.type).partition("[")[0] + "[us]")
        cells = cells.cast(pa.timestamp("us", cells.type.tz) if pa.types.is_timestamp(kind) else kind, safe=False)
    if pa.types.is_timestamp(cells.type) and not cells.type.tz and compute.floor_temporal(cells, unit="day") == cells:
        cells = cells.cast(pa.date32())  # so that no 00:00:00 is shown
    return (cells.cast(pa.string()).cast(pa.float64()) if cells.type == pa.float32() else cells).to_pylist()


def _write_cell(sheet: Any, i: int, j: int, value: Any, formats: dict[type, Any]) -> None:
    """What a cell cannot hold as a number or a time is written as text, so that nothing is lost."""
    if isinstance(value, bool):
        sheet.write_boolean(i, j, value)
    elif isinstance(value, float | Decimal) and math.isnan(value):
        return
    elif (isinstance(value, float | Decimal) and math.isfinite(value)) or (
        type(value) is int and abs(value) < _MAX_INTEGER
    ):
        sheet.write_number(i, j, float(value))
    elif type(value) in formats and _fits_calendar(value):
        sheet.write_datetime(i, j, value, formats[type(value)])
    elif len(str(value)) > _MAX_TEXT:
        raise DataError(f"A cell holds at most {_MAX_TEXT:,} characters. Write a .csv or a .parquet.")
    else:
        sheet.write_string(i, j, str(value))


def _fits_calendar(time: Any) -> bool:
    """Excel has no time zones."""
    return getattr(time, "tzinfo", None) is None and (not isinstance(time, dt.date) or time.isoformat() >= _FIRST_DAY)
