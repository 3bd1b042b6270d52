"""Write values into the missing cells of a table, whatever its library. No other cell changes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dopt.errors import DataError
from dopt.io.source import Source
from dopt.io.sources.frames import columns_of
from dopt.io.sources.series import is_instance
from dopt.io.values.cells import holds_text
from dopt.io.values.extensions import as_labels, is_extension, nearest_periods, period_type
from dopt.io.values.labels import as_plain, label_text
from dopt.io.values.origins import EXACT_INTEGERS, is_missing
from dopt.io.write.export import Columns
from dopt.io.write.spelling import Speller
from dopt.io.write.to_frames import with_polars_zone


def in_memory(x: Any) -> tuple[Any, Callable[[Any], Any]]:
    """A table that `with_fills` takes, and the way back to the kind that it was."""
    if is_instance(x, "pandas", "Series"):
        is_row = x.index.inferred_type == "string" and x.dtype == object
        return (x.to_frame().T, lambda frame: frame.iloc[0]) if is_row else (x, _same)
    if is_instance(x, "polars", "LazyFrame"):
        return x.collect(), lambda frame: frame.lazy()
    if is_instance(x, "polars", "Series"):
        return x.to_frame(), lambda frame: frame.to_series()
    if isinstance(x, pa.RecordBatch):
        return pa.table(x), lambda table: table.combine_chunks().to_batches()[0] if len(table) else x
    if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping):
        return columns_of(x), partial(_as_records, x)
    if is_instance(x, "pyarrow.dataset", "Dataset", "Scanner"):
        return x.to_table(), _same
    if isinstance(x, pa.RecordBatchReader):
        return x.read_all(), _same
    return x, _same


def _as_records(records: Sequence[Mapping], columns: Mapping[Any, Sequence]) -> list[dict]:
    """A record gains only the keys that were filled."""
    return [
        {**row, **{key: cells[k] for key, cells in columns.items() if cells[k] is not None}}
        for k, row in enumerate(records)
    ]


def _same(x: Any) -> Any:
    return x


def with_fills(
    x: Any, source: Source, positions: Sequence[int], columns: Columns, numbers: np.ndarray, fills: np.ndarray
) -> Any:
    """The `numbers` that were read, and the `fills`, have a column for each position. NaN fills leave a cell."""
    values = {}
    for k, (j, column) in enumerate(zip(positions, columns.arrow(fills).columns, strict=True)):
        if column.null_count == len(column):
            continue
        if (text := _text_column(source, j)) is None:
            values[j] = column.combine_chunks()
        else:
            values[j] = Speller(columns.types[k], columns.origins[k])(text, numbers[:, k], fills[:, k])
    if is_instance(x, "pandas", "DataFrame"):
        x = x.copy()
        for j, column in values.items():
            x.isetitem(j, _fill_series(x.iloc[:, j], column))
        return x
    if is_instance(x, "pandas", "Series") and source.is_series:
        return _fill_series(x, values[0]) if values else x.copy()
    if is_instance(x, "polars", "DataFrame"):
        return x.with_columns(_fill_polars(x.to_series(j), column) for j, column in values.items())
    if isinstance(x, pa.Table):
        for j, column in values.items():
            filled = fill_arrow(x.column(j).combine_chunks(), column)
            x = x.set_column(j, x.field(j).with_type(filled.type), filled)
        return x
    if isinstance(x, Mapping):
        return {key: _fill_cells(x[key], values[j]) if j in values else x[key] for j, key in enumerate(x)}
    if isinstance(x, np.ndarray | list | tuple) or is_instance(x, "pandas", "Series"):
        absolute = fills + np.array(columns.origins, float)
        return _fill_array(x, source, dict(zip(positions, absolute.T, strict=True)), values)
    raise DataError(f"Cannot fill in this {type(x).__name__}. Make it an array, a frame, an Arrow table or a dict.")


def _text_column(source: Source, position: int) -> pa.Array | None:
    """The cells of a frame's column, if all that it has are text."""
    if not source.in_memory:
        return None
    (cells,) = next(source.pieces([position], 1))
    if isinstance(cells, np.ndarray) and not all(isinstance(cell, str) or is_missing(cell) for cell in cells):
        return None
    cells = as_plain(cells)
    return cells if holds_text(cells.type) and cells.null_count < len(cells) else None


