"""Write rows, in the format that a file's name asks for. Tasks encode the batches, and the driver joins them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np

from dopt.errors import OptionError
from dopt.io.filesystems.outputs import OutputKind, Place, writing, zarr_attributes
from dopt.io.formats.zarr_tables import STORE, write_zarr
from dopt.io.types import PLAIN, ColumnType


class Columns(NamedTuple):
    """What the numbers of some rows stand for."""

    names: Sequence[str]
    types: Sequence[ColumnType]
    origins: Sequence[int]

    @classmethod
    def plain(cls, names: Sequence[str]) -> Self:
        return cls(names, [PLAIN] * len(names), [0] * len(names))

    @property
    def stored_types(self) -> list[ColumnType]:
        """For a zarr table, which needs none for plain numbers."""
        return [column for column in self.types if column != PLAIN]

    def arrow(self, rows: np.ndarray) -> Any:
        from dopt.io.write.to_frames import arrow_table

        return arrow_table(*self, list(rows.reshape(-1, len(self.names)).T))

    def written(self, rows: np.ndarray) -> Any:
        """As `arrow`, with amounts as text in their own format."""
        table = self.arrow(rows)
        for j, column in enumerate(self.types):
            if column.amount:
                from dopt.io.values.amounts import as_written

                table = table.set_column(j, self.names[j], as_written(table.column(j), column.amount))
        return table


@dataclass(frozen=True)
class EncodedRows:
    rows: int
    content: Any  # the bytes of text, an Arrow table, or else the numbers

    def __len__(self) -> int:
        return self.rows


def formula_safe(name: str) -> str:
    """A name that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") or name[:1] in tuple("\t\r") else name


def table_kind(path: Place, names: Sequence[str], header: bytes | None = None) -> OutputKind:
    """A table in the format of this name, with these columns. As text it may start with a `header` of its own."""

    def recognise(old: Path) -> bool:
        if suffix == ".zarr":
            return STORE.recognise(old) and zarr_attributes(old)["columns"] == list(names)
        if suffix == ".parquet":
            from pyarrow import parquet

            return parquet.read_schema(old).names == list(names)
        if suffix == ".xlsx":
            return workbook.is_own(old, names)
        if suffix == ".npy":
            array = np.lib.format.open_memmap(old, mode="r")
            return array.dtype == np.float64 and array.shape[1:] == _row_shape(names)
        with old.open("rb") as file:
            start = header or csv_header(names)
            return file.read(len(start)) == start

    if (suffix := path.suffix.lower()) not in ("", ".csv", ".txt", ".xlsx", ".parquet", ".npy", ".zarr"):
        raise OptionError(f"Cannot write {path}: its name must end in .csv, .xlsx, .parquet, .npy or .zarr.")
    if suffix == ".xlsx":
        from dopt.io.write import workbook

        workbook.check_writer(path)
    return OutputKind("an earlier result with the same columns", recognise)


def encoder_for(suffix: str, columns: Columns) -> Callable[[np.ndarray], EncodedRows]:
    if suffix in (".zarr", ".npy"):
        return partial(encoded, np.asarray)
    if suffix in (".parquet", ".xlsx"):
        return partial(encoded, columns.written)
    return partial(encoded, partial(_csv_lines, columns._replace(types=list(map(_with_safe_labels, columns.types)))))


def encoded(encode: Callable[[Any], Any], rows: Any) -> EncodedRows:
    return EncodedRows(len(rows), encode(rows))


def write_table(path: Place, columns: Columns, batches: Iterable[EncodedRows], force: bool) -> None:
    with writing(path, table_kind(path, columns.names), force) as new:
        write_file(new, path.suffix.lower(), columns, batches)


def write_file(path: Path, suffix: str, columns: Columns, batches: Iterable[EncodedRows]) -> None:
    contents = (batch.content for batch in batches)
    if suffix == ".zarr":
        write_zarr(path, columns.names, contents, columns.origins, lambda: columns.stored_types)
        return
    with path.open("wb") as file:
        if writer := {".npy": _write_npy, ".parquet": _write_parquet, ".xlsx": _write_workbook}.get(suffix):
            writer(file, columns, contents)
        else:
            write_lines(file, csv_header(columns.names), contents)


def write_lines(file: BinaryIO, header: bytes, batches: Iterable[bytes]) -> None:
    """The header is held back, so that an error in the first rows leaves no output."""
    for lines in batches:
        file.writelines([header, lines])
        header = b""
    file.write(header)


def _csv_lines(columns: Columns, rows: np.ndarray) -> bytes:
    """Numbers are written with the digits that read back exactly."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    from dopt.io.write.to_frames import in_seconds

    table = columns.written(rows)
    table = pa.table(list(map(in_seconds, table.columns)), table.column_names)
    text = io.BytesIO()
    arrow_csv.write_csv(table, text, arrow_csv.WriteOptions(include_header=False))
    lines = text.getvalue()
    if len(columns.names) == 1 and (lines.startswith(b"\n") or b"\n\n" in lines):  # a blank line would be no row
        return re.sub(rb'(?m)("[^"]*")|^\n', lambda found: found[1] or b'""\n', lines)  # a quoted cell keeps its own
    return lines


def _with_safe_labels(column: ColumnType) -> ColumnType:
    levels = column.levels if column.has_numbers else tuple(map(formula_safe, column.levels))
    return replace(column, levels=levels, is_categorical=False)


def _write_parquet(file: BinaryIO, columns: Columns, tables: Iterable[Any]) -> None:
    from pyarrow import parquet

    with parquet.ParquetWriter(file, columns.written(np.empty(0)).schema) as writer:
        for table in tables:
            writer.write_table(table)


def _write_workbook(file: BinaryIO, columns: Columns, tables: Iterable[Any]) -> None:
    from dopt.io.write.workbook import write_workbook

    write_workbook(file, columns.names, tables)


def csv_header(names: Sequence[str]) -> bytes:
    line = io.StringIO()
    # Quotes also where a spreadsheet in another locale would split a name, and so start a cell inside it.
    quoting = csv.QUOTE_ALL if any(mark in name for name in names for mark in ";\t\r") else csv.QUOTE_MINIMAL
    csv.writer(line, lineterminator="\n", quoting=quoting).writerow(map(formula_safe, names))  # type: ignore[arg-type]
    return line.getvalue().encode()


def _row_shape(names: Sequence[str]) -> tuple[int, ...]:
    return () if len(names) == 1 else (len(names),)


def _write_npy(file: BinaryIO, columns: Columns, batches: Iterable[np.ndarray]) -> None:
    def write_header(rows: int) -> None:  # NumPy pads it, so that its length does not depend on the rows
        shape = (rows, *_row_shape(columns.names))
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})

    rows = 0
    write_header(rows)
    for batch in batches:
        file.write(np.ascontiguousarray(batch + np.array(columns.origins, float), "<f8").tobytes())
        rows += len(batch)
    file.seek(0)
    write_header(rows)
