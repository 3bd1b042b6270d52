"""Delimited text. pyarrow reads each block; one that it refuses or might misread is read cell by cell."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dopt.data.decoding import BLOCK, Block, read_blocks
from dopt.data.layout import HEAD_CELLS, HEAD_ROWS, Layout, detect_layout, is_comment
from dopt.data.notation import judge
from dopt.data.options import ReadOptions
from dopt.data.places import Place
from dopt.data.records import SPACES, Record, split_records
from dopt.data.source import Source, Unused
from dopt.errors import DataError, warn

_ENOUGH = 20  # values to judge a sparse column by
_BLANK = re.compile(r'\n(?!""\n)(?:[^\S\n]|[,;|"])+(?=\n)')
_MAYBE_THOUSANDS = re.compile(r"\.[0-9]{3}(?![0-9.])")
_TOTAL = re.compile(r"""[\s,;|"]*((?:grand )?totals?|sum|summe|gesamt|mean|average):?["\s,;|]""", re.IGNORECASE)


class TextSource(Source):
    def __init__(self, place: Place, options: ReadOptions) -> None:
        self.place, self.options, self.label = place, options, place.label
        with closing(read_blocks(place, options)) as blocks:
            head, more = next(blocks, None), next(blocks, None)
        if head and more:  # the skipped lines may leave little of the first
            head = Block(head.line, head.text + more.text)
        self.layout = detect_layout(head, self.label, options) if head else Layout()
        self.names, self.empty = self.layout.names, self.layout.first_line is None
        if self.empty and more:
            raise DataError(f"There are no rows in the first {BLOCK:,} characters of {self.label}. Set `skip_rows`.")

    @cached_property
    def unused(self) -> Mapping[int, Unused]:
        reasons = {j: reason for j, values in enumerate(self._first_values()) if (reason := judge(values))}
        return reasons | {0: Unused.INDEX} if self.layout.indexed else reasons

    def batches(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        block = None
        for block in self._blocks():
            rows = self._read_fast(block, positions)
            rows = self._read_cells(block, positions) if rows is None else rows
            if sentinels := self.layout.notation.sentinels:
                rows[np.isin(rows, sentinels)] = np.nan
            if len(rows):
                yield rows
        if block:
            self._check_last_row(block)

    def _blocks(self) -> Iterator[Block]:
        """The file from its first row."""
        if (first := self.layout.first_line) is None:
            return
        for line, text in read_blocks(self.place, self.options):
            if line < first:
                line, text = first, text.split("\n", first - line)[-1]
            if text:
                yield Block(line, text)

    def _rows(self, block: Block) -> Iterator[Record]:
        width = len(self.names)
        for row in split_records(block, self.layout.delimiter):
            if is_comment(row):
                continue
            if len(row.cells) < width or any(row.cells[width:]):
                raise DataError(
                    f"Line {row.line:,} of {self.label} has {len(row.cells)} cell(s), but the table has {width} "
                    f"column(s): {row.text[:60]!r}. Mend it, list it in `skip_lines`, or state the `delimiter`."
                )
            yield row

    def _first_values(self) -> list[list[str]]:
        """Each column's values in the head. A sparse column is followed further, if need be to the end."""
        values: list[list[str]] = [[] for _ in self.names]
        wanted, missing = list(range(len(values))), self.layout.notation.missing
        head, count = min(HEAD_ROWS, HEAD_CELLS // max(len(values), 1)), 0
        for block in self._blocks():
            if count and self._parse(block, wanted, pa.null()) is not None:
                continue
            for row in self._rows(block):
                for j in wanted:
                    if row.cells[j] not in missing:
                        values[j].append(row.cells[j])
                count += 1
                if count >= head and not (wanted := [j for j in wanted if len(values[j]) < _ENOUGH]):
                    return values
        return values

    def _parse(self, block: Block, positions: Sequence[int], kind: pa.DataType) -> pa.Table | None:
        """Some columns, if pyarrow can read them as this type and gives each line a row."""
        layout, text = self.layout, block.text
        data = text.encode(errors="surrogateescape")
        types = {str(j): kind for j in positions} | {str(j): pa.null() for j in range(len(self.names), layout.cells)}
        try:
            table = csv.read_csv(
                _arrow_copy(_single_spaced(data) if layout.delimiter == SPACES else data),
                csv.ReadOptions(column_names=[str(j) for j in range(layout.cells)], block_size=1 << 19),
                csv.ParseOptions(delimiter=layout.delimiter),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[pad + word for word in layout.notation.missing for pad in ("", " ")],
                    decimal_point=layout.notation.decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None
        # An unclosed quote would swallow the rows after it.
        swallowed = '"' in text and table.num_rows != text.count("\n") and table.num_rows != _filled_lines(text)
        return None if swallowed else table

    def _read_fast(self, block: Block, positions: Sequence[int]) -> np.ndarray | None:
        text = block.text
        if "#" in text and re.search(r"\n[ \t]*#", "\n" + text):
            return None
        if self.layout.notation.decimal is None and _MAYBE_THOUSANDS.search(text):
            return None
        if (table := self._parse(block, positions, pa.float64())) is None:
            return None
        columns = [table[str(j)] for j in positions]
        if all(column.null_count for column in columns) and _BLANK.search("\n" + text):
            return None
        return np.array([column.to_numpy() for column in columns]).T

    def _read_cells(self, block: Block, positions: Sequence[int]) -> np.ndarray:
        values, read = [], self.layout.notation.read
        for row in self._rows(block):
            for j in positions:
                try:
                    values.append(read(row.cells[j]))
                except ValueError as error:
                    raise DataError(
                        f"Line {row.line:,} of {self.label}, column {self.names[j]!r}: {row.cells[j][:60]!r} {error}."
                        + self._advice(row)
                    ) from None
        return np.array(values, np.float64).reshape(-1, len(positions))

    def _advice(self, row: Record) -> str:
        if row.line > (self.layout.first_line or 0) + 20:
            return ""
        return " If the line is not a row of data, see `header`, `skip_rows` and `skip_lines`."

    def _check_last_row(self, block: Block) -> None:
        above, _, last = block.text.rstrip('\n\t ,;|"').rpartition("\n")
        if (total := _TOTAL.match(last)) and total[1] not in above:
            line = block.line + above.count("\n") + bool(above)
            warn(f"Line {line:,} of {self.label} is read as data, but says {total[1]!r}. `skip_lines` leaves it out.")


def _arrow_copy(data: bytes) -> pa.Buffer:
    """pyarrow's threads would need the GIL to release Python's own bytes, which is unsafe while Python exits."""
    stream = pa.BufferOutputStream()
    stream.write(data)
    return stream.getvalue()


def _filled_lines(text: str) -> int:
    return sum(map(bool, text.split("\n")))


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"    ", b" ").replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
