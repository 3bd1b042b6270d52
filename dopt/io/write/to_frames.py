"""From numbers back to a table's own types, in Arrow, pandas or polars."""

from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

from dopt.errors import OptionError
from dopt.io.types import CATEGORY, CLOCK_DIGITS, DAY, INTEGER, PLAIN, TIME, ColumnType
from dopt.io.values.dates import in_zone
from dopt.io.values.extensions import nearest_periods, unwrapped
from dopt.io.values.origins import TICKS_IN_A_SECOND

FRAMES = ("pandas", "polars", "arrow")


def arrow_table(
    names: Sequence[str], types: Sequence[ColumnType], origins: Sequence[int], columns: Sequence[np.ndarray]
) -> pa.Table:
    return pa.table(list(map(arrow_column, columns, types, origins)), names=list(names))


def arrow_column(values: np.ndarray, column_type: ColumnType, origin: int) -> pa.Array:
    """The values count from the origin, and NaN is a missing value."""
    if column_type == PLAIN:
        return pa.array(values + origin)
    is_missing = np.isnan(values)
    values = np.where(is_missing, 0, values)
    if column_type.is_category:
        codes = pa.array(np.rint(values).astype(np.int32), mask=is_missing)
        labels = pa.array(column_type.labels, pa.type_for_alias(column_type.storage))
        if column_type.is_categorical:
            return pa.DictionaryArray.from_arrays(codes, labels, ordered=column_type.is_ordered)
        return labels.take(codes)
    if column_type.kind == TIME:
        times = _times(values, is_missing, column_type, origin)
        return _at_starts(times, column_type.period_type) if column_type.period_type else times
    if column_type.kind == INTEGER and column_type.storage == "bool":
        return pa.array(values > 0.5, mask=is_missing)
    if column_type.kind == INTEGER and (column_type.width > CLOCK_DIGITS or column_type.storage == "string"):
        return _padded(pa.array(_integers(values, "uint64", origin), mask=is_missing), column_type.width)
    if column_type.kind == INTEGER and "int" in column_type.storage:
        return pa.array(_integers(values, column_type.storage, origin), mask=is_missing)
    dtype: Any = {"float": np.float32, "halffloat": np.float16}.get(column_type.storage, np.float64)
    return pa.array((values + origin).clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype), mask=is_missing)


def _integers(values: np.ndarray, storage: str, origin: int) -> np.ndarray:
    """The nearest that the type holds. The sum is taken modulo 2^64, so it is exact wherever the result fits."""
    limits = np.iinfo(storage)
    steps = np.rint(values)
    is_least = steps <= float(limits.min - origin)
    is_most = steps >= float(limits.max - origin)
    sizes = np.where(is_least | is_most, 0, np.abs(steps) % 2.0**64).astype(np.uint64)
    integers = (np.where(steps < 0, -sizes, sizes) + np.uint64(origin % 2**64)).astype(storage)
    integers[is_least] = limits.min
    integers[is_most] = limits.max
    return integers


def _padded(integers: Any, width: int) -> Any:
    from pyarrow import compute

    return compute.utf8_lpad(integers.cast(pa.string()), width, "0")


def _at_starts(times: pa.Array, period_type: str) -> pa.Array:
    """Each time moved to the nearest start of a period, if pandas is there to find it."""
    with suppress(ImportError):
        return unwrapped(pa.array(nearest_periods(times, period_type))).cast(times.type)
    return times


