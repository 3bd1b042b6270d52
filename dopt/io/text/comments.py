"""Tell comments, and rows that were commented out, from rows whose labels start with the same mark."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from dopt.errors import warn
from dopt.io.options import ReadOptions
from dopt.io.text.decoding import TextBlock
from dopt.io.text.records import SPACES, Record, split_records, usual_width
from dopt.io.values.notation import MISSING, is_number

MARKS = ("#", "%", "//", ";", "!")

_ROWS, _CELLS = 1000, 20_000  # of the sample
_MOST_MARKED = 20_000  # lines to look past for a row with no mark
_LABEL = re.compile(r"\W+[0-9A-Za-z]+")  # such as #12 or #ff0000


def comment_marks(options: ReadOptions) -> tuple[str, ...]:
    """What a comment may start with."""
    if options.comment is None:
        return MARKS
    return () if options.comment == "never" else (options.comment,)


@dataclass(frozen=True)
class Comments:
    marks: tuple[str, ...] = ()
    delimiter: str = ","
    stated: bool = False  # whether every line with a mark is a comment
    width: int = 0  # of a usual row
    forms: frozenset[str] = frozenset()  # of the first cells of rows with no mark; none if the marks belong to labels

    @cached_property
    def _start(self) -> str:
        return rf"[ \t]*+(?:{'|'.join(map(re.escape, self.marks))})++"

    def may_be_in(self, text: str) -> bool:
        """Whether any of some lines starts with a mark."""
        return any(mark[0] in text for mark in self.marks) and bool(re.search(rf"\n{self._start}", "\n" + text))

    def is_marked(self, record: Record) -> bool:
        """Whether a line starts with a mark that is no part of a value such as #N/A."""
        first = record.cells[0]
        return first.startswith(self.marks) and first not in MISSING and record.text.lstrip().startswith(self.marks)

    def uncommented(self, record: Record) -> str:
        """A marked line with its mark taken off."""
        return re.sub(f"^{self._start}", "", record.text.lstrip())

    def is_comment(self, record: Record) -> bool:
        if not self.is_marked(record):
            return False
        return self.stated or self._is_prose(record) or self._is_struck_out(record)

    def is_doubtful(self, row: Record) -> bool:
        """Whether a line that is kept as a row has a mark before its label. A mark alone, such as %, is a label."""
        return self.is_marked(row) and (row.cells[0] not in self.marks or self.delimiter == SPACES)

    def _is_prose(self, record: Record) -> bool:
        first, *others = record.cells
        has_values = any(cell in MISSING or is_number(cell) for cell in others)
        is_set_off = bool(re.match(rf"{self._start}(\s|$)", first))
        if first.startswith("#") and (is_set_off or not has_values):
            return True
        if len(record.cells) != self.width:
            return bool(self.forms) or not has_values
        return is_set_off and not has_values  # %fat is a name, and "% change" before values is a label

    def _is_struck_out(self, record: Record) -> bool:
        """Whether the line, without its mark, starts as the other rows do."""
        bare = next(split_records(TextBlock(record.line, self.uncommented(record) + "\n"), self.delimiter), None)
        if bare is None or not self.forms or not bare.cells[0]:
            return False
        return bare.cells[0] in MISSING or _form(bare.cells[0]) in self.forms


class LabelWatch:
    """Watches a file's first column. If only some rows start with a comment's mark, they may be commented out."""

    def __init__(self, comments: Comments, missing: frozenset[str]) -> None:
        self.comments = comments
        self.missing = missing
        self.first_marked: Record | None = None
        self.any_plain = False

    def watch(self, rows: Iterator[Record]) -> Iterator[Record]:
        for row in rows:
            if row.cells[0] not in self.missing:
                if self.comments.is_doubtful(row):
                    self.first_marked = self.first_marked or row
                elif not row.cells[0].startswith(self.comments.marks):
                    self.any_plain = True
            yield row

    def check(self, label: str) -> None:
        if self.any_plain and (row := self.first_marked):
            mark = next(filter(row.cells[0].startswith, self.comments.marks))
            warn(
                f"Line {row.line:,} of {label}, {row.text[:60]!r}, is read as a row, but may be commented out. "
                f"Set comment={mark!r} to skip such lines, or comment='never' to keep them."
            )


def detect_comments(head: TextBlock, delimiter: str, options: ReadOptions) -> Comments:
    marks = tuple(mark for mark in comment_marks(options) if options.comment or mark != delimiter)
    if options.comment:
        return Comments(marks, delimiter, stated=True)
    plain, marked = _sample(split_records(head, delimiter), Comments(marks, delimiter))
    labels = [row for row in marked if _LABEL.fullmatch(row.cells[0])]
    if len(labels) > len(plain) or not plain:
        return Comments(marks, delimiter, width=_width(labels or marked))
    forms = frozenset(_form(row.cells[0]) for row in plain)
    return Comments(marks, delimiter, width=_width(plain), forms=forms)


def _sample(records: Iterable[Record], comments: Comments) -> tuple[list[Record], list[Record]]:
    """The first lines that have a number: those with no mark, and those with one."""
    plain: list[Record] = []
    marked: list[Record] = []
    cells = 0
    for count, record in enumerate(records):
        if any(map(is_number, record.cells)):
            (marked if comments.is_marked(record) else plain).append(record)
        if not comments.is_marked(record):
            cells += len(record.cells)
        if len(plain) >= _ROWS or count >= _MOST_MARKED or (cells > _CELLS and len(plain) > 5):
            break
    return plain, marked


def _width(rows: Sequence[Record]) -> int:
    return usual_width(rows) if rows else 0


def _form(cell: str) -> str:
    """What the values of a column share. Numbers have one form, as do dates or codes in one style; a word is itself."""
    if is_number(cell):
        return "9"
    if not re.search("[0-9]", cell):
        return cell
    return re.sub("[0-9]+", "9", re.sub(r"[^\W\d]+", "a", cell))
