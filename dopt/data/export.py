"""Write rows of numbers, in the format that a file's name asks for."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dopt.data.stores import STORE, open_zarr, write_zarr
from dopt.errors import OptionError
from dopt.outputs import Kind, writing


def as_text(name: str) -> str:
    """A name that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") or name[:1] in tuple("\t\r") else name


def table_kind(path: Path, names: Sequence[str]) -> Kind:
    """A table in the format of this name, with these columns."""

    def recognise(old: Path) -> bool:
        if suffix == ".zarr":
            return STORE.recognise(old) and open_zarr(old).names == tuple(names)
        if suffix == ".npy":
            array = np.lib.format.open_memmap(old, mode="r")
            return array.dtype == np.float64 and array.shape[1:] == _row_shape(names)
        with old.open("rb") as file:
            return file.read(len(_header(names))) == _header(names)

    if (suffix := path.suffix.lower()) not in ("", ".csv", ".txt", ".npy", ".zarr"):
        raise OptionError(f"Cannot write {path}: its name must end in .csv, .npy or .zarr.")
    return Kind("an earlier result with the same columns", recognise)


def write_table(path: Path, names: Sequence[str], batches: Iterable[np.ndarray], force: bool) -> None:
    with writing(path, table_kind(path, names), force) as new:
        if path.suffix.lower() == ".zarr":
            write_zarr(new, names, batches)
            return
        with new.open("wb") as file:
            (_write_npy if path.suffix.lower() == ".npy" else write_csv)(file, names, batches)


def write_csv(file: BinaryIO, names: Sequence[str], batches: Iterable[np.ndarray]) -> None:
    """Numbers are written with the digits that read back exactly."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    header = _header(names)  # held back, so that an error in the first rows leaves no output
    for batch in batches:
        text = io.BytesIO()
        table = pa.table(list(batch.reshape(-1, len(names)).T), names=list(names))
        arrow_csv.write_csv(table, text, arrow_csv.WriteOptions(include_header=False))
        file.write(header + text.getvalue())
        header = b""
    file.write(header)


def _header(names: Sequence[str]) -> bytes:
    line = io.StringIO()
    # Quotes also where a spreadsheet in another locale would split a name, and so start a cell inside it.
    quoting = csv.QUOTE_ALL if any(mark in name for name in names for mark in ";\t\r") else csv.QUOTE_MINIMAL
    csv.writer(line, lineterminator="\n", quoting=quoting).writerow(map(as_text, names))  # type: ignore[arg-type]
    return line.getvalue().encode()


def _row_shape(names: Sequence[str]) -> tuple[int, ...]:
    return () if len(names) == 1 else (len(names),)


def _write_npy(file: BinaryIO, names: Sequence[str], batches: Iterable[np.ndarray]) -> None:
    def write_header(rows: int) -> None:  # NumPy pads it, so that its length does not depend on the rows
        shape = (rows, *_row_shape(names))
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})

    rows = 0
    write_header(rows)
    for batch in batches:
        file.write(np.ascontiguousarray(batch, "<f8").tobytes())
        rows += len(batch)
    file.seek(0)
    write_header(rows)
