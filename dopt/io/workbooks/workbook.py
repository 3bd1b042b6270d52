"""Open a sheet of a workbook. Another process reads it, since calamine aborts when its memory runs out."""

import json
import re
import subprocess
import sys
from typing import Any

from dopt.errors import DataError, warn
from dopt.io.filesystems.location import Location
from dopt.io.libraries import library
from dopt.io.options import ReadOptions
from dopt.io.source import Source
from dopt.io.text.reader import TextSource

MAX_MEMORY = 4 << 30  # bytes, for a sheet from its first filled cell to its last
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from dopt.io.workbooks.conversion import main; main()"


def open_workbook(place: Location, options: ReadOptions) -> Source:
    library("python_calamine", f"Reading {place.label}")
    book = place.local()
    text = Location.temporary(place.text)
    request = {"book": str(book.path), "label": place.label, "sheet": options.sheet, "text": str(text.path)}
    with book.reading(), book.unchanged():
        answer = _converted(request | {"decimal": options.decimal_mark or ".", "memory": MAX_MEMORY}, place.label)
    for note in answer["notes"]:
        warn(note)
    settled = {"delimiter": "\t", "decimal": options.decimal_mark or ".", "comment": options.comment or "never"}
    source = TextSource(text, options.model_copy(update=settled))
    source.marks = ("," if source.marks[1] == "." else ";"), source.marks[1]
    source.decimal = options.decimal_mark
    return source


def _converted(request: dict[str, Any], label: str) -> dict[str, Any]:
    command = [sys.executable, "-P", "-c", _PROGRAM, *map(str, sys.path)]
    done = subprocess.run(command, input=json.dumps(request), capture_output=True, text=True, errors="replace")
    if done.returncode and re.search("(?i)memory|cell limit", done.stderr):
        raise DataError(
            f"A sheet of {label} spans too many cells for the memory here, or for the limit of {MAX_MEMORY >> 30} GB. "
            "If a stray cell lies far from its table, delete that. Otherwise save the sheet as CSV."
        )
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"its reader ended with status {done.returncode}"
        raise DataError(f"Cannot read the workbook {label}: {cause.rstrip('.')}.")
    answer = json.loads(done.stdout)
    if "error" in answer:
        raise DataError(answer["error"])
    return answer
