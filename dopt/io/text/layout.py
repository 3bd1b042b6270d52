"""Find the table in the head of a text file: its titles, its header and its first row."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from dopt.errors import DataError, listing, warn
from dopt.io.columns import default_names
from dopt.io.options import ReadOptions
from dopt.io.source import check_width
from dopt.io.text.comments import Comments, detect_comments
from dopt.io.text.decoding import TextBlock, is_legacy
from dopt.io.text.delimiters import detect_delimiter
from dopt.io.text.pandas_index import has_numbered_header, index_columns, is_numbered
from dopt.io.text.records import SPACES, Record, split_records, usual_width
from dopt.io.values.notation import (
    Notation,
    detect_notation,
    has_exponents,
    has_fortran_exponents,
    has_words,
    is_number,
    is_plain_number,
    missing_words,
    why_not_numeric,
    with_exponent_letter,
)
from dopt.io.values.units import is_unit

log = logging.getLogger("dopt")

HEAD_ROWS = 1000
HEAD_CELLS = 100_000

_SEP_LINE = re.compile(r'\n*"?sep=([\t ,:;|])"?[,;\t]*(?=\n)', re.IGNORECASE)
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_WHOLE = re.compile(r"[0-9]{1,18}")


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...] = ()
    first_line: int | None = None  # of the rows, if there are any
    delimiter: str = ","
    cells: int = 0  # in a usual row, with the empty ones that trailing delimiters leave
    notation: Notation = Notation()  # noqa: RUF009 (it is frozen)
    indexes: tuple[int, ...] = ()  # the columns that only number the rows
    comments: Comments = Comments()  # noqa: RUF009 (it is frozen)
    scientific: frozenset[int] = frozenset()  # the columns with exponents
    worded: frozenset[int] = frozenset()  # the columns that do not start with plain numbers
    fortran: bool = False  # whether some exponents are written with D or Q


def detect_layout(head: TextBlock, label: str, options: ReadOptions) -> Layout:
    delimiter = options.delimiter
    if declared := _SEP_LINE.match(head.text):
        head = TextBlock(head.line + declared[0].count("\n"), head.text[declared.end() :])
        delimiter = delimiter or declared[1]
    stated = delimiter is not None
    delimiter = delimiter or detect_delimiter(head, options)
    comments = detect_comments(head, delimiter, options)
    remarks, records = _first_records(head, comments, label)
    if not records:
        return Layout()
    shape = _RowShape.of(records, missing_words(options))
    header, rows = _split_header(records, shape, options, label)
    if rows and options.header != "no" and (header is None or options.header == "yes"):
        commented = _commented_header(remarks, (header or rows[0]).line, shape, comments)
        if commented and not (header and shape.is_header(header)):
            header, rows = commented, [header, *rows] if header else rows
    if header and len(rows) > 1 and shape.is_units(rows[0], rows[1:]):
        log.info("Skipped line %s of %s, %r, as a row of units.", rows[0].line, label, rows[0].text[:60])
        rows = rows[1:]
    if delimiter == "," and not (stated or options.decimal):
        _check_commas(records, header, rows, label)
    if header is None and options.header == "auto":
        _check_headless(rows, shape, label)
    if skipped := [record for record in records if record.line < (header or rows[0]).line]:
        shown = skipped[0].text.rstrip()[:60]
        log.info("Skipped %s line(s) above the table in %s, from %r.", len(skipped), label, shown)
    names, indexes = _names(header, rows, shape, label) if header else (default_names(shape.cells), ())
    if header and is_legacy(header.text):
        guessed = listing(name for name in names if not name.isascii())
        log.warning("%s is not UTF-8. Read as cp1252, it has %s; if that is wrong, set `encoding`.", label, guessed)
    columns = _columns(rows, len(names))
    numeric = [column for column in columns if any(map(is_number, column))]
    return Layout(
        names=names,
        first_line=rows[0].line if rows else None,
        delimiter=delimiter,
        cells=max(shape.cells, len(names)),
        notation=detect_notation(numeric, delimiter, options),
        indexes=indexes,
        comments=comments,
        scientific=frozenset(j for j, column in enumerate(columns) if has_exponents(column)),
        worded=frozenset(j for j, column in enumerate(columns) if has_words(column)),
        fortran=any(map(has_fortran_exponents, numeric)),
    )


def _first_records(head: TextBlock, comments: Comments, label: str) -> tuple[list[Record], list[Record]]:
    """The comments, and the other rows."""
    remarks: list[Record] = []
    records: list[Record] = []
    cells = 0
    for record in split_records(head, comments.delimiter):
        check_width(len(record.cells), label)
        if comments.is_comment(record):
            remarks.append(record)
            continue
        records.append(record)
        cells += len(record.cells)
        if len(records) >= HEAD_ROWS or (cells > HEAD_CELLS and len(records) > 5):
            break
    return remarks, records


def _columns(rows: Sequence[Record], width: int) -> list[list[str]]:
    return [[row.cells[j] for row in rows if j < len(row.cells)] for j in range(width)]


@dataclass(frozen=True)
class _RowShape:
    """What the rows look like, to tell them from what stands above them."""

    cells: int
    filled: int
    numeric: list[int]
    missing: frozenset[str]

    @classmethod
    def of(cls, records: Sequence[Record], missing: frozenset[str]) -> "_RowShape":
        width = usual_width([record for record in records if any(map(is_number, record.cells))] or records)
        rows = [record for record in records if len(record.cells) == width] or records
        columns = [[cell for cell in column if cell not in missing] for column in _columns(rows[-50:], width)]
        numeric = [
            j for j, cells in enumerate(columns) if not why_not_numeric(cells) or any(map(is_number, cells[-1:]))
        ]
        return cls(width, max(row.filled for row in rows[len(rows) // 2 :]), numeric, missing)

    def numeric_cells(self, record: Record) -> list[str]:
        return [record.cells[j] for j in self.numeric if j < len(record.cells)]

    def count(self, record: Record) -> tuple[int, int]:
        """The numbers and the words that it has in the numeric columns."""
        cells = list(map(with_exponent_letter, self.numeric_cells(record)))
        words = sum(cell not in self.missing and not is_number(cell) for cell in cells)
        numbers = sum(map(is_number, cells))
        if words and not any(map(is_plain_number, cells)):  # among names, 65- is one too
            return 0, words + numbers
        return numbers, words

    def is_row(self, record: Record) -> bool:
        numbers, words = self.count(record)
        is_setting = record.filled == 2 < self.filled and not is_number(record.cells[0])  # such as "Rows,120"
        return numbers > words and not is_setting and not self._is_numbered(record)

    def _is_numbered(self, record: Record) -> bool:
        """Whether its names are positions: as pandas writes them beside an index, or as (1), (2) and so on."""
        cells = self.numeric_cells(record)
        in_brackets = len(cells) > 1 and all(cell == f"({k})" for k, cell in enumerate(cells, 1))
        return in_brackets or (len(record.cells) == self.cells > 2 and not record.cells[0] and is_numbered(record))

    def is_title(self, record: Record) -> bool:
        """With no header below it, a lone word in a full row may as well be a row with its values missing."""
        return record.filled == 1 and len(record.cells) < self.cells and record.cells[0] not in self.missing

    def is_units(self, record: Record, below: Sequence[Record]) -> bool:
        """Whether it has units over the numbers, and no value. Some may be unknown, and a ratio has the unit 1."""
        filled = {j: cell for j, cell in enumerate(record.cells) if cell not in self.missing}
        units = {j for j, cell in filled.items() if is_unit(cell)}
        if any(cell[0].isdigit() or is_number(cell) for j, cell in filled.items() if j not in units and cell != "1"):
            return False
        recurs = any(row.cells[j : j + 1] == [filled[j]] for row in below for j in units.intersection(self.numeric))
        return bool(units.intersection(self.numeric)) and 2 * len(units) > len(filled) and not recurs

    def is_header(self, record: Record, complete: bool = False) -> bool:
        """Whether it has names over the numbers. An index needs none, so R writes one name too few."""
        if self._is_numbered(record):
            return True
        numbers, words = self.count(record)
        if numbers or record.filled < self.filled - 1 or record.filled > self.cells:
            return False
        if complete and (record.filled < self.filled or not all(record.cells[1 : record.filled])):
            return False
        first_named = next((j for j, cell in enumerate(record.cells) if cell), 0)
        named = [j for j in self.numeric if j >= first_named]
        return (record.filled > 1 or self.filled == 1) and 2 * words >= len(named or self.numeric)


def _split_header(
    records: list[Record], shape: _RowShape, options: ReadOptions, label: str
) -> tuple[Record | None, list[Record]]:
    """The header, if there is one, and the rows. What might be a row is kept as one, and so is read or reported."""
    if options.header != "auto":
        return (records[0], records[1:]) if options.header == "yes" else (None, records)
    if has_numbered_header(records, label):
        return records[0], records[1:]
    if not shape.numeric:
        header = next(k for k, record in enumerate(records) if record.filled >= shape.filled)
        return records[header], records[header + 1 :]
    first = next((k for k, record in enumerate(records) if shape.is_row(record)), len(records))
    above = range(first)
    headers = [k for k in above if shape.is_header(records[k], complete=True)]
    if headers := headers or [k for k in above if shape.is_header(records[k])]:
        # Of two, the second is a row with stray words, unless a blank line sets it off.
        set_off = [k for k in headers[1:] if records[k - 1].line + 1 < records[k].line and _adjoins(records, k)]
        header = set_off[-1] if set_off else headers[0]
        return records[header], records[header + 1 :]
    titles = next((k for k in above if not shape.is_title(records[k])), first)
    if titles == len(records):
        return None, records
    if titles < first and len(records[titles].cells) != shape.cells and not any(map(is_number, records[titles].cells)):
        return records[titles], records[titles + 1 :]  # of the wrong width, which `_names` reports
    return None, records[titles:]


def _adjoins(records: Sequence[Record], k: int) -> bool:
    return k + 1 < len(records) and records[k].line + 1 == records[k + 1].line


def _commented_header(remarks: Sequence[Record], before: int, shape: _RowShape, comments: Comments) -> Record | None:
    """The last comment above the rows, if it has a name for each column, as numpy.savetxt writes."""
    above = [remark for remark in remarks if remark.line < before and comments.uncommented(remark).strip("#-= ")]
    if not above:
        return None
    last = above[-1]
    delimiter = comments.delimiter
    bare = TextBlock(last.line, comments.uncommented(last).lstrip("# ") + "\n")
    readings = [*split_records(bare, delimiter), *split_records(bare, SPACES)]
    mark_is_in_name = last.cells[0] == "#" or not (comments.stated or last.cells[0].startswith("#"))  # "% fat"
    if mark_is_in_name and delimiter != SPACES:
        readings.insert(0, last)
    for reading in readings:
        if shape.filled <= reading.filled <= shape.cells and not any(map(is_number, reading.cells)):
            return reading
    return None


def _check_commas(records: Sequence[Record], header: Record | None, rows: Sequence[Record], label: str) -> None:
    """Lines such as 1,5 may be two columns or one."""
    if (header and header.filled > 1) or not all(is_number(row.text.strip()) for row in rows):
        return
    if split := next((row for row in rows if len(row.cells) > 1), None):
        message = (
            f"Line {split.line:,} of {label}, {split.text.strip()!r}, may be one number or several. "
            "Set decimal=',' or thousands=',' for one column, or delimiter=',' for several."
        )
        uneven = len({len(row.cells) for row in rows}) > 1
        if header or records[0] is not rows[0] or uneven or any(re.search(",0[0-9]", row.text) for row in rows):
            raise DataError(message)
        warn(f"{message} It is read as several.")


def _check_headless(rows: Sequence[Record], shape: _RowShape, label: str) -> None:
    """Names such as 0, 1, 2 or 2019, 2020 look like a row."""

    def counts_up(row: Record) -> bool:
        cells = shape.numeric_cells(row)
        whole = len(cells) > 1 and all(map(_WHOLE.fullmatch, cells))
        return whole and len({int(b) - int(a) for a, b in pairwise(cells)}) == 1 and int(cells[0]) < int(cells[1])

    def has_years(row: Record) -> bool:
        return all(map(_YEAR.fullmatch, shape.numeric_cells(row)))

    tells = [counts_up, has_years] if len(shape.numeric) > 1 else []
    if len(rows) > 1 and counts_up(rows[0]) and any(tell(rows[0]) and not any(map(tell, rows[1:])) for tell in tells):
        warn(
            f"Line {rows[0].line:,} of {label}, {rows[0].text[:60]!r}, is read as a row, but may name the columns. "
            "Set `header` to yes or no."
        )


def _names(
    header: Record, rows: Sequence[Record], shape: _RowShape, label: str
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The columns' names, and the positions of those that are a row index."""
    names = header.cells
    usual = [row for row in rows if len(row.cells) == shape.cells]
    width = max([header.filled, *(row.filled for row in usual)])
    if len(names) == width - 1 and _are_row_names(rows) and len(usual) == len(rows):
        names = ["", *names]
    if usual and (len(names) < width or shape.cells < header.filled):
        raise DataError(
            f"Line {header.line:,} of {label} has {header.filled} name(s), but line {usual[0].line:,} has "
            f"{shape.cells} cell(s). State the `delimiter`, or skip a title with `skip_rows`."
        )
    names = names[:width]
    return tuple(name or f"x{j}" for j, name in enumerate(names)), index_columns(names, rows)


def _are_row_names(rows: Sequence[Record]) -> bool:
    firsts = [row.cells[0] for row in rows]
    counted = firsts == [str(k + 1) for k in range(len(rows))]
    named = all(row.text.startswith('"') for row in rows) or not any(map(is_number, firsts))
    return counted or (named and len(set(firsts)) == len(firsts))
