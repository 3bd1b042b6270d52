"""Write the list of an audit: as a page, a workbook or CSV."""

import csv
import io
from typing import Any

from dopt.checking.audit.listing import AuditList
from dopt.errors import OptionError
from dopt.io.filesystems.outputs import OutputKind, Place, check_output, writing
from dopt.io.write import workbook
from dopt.io.write.export import formula_safe
from dopt.plotting.pages import PAGE, write_page

_LIST = OutputKind("the list of an audit", lambda path: path.read_bytes().startswith(b"row,"))
_WORKBOOK = OutputKind("the list of an audit", lambda path: workbook.is_own(path, ["audit"]))


def kind_of(path: Place) -> OutputKind:
    if path.suffix.lower() not in (".csv", ".xlsx", ".html", ".htm"):
        raise OptionError(f"An audit is written as .csv, .xlsx or .html, unlike {path}.")
    if path.suffix.lower() == ".xlsx":
        workbook.check_writer(path)
        return _WORKBOOK
    return _LIST if path.suffix.lower() == ".csv" else PAGE


def _cells(found: AuditList) -> list[list[Any]]:
    lines = found.lines | {"score": [round(score, 1) for score in found.lines["score"]]}
    return [["" if cell is None else _rounded(cell) for cell in line] for line in zip(*lines.values(), strict=True)]


def _rounded(cell: Any) -> Any:
    return float(f"{cell:.12g}") if isinstance(cell, float) else cell


def as_csv(found: AuditList) -> str:
    text = io.StringIO()
    safe = [
        [formula_safe(own) if isinstance(own, str) else own for own in line] for line in (found.lines, *_cells(found))
    ]
    csv.writer(text, lineterminator="\n").writerows(safe)
    return text.getvalue()


def write_audit(path: Place, found: AuditList, title: str, force: bool) -> None:
    kind = kind_of(path)
    check_output(path, kind, force)
    if kind is PAGE:
        shown = {"summary": found.summary, "notes": found.notes, "header": list(found.lines), "lines": _cells(found)}
        write_page(path, "audit.html", title=title, **shown)
        return
    with writing(path, kind, force) as new, new.open("wb") as file:
        if kind is _WORKBOOK:
            lines = [[None if cell == "" else cell for cell in line] for line in _cells(found)]
            workbook.write_rows(file, list(found.lines), lines, ["audit"])
        else:
            file.write(as_csv(found).encode(errors="replace"))
