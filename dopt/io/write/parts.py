"""Outputs of which each task writes its own part: a zarr array, or a folder of files."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from uuid import uuid4

import numpy as np

from dopt.errors import OptionError
from dopt.io.filesystems.outputs import OutputKind, Place
from dopt.io.formats.zarr_tables import new_table, record_types, write_chunk
from dopt.io.write.export import Columns, encoder_for, table_kind, write_file

PartWriter = Callable[[np.ndarray, int], int]
"""Writes some rows as the part with that number, and counts them."""


def parts_kind(path: Place, names: Sequence[str]) -> OutputKind:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".parquet", ".zarr"):
        raise OptionError(f"Cannot write {path} in parts: its name must end in .csv, .parquet or .zarr.")
    one = table_kind(path, names)

    def recognise(old: Path) -> bool:
        files = sorted(old.iterdir())
        return all(re.fullmatch(rf"part-\d+\{suffix}", file.name) for file in files) and one.recognise(files[0])

    return one if suffix == ".zarr" else OutputKind("an earlier folder of parts with the same columns", recognise)


def start_parts(path: Path, suffix: str, columns: Columns, rows: int, part_rows: int) -> PartWriter:
    if suffix == ".zarr":
        array = new_table(path, columns.names, rows, part_rows, columns.origins)
        record_types(array, columns.stored_types)
        return partial(write_chunk, array)
    path.mkdir()
    write = partial(_write_part, path, suffix, columns)
    write(np.empty((0, len(columns.names))), 0)  # which stays only if there is no row
    return write


def _write_part(folder: Path, suffix: str, columns: Columns, rows: np.ndarray, number: int) -> int:
    """A task may run twice at once, after a worker was thought dead, so each writes under a name of its own."""
    unfinished = folder.with_name(uuid4().hex)
    write_file(unfinished, suffix, columns, [encoder_for(suffix, columns)(rows)])
    unfinished.replace(folder / f"part-{number:07}{suffix}")
    return len(rows)
