"""Delimited text. pyarrow reads each block; one that it refuses or might misread is read more carefully."""

import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice, pairwise, takewhile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dopt.errors import DataError, warn
from dopt.io.filesystems.location import Location
from dopt.io.options import ReadOptions
from dopt.io.source import ENOUGH_VALUES, Exclusion, Piece, Reader, Readers, RunEach, Source, TablePart
from dopt.io.text import spans
from dopt.io.text.comments import LabelWatch
from dopt.io.text.decoding import BLOCK, Span, TextBlock, arrow_copy, is_legacy, is_plain, legible, read_blocks
from dopt.io.text.integers import counted_from, find_origin, may_need_origin
from dopt.io.text.layout import HEAD_CELLS, HEAD_ROWS, Layout, detect_layout
from dopt.io.text.records import SPACES, Record, split_records
from dopt.io.values.cells import holds_text
from dopt.io.values.notation import why_not_numeric, with_exponent_letter
from dopt.io.values.origins import ORIGIN_SAMPLE, distances
from dopt.io.values.units import is_quantity, may_mark_missing

_CELL_BYTES = 8
_BLANK = re.compile(r'\n(?!""\n)(?:[^\S\n]|[,;|"])+(?=\n)')
_FORTRAN_LETTERS = bytes.maketrans(b"DdQq", b"EeEe")
_MAYBE_THOUSANDS = re.compile(r"\.[0-9]{3}(?![0-9.])")
_TOTAL = re.compile(r"""[\s,;|"]*((?:grand )?totals?|sum|summe|gesamt|mean|average):?["\s,;|]""", re.IGNORECASE)


