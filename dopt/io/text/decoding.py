"""The bytes of a text file, as blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TextIO

from dopt.errors import DataError
from dopt.io.filesystems.compression import compression_of, unpacked
from dopt.io.filesystems.location import Location
from dopt.io.options import ReadOptions

MAX_LINE = 4_000_000  # characters
BLOCK = 2_000_000  # at most MAX_LINE, so that only a block's last line can be too long

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_ESCAPED = re.compile("[\udc80-\udcff]")
_LONE_RETURN = re.compile("\r(?!\n)")
_RETURN_OUTSIDE_QUOTES = re.compile(r'((?<![^,;|\t\n]) *+"(?:[^"]++|"")*+" *+(?![^,;|\t\r\n]))|\r')
_CONTROL = re.compile("[\0-\x08\x0e-\x19]")


class TextBlock(NamedTuple):
    """Lines that each end in \\n. A byte that is not UTF-8 is kept as a surrogate: numbers need no code page."""

    line: int  # the number of the first, from 1
    text: str


class Span(NamedTuple):
    """Some whole lines of a UTF-8 file, by their bytes."""

    start: int
    stop: int
    line: int  # the number of the first


def is_legacy(text: str) -> bool:
    return not text.isascii() and bool(_ESCAPED.search(text))


def legible(text: str) -> str:
    """The text with the bytes that are not UTF-8 read as cp1252."""
    return text.translate(_CP1252) if is_legacy(text) else text


def is_plain(place: Location, options: ReadOptions) -> bool:
    """Whether a file is UTF-8 and not compressed, so that it can be read from any line on."""
    with place.open() as file:
        start = file.read(1024)
    return not (place.member or compression_of(start)) and _encoding(start, options.encoding).startswith("utf-8")


def read_blocks(
    place: Location, options: ReadOptions, span: Span | None = None, as_written: bool = False
) -> Generator[TextBlock, None, None]:
    """The whole file, or a span of it. Skipped lines are left blank, so that the others keep their numbers.

    `as_written`, a CRLF inside a quoted cell stays one.
    """
    with text_of(place, options, span, as_written) as stream:
        for block in _blocks(stream, place.label, options, span.line if span else 1):
            if place.path:  # where it costs nothing, and a line that was cut is then not called a mistake
                place.check_unchanged()
            yield block


@contextmanager
def text_of(
    place: Location, options: ReadOptions, span: Span | None = None, as_written: bool = False
) -> Iterator[TextIO]:
    """Unpacked and decoded."""
    with place.open() as file:
        if span:
            file.seek(span.start)
            raw: Any = io.BufferedReader(io.BytesIO(file.read(span.stop - span.start)))  # type: ignore[type-var]
        else:
            raw = unpacked(file, place.label)
        encoding = "utf-8" if span and span.start else _encoding(raw.peek(1024)[:1024], options.encoding)
        lenient = encoding.startswith("utf-8") and not options.encoding
        try:
            yield io.TextIOWrapper(
                raw, encoding, "surrogateescape" if lenient else "strict", "" if as_written else None
            )
        except UnicodeError as error:
            raise DataError(f"{place.label} is not valid {encoding} text. State its `encoding`.") from error


def arrow_copy(data: bytes) -> Any:
    """pyarrow's threads would need the GIL to release Python's own bytes, which is unsafe while Python exits."""
    import pyarrow as pa

    stream = pa.BufferOutputStream()
    stream.write(data)
    return stream.getvalue()


def _encoding(start: bytes, stated: str | None) -> str:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if stated:
        return stated
    for name, high, low in (("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])):
        if 2 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return name
    return "utf-8"


def _blocks(stream: TextIO, label: str, options: ReadOptions, line: int) -> Iterator[TextBlock]:
    while text := stream.read(BLOCK):
        start = text[:4096]
        if line == 1 and len(_CONTROL.findall(start)) > 1 + len(start) // 20:
            raise DataError(f"{label} is a binary file that dopt does not know. Save the table as CSV or Parquet.")
        text += stream.readline(MAX_LINE)
        if '"' in text and text.count('"') % 2:
            text += _rest_of_quote(stream)
        if "\r" in text:
            text = _LONE_RETURN.sub("\n", text)
            text = _RETURN_OUTSIDE_QUOTES.sub(r"\1", text) if '"' in text else text.replace("\r", "")
        text += "" if text.endswith("\n") else "\n"
        if len(text) > MAX_LINE:
            _check_lines(TextBlock(line, text), label)
        lines = text.count("\n")
        if line + lines > options.skip_rows + 1:
            yield _without_skipped(TextBlock(line, text), lines, options)
        line += lines


def _rest_of_quote(stream: TextIO) -> str:
    """Keep a cell with line breaks in one block. The quote may be a stray one, so the search is bounded."""
    lines = []
    size = 0
    while size < MAX_LINE and (line := stream.readline(MAX_LINE + 1)):
        lines.append(line)
        size += len(line)
        if line.count('"') % 2:
            break
    return "".join(lines)


def _check_lines(block: TextBlock, label: str) -> None:
    for number, line in enumerate(block.text.split("\n"), block.line):
        if len(line) > MAX_LINE:
            raise DataError(f"Line {number:,} of {label} is longer than the limit of {MAX_LINE:,} characters.")


def _without_skipped(block: TextBlock, count: int, options: ReadOptions) -> TextBlock:
    skipped = [line - block.line for line in options.skip_lines or () if 0 <= line - block.line < count]
    skipped += range(options.skip_rows + 1 - block.line)
    if not skipped:
        return block
    lines = block.text.split("\n")
    for k in skipped:
        lines[k] = ""
    return TextBlock(block.line, "\n".join(lines))
