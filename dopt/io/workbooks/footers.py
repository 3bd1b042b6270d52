"""Find the rows under a sheet's table that are not data: totals and notes."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

FOOTER_ROWS = 12
_TOTAL = re.compile(r"\s*((grand )?totals?|sum|summe|gesamt(summe|ergebnis)?|mean|average)\s*:?\s*", re.IGNORECASE)
_SUBTOTAL = re.compile(r"\s*(sub-?total|zwischensumme)\b", re.IGNORECASE)
_FEWEST_TERMS = 3  # rows, before one that equals their sum is a total


class Footer:
    """It is shown the columns of the rows above, a block at a time."""

    def __init__(self, label: str) -> None:
        self.notes: list[str] = []
        self._label = label
        self._rows = 0
        self._sums: dict[int, float] = {}
        self._named_totals: Counter[int] = Counter()  # by column
        self._has_subtotals = False

    def add(self, columns: Sequence[Sequence[Any]]) -> None:
        self._rows += len(columns[0]) if columns else 0
        for j, column in enumerate(columns):
            try:
                total, words = sum(column), set()
            except TypeError:
                total = sum(cell for cell in column if _is_number(cell))
                words = {cell for cell in set(column) if isinstance(cell, str)}
            self._sums[j] = self._sums.get(j, 0) + total
            self._named_totals[j] += any(map(_TOTAL.fullmatch, words))
            if not self._has_subtotals and any(map(_SUBTOTAL.match, words)):
                self._has_subtotals = True
                self.notes.append(f"{self._label} has subtotals, which are read as data. `skip_lines` leaves rows out.")

    def without(self, last: list[Any]) -> list[Any]:
        """The last rows of the sheet, less its footer."""
        kept = list(last)
        while kept:
            *above, row = kept
            if _filled(row) and not (reason := self._why_left_out(row, above)):
                break
            if _filled(row):
                shown = ", ".join(str(cell).removesuffix(".0") for cell in _filled(row).values())[:60]
                number = self._rows + len(kept)
                self.notes.append(f"Row {number:,} of {self._label} is left out, as {reason}: {shown!r}.")
            kept = above
        return kept

    def _why_left_out(self, row: Sequence[Any], above: list[Any]) -> str | None:
        filled = _filled(row)
        numbers = {j: cell for j, cell in filled.items() if _is_number(cell)}
        for j, cell in filled.items():
            if isinstance(cell, str) and _TOTAL.fullmatch(cell):
                is_level = self._named_totals[j] or any(other[j] == cell for other in above)
                if not is_level:
                    return "a row of totals"
        if not numbers:
            return "a note under the table" if _is_note(row, above) else None
        sums = {j: self._sums.get(j, 0) + sum(own[j] for own in above if _is_number(own[j])) for j in numbers}
        adds_up = all(math.isclose(numbers[j], sums[j], rel_tol=1e-9) for j in numbers) and any(sums.values())
        stands_out = len(numbers) > 1 or len(filled) < max((len(_filled(other)) for other in above), default=0)
        is_large = max(map(abs, numbers.values())) > 1  # a column of flags may well add up to its last cell
        if adds_up and stands_out and is_large and self._rows + len(above) > _FEWEST_TERMS:
            return "a row of totals"
        return None


def _is_number(cell: Any) -> bool:
    return type(cell) in (float, int)


def _filled(row: Sequence[Any]) -> dict[int, Any]:
    return {j: cell for j, cell in enumerate(row) if cell != ""}


def _is_note(row: Sequence[Any], above: list[Any]) -> bool:
    """One cell of text, with an empty row between it and a table of several columns."""
    if [type(cell) for cell in _filled(row).values()] != [str]:
        return False
    widths = [len(_filled(other)) for other in reversed(above)]
    lone = next((k for k, width in enumerate(widths) if width > 1), None)
    return lone is not None and 0 in widths[:lone]