def _fill_array(x: Any, source: Source, numbers: Mapping[int, np.ndarray], values: Mapping[int, pa.Array]) -> Any:
    """The fills of each column, in two forms. An array of numbers has positions for labels, as `sample` gives them."""
    if isinstance(x, np.ndarray) and x.dtype.names:
        x = x.copy()
        for j, column in values.items():
            x[x.dtype.names[j]] = _fill_cells(x[x.dtype.names[j]], column)
        return x
    is_plain = np.asanyarray(x).dtype.kind in "fiub"
    array = x.copy() if isinstance(x, np.ndarray) and is_plain else _as_cells(x, is_plain)
    array = _wide_enough(array, np.array([*numbers.values()]))
    table = array.reshape(-1, len(source.names))
    for j, column in values.items():
        rows = ~np.isnan(numbers[j])
        needs_digits = pa.types.is_integer(column.type) and (np.abs(numbers[j]) >= EXACT_INTEGERS).any()
        table[rows, j] = numbers[j][rows].tolist() if is_plain and not needs_digits else column.drop_null().to_pylist()
    array = table.reshape(array.shape)
    if isinstance(x, np.ndarray):
        return array.astype(x.dtype) if x.dtype.kind in "mM" else array
    return type(x)(array, x.index, name=x.name) if hasattr(x, "to_frame") else array.tolist()


def _as_cells(x: Any, is_plain: bool) -> np.ndarray:
    """The cells of a list stay the objects that they are. Beside a NaN, NumPy would make floats of its integers."""
    return np.array(x, None if is_plain and not isinstance(x, list | tuple) else object)


def _wide_enough(array: np.ndarray, fills: np.ndarray) -> np.ndarray:
    """Integers have missing values if they are masked, and become floats if some fill is not whole."""
    would_cut = array.dtype.kind in "iub" and fills.dtype.kind == "f" and (np.nan_to_num(fills) % 1).any()
    return array.astype(np.float64) if would_cut else array


def _fill_cells(cells: Any, values: pa.Array) -> Any:
    """One column of a dict."""
    if is_instance(cells, "pandas", "Series"):
        return _fill_series(cells, values)
    if is_instance(cells, "polars", "Series"):
        return _fill_polars(cells, values)
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return fill_arrow(pa.chunked_array(cells).combine_chunks(), values)
    if isinstance(cells, np.ndarray) and cells.dtype.kind not in "SU":
        fills = _dictionary_decoded(values).drop_null().to_numpy(zero_copy_only=False)
        cells = _wide_enough(cells.copy(), fills)
        cells[np.asarray(values.is_valid())] = fills
        return cells
    if np.ndim(cells) == 0:
        return values[0].as_py()
    return [old if new is None else new for old, new in zip(cells, values.to_pylist(), strict=True)]


def _dictionary_decoded(values: pa.Array) -> pa.Array:
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values


def fill_arrow(cells: pa.Array, values: pa.Array) -> pa.Array:
    """It keeps its type, unless that cannot hold the values."""
    old = _dictionary_decoded(cells)
    values = _dictionary_decoded(values)
    if pa.types.is_null(old.type):
        return values
    if values.null_count == len(values):
        return cells
    if is_extension(old.type):
        return pa.ExtensionArray.from_storage(old.type, fill_arrow(old.storage, _as_storage(values, old)))
    if pa.types.is_string_view(old.type):  # which few of Arrow's functions take
        return fill_arrow(old.cast(pa.large_string()), values).cast(old.type)
    if pa.types.is_float16(old.type):
        return fill_arrow(old.cast(pa.float32()), values).cast(old.type)
    old, values = _of_one_type(old, values)
    filled = compute.coalesce(values, old)
    if not pa.types.is_dictionary(cells.type):
        return filled
    levels = compute.unique(pa.concat_arrays([cells.dictionary.cast(filled.type), filled.drop_null()]))
    codes = compute.index_in(filled, levels)
    with suppress(pa.ArrowInvalid):
        codes = codes.cast(cells.type.index_type)
    return pa.DictionaryArray.from_arrays(codes, levels, ordered=cells.type.ordered)


