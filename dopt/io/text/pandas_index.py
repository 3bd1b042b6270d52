"""What pandas writes into a text file besides the data: its index, and positions in place of names."""

import re
from collections.abc import Sequence

from dopt.errors import warn
from dopt.io.text.records import Record
from dopt.io.values.notation import MISSING, is_number

_WHOLE = re.compile(r"-?[0-9]{1,20}")
_DATE_OR_TIME = re.compile(r"[0-9]+[-/:.][0-9]")
_NAMELESS = re.compile(r"(?:Unnamed: [0-9]+(?:\.[0-9]+)*)?")
_OLD_INDEX = re.compile(r"Unnamed: 0(?:\.[0-9]+)*")  # an index that pandas read back as a column


def is_numbered(record: Record) -> bool:
    """Whether it has the names of an index, which may be empty, and then 0, 1, 2 and so on."""
    levels = _levels(record)
    positions = record.cells[levels:]
    return bool(levels and positions) and all(cell == str(j) for j, cell in enumerate(positions))


def _levels(record: Record) -> int:
    return next((j for j, cell in enumerate(record.cells) if is_number(cell)), 0)


def has_numbered_header(records: Sequence[Record], label: str) -> bool:
    """Whether a first line such as ",0" or "day,0" is a header. It is if the index below is unlike it."""
    first, *rows = records
    if not rows or not is_numbered(first) or any(len(row.cells) != len(first.cells) for row in rows):
        return False
    name = first.cells[0]
    index = [row.cells[0] for row in rows]
    if not all(index):
        return False
    if _NAMELESS.fullmatch(name):
        if len(first.cells) == 2 and all(map(is_number, index)) and not all(map(_WHOLE.fullmatch, index)):
            _warn_of_doubt(first, "names", label)
        return True
    if name in MISSING:
        return False
    if not re.search("[0-9]", name) and all(is_number(cell) or _DATE_OR_TIME.match(cell) for cell in index):
        return True
    if len(first.cells) == 2 and name not in index and all("." in row.cells[1] for row in rows):
        _warn_of_doubt(first, "a row", label)
    return False


def _warn_of_doubt(record: Record, reading: str, label: str) -> None:
    warn(
        f"Line {record.line:,} of {label}, {record.text[:60]!r}, may be a row or the header that pandas writes for a "
        f"series. It is read as {reading}. Set `header` to yes or no."
    )


def index_columns(names: Sequence[str], rows: Sequence[Record]) -> tuple[int, ...]:
    """The columns of whole numbers that are levels of an index: those with no name before the first that has one."""
    levels = next((j for j, name in enumerate(names) if not _NAMELESS.fullmatch(name)), min(len(names) - 1, 1))
    nameless = [j for j, name in enumerate(names) if j < levels or (len(names) > 1 and _OLD_INDEX.fullmatch(name))]
    return tuple(j for j in nameless if all(_WHOLE.fullmatch(row.cells[j]) for row in rows if j < len(row.cells)))
