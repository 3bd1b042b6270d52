"""How a file writes its numbers, and which of its columns hold them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from dopt.data.options import ReadOptions
from dopt.data.source import Unused

MISSING = frozenset({
    "", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "Null", "\\N",
    "None", "none", "missing", "Missing", "MISSING", "?", ".", "-", "--", "–", "—",
    "#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!",
})  # fmt: skip

_OTHER = {".": ",", ",": "."}
_GAPS = " \xa0\u202f\u2009'’"  # between thousands, and never a decimal mark
_UNGROUP = str.maketrans("", "", _GAPS)
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECORATED = re.compile(r"[(<>≤≥~$€£¥'\s]*[-+]?[.,]?\d[\d.,]*\s?(?:[-)]|[^\d\s]{1,5})?")


def _grammar(decimal: str) -> re.Pattern[str]:
    whole = rf"[0-9]++|[1-9][0-9]{{0,2}}(?:[{_OTHER[decimal]}{_GAPS}][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*+)?|[{decimal}][0-9]++"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?[0-9]+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number."""
    cell = cell.replace("−", "-")
    return [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell)]


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any notation."""
    cell = cell.replace("−", "-")
    return cell not in MISSING and bool(_GRAMMARS["."].fullmatch(cell) or _GRAMMARS[","].fullmatch(cell))


def missing_words(options: ReadOptions) -> frozenset[str]:
    return MISSING | {str(value).strip() for value in options.missing_values or ()}


@dataclass(frozen=True)
class Notation:
    decimal: str | None = "."  # None if the file does not show it
    grouped: bool = False  # whether the other mark is known to stand between thousands
    missing: frozenset[str] = MISSING

    def read(self, cell: str) -> float:
        """The number in a cell. A `ValueError` finishes the sentence "the cell …"."""
        if cell in self.missing:
            return math.nan
        cell = cell.replace("−", "-")
        if _AMBIGUOUS.fullmatch(cell) and (mark := cell[-4]) != self.decimal and not self.grouped:
            raise ValueError(f"is ambiguous. Set decimal={mark!r} or thousands={mark!r}")
        for decimal in self.decimal or ".,":
            if _GRAMMARS[decimal].fullmatch(cell):
                return float(cell.translate(_UNGROUP).replace(_OTHER[decimal], "").replace(",", "."))
        if marks := _marks(cell):
            raise ValueError(
                f"has the decimal mark {marks[0]!r}, but the file is read with {self.decimal!r}. "
                "Use one mark throughout, and state it with `decimal`"
            )
        raise ValueError("is not a number. Mend it, list it in `missing_values`, or choose other `columns`")

    @cached_property
    def sentinels(self) -> list[float]:
        """The numbers that stand for a missing value, such as -999, which may also be written -999.0."""
        return [Notation(_marks(word)[0]).read(word) for word in self.missing if is_number(word)]


def detect_notation(columns: Sequence[Sequence[str]], delimiter: str, options: ReadOptions) -> Notation:
    """The notation that the options state, or else the one that most of the cells which tell are in."""
    cells = {cell for column in columns for cell in column if "." in cell or "," in cell}
    telling = {cell: marks[0] for cell in cells if len(marks := _marks(cell)) == 1}
    votes = Counter(telling.values())
    decimal = options.decimal or _OTHER.get(options.thousands or "")
    if not decimal and votes:
        decimal = max(".,", key=votes.__getitem__)
    if not decimal and (delimiter == "," or (delimiter != ";" and not any(map(_looks_grouped, columns)))):
        decimal = "."
    shown = any(mark == decimal and _OTHER[mark] in cell for cell, mark in telling.items())
    return Notation(decimal, shown or options.thousands in _OTHER, missing_words(options))


def _looks_grouped(column: Iterable[str]) -> bool:
    """Whether it has both 987 and 1.234, as counts with points between their thousands do."""
    kinds = {bool(_AMBIGUOUS.fullmatch(cell)) for cell in column if is_number(cell)}
    return len(kinds) == 2


def judge(cells: Sequence[str]) -> Unused | None:
    """Why a column with these values is not numeric, if it is not. A few words among numbers are mistakes."""
    if not cells:
        return Unused.EMPTY
    counts = Counter(cells)
    numbers = {cell for cell in counts if is_number(cell)}
    decorated = {cell for cell in counts.keys() - numbers if len(cell) < 40 and _DECORATED.fullmatch(cell)}
    alike = numbers | decorated
    if 2 * len(alike) >= len(counts) or 2 * sum(counts[cell] for cell in alike) >= len(cells):
        return None if numbers else Unused.MIXED
    return Unused.MIXED if numbers else Unused.TEXT
