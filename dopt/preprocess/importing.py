"""`dopt import`: stream a table into zarr, with its types and labels."""

import shutil
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dopt.cluster.runner import Runner
from dopt.cluster.workers import blind_to
from dopt.errors import DataError, warn
from dopt.io.columns import find_columns
from dopt.io.filesystems.outputs import Place, writing
from dopt.io.formats.zarr_tables import STORE, new_table, record_types, write_chunk, write_zarr
from dopt.io.source import ColumnError, Exclusion, Source, default_chunk_rows, no_rows
from dopt.io.table import counted
from dopt.io.types import ColumnType
from dopt.io.values.column_readers import FirstReading
from dopt.io.values.notation import is_number
from dopt.preprocess.read import read_on_workers
from dopt.schema.column_choice import find_types, left_out_in_words, origins_of, stated_types, types_of_numbers
from dopt.support import progress
from dopt.support.options import Column


def import_source(
    source: Source,
    columns: Sequence[Column] | None,
    types: Mapping[Column, Any] | None,
    store: Place,
    force: bool,
    client: Any,
) -> tuple[int, int]:
    """Returns the rows and the columns. A column of labels or times that cannot be read is left out, unless named."""
    if source.empty:
        raise no_rows(source.label)
    stated = stated_types(source, types)
    if columns is None:
        chosen, useless = _choose(source, stated)
    else:
        chosen, useless = _as_named(source, find_columns(columns, source.names, source.label), stated), {}
    chosen = {j: column if j in stated else _codes_as_numbers(source, j, column) for j, column in chosen.items()}
    with writing(store, STORE, force) as new:
        while True:
            try:
                return _write(source, chosen, useless, columns is None, new, client), len(chosen)
            except ColumnError as error:
                if columns is not None or len(chosen) == 1:
                    raise
                warn(f"{error} It is left out.")
                chosen = {j: column for j, column in chosen.items() if source.names[j] != error.name}
                shutil.rmtree(new, ignore_errors=True)


def _codes_as_numbers(source: Source, j: int, column: ColumnType) -> ColumnType:
    """So `fit` reads codes as it does in the file. To `estimate`, those of one width are still a category."""
    if column.is_category and 0 < column.width <= sys.float_info.dig:
        return ColumnType(storage="int64", is_categorical=True, width=column.width)
    if column.is_category and not column.is_categorical and column.storage != "bool" and j in source.numeric():
        warn(f"The codes in {source.names[j]!r} are stored as numbers. To keep them, make it a category in `types`.")
        return types_of_numbers(source, [j])[0]
    return column


def _as_named(source: Source, positions: Sequence[int], stated: Mapping[int, Any]) -> dict[int, ColumnType]:
    """Booleans and categoricals of numbers stay numbers, as `fit` reads them when they are named."""
    types, _ = find_types(source, positions, stated)
    for j, column in types.items():
        is_coded = column.is_categorical and all(map(is_number, column.levels))
        if column.is_category and j not in stated and (is_coded or column.storage == "bool"):
            types[j] = ColumnType(storage="bool" if column.storage == "bool" else "double")
    return types


def _choose(source: Source, stated: Mapping[int, Any]) -> tuple[dict[int, ColumnType], dict[int, str]]:
    """The columns that `fit` would use come first, so they have the same positions with or without the others."""
    numeric = source.numeric()
    reasons: dict[int, str] = {j: why for j, why in source.unreadable().items() if j not in stated}
    others = [j for j in range(len(source.names)) if j not in numeric and j not in reasons]
    types, useless = find_types(source, [*numeric, *others], stated)
    reasons |= {j: why for j, why in useless.items() if j not in numeric or types[j].is_category}
    chosen = {j: column for j, column in types.items() if j not in reasons}
    if not chosen:
        raise DataError(f"There is no column to import in {source.label}. {left_out_in_words(source, reasons)}")
    if any(why != Exclusion.INDEX for why in reasons.values()):
        warn(left_out_in_words(source, reasons))
    return chosen, useless


def _write(
    source: Source, chosen: dict[int, ColumnType], useless: dict[int, str], is_sorted: bool, path: Path, client: Any
) -> int:
    positions = list(chosen)
    types = list(chosen.values())
    origins = origins_of(source, positions, types)
    notes: dict[str, Any] = {}
    if is_sorted and positions != sorted(positions):
        notes["order"] = sorted(range(len(positions)), key=positions.__getitem__)
    if reasons := {str(k): str(useless[j]) for k, j in enumerate(positions) if j in useless}:
        notes["useless"] = reasons
    names = [source.names[j] for j in positions]
    runner = Runner(client)
    table = None if blind_to(client, path.parent) else read_on_workers(source, positions, origins, types, runner)
    if table:
        array = new_table(path, names, len(table), default_chunk_rows(len(names)), origins, notes)
        rows = runner.reduce("import", table.chunked(array.chunks[0]), partial(write_chunk, array), sum)
        record_types(array, table.source.types)
    else:
        first = FirstReading(source, positions, types, origins)
        with progress.phase("read", None) as reading:
            rows = write_zarr(path, names, counted(first.batches, reading), origins, first.types, notes)
    if not rows:
        raise no_rows(source.label)
    return rows