def _as_storage(values: pa.Array, cells: pa.ExtensionArray) -> pa.Array:
    """The values as an extension type stores them. They are the starts of periods, or the text of other things."""
    if dtype := period_type(cells.type):
        return pa.array(nearest_periods(values, dtype)).storage
    if cells.type.extension_name == "arrow.uuid":
        return pa.array([text and UUID(text).bytes for text in values.to_pylist()], cells.type.storage_type)
    if cells.type.extension_name == "pandas.interval":
        places = compute.index_in(values, as_labels(cells), skip_nulls=True)
        if places.null_count > values.null_count:
            raise DataError("A column of intervals lacks one that it is to be filled with. Make it text first.")
        return cells.storage.take(places)
    return values


def _of_one_type(old: pa.Array, values: pa.Array) -> tuple[pa.Array, pa.Array]:
    """That of the old cells if it holds the values, or else one that holds both. Failing that, values are rounded."""
    if pa.types.is_decimal(old.type) and pa.types.is_integer(values.type):
        values = values.cast(pa.decimal128(20))
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return old, values.cast(old.type, safe=not (pa.types.is_floating(old.type) or pa.types.is_temporal(old.type)))
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        widened = old.cast(values.type)
        if widened.cast(old.type).equals(old):
            return widened, values
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return old, compute.round(values).cast(old.type)
    raise DataError(f"A column of {old.type} cannot take the filled values, which are {values.type}. Convert it first.")


def _fill_polars(series: Any, values: pa.Array) -> Any:
    filled = type(series)(series.name, _dictionary_decoded(fill_arrow(series.to_arrow(), with_polars_zone(values))))
    is_listed = type(series.dtype).__name__ in ("Enum", "Categorical")
    relisted = filled.cast(series.dtype, strict=False) if is_listed else filled
    return relisted if relisted.null_count() == filled.null_count() else filled


def _as_known(new: Any, known: Iterable[Any]) -> Any:
    """A model has its labels as text. Each becomes the column's own object, such as an interval, if it has one."""
    objects = {label_text(cell): cell for cell in known} | {cell: cell for cell in known if isinstance(cell, str)}
    return new.astype(object).map(lambda label: objects.get(label, label))


def _fill_series(series: Any, values: pa.Array) -> Any:
    """It keeps its type, unless that cannot hold the values."""
    rows = np.asarray(values.is_valid())
    values = _dictionary_decoded(values).drop_null()
    kept = series[~rows]
    if len(kept) and isinstance(kept.iloc[0], str):
        values = values.cast(pa.string()) if not pa.types.is_boolean(values.type) else values
    new = values.to_pandas()
    if len(kept) and isinstance(kept.iloc[0], Decimal):
        new = new.astype(str).map(Decimal)
    if series.dtype.name.startswith("period[") and pa.types.is_timestamp(values.type):
        new = type(series)(nearest_periods(values, series.dtype.name))
    elif len(kept) and is_instance(kept.iloc[0], "pandas", "Period") and new.dtype.kind == "M":
        new = new.dt.to_period(kept.iloc[0].freq)
    elif series.dtype.kind in "iu" and new.dtype.kind == "f" and (kept.astype(float).abs() >= EXACT_INTEGERS).any():
        new = new.round()  # since floats would not hold the other cells
    elif series.dtype == "category":
        new = _as_known(new, series.cat.categories)
        series = series.cat.add_categories([label for label in new.unique() if label not in series.cat.categories])
    elif series.dtype.kind == "O" and new.dtype.kind == "O" and len(kept) and not isinstance(kept.iloc[0], str):
        new = _as_known(new, kept.drop_duplicates())
    with suppress(TypeError, ValueError):
        cast = new.astype(series.dtype)
        if series.dtype.kind not in "iub" or (cast == new).all():
            series = series.copy()
            series.iloc[np.flatnonzero(rows)] = cast.array
            return series
    series = series.astype(object)
    series.iloc[np.flatnonzero(rows)] = new.to_numpy(object)
    return series.infer_objects()
