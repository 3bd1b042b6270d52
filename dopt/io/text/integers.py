"""Whole numbers in text that have more digits than float64 keeps."""

import math
import re
import statistics
from collections.abc import Iterable
from decimal import Context, Decimal

from dopt.io.values.notation import Notation
from dopt.io.values.origins import EXACT_INTEGERS

_DIGITS = len(str(EXACT_INTEGERS))
_WHOLE = re.compile(r"([-+]?[0-9]{1,300})(?:\.0*)?")  # 2e30 is a rounded measurement, and no count
_ARITHMETIC = Context(prec=400)  # more digits than any float64 has before its point


def may_need_origin(cells: Iterable[str], notation: Notation) -> bool:
    """A quick test that most columns fail: whether a whole number past 2^53 comes before any long fraction."""
    for cell in cells:
        if len(cell) >= _DIGITS:
            value = _whole(cell, notation)
            if value is None or abs(value) > EXACT_INTEGERS:
                return value is not None
    return False


def find_origin(cells: Iterable[str], notation: Notation) -> int:
    """A float64 near the median, if the cells are whole numbers and mostly past 2^53. Else 0."""
    values = []
    for cell in cells:
        if (value := _whole(cell, notation)) is None:
            return 0
        values.append(value)
    if not values or statistics.median_high(map(abs, values)) <= EXACT_INTEGERS:
        return 0
    return int(float(statistics.median(values)))


def _whole(cell: str, notation: Notation) -> int | None:
    try:
        match = _WHOLE.fullmatch(notation.spell(cell))
    except ValueError:  # reading the rows reports it, with its line
        return None
    return int(match[1]) if match else None


def counted_from(number: str, origin: int) -> float:
    """A written number less an origin, rounded only at the end."""
    rounded = float(number)
    if not math.isfinite(rounded) or not rounded:  # its exponent may be past what a Decimal takes
        return rounded - origin
    return float(_ARITHMETIC.subtract(Decimal(number), Decimal(origin)))
