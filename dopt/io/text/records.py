"""Split lines into cells. pyarrow does it faster, but knows no line numbers, padded quotes or runs of spaces."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from dopt.io.source import MAX_FILE_COLUMNS
from dopt.io.text.decoding import TextBlock, legible

SPACES = " "  # as a delimiter, any run of spaces and tabs

_FILLED = re.compile(r'^(?:""$|[^\n]*?[^\s,;|"\x1a])', re.MULTILINE)  # "" alone is one column's missing value
_ANY = re.compile(r"^[^\n]", re.MULTILINE)


class Record(NamedTuple):
    line: int
    cells: list[str]
    text: str  # its first line, as written
    padded: Sequence[str] = ()  # its cells with their padding

    @property
    def filled(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1]), 0)


def split_records(block: TextBlock, delimiter: str, empty_width: int = 0) -> Iterator[Record]:
    """The rows that are not blank, with no padding or quotes. One past the limit on columns is cut short.

    A row of `empty_width` cells, all empty, does not count as blank.
    """
    line, text = block
    offset = 0
    while match := (_ANY if empty_width else _FILLED).search(text, offset):
        start = match.start()
        line += text.count("\n", offset, start)
        offset = text.index("\n", start)
        written = text[start:offset]
        if '"' in written:
            cells, offset = _split_quoted(text, start, delimiter)
        elif delimiter == SPACES:
            cells = re.split("[ \t]+", written.strip(), maxsplit=MAX_FILE_COLUMNS)
        else:
            cells = written.split(delimiter, MAX_FILE_COLUMNS)
        padded = [cell if cell.isascii() else legible(cell) for cell in cells]
        cells = [cell.strip() for cell in padded]
        is_filled = any(cells) if len(cells) > 1 else not empty_width or _FILLED.match(text, start)
        if is_filled or len(cells) == empty_width:
            yield Record(line, cells, written, padded)
        line += text.count("\n", start, offset)


def usual_width(records: Sequence[Record]) -> int:
    """The most common number of cells in the later half of the rows, where titles are not, and then in all."""
    widths = [len(record.cells) for record in records]
    later = Counter(widths[(len(widths) - 1) // 2 :])
    everywhere = Counter(widths)
    return max(reversed(later), key=lambda width: (later[width], everywhere[width]))


def _split_quoted(text: str, offset: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the row that starts here, and the position of its end."""
    cells: list[str] = []
    pattern = _cell(delimiter)
    while len(cells) <= MAX_FILE_COLUMNS and (cell := pattern.match(text, offset)):
        cells.append(cell[2] if cell[1] is None else cell[1].replace('""', '"'))
        offset = cell.end()
        if text[offset - 1] == "\n":
            return cells, offset - 1
    return cells, text.index("\n", offset)


@cache
def _cell(delimiter: str) -> re.Pattern[str]:
    """A quote that does not close at the end of a cell is a letter like any other, so it swallows no rows."""
    quoted = r'"((?:[^"]++|"")*+)"'
    if delimiter == SPACES:
        return re.compile(rf"[ \t]*+(?:{quoted}|([^ \t\n]*+))(?:[ \t]*+\n|[ \t]++)")
    ends = re.escape(delimiter) + r"\n"
    return re.compile(rf"(?:[^\S{ends}]*+{quoted}[^\S{ends}]*+|([^{ends}]*+))[{ends}]")
