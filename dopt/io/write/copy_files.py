"""Write a copy of a table, as text or as Parquet, with its cells as they were."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import BinaryIO

import pyarrow as pa
from pyarrow import compute, parquet

from dopt.errors import DataError, listing, warn
from dopt.io.source import Exclusion, Source
from dopt.io.values.labels import as_arrow, as_plain_labels
from dopt.io.write.to_frames import in_seconds

# After + - or @, only a call of a function or a link to a program can do harm. +44 20 7946 and @name are just text.
_FORMULA = r"(?s)^\s*(=\s*\S|[+\-@].*([|!]|[\pL_][\w.]*\s*\())"
_NEEDS_QUOTES = r"""["\n\r,;\t|]|^\s*(#|%|//|!)"""
_DECIMAL_COMMA = r"^\s*[+-]?[0-9.]*,[0-9]+([eE][+-]?[0-9]+)?\s*$"


def text_header(source: Source) -> bytes:
    """A row index that had no name gets none."""
    nameless = [j for j, why in source.unreadable().items() if why == Exclusion.INDEX and source.names[j] == f"x{j}"]
    names = pa.array(["" if j in nameless else name for j, name in enumerate(source.names)], pa.string())
    delimiter, _ = source.marks
    return (delimiter.join(_quoted(_guarded(names), delimiter).to_pylist()) + "\n").encode()


class TextCopier:
    """Turns tables into lines, with the delimiter and the decimal mark of the source."""

    def __init__(self, source: Source) -> None:
        self._delimiter, self._decimal = source.marks
        self._warned: set[str] = set()

    def __call__(self, table: pa.Table) -> bytes:
        cells = []
        for column, name in zip(table.columns, table.column_names, strict=True):
            text = _column_text(column, name, self._decimal)
            guarded = _guarded(text)
            if name not in self._warned and not guarded.equals(text):
                self._warned.add(name)
                warn(
                    f"Column {name!r} has text that a spreadsheet would run as a formula, so that gets an apostrophe "
                    "before it. Write a .parquet to keep it as it is."
                )
            cells.append(_quoted(guarded, self._delimiter))
        return _lines(cells, self._delimiter)


def _lines(cells: Sequence[pa.Array], delimiter: str) -> bytes:
    if len(cells) == 1:  # a blank line would be no row
        cells = [compute.fill_null(cells[0], '""')]
    lines = compute.binary_join_element_wise(*cells, delimiter, null_handling="replace")
    return "".join(f"{line}\n" for line in lines.to_pylist()).encode()


def _column_text(column: pa.ChunkedArray, name: str, decimal: str) -> pa.Array:
    try:
        return as_text(as_arrow(column), decimal)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise DataError(f"Column {name!r} holds lists, records or bytes, which CSV cannot. Write a .parquet.") from None


def as_text(cells: pa.Array, decimal: str) -> pa.Array:
    cells = as_plain_labels(cells)
    if pa.types.is_timestamp(cells.type):
        return _briefest(cells).cast(pa.string())
    cells = in_seconds(cells)
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        return compute.replace_substring(cells.cast(pa.string()), ".", decimal)
    return cells.cast(pa.string())


def _briefest(times: pa.Array) -> pa.Array:
    """Without digits that are all zeros."""
    with suppress(pa.ArrowInvalid):
        times = times.cast(pa.timestamp("s", times.type.tz))
    are_days = not times.type.tz and compute.floor_temporal(times, unit="day").equals(times)
    return times.cast(pa.date32()) if are_days else times


def _guarded(cells: pa.Array) -> pa.Array:
    is_formula = compute.match_substring_regex(cells, _FORMULA)
    return compute.if_else(is_formula, compute.binary_join_element_wise("'", cells, ""), cells)


def _quoted(cells: pa.Array, delimiter: str) -> pa.Array:
    """Also at the delimiters of other locales, where a spreadsheet would split a cell and might start a formula."""
    is_needed = compute.match_substring_regex(cells, _NEEDS_QUOTES)
    if delimiter != ",":
        is_needed = compute.and_not(is_needed, compute.match_substring_regex(cells, _DECIMAL_COMMA))
    quoted = compute.binary_join_element_wise('"', compute.replace_substring(cells, '"', '""'), '"', "")
    return compute.if_else(is_needed, quoted, cells)


def write_parquet(file: BinaryIO, source: Source, tables: Iterable[pa.Table]) -> None:
    names = [f"{name}.{j}" if source.names.count(name) > 1 else name for j, name in enumerate(source.names)]
    if renamed := [name for name in names if name not in source.names]:
        warn(f"Parquet needs a different name for each column, so those that share one become {listing(renamed)}.")
        tables = (table.rename_columns(names) for table in tables)
    tables = iter(tables)
    first = next(tables, pa.table([pa.nulls(0)] * len(names), names))
    with parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            try:
                writer.write_table(table.cast(first.schema))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise DataError(
                    f"The files of {source.label} differ in a column's type: {error}. Fill them one by one."
                ) from error
