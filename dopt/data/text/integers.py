"""Whole numbers in text that have more digits than float64 keeps."""

import math
import re
import statistics
from collections.abc import Iterable
from decimal import Context, Decimal

import numpy as np

from dopt.data.notation import Notation

SAMPLE = 1000  # the values that decide a column's origin

_EXACT = 2**53  # float64 holds every whole number up to it
_DIGITS = len(str(_EXACT))
_WHOLE = re.compile(r"([-+]?[0-9]{1,300})(?:\.0*)?")  # 2e30 is a rounded measurement, and no count
_ARITHMETIC = Context(prec=400)  # more digits than any float64 has before its point


def may_need_origin(cells: Iterable[str], notation: Notation) -> bool:
    """A quick test that most columns fail: whether a whole number past 2^53 comes before any long fraction."""
    for cell in cells:
        if len(cell) >= _DIGITS:
            value = _whole(cell, notation)
            if value is None or abs(value) > _EXACT:
                return value is not None
    return False


def find_origin(cells: Iterable[str], notation: Notation) -> int:
    """A float64 near the median, if the cells are whole numbers and mostly past 2^53. Else 0."""
    values = []
    for cell in cells:
        if (value := _whole(cell, notation)) is None:
            return 0
        values.append(value)
    if not values or statistics.median(map(abs, values)) <= _EXACT:
        return 0
    return int(float(statistics.median(values)))


def _whole(cell: str, notation: Notation) -> int | None:
    try:
        found = _WHOLE.fullmatch(notation.spell(cell))
    except ValueError:  # reading the rows reports it, with its line
        return None
    return int(found[1]) if found else None


def counted_from(number: str, origin: int) -> float:
    """A written number less an origin, rounded only at the end."""
    rounded = float(number)
    if not math.isfinite(rounded) or not rounded:  # its exponent may be past what a Decimal takes
        return rounded - origin
    return float(_ARITHMETIC.subtract(Decimal(number), Decimal(origin)))


def subtract(values: np.ndarray, origin: int) -> np.ndarray:
    """64-bit integers less an origin, rounded only at the end. Their halves neither overflow nor lose a digit."""
    if abs(origin) >= 2**80:
        return np.array([float(value - origin) for value in values.tolist()])
    origin_high, origin_low = divmod(origin, 2**32)
    high, low = np.divmod(values, 2**32)
    return (high.astype(np.float64) - origin_high) * 2**32 + (low.astype(np.float64) - origin_low)
