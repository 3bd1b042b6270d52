"""Find what separates the cells of a text file."""

import re
from collections.abc import Sequence

from dopt.io.options import ReadOptions
from dopt.io.text.comments import comment_marks
from dopt.io.text.decoding import TextBlock
from dopt.io.text.records import SPACES, Record, split_records, usual_width
from dopt.io.values.notation import is_number

_CANDIDATES = ("\t", ";", "|", ",", SPACES)  # the first wins a tie
_LINES = 200
_CHARACTERS = 50_000


def detect_delimiter(head: TextBlock, options: ReadOptions) -> str:
    """The one that gives the most rows of one width, and then puts the most digits into numbers."""
    sample = _without_comments(head.text, options)
    splits = {mark: list(split_records(sample, mark)) for mark in _CANDIDATES if mark != options.comment}
    if options.decimal == "," or options.thousands:
        lines = sample.text.splitlines()
        if all(is_number(line.strip()) for line in lines[len(lines) // 2 :]):
            return ";"  # one column, whose commas and spaces belong to its numbers
    scores = {mark: score for mark, records in splits.items() if records and (score := _score(records))}
    if SPACES in scores and len(scores) > 1 and sum(map(is_number, splits[SPACES][-1].cells)) < 2:
        del scores[SPACES]  # "Site 1,5" is a name and a 5
    if scores:
        return max(scores, key=scores.__getitem__)
    widths = {mark: usual_width(records) for mark, records in splits.items() if records and mark != SPACES}
    return max(widths, key=widths.__getitem__) if max(widths.values(), default=1) > 1 else ","


def _without_comments(text: str, options: ReadOptions) -> TextBlock:
    """The first lines but for those that are plainly comments. If that leaves no digit, the marks may start rows."""
    marks = [re.escape(mark) for mark in comment_marks(options)]
    if options.comment:
        return _sample(text, marks[0] if marks else r"\n")
    sample = _sample(text, rf"#[ \t#\n]|(?:{'|'.join(marks)})++[ \t]*+[^\W\d][^\n]*[^\d\n]\n")
    return sample if re.search("[0-9]", sample.text) else _sample(text, r"#[ \t#\n]")


def _sample(text: str, skipped: str) -> TextBlock:
    """The first lines that are not blank and do not start with a pattern."""
    lines: list[str] = []
    size = 0
    for line in re.finditer(rf"^(?!{skipped})[^\n]+\n", text, re.MULTILINE):
        lines.append(line[0])
        size += len(line[0])
        if len(lines) >= _LINES or (size > _CHARACTERS and len(lines) > 3):
            break
    return TextBlock(1, "".join(lines))


def _score(records: Sequence[Record]) -> tuple[int, int] | None:
    width = usual_width(records)
    rows = [record.cells for record in records if len(record.cells) == width]
    digits = sum(sum(map(str.isdigit, cell)) for cells in rows for cell in cells[:1000] if is_number(cell))
    return (len(rows), digits) if width > 1 and digits else None
