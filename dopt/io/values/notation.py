"""How a file writes its numbers, and which of its columns hold them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from dopt.io.options import ReadOptions
from dopt.io.source import ENOUGH_VALUES, Exclusion
from dopt.io.values.units import is_quantity, may_mark_missing

MISSING = frozenset({
    "", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "Null", "\\N",
    "None", "none", "missing", "Missing", "MISSING", "?", ".", "-", "--", "–", "—",
    "#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!",
})  # fmt: skip

WHOLE_NUMBER = re.compile(r"[-+]?[0-9]+")
AMBIGUOUS = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # whether its mark is decimal or stands between thousands

_OTHER = {".": ",", ",": "."}
_SEPARATORS = " \xa0\u202f\u2009'’"  # between thousands, and never a decimal mark
_UNGROUP = str.maketrans("", "", _SEPARATORS)
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－−", "0123456789.,+--")
_NUMBER_START = re.compile(r"[-+−－＋(.,．\d]|inf|nan", re.IGNORECASE)  # a quick test that most words fail
_AMBIGUOUS = re.compile(AMBIGUOUS)
_DECORATED = re.compile(r"[(<>≤≥~$€£¥'\s]*[-+]?[.,]?\d[\d.,]*\s?(?:[-)]|[^\d\s]{1,5})?")
_NEGATIVE = re.compile(r"\(\s*([0-9.,][^()]*?)\s*\)|([0-9.,].*?) ?-")  # as accountants write it
_FORTRAN = re.compile(r"([-+]?[0-9]*\.[0-9]*|[-+]?[0-9]+(?=.[-+]))[dq]([-+]?[0-9]+)", re.IGNORECASE)  # 3d4 is a code
_EXPONENT = re.compile(r"[-+]?[0-9]*\.[0-9]*[edq][-+]?[0-9]+", re.IGNORECASE)
_LETTERLESS = re.compile(r"([-+]?[0-9]?\.[0-9]+)([-+][1-9][0-9]{2})")  # Fortran's third digit takes the letter's place
_POINTLESS = re.compile(r"([-+]?[0-9]+)[dq]([0-9]+)", re.IGNORECASE)


def usual_numbers(decimal: str, run: str = "") -> str:
    """A pattern for finite numbers. `run` follows each run of digits: + keeps Python from backtracking."""
    whole = rf"[0-9]+{run}|[1-9][0-9]{{0,2}}(?:[{_OTHER[decimal]}{_SEPARATORS}][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*{run})?|[{decimal}][0-9]+{run}"
    return rf"[-+]?(?:{digits})(?:[eE][-+]?[0-9]+)?"


def _grammar(decimal: str) -> re.Pattern[str]:
    return re.compile(rf"{usual_numbers(decimal, '+')}|[-+]?(?:inf|infinity|nan)", re.IGNORECASE | re.ASCII)


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}


def _respelled(cell: str) -> str:
    """A cell with its minus in front and with e before its exponent."""
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    if cell.endswith((")", "-")) and (negative := _NEGATIVE.fullmatch(cell)):
        cell = "-" + (negative[1] or negative[2])
    if fortran := _FORTRAN.fullmatch(cell):
        return f"{fortran[1]}e{fortran[2]}"
    return cell


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number."""
    cell = _respelled(cell)
    return [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell)]


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any notation."""
    if cell in MISSING or not _NUMBER_START.match(cell):
        return False
    return bool(_GRAMMARS["."].fullmatch(cell) or _marks(cell))


def is_plain_number(cell: str) -> bool:
    """Whether a cell is a number that could not also be a name, as (1) and 65- could."""
    return not cell.endswith((")", "-")) and is_number(cell)


def has_words(column: Iterable[str]) -> bool:
    """Whether some of the first few values are not numbers."""
    return not all(map(is_number, islice((cell for cell in column if cell not in MISSING), ENOUGH_VALUES)))


def has_exponents(column: Iterable[str]) -> bool:
    return any(map(_EXPONENT.fullmatch, column))


def has_fortran_exponents(column: Iterable[str]) -> bool:
    return any(map(_FORTRAN.fullmatch, column))


def with_exponent_letter(cell: str) -> str:
    """1.5-100 or 15d1 as a usual number. Only in a column with exponents are they not a range and a code."""
    match = _LETTERLESS.fullmatch(cell) or _POINTLESS.fullmatch(cell)
    return f"{match[1]}e{match[2]}" if match else cell


def missing_words(options: ReadOptions) -> frozenset[str]:
    return MISSING | {str(value).strip() for value in options.missing_values or ()}


@dataclass(frozen=True)
class Notation:
    decimal: str | None = "."  # None if the file does not show it
    grouped: bool = False  # whether the other mark is known to stand between thousands
    missing: frozenset[str] = MISSING

    def read(self, cell: str) -> float:
        """The number in a cell. A `ValueError` finishes the sentence "the cell …"."""
        return math.nan if cell in self.missing else float(self.spell(cell))

    def spell(self, cell: str) -> str:
        """The number in a cell that is not missing, with all of its digits, as Python writes numbers."""
        cell = _respelled(cell)
        if _AMBIGUOUS.fullmatch(cell) and (mark := cell[-4]) != self.decimal and not self.grouped:
            raise ValueError(f"is ambiguous. Set decimal={mark!r} or thousands={mark!r}")
        for decimal in self.decimal or ".,":
            if _GRAMMARS[decimal].fullmatch(cell):
                return cell.translate(_UNGROUP).replace(_OTHER[decimal], "").replace(",", ".")
        if marks := _marks(cell):
            raise ValueError(
                f"has the decimal mark {marks[0]!r}, but the file is read with {self.decimal!r}. "
                "Use one mark throughout, and state it with `decimal`"
            )
        raise ValueError("is not a number. Mend it, list it in `missing_values`, or choose other `columns`")

    def is_missing(self, cell: str) -> bool:
        """Whether a cell is one of the words or the numbers that stand for a missing value."""
        if cell in self.missing:
            return True
        try:
            return self.read(cell) in self.sentinels
        except ValueError:
            return False

    @cached_property
    def sentinels(self) -> list[float]:
        """The numbers that stand for a missing value, such as -999, which may also be written -999.0."""
        return [Notation(_marks(word)[0]).read(word) for word in self.missing if is_number(word)]


def detect_notation(columns: Sequence[Sequence[str]], delimiter: str, options: ReadOptions) -> Notation:
    """The notation that the options state, or else the one that most of the cells which tell are in."""
    cells = {cell for column in columns for cell in column if "." in cell or "," in cell}
    possible = {cell: _marks(cell) for cell in cells}
    telling = {cell: marks[0] for cell, marks in possible.items() if len(marks) == 1}
    votes = Counter(telling.values())
    decimal = options.decimal_mark
    if not decimal and votes:
        decimal = max(".,", key=votes.__getitem__)
    if not decimal and (delimiter == "," or (delimiter != ";" and not any(map(_looks_grouped, columns)))):
        decimal = "."
    shown = any(mark == decimal and _OTHER[mark] in cell for cell, mark in telling.items())
    return Notation(decimal, shown or options.thousands in _OTHER, missing_words(options))


def _looks_grouped(column: Iterable[str]) -> bool:
    """Whether it has both 987 and 1.234, as counts with points between their thousands do."""
    kinds = {bool(_AMBIGUOUS.fullmatch(_respelled(cell))) for cell in column if is_number(cell)}
    return len(kinds) == 2


def why_not_numeric(cells: Sequence[str]) -> Exclusion | None:
    """Why a column with these values is not numeric, if it is not. A few words among numbers are mistakes."""
    if not cells:
        return Exclusion.EMPTY
    counts = Counter(cells)
    numbers = {cell for cell in counts if is_number(cell)}
    if len(numbers) < len(counts) and has_exponents(numbers):
        numbers = {cell for cell in counts if is_number(with_exponent_letter(cell))}
    decorated = {cell for cell in counts.keys() - numbers if len(cell) < 40 and _DECORATED.fullmatch(cell)}
    if _fraction(numbers | decorated, counts) >= 1 / 2:
        # Brackets throughout may as well hold standard errors or footnotes, and 2- beside 2+ is a grade.
        all_negative = len(numbers) == len(counts) and all(cell.endswith(("-", "−")) for cell in numbers)
        return None if all_negative or any(map(is_plain_number, numbers)) else Exclusion.MIXED
    return Exclusion.MIXED if numbers or _has_quantities(counts) else Exclusion.TEXT


def _has_quantities(counts: Counter[str]) -> bool:
    """Whether many of a column's values are quantities. One or two among the names of categories are names too."""
    quantities = set(filter(is_quantity, counts))
    if len(quantities) > 2:
        return _fraction(quantities, counts) >= 1 / 4
    return bool(quantities) and may_mark_missing(counts.keys() - quantities)


def _fraction(values: set[str], counts: Counter[str]) -> float:
    """The fraction of a column that some values make: of its different values or of its cells, whichever is more."""
    return max(len(values) / len(counts), sum(counts[cell] for cell in values) / counts.total())
