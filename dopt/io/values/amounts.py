"""Numbers that all have one currency or unit, such as $1,234.50, 9.75% or 12 kg."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dopt.errors import listing, warn
from dopt.io.options import ReadOptions
from dopt.io.source import ENOUGH_VALUES, Cells, ColumnError
from dopt.io.text.columnwise import read_distinct, read_numbers
from dopt.io.types import AmountFormat
from dopt.io.values.cells import holds_text, to_numbers
from dopt.io.values.labels import as_plain
from dopt.io.values.notation import MISSING, Notation, detect_notation, is_number
from dopt.io.values.units import is_currency, is_unit

_SPACES = " \xa0\u202f\u2009"
_AMOUNT = re.compile(
    rf"""
    (?P<open>[-+−(]?) (?P<before>(?:[^\W\d]{{0,3}}[^\w\s().,+−=@'"<>~-]|[^\W\d]{{1,3}}\.?(?!\d*\.\D))?[{_SPACES}]*)
    (?P<number>[-+−(]?[0-9.,](?:[0-9.,'’]|[{_SPACES}](?=[0-9]))*\)?|-)
    (?P<after>[{_SPACES}]*(?:(?:[^\W\d]|[^\w\s().,+−=@'"<>~/:-])(?:[\w%°/·*^.-]|[ ](?=\w)){{0,15}})?) (?P<close>\)?)
    """,
    re.VERBOSE,
)
_NO_UNIT = "", ""


def _split(cell: str) -> tuple[str, str, str] | None:
    """What stands before a number, the number with its sign, and what stands after it. Accountants write 0 as $ -."""
    if is_number(cell):
        return "", cell, ""
    if not (parts := _AMOUNT.fullmatch(cell)):
        return None
    number = "0" if parts["number"] == "-" else parts["open"] + parts["number"] + parts["close"]
    return (parts["before"], number, parts["after"]) if is_number(number) else None


def _units_in(cells: Iterable[str]) -> Counter[tuple[str, str] | None]:
    """How many cells have each unit, as what stands before and after their numbers. None counts those with no number.

    A bare 0 is the same in any unit, and so is not counted.
    """
    amounts = (_split(cell) for cell in cells if cell not in MISSING and cell.strip("0.,"))
    return Counter(amount and (amount[0].strip(), amount[2].strip()) for amount in amounts)


def _is_known(unit: tuple[str, str]) -> bool:
    """Unlike the letters of a code, such as INV in INV204."""
    before, after = unit
    if before:
        return is_currency(before) and (not after or is_currency(after))
    return is_currency(after) or is_unit(after)


def _are_amounts(cells: Iterable[str]) -> bool:
    """Whether the first few are, which spares a column of names or codes the look at every cell."""
    units = _units_in(islice(cells, ENOUGH_VALUES))
    return None not in units and any(_is_known(unit) or unit == _NO_UNIT for unit in units if unit)


def several_units(cells: Collection[str]) -> str | None:
    """Their names, if the cells are amounts in more than one."""
    units = [unit for unit, _ in _units_in(cells).most_common() if unit] if _are_amounts(cells) else []
    if len(units) < 2 or not any(map(_is_known, units)):
        return None
    named = listing((" ".join(unit).strip() for unit in units if unit != _NO_UNIT), 6)
    return f"{named} and bare numbers" if _NO_UNIT in units else named


def find_format(name: str, cells: Collection[str], decimal: str | None, is_stated: bool) -> AmountFormat | None:
    """The format of a column with one unit. Any will do, and some bare numbers, if it `is_stated` to hold numbers."""
    if not is_stated and not _are_amounts(cells):
        return None
    units = _units_in(cells).keys() - ({_NO_UNIT, None} if is_stated else set())
    unit = units.pop() if len(units) == 1 else None
    if unit is None or unit == _NO_UNIT or not (is_stated or _is_known(unit)):
        return None
    amounts = [amount for amount in map(_split, cells) if amount and (amount[0] or amount[2])]
    numbers = [number for _, number, _ in amounts]
    decimal = decimal or _decimal_mark(name, numbers, unit)
    marks = Counter(mark for number in numbers for mark in re.findall(r"(?<=\d)\D(?=\d)", number) if mark != decimal)
    digits = [len(re.sub(r"\D", "", number.partition(decimal)[2])) for number in numbers if number != "0"] or [0]
    before, after = Counter((before, after) for before, _, after in amounts).most_common(1)[0][0]
    in_brackets = any(number.startswith("(") for number in numbers)
    thousands = marks.most_common(1)[0][0] if marks else ""
    return AmountFormat(before, after, decimal, thousands, min(digits), max(digits), in_brackets)


def _decimal_mark(name: str, numbers: list[str], unit: tuple[str, str]) -> str:
    """Where 1,234 could be either, its mark stands between thousands if 987 is there too, or it is money."""
    if decimal := detect_notation([numbers], ";", ReadOptions()).decimal:
        return decimal
    marked = [number for number in numbers if "." in number or "," in number]
    if not marked:
        return "."
    mark = "," if "," in marked[0] else "."
    is_money = any(map(is_currency, unit))
    is_grouped = len(marked) < len(numbers) or (mark == "," and is_money)
    if not (is_money and (is_grouped or unit[0])):
        meaning = "a mark between thousands" if is_grouped else "the decimal mark"
        warn(f"In {marked[0]} of column {name!r}, {mark!r} is taken as {meaning}. If it is not, set `decimal`.")
    return ".,".replace(mark, "") if is_grouped else mark


class AmountReader:
    """Reads the cells of a column with a unit. A bare number is taken to be in that unit."""

    def __init__(self, name: str, form: AmountFormat, origin: int) -> None:
        self._name = name
        self._form = form
        self._origin = origin
        self._notation = Notation(form.decimal, grouped=True)

    def __call__(self, cells: Cells) -> np.ndarray:
        plain = as_plain(cells)
        if not holds_text(plain.type):
            return to_numbers(cells, self._origin, repr(self._name), 0)
        text = compute.utf8_trim_whitespace(plain.cast(pa.string()))
        before, after = self._form.before.strip(), self._form.after.strip()
        is_usual = compute.and_(compute.starts_with(text, before), compute.ends_with(text, after))
        inner = compute.utf8_trim_whitespace(compute.utf8_slice_codeunits(text, len(before), -len(after) or None))
        is_usual = compute.and_(is_usual, compute.ascii_is_decimal(compute.utf8_slice_codeunits(inner, -1)))
        bare = pa.chunked_array([compute.if_else(is_usual, inner, text)])
        try:
            return read_numbers(bare, self._notation, self._read_cell) - self._origin
        except ColumnError:  # again, so that the error quotes the whole cell
            return read_distinct(pa.chunked_array([text]), self._read_cell) - self._origin

    def _read_cell(self, cell: str) -> float:
        if cell in MISSING:
            return np.nan
        own = self._form.before.strip(), self._form.after.strip()
        before, number, after = _split(cell) or ("", cell, "")
        if (before.strip(), after.strip()) in (own, _NO_UNIT):
            with suppress(ValueError):
                return self._notation.read(number)
        raise ColumnError(
            f"Column {self._name!r} has amounts such as {written(1234.5, self._form)!r}, and {cell[:60]!r} is in "
            "another unit or notation. dopt never merges units: convert such cells, or choose other `columns`.",
            self._name,
        )


def written(value: float, form: AmountFormat) -> str:
    whole, _, fraction = f"{abs(value):,.{form.most_digits}f}".partition(".")
    fraction = fraction.rstrip("0").ljust(form.fewest_digits, "0")
    number = whole.replace(",", form.thousands) + (form.decimal + fraction if fraction else "")
    text = form.before + number + form.after
    if round(value, form.most_digits) >= 0:
        return text
    return f"({text})" if form.in_brackets else f"-{text}"


def as_written(numbers: pa.Array, form: AmountFormat) -> pa.Array:
    """Numbers as the column writes them."""
    values = numbers.to_pylist()
    return pa.array([None if value is None else written(value, form) for value in values], pa.string())
