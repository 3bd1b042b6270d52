"""The files of Stata, SPSS and SAS, through pyreadstat. It makes the file's own missing codes missing values."""

from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dopt.errors import DataError, listing, warn
from dopt.io.filesystems.location import Location
from dopt.io.libraries import library
from dopt.io.options import ReadOptions
from dopt.io.source import CHUNK_VALUES, Source
from dopt.io.sources.spooled import SpooledSource, from_values
from dopt.io.values.labels import label_text

_XPORT_RECORD = 80  # bytes
_MONTHS_IN = {"%tm": 1, "%tq": 3, "%th": 6}  # Stata's periods, which it counts from 1960 and pyreadstat leaves so


def open_statistics(place: Location, kind: str, options: ReadOptions) -> Source:
    """`kind` is dta, sav, sas7bdat or xport."""
    read = getattr(library("pyreadstat", f"Reading {place.label}"), f"read_{kind}")
    if kind == "xport" and place.size() % _XPORT_RECORD:  # it does not say how many rows it has
        raise DataError(f"{place.label} is cut short.")
    return SpooledSource(_tables(read, place.local(), options), place.label, options)


def _tables(read: Callable[..., Any], place: Location, options: ReadOptions) -> Iterator[pa.Table]:
    """The first rows decide which columns are categories."""
    stated = {"encoding": options.encoding, "output_format": "dict"}
    _, facts = read(str(place.path), metadataonly=True, **stated)
    size = max(CHUNK_VALUES // 2 // max(len(facts.column_names), 1), 1)
    categories = None
    for start in count(0, size):
        with place.unchanged():
            values, _ = read(str(place.path), row_offset=start, row_limit=size, **stated)
        columns = {
            name: _column(cells, facts.readstat_variable_types.get(name), facts.original_variable_types.get(name))
            for name, cells in values.items()
        }
        if categories is None:
            labelled = {name: own for name, own in facts.variable_value_labels.items() if name in columns}
            categories = {
                name: own for name, own in labelled.items() if _is_category(name, columns[name], own, options)
            }
        table = pa.table(columns | {name: _labelled(columns[name], own) for name, own in categories.items()})
        yield table
        if len(table) < size or start + size == facts.number_rows:
            return


def _column(values: Any, storage: str | None, display: str | None) -> pa.Array:
    """pyreadstat widens Stata's floats, whose -999.9 would then no longer be the one that a user types."""
    cells = from_values(values)
    if pa.types.is_floating(cells.type):
        cells = compute.if_else(compute.is_nan(cells), None, cells).cast(
            "float32" if storage == "float" else cells.type
        )
    if (months := _MONTHS_IN.get((display or "").replace("-", "")[:3])) and cells.null_count < len(cells):
        steps = cells.fill_null(0).to_numpy().astype(np.int64) * months
        return pa.array((np.datetime64("1960-01") + steps).astype("M8[D]"), mask=np.asarray(cells.is_null()))
    return cells


def _is_category(name: str, cells: pa.Array, labels: Mapping[Any, str], options: ReadOptions) -> bool:
    """Whether most of its different values have a label. An age whose 99 means "Refused" stays a number."""
    values = cells.drop_null().unique().to_pylist() if cells.null_count < len(cells) else []
    named = [value for value in values if value in labels]
    if 2 * len(named) > len(values) or not values:
        return True
    stated = set(map(label_text, options.missing_values or ()))
    if codes := [
        f"{label_text(value)} = {labels[value]}" for value in sorted(named) if label_text(value) not in stated
    ]:
        warn(
            f"Column {name!r} keeps its values, since only a few have a label: {listing(codes, 6)}. "
            "If one of those means that a value is missing, list it in `missing_values`."
        )
    return False


def _labelled(cells: pa.Array, labels: Mapping[Any, str]) -> pa.Array:
    """A value that has no label is its own. Values that share a label become one level."""
    if cells.null_count == len(cells):
        return pa.nulls(len(cells))
    coded = cells.dictionary_encode()
    texts = pa.array([labels.get(value) or label_text(value) or None for value in coded.dictionary.to_pylist()])
    return texts.cast(pa.string()).take(coded.indices).dictionary_encode()
