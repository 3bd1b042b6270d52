"""Feather and Arrow files, and saved Arrow streams."""

from collections.abc import Iterator, Sequence
from copy import copy
from pathlib import Path
from typing import Any

import pyarrow as pa

from dopt.io.filesystems.location import Location
from dopt.io.options import ReadOptions
from dopt.io.source import Exclusion, Piece, RunEach, Source, TablePart, check_width, default_chunk_rows
from dopt.io.sources.columnar import ColumnarSource, index_columns
from dopt.io.sources.series import arrow_cells
from dopt.io.sources.spooled import SpooledSource


class ArrowFileSource(ColumnarSource):
    """Feather 2 is the same format."""

    text_is_used = False

    def __init__(self, place: Location) -> None:
        self.place = place
        self.label = place.label
        with place.open() as file:
            reader = _open(file)
            self.schema = reader.schema
            self._batches = range(reader.num_record_batches)
            first = _open(file, [0])
            self._usual_rows = next(filter(None, (len(first.get_batch(k)) for k in self._batches)), 0)
        check_width(len(self.schema), self.label)
        self.names = tuple(self.schema.names)
        self.empty = not self._usual_rows

    def declared_unused(self) -> dict[int, Exclusion]:
        return index_columns(self.schema)

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        stored = sorted(set(positions))
        with self.place.open() as file:
            reader = _open(file, stored)
            for batch in filter(len, map(reader.get_batch, self._batches)):
                yield [arrow_cells(batch.column(stored.index(j))) for j in positions]

    def values_about(self, width: int) -> float:
        return self._usual_rows * len(self._batches) * width

    def local_file(self) -> Path | None:
        return self.place.path

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        together = max(default_chunk_rows(len(positions)) // max(self._usual_rows, 1), 1)
        parts = []
        for first in self._batches[::together]:
            part = copy(self)
            part._batches = self._batches[first : first + together]
            part.first_row = first * self._usual_rows
            parts.append(TablePart(part, positions))
        return parts


def _open(file: Any, fields: list[int] | None = None) -> Any:
    """With no threads, since the file is Python's."""
    return pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields))


def open_arrow(place: Location, kind: str) -> Source:
    """Feather 1 can only be read whole."""
    if kind == "arrow":
        return ArrowFileSource(place)
    with place.open() as file:
        if kind == "feather":
            from pyarrow import feather

            return SpooledSource([feather.read_table(file, use_threads=False)], place.label, ReadOptions())
        reader = pa.ipc.open_stream(file, options=pa.ipc.IpcReadOptions(use_threads=False))
        return SpooledSource((pa.table(batch) for batch in reader), place.label, ReadOptions())
