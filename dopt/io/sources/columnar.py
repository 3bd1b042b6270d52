"""Sources whose columns each have their own type: frames of every library, and Parquet files."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dopt.io.source import Exclusion, Piece, Readers, Source, default_chunk_rows
from dopt.io.values.cells import Cells, holds_quantities, origin_sample, to_numbers, why_excluded, words_in
from dopt.io.values.origins import ORIGIN_SAMPLE, choose_origin

_FIRST_ROWS = 1024
_MOST_STREAMED_ROWS = 1 << 18


class ColumnarSource(Source):
    """A subclass gives its rows as pieces. What they mean is decided here, so it is the same for all."""

    named = True
    first_row = 0  # of a part, in its file
    text_is_used = True  # whether numbers written as text are in the default choice

    def last_pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        """As `pieces`, for the pass that reads the values. A stream need not keep them for another."""
        return self.pieces(positions, rows)

    def declared_unused(self) -> dict[int, Exclusion]:
        """The columns that are left out whatever their values."""
        return {}

    def unreadable(self) -> Mapping[int, Exclusion]:
        return {j: reason for j, reason in self.declared_unused().items() if reason != Exclusion.KEY}

    @cached_property
    def unused(self) -> Mapping[int, Exclusion]:
        declared = self.declared_unused()
        candidates = [j for j in range(len(self.names)) if j not in declared]
        reasons: dict[int, Exclusion | None] = dict.fromkeys(candidates, Exclusion.EMPTY)
        for j, cells in self._until_settled(candidates, lambda j: reasons[j] != Exclusion.EMPTY):
            reasons[j] = why_excluded(cells, self.text_is_used)
            if len(candidates) == 1 and self._serves_alone(cells, reasons[j]):
                reasons[j] = None
        return declared | {j: reason for j, reason in reasons.items() if reason}

    def _serves_alone(self, cells: Cells, reason: Exclusion | None) -> bool:
        """A table's only column is meant, though it would be left out beside others."""
        if reason == Exclusion.TEXT:
            return holds_quantities(cells)
        return reason == Exclusion.CODED

    def first_words(self, positions: Sequence[int]) -> dict[int, list[str]]:
        piece = next(self.pieces(positions, _FIRST_ROWS), [])
        return {j: words for j, cells in zip(positions, piece, strict=False) if (words := words_in(cells))}

    def origins(self, positions: Sequence[int]) -> tuple[int, ...]:
        samples: dict[int, list[Any]] = {j: [] for j in positions}
        settled: set[int] = set()
        for j, cells in self._until_settled(list(samples), settled.__contains__):
            for start in range(0, len(cells), _FIRST_ROWS):
                more = origin_sample(cells[start : start + _FIRST_ROWS])
                samples[j] += more or []
                if more is None or len(samples[j]) >= ORIGIN_SAMPLE:
                    settled.add(j)
                    break
        return tuple(choose_origin(samples[j][:ORIGIN_SAMPLE]) for j in positions)

    def _until_settled(self, positions: list[int], is_settled: Callable[[int], bool]) -> Iterator[tuple[int, Cells]]:
        """The cells of each column in order, until the caller has seen enough of it.

        A glance settles most columns, and only the others are read further.
        """
        if not positions:
            return
        glance = next(self.pieces(positions, _FIRST_ROWS), None)
        if glance is None:
            return
        yield from zip(positions, glance, strict=True)
        seen = len(glance[0])
        waiting = [j for j in positions if not is_settled(j)]
        for piece in self.pieces(waiting, self._batch_rows(len(waiting))) if waiting else ():
            for j, cells in zip(waiting, piece, strict=True):
                if len(cells) > seen and not is_settled(j):
                    yield j, cells[seen:]
            seen = max(seen - len(piece[0]), 0)
            if all(map(is_settled, waiting)):
                return

    def _batch_rows(self, width: int) -> int:
        rows = default_chunk_rows(width)
        return rows if self.in_memory else min(rows, _MOST_STREAMED_ROWS)

    def batches(
        self, positions: Sequence[int], origins: Sequence[int] | None = None, readers: Readers = None
    ) -> Iterator[np.ndarray]:
        readers = readers or [None] * len(positions)
        origins = origins or (0,) * len(positions)
        places = [f"{self.names[j]!r} of {self.label}" for j in positions]
        size = self._batch_rows(len(positions))
        first_row = self.first_row
        for piece in self.last_pieces(positions, size):
            for start in range(0, len(piece[0]), size):
                batch = [cells[start : start + size] for cells in piece]
                columns = [
                    reader(cells) if reader else to_numbers(cells, origin, where, first_row)
                    for cells, reader, origin, where in zip(batch, readers, origins, places, strict=True)
                ]
                first_row += len(columns[0])
                yield np.array(columns).T


def index_columns(schema: Any) -> dict[int, Exclusion]:
    """The columns of an Arrow schema that were the index of a pandas frame."""
    try:
        declared = list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, KeyError, ValueError):  # pandas did not write it
        declared = []
    return {
        j: Exclusion.INDEX
        for j, name in enumerate(schema.names)
        if name in declared or name.startswith("__index_level_") or name == "__null_dask_index__"
    }
