"""Lists and other objects in memory as one NumPy array, with their masks, their times and all their digits."""

from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np

from dopt.io.values.origins import EXACT_INTEGERS, TIMES, as_number


def as_array(data: Any) -> np.ndarray:
    """An array of numbers or times. It has Python objects only where float64 would lose something."""
    if isinstance(data, np.ndarray) and data.dtype != object:
        return data
    if isinstance(data, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, data))):
        return _stack_masked(data)
    array = np.asanyarray(data)
    if array.dtype.kind == "m" and array.ndim == 2 and isinstance(data, list | tuple):
        rows = [list(row) for row in data]  # NumPy takes an integer that stands beside a duration for another
        return _from_objects(np.array(rows, object))
    if array.dtype.kind in "iumMc":
        return array
    if array.dtype.kind == "O":
        return _from_objects(array)
    floats = array.astype(np.float64, copy=False)
    if isinstance(data, list | tuple) and _has_large(floats):  # NumPy rounds integers that stand beside floats
        return _from_objects(np.array(data, object))
    return floats


def _stack_masked(rows: Any) -> np.ndarray:
    """NumPy's own conversion keeps the values under the masks, and drops the masks."""
    if any(row is np.ma.masked for row in rows):
        return as_array([None if row is np.ma.masked else row for row in rows])
    return as_array(np.ma.stack([np.ma.asanyarray(row) for row in rows]))


def _has_large(floats: np.ndarray) -> bool:
    return bool((np.abs(floats) >= EXACT_INTEGERS).any())


def _from_objects(objects: np.ndarray) -> np.ndarray:
    if isinstance(objects, np.ma.MaskedArray):
        objects = np.where(np.ma.getmaskarray(objects), np.array(None), objects.data)
    kinds = set(map(type, objects.flat))
    has_times = any(issubclass(kind, TIMES) for kind in kinds)
    if has_times or any(kind.__name__ == "NAType" for kind in kinds):
        floats = np.array([as_number(value) for value in objects.flat]).reshape(objects.shape)
    else:
        floats = objects.astype(np.float64)
    has_exact = any(issubclass(kind, Integral | Decimal) for kind in kinds)
    return objects if has_times or (has_exact and _has_large(floats)) else floats


def field_names(data: Any) -> tuple[Any, ...]:
    """The names that a named tuple gives its values, or that each row of a list does, as pandas' rows do too."""
    if not isinstance(data, list | tuple) or not data:
        return ()
    if hasattr(data, "_fields"):
        return tuple(data._fields)
    names = _row_names(data[0])
    if names and any(_row_names(row) not in (names, ()) for row in data):
        raise ValueError("its rows name their values differently. Make a frame of them.")
    return names


def _row_names(row: Any) -> tuple[Any, ...]:
    return tuple(row.keys() if hasattr(row, "keys") else getattr(row, "_fields", ()))
