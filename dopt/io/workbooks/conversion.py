"""The program that writes a sheet as text, with a line for each of its rows."""

import datetime as dt
import gc
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from dopt.errors import DataError, DoptError
from dopt.io.columns import choose_one
from dopt.io.workbooks.footers import FOOTER_ROWS, Footer

_BLOCK_ROWS = 1 << 14


def main() -> None:
    """Takes a request as JSON on its standard input, and answers in the same way."""
    request = json.load(sys.stdin)
    gc.disable()  # the rows have no cycles, and walking them would take a third of the time
    _limit_memory(request["memory"])
    try:
        sheet, notes = _chosen_sheet(request["book"], request["sheet"], request["label"])
        notes += _write(sheet, Path(request["text"]), request["decimal"], request["label"])
        answer: dict[str, Any] = {"notes": notes}
    except DoptError as error:
        answer = {"error": str(error)}
    json.dump(answer, sys.stdout)


def _limit_memory(more: int) -> None:
    """Where the system allows it."""
    import psutil

    with suppress(ImportError, ValueError, OSError):
        import resource

        now, hard = resource.getrlimit(resource.RLIMIT_AS)
        limit = psutil.Process().memory_info().vms + more
        resource.setrlimit(resource.RLIMIT_AS, (limit if now == resource.RLIM_INFINITY else min(limit, now), hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _chosen_sheet(path: str, wanted: str | int | None, label: str) -> tuple[Any, list[str]]:
    """With what the user should know. Unless one is named, hidden and empty sheets are passed over.

    An only sheet serves for any name, since one option applies to a table and to its copy.
    """
    import python_calamine as calamine

    try:
        with Path(path).open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
    except calamine.CalamineError as error:
        raise DataError(
            f"{label} is no Excel or OpenDocument workbook, is damaged, or has a password: {error}."
        ) from None
    sheets = [own for own in book.sheets_metadata if own.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [own.name for own in sheets]
    if len(names) == 1 and wanted is not None and str(wanted) not in (*names, "0"):
        return book.get_sheet_by_name(names[0]), [f"{label} has no sheet {wanted!r}, so its only one is read."]
    if wanted is not None:
        is_position = str(wanted) not in names and str(wanted) in map(str, range(len(names)))
        name = names[int(wanted)] if is_position else choose_one("sheet", str(wanted), names, label)
        return book.get_sheet_by_name(name), []
    visible = [own.name for own in sheets if own.visible == calamine.SheetVisibleEnum.Visible]
    filled = {own.name: own for own in map(book.get_sheet_by_name, visible or names) if own.height}
    return filled[choose_one("sheet", None, list(filled), label)], []


def _write(sheet: Any, path: Path, decimal: str, label: str) -> list[str]:
    """Returns what the user should know."""
    footer = Footer(label)
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for rows, is_last in _blocks(sheet):
            kept = footer.without(rows) if is_last else rows
            columns = list(zip(*kept, strict=True))
            footer.add(columns)
            lines = map("\t".join, zip(*(_texts(column, decimal) for column in columns), strict=True))
            file.write("\n".join(lines) + "\n" if kept else "")
    return footer.notes


def _blocks(sheet: Any) -> Iterator[tuple[list[Any], bool]]:
    """The rows from the top of the sheet, and whether they are the last few."""
    if not sheet.height:
        return
    rows = sheet.iter_rows()
    held: list[Any] = []
    while more := list(islice(rows, _BLOCK_ROWS)):
        held += more
        yield held[:-FOOTER_ROWS], False
        held = held[-FOOTER_ROWS:]
    yield held, True


def _texts(column: Sequence[Any], decimal: str) -> Sequence[str]:
    """Most columns hold one kind of value, and need no look at each cell."""
    kinds = set(map(type, column))
    if kinds == {str} and not any(mark in "".join(column) for mark in '"\t\n\r'):
        return column
    if kinds == {float} and decimal == ".":
        return [text.removesuffix(".0") for text in map(repr, column)]
    return [_text(cell, decimal) for cell in column]


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, str):
        return '"' + cell.replace('"', '""') + '"' if any(mark in cell for mark in '"\t\n\r') else cell
    if isinstance(cell, dt.timedelta):
        return _text(cell.total_seconds(), decimal)
    return str(cell)
