"""Arrow's extension types, such as UUIDs, JSON, and the periods and intervals of pandas."""

import uuid
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

_FINE = ("ms", "us", "ns")


def is_extension(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.BaseExtensionType)


def period_type(kind: Any) -> str | None:
    """pandas' name for the type, if it is one of periods."""
    return f"period[{kind.freq}]" if is_extension(kind) and kind.extension_name == "pandas.period" else None


def unwrapped(cells: Any) -> pa.Array:
    """The values in one of Arrow's own types. A period is the time at which it starts, and an interval is its text."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    name = cells.type.extension_name
    if dtype := period_type(cells.type):
        ticks = _starts(cells.storage.fill_null(0).to_numpy(), dtype)
        return pa.array(ticks, pa.timestamp(_unit(dtype)), mask=np.asarray(cells.is_null()))
    if name in ("pandas.interval", "arrow.uuid"):
        return as_labels(cells)
    return cells.storage.cast(pa.bool_()) if name == "arrow.bool8" else cells.storage


def as_labels(cells: pa.Array) -> pa.Array:
    """As `unwrapped`, but a period is its text too."""
    name = cells.type.extension_name
    present = cells.drop_null()  # or pandas would make floats of the ends of intervals
    if name == "arrow.uuid":
        values = [uuid.UUID(bytes=value) for value in present.storage.to_pylist()]
    elif name in ("pandas.period", "pandas.interval"):
        values = list(cells.type.to_pandas_dtype().__from_arrow__(present))
    else:
        return unwrapped(cells)
    texts = np.full(len(cells), None, object)
    texts[np.asarray(cells.is_valid())] = list(map(str, values))
    return pa.array(texts, pa.string())


def nearest_periods(times: pa.Array, dtype: str) -> Any:
    """A pandas array of the periods whose starts are nearest to some timestamps."""
    unit = _unit(dtype)
    ticks = times.cast(pa.timestamp(unit), safe=False).cast(pa.int64()).fill_null(0).to_numpy()
    ordinals = _periods(ticks, f"period[{unit}]").asfreq(_periods(ticks[:0], dtype).freq, "start").asi8
    ordinals = ordinals + (_starts(ordinals + 1, dtype) - ticks < ticks - _starts(ordinals, dtype))
    return _periods(np.where(np.asarray(times.is_null()), np.iinfo(np.int64).min, ordinals), dtype)


def _unit(dtype: str) -> str:
    """Arrow's unit for the starts of such periods."""
    unit = dtype.removeprefix("period[").removesuffix("]").lstrip("0123456789")
    return unit if unit in _FINE else "s"


def _starts(ordinals: np.ndarray, dtype: str) -> np.ndarray:
    return _periods(ordinals, dtype).asfreq(_unit(dtype), "start").asi8


def _periods(ordinals: np.ndarray, dtype: str) -> Any:
    pandas = import_module("pandas")
    return pandas.arrays.PeriodArray(np.array(ordinals, np.int64), dtype=pandas.api.types.pandas_dtype(dtype))
