"""The HEADER and TEXT segments of a flow cytometry file. A `ValueError` says what is wrong with them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import BinaryIO

_HEADER_BYTES = 58


@dataclass(frozen=True)
class Keywords:
    version: str
    values: Mapping[str, str]  # by keyword in upper case, as in $PAR
    data_in_header: tuple[int, int]  # the first and the last byte; zeros if they are not given
    file_size: int

    def text(self, keyword: str, default: str | None = None) -> str:
        """A keyword's value. An empty one counts as absent."""
        value = self.values.get(keyword) or default
        if value is None:
            raise ValueError(f"it lacks the keyword {keyword}")
        return value

    def whole(self, keyword: str, default: str | None = None) -> int:
        value = self.text(keyword, default)
        if not re.fullmatch(r"\+?[0-9]{1,30}", value):
            raise ValueError(f"its {keyword} is {value[:40]!r}, and not a whole number")
        return int(value)

    def data_segments(self) -> list[tuple[int, int]]:
        """The first byte and the size of the data, by each of the header and the text that gives them."""
        stated = [self.data_in_header]
        if self.version != "2.0" or not all(self.data_in_header):
            stated.append((self.whole("$BEGINDATA", "0"), self.whole("$ENDDATA", "0")))
        return sorted({(first, last + 1 - first) for first, last in stated if first > 0 and last > 0})


def read_keywords(file: BinaryIO) -> Keywords:
    header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise ValueError("it ends within its header")
    first, last, first_data, last_data = (_offset(header[offset : offset + 8]) for offset in range(10, 42, 8))
    file_size = file.seek(0, os.SEEK_END)
    if not 0 < first < last < file_size:
        raise ValueError("its keywords are not where its header says")
    file.seek(first)
    values = _pairs(file.read(last + 1 - first))
    return Keywords(header[3:6].decode("latin-1"), values, (first_data, last_data), file_size)


def _offset(field: bytes) -> int:
    if not re.fullmatch(rb" *-?[0-9]+ *| *", field):
        raise ValueError(f"its header has {field.decode('latin-1')!r} in place of an offset")
    return int(field.strip() or 0)


def _pairs(segment: bytes) -> dict[str, str]:
    """The first byte is the delimiter, and in a value it is doubled.

    Doubled after a keyword, it encloses an empty value, which instruments write though the standard forbids it.
    That misreads a maker's own keyword with a delimiter in it, but keeps all the others in step.
    """
    try:
        text = segment.decode()
    except UnicodeDecodeError:
        text = segment.decode("latin-1")
    delimiter = text[0]
    mark = re.escape(delimiter)
    pair = re.compile(rf"([^{mark}]*+){mark}((?:[^{mark}]++|{mark}{mark})*+)(?:{mark}|\Z)")
    values = {}
    offset = 1
    while match := pair.match(text, offset):
        values[match[1].strip().upper()] = match[2].replace(2 * delimiter, delimiter).strip()
        offset = match.end()
    return values