class TextSource(Source):
    is_text = True
    span: Span | None = None  # of a part, in its file
    _empty_width = 0  # the cells of a row that is kept though all are empty

    def __init__(self, place: Location, options: ReadOptions) -> None:
        self.place = place
        self.options = options
        self.label = place.label
        self.dates = options.dates
        self.decimal = options.decimal_mark
        with closing(read_blocks(place, options)) as blocks:
            head = next(blocks, None)
            more = next(blocks, None)
        if head and more:  # the skipped lines may leave little of the first
            head = TextBlock(head.line, head.text + more.text)
        self.layout = detect_layout(head, self.label, options) if head else Layout()
        self.names = self.layout.names
        delimiter = self.layout.delimiter if self.layout.delimiter in (";", "\t", "|") else ","
        self.marks = delimiter, self.layout.notation.decimal or "."
        self.empty = self.layout.first_line is None
        self._has_huge: dict[int, bool] = {}  # for the columns whose first values were seen
        if self.empty and more:
            raise DataError(f"There are no rows in the first {BLOCK:,} characters of {self.label}. Set `skip_rows`.")

    @cached_property
    def unused(self) -> Mapping[int, Exclusion]:
        columns = self._first_values(range(len(self.names)))
        self._note_huge(columns)
        reasons = {j: reason for j, values in columns.items() if (reason := why_not_numeric(values))}
        words = {j: set(columns[j]) for j, reason in reasons.items() if reason == Exclusion.TEXT}
        reasons |= dict.fromkeys(self._with_late_numbers(words), Exclusion.MIXED)
        return reasons | dict.fromkeys(self.layout.indexes, Exclusion.INDEX)

    def unreadable(self) -> Mapping[int, Exclusion]:
        return dict.fromkeys(self.layout.indexes, Exclusion.INDEX)

    def first_words(self, positions: Sequence[int]) -> dict[int, list[str]]:
        worded = [j for j in positions if j in self.layout.worded]
        return self._first_values(worded) if worded else {}

    def origins(self, positions: Sequence[int]) -> tuple[int, ...]:
        if unseen := [j for j in positions if j not in self._has_huge]:
            self._note_huge(self._first_values(unseen))
        return tuple(self._origin(j) if self._has_huge[j] else 0 for j in positions)

    def _note_huge(self, columns: Mapping[int, list[str]]) -> None:
        for j, values in columns.items():
            self._has_huge[j] = may_need_origin(values, self.layout.notation)

    def _origin(self, position: int) -> int:
        return find_origin(islice(self._present(position), ORIGIN_SAMPLE), self.layout.notation)

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        for block in self._blocks():
            piece = self._text_by_column(block, positions)
            if piece is None:
                records = list(self._rows(block))
                piece = [self._text_of(records, j) for j in positions]
            yield piece

    def with_empty_rows(self) -> Source:
        if self.layout.cells < 2 or self.layout.first_line is None:
            return self
        with closing(read_blocks(self.place, self.options)) as blocks:
            head = next(blocks)
        rows = split_records(head, self.layout.delimiter, self.layout.cells)
        first = self.layout.first_line
        empty = {row.line for row in takewhile(lambda row: row.line < first, rows) if not row.filled}
        while first - 1 in empty:  # the first row with a value need not be the first
            first -= 1
        source = copy(self)
        source.layout = replace(self.layout, first_line=first)
        source._empty_width = self.layout.cells
        return source

    def written_pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        from pyarrow import compute

        has_warned = False
        for block in self._blocks(as_written=True):
            if not has_warned and is_legacy(block.text):
                has_warned = True
                warn(f"{self.label} is not UTF-8, so its text is copied as if cp1252. If it is not, set `encoding`.")
            piece = self._padded_by_column(block, positions)
            if piece is None:
                records = list(self._rows(block))
                piece = [pa.array([row.padded[j] for row in records], pa.string()) for j in positions]
            yield [compute.if_else(compute.equal(cells, ""), None, cells) for cells in piece]

    def _padded_by_column(self, block: TextBlock, positions: Sequence[int]) -> Piece | None:
        """None if the block must be split line by line, as when pyarrow may have left quotes in a cell."""
        from dopt.io.text.columnwise import may_hold

        if self.layout.comments.may_be_in(block.text) or is_legacy(block.text) or _BLANK.search("\n" + block.text):
            return None
        if (table := self._parse(block, dict.fromkeys(positions, pa.string()))) is None:
            return None
        piece = [table[str(j)] for j in positions]
        has_odd_quotes = any(may_hold(cells, '"') for cells in piece) or '" ' in block.text
        return None if has_odd_quotes else piece

    def batches(
        self, positions: Sequence[int], origins: Sequence[int] | None = None, readers: Readers = None
    ) -> Iterator[np.ndarray]:
        readers = readers or [None] * len(positions)
        origins = [0] * len(positions) if origins is None else [int(origin) for origin in origins]
        block = None
        labels = LabelWatch(self.layout.comments, self.layout.notation.missing)
        for block in self._blocks():
            rows = self._read_fast(block, positions, origins, readers)
            if rows is None:
                rows = self._read_by_column(block, positions, origins, readers)
            if rows is None:
                rows = self._read_slowly(list(labels.watch(self._rows(block))), positions, origins, readers)
            elif len(rows):
                labels.any_plain = True
            if len(rows):
                yield rows
        labels.check(self.label)
        if block and not self.span:
            self._check_last_row(block)

    def values_about(self, width: int) -> float:
        return self.place.size() / _CELL_BYTES

    def local_file(self) -> Path | None:
        return self.place.path

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        """A file that cannot be divided is one part, if it is small."""
        size = self.place.size()
        undivided = [TablePart(self, positions)] if size <= spans.SPAN_BYTES else None
        if undivided or not is_plain(self.place, self.options):
            return undivided
        stretches = pairwise([*range(0, size, spans.SPAN_BYTES), size])
        probes = [partial(spans.probe, self.place, self.layout.delimiter, *stretch) for stretch in stretches]
        if (chain := spans.chained(run_each(probes), size)) is None:
            return None
        parts = [copy(self) for _ in chain]
        for part, span in zip(parts, chain, strict=True):
            part.span = span
        for block in deque(parts[-1]._blocks(), 1):  # here, since a worker's warning would not be seen
            self._check_last_row(block)
        return [TablePart(part, positions) for part in parts]

    def _blocks(self, as_written: bool = False) -> Iterator[TextBlock]:
        """The file from its first row."""
        if (first := self.layout.first_line) is None:
            return
        for line, text in read_blocks(self.place, self.options, self.span, as_written):
            if line < first:
                line, text = first, text.split("\n", first - line)[-1]
            if text:
                yield TextBlock(line, text)

    def _rows(self, block: TextBlock) -> Iterator[Record]:
        width = len(self.names)
        for row in split_records(block, self.layout.delimiter, self._empty_width):
            if self.layout.comments.is_comment(row):
                continue
            if len(row.cells) < width or any(row.cells[width:]):
                raise DataError(
                    f"Line {row.line:,} of {self.label} has {len(row.cells)} cell(s), but the table has {width} "
                    f"column(s): {row.text[:60]!r}. Mend it, list it in `skip_lines`, or state the `delimiter`."
                )
            yield row

    def _first_values(self, positions: Sequence[int]) -> dict[int, list[str]]:
        """Some columns' values in the head. A sparse column is followed further, if need be to the end."""
        values: dict[int, list[str]] = {j: [] for j in positions}
        wanted = list(values)
        missing = self.layout.notation.missing
        head = min(HEAD_ROWS, HEAD_CELLS // max(len(self.names), 1))
        count = 0
        for block in self._blocks():
            if count and self._parse(block, dict.fromkeys(wanted, pa.null())) is not None:
                continue
            for row in self._rows(block):
                for j in wanted:
                    if row.cells[j] not in missing:
                        values[j].append(row.cells[j])
                count += 1
                if count >= head and not (wanted := [j for j in wanted if len(values[j]) < ENOUGH_VALUES]):
                    return values
        return values

    def _present(self, position: int) -> Iterator[str]:
        """The cells of a column that are not missing."""
        notation = self.layout.notation
        for block in self._blocks():
            for row in self._rows(block):
                if not notation.is_missing(row.cells[position]):
                    yield row.cells[position]

    def _with_late_numbers(self, words: Mapping[int, set[str]]) -> Iterator[int]:
        """The columns of words that turn to numbers. One is followed while all of its words may be missing values."""
        followed = {j: seen for j, seen in words.items() if may_mark_missing(seen)}
        for block in self._blocks() if followed else ():
            for j, cells in self._distinct(block, list(followed)).items():
                followed[j] = followed[j] | (cells - self.layout.notation.missing)
                if any(map(is_quantity, followed[j] - words[j])):
                    yield j
                    del followed[j]
                elif not may_mark_missing(followed[j]):
                    del followed[j]
            if not followed:
                return

    def _distinct(self, block: TextBlock, positions: Sequence[int]) -> dict[int, set[str]]:
        """The different cells that some columns have in a block."""
        has_comments = self.layout.comments.may_be_in(block.text)
        table = None if has_comments else self._parse(block, dict.fromkeys(positions, pa.binary()))
        if table is None:
            rows = list(self._rows(block))
            return {j: {row.cells[j] for row in rows} for j in positions}
        return {j: set(map(_as_cell, table[str(j)].unique().to_pylist())) for j in positions}

    def _parse(self, block: TextBlock, kinds: Mapping[int, pa.DataType]) -> pa.Table | None:
        """Some columns, if pyarrow can read them as these types and gives each line a row."""
        layout = self.layout
        text = block.text
        has_labels = any(map(holds_text, kinds.values()))  # which must keep their own letters and spaces
        if has_labels and layout.delimiter == SPACES and _has_spacing_in_quotes(text):
            return None
        data = text.encode(errors="surrogateescape")
        if layout.fortran and pa.float64() in kinds.values() and not has_labels:
            data = data.translate(_FORTRAN_LETTERS)
        types = {str(j): kind for j, kind in kinds.items()}
        types |= {str(j): pa.null() for j in range(len(self.names), layout.cells)}
        try:
            table = csv.read_csv(
                arrow_copy(_single_spaced(data) if layout.delimiter == SPACES else data),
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

    def _text_by_column(self, block: TextBlock, positions: Sequence[int]) -> Piece | None:
        """None if the block must be split line by line."""
        if self.layout.comments.may_be_in(block.text):
            return None
        table = self._parse(block, dict.fromkeys(positions, pa.binary()))
        piece = None if table is None else self._plain_text(table, positions, block)
        return None if piece is None or _BLANK.search("\n" + block.text) else piece

    def _plain_text(self, table: pa.Table, positions: Sequence[int], block: TextBlock) -> Piece | None:
        """Some columns as text, unless a cell has odd bytes or odd quotes, which pyarrow misreads."""
        from pyarrow import compute

        from dopt.io.text.columnwise import may_hold, unquoted

        try:
            columns = [compute.utf8_trim_whitespace(table[str(j)].cast(pa.string())) for j in positions]
        except pa.ArrowInvalid:
            return None
        for k, column in enumerate(columns):
            if may_hold(column, '"'):  # pyarrow keeps those that follow padding
                columns[k] = None if '""' in block.text else unquoted(column)
                if columns[k] is None:
                    return None
        missing = pa.array(["", *self.options.missing_cells])
        return [compute.if_else(compute.is_in(column, missing), None, column) for column in columns]

    def _text_of(self, rows: Sequence[Record], position: int) -> pa.Array:
        missing = {"", *self.options.missing_cells}
        return pa.array([None if row.cells[position] in missing else row.cells[position] for row in rows], pa.string())

    def _read_fast(
        self, block: TextBlock, positions: Sequence[int], origins: Sequence[int], readers: Sequence[Reader | None]
    ) -> np.ndarray | None:
        text = block.text
        notation = self.layout.notation
        if self.layout.comments.may_be_in(text):
            return None
        if notation.decimal is None and _MAYBE_THOUSANDS.search(text):
            return None
        if any(origins) and ("0x" in text or "0X" in text):  # pyarrow would take hexadecimal for an integer
            return None
        pairs = list(zip(positions, origins, strict=True))
        kinds = dict.fromkeys(positions, pa.float64())
        kinds |= {j: pa.uint64() if origin >= 2**63 else pa.int64() for j, origin in pairs if origin}
        worded = {j: reader for j, reader in zip(positions, readers, strict=True) if reader}
        if (table := self._parse(block, kinds | dict.fromkeys(worded, pa.binary()))) is None:
            return None
        if all(table[str(j)].null_count or j in worded for j in positions) and _BLANK.search("\n" + text):
            return None
        if (words := self._plain_text(table, list(worded), block) if worded else []) is None:
            return None
        read = {j: reader(cells) for (j, reader), cells in zip(worded.items(), words, strict=True)}
        return np.array([read[j] if j in read else self._as_floats(table[str(j)], origin) for j, origin in pairs]).T

    def _as_floats(self, column: pa.ChunkedArray, origin: int) -> np.ndarray:
        is_whole = not origin and not column.null_count and column.num_chunks
        # `to_numpy` imports pandas, which takes longer than a small fit.
        values = np.concatenate([np.from_dlpack(part) for part in column.chunks]) if is_whole else column.to_numpy()
        values = self._without_sentinels(values.astype(np.float64, copy=False))
        if origin:
            return np.where(np.isnan(values), np.nan, distances(column.fill_null(0).to_numpy(), origin))
        return values

    def _without_sentinels(self, values: np.ndarray) -> np.ndarray:
        sentinels = self.layout.notation.sentinels
        return np.where(np.isin(values, sentinels), np.nan, values) if sentinels else values

    def _read_by_column(
        self, block: TextBlock, positions: Sequence[int], origins: Sequence[int], readers: Sequence[Reader | None]
    ) -> np.ndarray | None:
        """None if a cell is no number, since only `_read_slowly` knows its line."""
        from dopt.io.text.columnwise import read_distinct, read_numbers

        if (piece := self._text_by_column(block, positions)) is None:
            return None
        values = np.empty((len(positions), len(piece[0])))
        for k in [k for k, reader in enumerate(readers) if not reader]:
            read_cell = partial(self._read_cell, position=positions[k], origin=origins[k])
            try:
                if origins[k]:
                    values[k] = read_distinct(piece[k], read_cell)
                else:
                    values[k] = self._without_sentinels(read_numbers(piece[k], self.layout.notation, read_cell))
            except ValueError:
                return None
        for k, reader in enumerate(readers):
            if reader:
                values[k] = reader(piece[k])
        return values.T

    def _read_slowly(
        self, rows: Sequence[Record], positions: Sequence[int], origins: Sequence[int], readers: Sequence[Reader | None]
    ) -> np.ndarray:
        values = np.empty((len(rows), len(positions)))
        numeric = [(k, positions[k]) for k, reader in enumerate(readers) if not reader]
        for i, row in enumerate(rows):
            for k, j in numeric:
                try:
                    values[i, k] = self._read_cell(row.cells[j], j, origins[k])
                except ValueError as error:
                    raise DataError(
                        f"Line {row.line:,} of {self.label}, column {self.names[j]!r}: {row.cells[j][:60]!r} {error}."
                        + self._advice(row)
                    ) from None
        for k, reader in enumerate(readers):
            if reader:
                values[:, k] = reader(self._text_of(rows, positions[k]))
        return values

    def _read_cell(self, cell: str, position: int, origin: int) -> float:
        notation = self.layout.notation
        if cell in notation.missing:
            return np.nan
        number = notation.spell(with_exponent_letter(cell) if position in self.layout.scientific else cell)
        value = float(number)
        if value in notation.sentinels:
            return np.nan
        return counted_from(number, origin) if origin else value

    def _advice(self, row: Record) -> str:
        if self.layout.comments.is_marked(row):
            return " If lines that start so are comments, set `comment`."
        if row.line > (self.layout.first_line or 0) + 20:
            return ""
        return " If the line is not a row of data, see `header`, `skip_rows` and `skip_lines`."

    def _check_last_row(self, block: TextBlock) -> None:
        above, _, last = block.text.rstrip('\n\t ,;|"').rpartition("\n")
        if (total := _TOTAL.match(last)) and total[1] not in above:
            line = block.line + above.count("\n") + bool(above)
            warn(f"Line {line:,} of {self.label} is read as data, but says {total[1]!r}. `skip_lines` leaves it out.")


def _as_cell(written: bytes) -> str:
    return legible(written.decode(errors="surrogateescape")).strip()


def _filled_lines(text: str) -> int:
    return sum(map(bool, text.split("\n")))


def _has_spacing_in_quotes(text: str) -> bool:
    """Whether `_single_spaced` would change a quoted cell."""
    quoted = '"'.join(text.split('"')[1::2])
    return any(spacing in quoted for spacing in ("\t", "  ", " \n", "\n "))


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"    ", b" ").replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
