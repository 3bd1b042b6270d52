"""Count numbers and times from an origin, exactly, and only then round to float64. Times count in seconds."""

import datetime as dt
import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

EXACT_INTEGERS = 2**53  # float64 holds every whole number up to this
ORIGIN_SAMPLE = 1000  # the present values that decide a column's origin
TICKS_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12, "fs": 10**15, "as": 10**18}
TIMES = (dt.date, dt.time, dt.timedelta, np.datetime64, np.timedelta64)
PLAIN_NUMBERS = frozenset({float, int, Decimal, np.float64, np.int64, np.uint64})

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_HALF_WORD = 2**32
_FLOATS_IN_A_STEP = 16  # with fewer, rounding makes a clock's even steps uneven


def as_number(value: Any, origin: int = 0) -> float:
    """The distance of one number, time or duration from an origin. A missing value gives NaN.

    Anything else raises `TypeError` or `ValueError`.
    """
    if not origin and type(value) in PLAIN_NUMBERS:
        return float(value)
    return float(_exact(value) - origin)


def is_missing(value: Any) -> bool:
    """Whether this is None, a masked value, or any library's NaN, NaT or NA."""
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return True
    return isinstance(value, (float, np.floating, Decimal, *TIMES)) and bool(value != value)


def _exact(value: Any) -> Fraction | int | float:
    """A value with no rounding. It is a float only if it is not finite."""
    if is_missing(value):
        return math.nan
    if isinstance(value, np.ndarray) and not value.ndim:
        return _exact(value[()])
    if isinstance(value, TIMES):
        return _exact_seconds(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, str) and value.strip().lstrip("+-").isdecimal():
        return int(value)
    if isinstance(value, np.complexfloating):
        raise TypeError(f"{value} is not a real number.")
    rounded = float(value)
    if not math.isfinite(rounded):
        return rounded
    if isinstance(value, Decimal | Fraction | np.longdouble):
        return Fraction(*value.as_integer_ratio())
    return Fraction(rounded)


def _exact_seconds(value: Any) -> Fraction:
    """Since 1970 UTC, for a time. One with no zone is in UTC."""
    if hasattr(value, "asm8"):  # pandas' times, which have nanoseconds
        value = value.asm8
    if isinstance(value, np.generic):
        ticks, per_second = _as_ticks(np.asarray(value))
        return Fraction(int(ticks), per_second)
    if isinstance(value, dt.time):
        value = dt.datetime.combine(_EPOCH, value)
    if isinstance(value, dt.datetime):
        value = value.replace(tzinfo=value.tzinfo or dt.UTC) - _EPOCH
    elif isinstance(value, dt.date):
        value = value - _EPOCH.date()
    return Fraction(value // dt.timedelta(microseconds=1), 10**6)


def _as_ticks(times: np.ndarray) -> tuple[np.ndarray, int]:
    """Times or durations as integers, and how many of those make a second."""
    unit, _ = np.datetime_data(times.dtype)
    if times.dtype.kind == "m" and unit in ("Y", "M"):
        raise ValueError("Months and years have no fixed length. Give the durations in days.")
    if unit not in TICKS_IN_A_SECOND:
        unit = "s"
    ticks = times.astype(f"{times.dtype.kind}8[{unit}]", copy=False).view(np.int64)
    return ticks, TICKS_IN_A_SECOND[unit]


def distances(values: np.ndarray, origin: int) -> np.ndarray:
    """`as_number` of each value of one column, which may be masked."""
    if isinstance(values, np.ma.MaskedArray):
        present = ~np.ma.getmaskarray(values)
        result = np.full(len(values), np.nan)
        result[present] = distances(values.data[present], origin)
        return result
    if values.dtype.kind in "mM":
        return _time_distances(values, origin)
    if values.dtype.kind == "O":
        return np.array([as_number(value, origin) for value in values], np.float64)
    if not origin:
        return values.astype(np.float64, copy=False)
    if values.dtype.kind == "f":
        return _float_distances(values, origin)
    return _integer_distances(values, origin)


def _float_distances(values: np.ndarray, origin: int) -> np.ndarray:
    """Where the first difference cancels it is exact, so what float64 drops of the origin still counts."""
    nearest = float(origin)
    wide = values.astype(np.promote_types(values.dtype, np.float64))
    wide -= nearest
    wide -= float(origin - int(nearest))
    return wide.astype(np.float64, copy=False)


def _integer_distances(values: np.ndarray, origin: int) -> np.ndarray:
    """The high and the low 32 bits each have an exact difference, which cannot overflow. Only their sum rounds."""
    high_origin, low_origin = divmod(origin, _HALF_WORD)
    if abs(high_origin) > EXACT_INTEGERS // 2:
        return distances(values.astype(object), origin)
    wide = values.astype(np.uint64 if values.dtype.kind == "u" else np.int64, copy=False)
    high = (wide >> 32).astype(np.float64) - high_origin
    low = (wide & (_HALF_WORD - 1)).astype(np.float64) - low_origin
    return high * _HALF_WORD + low


def _time_distances(times: np.ndarray, origin: int) -> np.ndarray:
    """The same instant gives the same float in every unit."""
    ticks, per_second = _as_ticks(times)
    seconds, rest = np.divmod(ticks, per_second)
    distance = _integer_distances(seconds, origin)
    has_exact_ticks = (np.abs(distance) + 1) * per_second < EXACT_INTEGERS
    result = np.where(has_exact_ticks, (distance * per_second + rest) / per_second, distance + rest / per_second)
    result[np.isnat(times)] = np.nan
    return result


def may_need_origin(dtype: np.dtype) -> bool:
    return dtype.kind in "mMO" or (dtype.kind in "iu" and dtype.itemsize == 8)


def present_values(values: np.ndarray) -> np.ndarray:
    """A column without its masked and missing values."""
    if isinstance(values, np.ma.MaskedArray):
        values = values.compressed()
    if values.dtype.kind == "O":
        return values[np.array([not is_missing(value) for value in values], bool)]
    return values[values == values]


def choose_origin(sample: Sequence[Any]) -> int:
    """The origin of a column that starts with these values, none of them missing. It is exactly a float64."""
    if not len(sample):
        return 0
    if all(isinstance(value, TIMES) for value in sample):
        return _time_origin(sample)
    median = sorted(sample, key=lambda value: abs(as_number(value)))[len(sample) // 2]
    if not isinstance(median, Integral | Decimal) or isinstance(median, TIMES):
        return 0
    if not math.isfinite(median) or abs(int(median)) <= EXACT_INTEGERS:
        return 0
    return int(float(median))


def split_origin(constant: float) -> tuple[int, float]:
    """The origin of a column that has one value, and that value's distance from it."""
    origin = choose_origin([constant])
    return origin, as_number(constant, origin)


def _time_origin(sample: Sequence[Any]) -> int:
    seconds = sorted({_exact_seconds(value) for value in sample})
    median = seconds[len(seconds) // 2]
    steps = (later - earlier for earlier, later in pairwise(seconds))
    finest = min(steps, default=Fraction(1, median.denominator))
    is_too_fine = finest < _FLOATS_IN_A_STEP * math.ulp(median)
    return int(float(math.floor(median))) if is_too_fine else 0
