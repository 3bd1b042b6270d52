"""Find the table in an HDF5 or NetCDF file: a two-dimensional or compound dataset, or variables of one length."""

import logging
from collections.abc import Iterator, Sequence
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dopt.errors import DataError, listing
from dopt.io.columns import choose_one
from dopt.io.filesystems.location import Location
from dopt.io.formats.cf_conventions import UnpackedArray, find_packing
from dopt.io.scientific.variables import Variable, classic_variables, hdf5_variables, opened
from dopt.io.source import Cells, Exclusion, Piece, RunEach, Source, TablePart, check_width, default_chunk_rows
from dopt.io.sources.arrays import ArraySource
from dopt.io.sources.columnar import ColumnarSource
from dopt.io.values.labels import as_arrow

log = logging.getLogger("dopt")


def open_scientific(place: Location, is_classic: bool, group: str | None) -> Source:
    variables = classic_variables(place.local()) if is_classic else hdf5_variables(place)
    tables = _tables(variables)
    if not tables:
        shapes = listing(f"{variable.path} {variable.shape}" for variable in variables[:8]) or "nothing"
        raise DataError(
            f"There is no table in {place.label}, which holds {shapes}. Flatten a grid first, as xarray's "
            "`to_dataframe` does."
        )
    chosen = tables[_chosen(tables, group, place.label)]
    if group is None and (others := [variable.path for variable in variables if variable not in chosen]):
        log.info("Left out of %s, as no part of its table: %s.", place.label, listing(others, 12))
    first = chosen[0]
    if len(first.shape) == 1 or first.is_spelled:
        return VariableSource(chosen)
    names = first.attributes.get("columns")
    names = list(map(str, names)) if isinstance(names, list) and len(names) == first.shape[1] else None
    packing = find_packing(first.dtype, first.attributes, place.label)
    return ArraySource(UnpackedArray(first, packing) if packing else first, place.label, names, first.place.path, True)


def _chosen(tables: dict[str, list[Variable]], group: str | None, label: str) -> str:
    """A name may be that of a table, of one of its variables, or of a group that has tables."""
    wanted = group and group.strip("/")
    if wanted is None or wanted in tables:
        return choose_one("group", wanted, list(tables), label)
    having = [name for name, table in tables.items() if any(variable.path == wanted for variable in table)]
    beside = [name for name, table in tables.items() if table[0].group == wanted]
    below = [name for name in tables if name.startswith(f"{wanted}/")]
    if candidates := having or beside or below:
        return choose_one("group", None, candidates, label)
    return choose_one("group", wanted, list(tables), label)


def _tables(variables: Sequence[Variable]) -> dict[str, list[Variable]]:
    """Variables side by side are called after their dimension, or their group, or else the first of them."""
    tables = {}
    aligned: dict[tuple[str, str | int], list[Variable]] = {}
    for variable in variables:
        if variable.is_spelled or (len(variable.shape) == 1 and not variable.dtype.names):
            aligned.setdefault((variable.group, variable.dimension or variable.shape[0]), []).append(variable)
        elif len(variable.shape) == 1 or (len(variable.shape) == 2 and variable.dtype.kind in "fiub"):
            tables[variable.path] = [variable]
    groups = [group for group, _ in aligned]
    for (group, dimension), table in aligned.items():
        if len(variables) > 1 and [variable.name for variable in table] == [dimension]:  # only the labels of an axis
            continue
        if isinstance(dimension, str):
            tables[f"{group}/{dimension}".strip("/")] = table
        else:
            tables[group if group and groups.count(group) == 1 else table[0].path] = table
    return tables


class VariableSource(ColumnarSource):
    """Variables of one length, or the fields of one compound dataset."""

    text_is_used = False

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.place = variables[0].place
        self.label = self.place.label
        self._rows = range(variables[0].shape[0])
        self._columns = [(variable, path) for variable in variables for path in _fields(variable.dtype)]
        check_width(len(self._columns), self.label)
        self.names = tuple(".".join(path) or variable.name for variable, path in self._columns)
        self.empty = not self._rows
        self._packings = {
            variable.path: find_packing(variable.dtype, variable.attributes, f"{variable.name!r} of {self.label}")
            for variable in variables
        }

    def declared_unused(self) -> dict[int, Exclusion]:
        """xarray stores a frame's index as the labels of a dimension."""
        are_labels = [variable.name == variable.dimension == "index" for variable, _ in self._columns]
        return {j: Exclusion.INDEX for j, own in enumerate(self._columns) if are_labels[j] and own[0].dtype.kind == "i"}

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        variables = {self._columns[j][0].path: self._columns[j][0] for j in positions}
        with opened(self.place, self._columns[0][0].is_classic) as content:
            for start in self._rows[::rows]:
                span = slice(start, min(start + rows, self._rows.stop))
                read = {path: variable.read(content, span) for path, variable in variables.items()}
                yield [self._cells(*self._columns[j], read) for j in positions]

    def _cells(self, variable: Variable, fields: tuple[str, ...], read: dict[str, np.ndarray]) -> Cells:
        values = read[variable.path]
        for field in fields:
            values = values[field]
        if variable.attributes.get("dtype") == "bool":  # as xarray marks it
            return values != 0
        if codes := dict(values.dtype.metadata or {}).get("enum"):
            return _with_labels(values, codes)
        if values.dtype.kind in "SO" and values.ndim == 1:
            return _as_text(values)
        packing = self._packings[variable.path]
        return values if packing is None else packing.as_cells(values)

    def values_about(self, width: int) -> float:
        return len(self._rows) * width

    def local_file(self) -> Path | None:
        return self.place.path

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        size = default_chunk_rows(len(positions))
        parts = []
        for start in self._rows[::size]:
            part = copy(self)
            part._rows = self._rows[start : start + size]
            part.first_row = start
            parts.append(TablePart(part, positions, len(part._rows)))
        return parts


def _fields(dtype: np.dtype) -> list[tuple[str, ...]]:
    """The path to each field of a record, at any depth."""
    return [(name, *below) for name in dtype.names for below in _fields(dtype[name])] if dtype.names else [()]


def _with_labels(values: np.ndarray, codes: dict[str, int]) -> pa.Array:
    from pyarrow import compute

    places = compute.index_in(pa.array(values.astype(np.int64)), pa.array(list(codes.values()), pa.int64()))
    return pa.DictionaryArray.from_arrays(places, list(codes))


def _as_text(values: np.ndarray) -> Any:
    """HDF5 gives text as bytes. Any that are not UTF-8 stay so, and are mended where they become labels."""
    cells = as_arrow(values)
    try:
        return cells.cast(pa.string())
    except pa.ArrowException:
        return cells