def _times(seconds: np.ndarray, is_missing: np.ndarray, column_type: ColumnType, origin: int) -> pa.Array:
    kind = pa.type_for_alias(column_type.storage)
    if pa.types.is_date(kind):
        days = np.rint((seconds + origin) / DAY).clip(-719_162, 2_932_896)  # from the year 1 to 9999
        return pa.array(days.astype(np.int32), pa.date32(), mask=is_missing).cast(kind)
    per_second = TICKS_IN_A_SECOND[kind.unit]
    reach = min(2**63 // per_second - 2, 253_402_300_799)
    seconds = seconds.clip(max(-reach, -62_135_596_800) - origin, reach - origin)
    whole_seconds = np.floor(seconds)
    finest = min(per_second, 10**6) if np.abs(seconds).max(initial=0) > 1e6 else per_second  # all that float64 holds
    ticks = (whole_seconds.astype(np.int64) + origin) * per_second
    ticks += np.rint((seconds - whole_seconds) * finest).astype(np.int64) * (per_second // finest)
    if pa.types.is_time(kind):
        ticks = (ticks % (DAY * per_second)).astype(f"int{kind.bit_width}")
    zone = column_type.zone
    times = pa.array(ticks, mask=is_missing).cast(pa.timestamp(kind.unit, zone) if zone else kind)
    if not (zone and column_type.is_midnight):
        return times
    from pyarrow import compute

    days = compute.round_temporal(compute.local_timestamp(times), unit="day")
    return in_zone(days, zone)


def in_seconds(cells: Any) -> Any:
    """Durations as text files hold them. Arrow would write bare ticks. Other cells stay as they are."""
    if not pa.types.is_duration(cells.type):
        return cells
    from pyarrow import compute

    return compute.divide(cells.cast(pa.int64()).cast(pa.float64(), safe=False), TICKS_IN_A_SECOND[cells.type.unit])


def check_frame(frame: str) -> None:
    if frame not in FRAMES:
        raise OptionError(f"frame must be 'pandas', 'polars' or 'arrow', not {frame!r}.")
    try:
        import_module("pyarrow" if frame == "arrow" else frame)
    except ImportError:
        raise OptionError(f"frame={frame!r} needs {frame}. Install it, or pass frame='arrow'.") from None


def as_frame(table: pa.Table, types: Sequence[ColumnType], have_missing: Sequence[bool], frame: str) -> Any:
    if frame == "arrow":
        return table
    if frame == "polars":
        return _as_polars(table, types)
    pandas = import_module("pandas")
    columns = map(_as_pandas, table.columns, types, have_missing)
    return pandas.DataFrame(dict(zip(table.column_names, columns, strict=True)))


def _as_pandas(column: pa.ChunkedArray, column_type: ColumnType, has_missing: bool) -> Any:
    """Integers and booleans with missing values take pandas' own types for those, unless the input had another."""
    pandas = import_module("pandas")
    if column_type.period_type:
        return pandas.Series(nearest_periods(column.combine_chunks(), column_type.period_type))
    if column_type.width and column_type.pandas_type and pa.types.is_integer(column.type):  # the frame had them as text
        column = _padded(column, column_type.width)
    series = column.to_pandas()
    if has_missing and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
        series = pandas.Series(pandas.array(column.to_pylist(), dtype=nullable_dtype(column_type.storage)))
    dtype = column_type.pandas_type
    is_same_kind = column_type.kind in (CATEGORY, INTEGER) or "int" not in str(dtype).lower()
    if dtype and not column_type.is_categorical and is_same_kind and dtype != str(series.dtype):
        with suppress(TypeError, ValueError, NotImplementedError):
            return series.astype(dtype)
    return series


def nullable_dtype(storage: str) -> str:
    """pandas' name for integers or booleans that may be missing."""
    return "boolean" if storage == "bool" else storage.replace("u", "U").replace("int", "Int")


def with_polars_zone(cells: Any) -> Any:
    """Its offsets are whole hours, so times at one such as +05:30 become the same instants in UTC."""
    zone = getattr(cells.type, "tz", None) or ""
    return cells.cast(pa.timestamp(cells.type.unit, "UTC")) if ":" in zone and not zone.endswith(":00") else cells


def _as_polars(table: pa.Table, types: Sequence[ColumnType]) -> Any:
    """It has categoricals of text alone, and keeps an order only in an Enum."""
    polars = import_module("polars")
    frame = polars.from_arrow(pa.table(list(map(with_polars_zone, table.columns)), table.column_names))
    for name, column_type in zip(table.column_names, types, strict=True):
        if column_type.is_ordered and "string" in column_type.storage:
            frame = frame.with_columns(frame[name].cast(polars.String).cast(polars.Enum(column_type.levels)))
    return frame
