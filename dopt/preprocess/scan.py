"""The phase `scan`: lay a table out in chunks, and summarise it in one pass."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.cluster.scratch import scratch_file
from dopt.cluster.workers import blind_to
from dopt.errors import DataError, OptionError
from dopt.io.filesystems.location import Location
from dopt.io.sources.arrays import ArraySource, open_npy
from dopt.io.table import TableView, load_table
from dopt.io.types import ColumnType
from dopt.preprocess.read import read_on_workers, sent
from dopt.preprocess.selection import ColumnSpec, Selection
from dopt.preprocess.summary import SAMPLE_ROWS, SCHEMA_ROWS, ScanRequest, Summary, merge, summarise
from dopt.schema.periodic import Circle
from dopt.support.options import FitOptions

_TASK_VALUES = 1 << 24  # 64 MB of codes, which a task holds twice
_PILOT_ROWS, _PILOT_VALUES = 1 << 18, 1 << 22  # the most of each from which a crown is first guessed

# A *piloted* table is so large that its pilot alone chooses the crown.
_PILOTED_ROWS = 1 << 24  # the fewest of one
_PILOTED_COLUMNS = 16  # the most
_CHOOSING_ROWS = 1 << 20  # the most of its pilot
_FEWEST_SUBTREES, _MOST_SUBTREES = 32, 4096  # if they were all full


@dataclass(frozen=True)
class ChunkedTable:
    """The chunks have the columns to fit, then any weights, then any counts."""

    chunks: Any  # a Dask array, or a NumPy array that is one chunk
    in_memory: bool  # in the process that runs the tasks
    task_rows: int
    summary: Summary
    has_counts: bool
    is_piloted: bool = False


@dataclass(frozen=True)
class Scanner:
    """Lays out and summarises a user's table, and each table that is made from it."""

    selection: Selection
    options: FitOptions
    runner: Runner
    folder: Folder
    takes_pilot: bool = False  # the rows from which to guess a crown

    @property
    def p(self) -> int:
        return len(self.selection.chosen)

    @property
    def keeps_missing(self) -> bool:
        return self.options.missing == "keep"

    @property
    def _minds_ties(self) -> bool:
        return any(column.step for column in self.selection.chosen)

    @property
    def repeats(self) -> str:
        """A user who has turned off the dequantizing wants the rows as they are."""
        return "keep" if self.options.repeats == "auto" and not self._minds_ties else self.options.repeats

    def load(self) -> tuple["Scanner", ChunkedTable]:
        """The table, and a scanner whose columns know what reading it has shown."""
        source = self.selection.source
        per_row = list(self.selection.per_row.values())
        within = [place for place in per_row if isinstance(place, int)]
        origins = self.selection.origins + (0,) * len(within)
        types = [column.type for column in self.selection.chosen] + [ColumnType()] * len(within)
        load = partial(load_table, source, self.selection.positions + within, self.folder, origins, types)
        table = read_on_workers(source, self.selection.positions + within, origins, types, self.runner)
        if not isinstance(source, ArraySource):
            self.folder.expect("parts", table and table.source.array.chunks[0])
        if table is None:
            table = load() if isinstance(source, ArraySource) else self.folder.remember("table", load)
        if not len(table):
            raise DataError(f"There are no rows in {source.label}.")
        if blind_to(self.runner.client, table.source.path):
            table = sent(table, self.options.chunk_rows, self.runner)
        apart = {self.p + k: array for k, array in enumerate(per_row) if isinstance(array, ArraySource)}
        stored = table.source.types_of(table.positions)
        chosen = [
            column._replace(labels=own.levels) for column, own in zip(self.selection.chosen, stored, strict=False)
        ]
        return self.with_columns(chosen)._wrapped(self._lay_out(table, apart, "counts" in self.selection.per_row))

    def with_columns(self, chosen: Sequence[ColumnSpec]) -> "Scanner":
        return replace(self, selection=replace(self.selection, chosen=tuple(chosen)))

    def _wrapped(self, table: ChunkedTable) -> tuple["Scanner", ChunkedTable]:
        """With each periodic column cut open, and bounded at its cut."""
        chosen = list(self.selection.chosen)
        circles = {j: column.circle for j, column in enumerate(chosen) if column.circle}
        if not circles:
            return self, table
        for j, circle in circles.items():
            if np.isnan(circle.cut):
                circles[j] = circle._replace(cut=circle.low).cut_for(table.summary.sample[j])
            chosen[j] = chosen[j]._replace(circle=circles[j], bounds=circles[j].ends)
        scanner = self.with_columns(chosen)
        opened = replace(table, chunks=self.mapped(table, partial(_opened, circles), "wrap"))
        return scanner, scanner.anew(self.whole(opened), table.has_counts)

    def mapped(self, table: ChunkedTable, change: Callable[[np.ndarray], np.ndarray], name: str) -> Any:
        """The chunks after a change to each, which keeps their shapes and gives float64."""
        if isinstance(table.chunks, np.ndarray):
            return change(table.chunks)
        return table.chunks.map_blocks(change, meta=np.empty((0, 0)), token=name)

    def anew(self, rows: Any, has_counts: bool = False) -> ChunkedTable:
        """Of a NumPy or Dask array that takes the table's place."""
        source = ArraySource(rows, self.selection.source.label)
        return self._lay_out(TableView.of(source), {}, has_counts)

    def whole(self, table: ChunkedTable) -> Any:
        """The rows as a NumPy array if they are in memory, or else their chunks."""
        is_lazy = not isinstance(table.chunks, np.ndarray)
        return self.runner.compute(table.chunks)[0] if table.in_memory and is_lazy else table.chunks

    def _lay_out(self, table: TableView, apart: dict[int, ArraySource], has_counts: bool) -> ChunkedTable:
        options = self.options
        runner = self.runner
        in_memory = table.in_memory and runner.client is None
        if not in_memory:  # or else its codes would not outlive the process
            runner.journal = self.folder
        is_piloted = self._trusts_pilot(table)
        plan = partial(piloted_task_rows, table) if is_piloted else partial(_task_rows, table, in_memory, runner)
        task_rows = options.task_rows or runner.once("plan", plan)
        at_once = in_memory and len(table) <= min(task_rows, options.chunk_rows or task_rows)
        is_sent = table.in_memory and not in_memory and len(table) > task_rows
        chunks = table.whole() if at_once or is_sent else table.chunked(options.chunk_rows)
        for place, array in apart.items():
            chunks = _with_column(chunks, place, array)
        if is_sent:  # or else each pass would carry all the rows through the scheduler
            chunks = self._in_scratch(chunks).chunked(options.chunk_rows)
        guesses = self.takes_pilot and not in_memory and len(table) > task_rows
        pilot_size = min(_CHOOSING_ROWS if is_piloted else _PILOT_ROWS * guesses, _PILOT_VALUES // chunks.shape[1])
        summary = self._summarise(chunks, pilot_size, has_counts)
        is_piloted = is_piloted and 2 * summary.pilot_rows.shape[1] >= pilot_size  # or most rows are unusable
        return ChunkedTable(chunks, in_memory, task_rows, summary, has_counts, is_piloted)

    def _trusts_pilot(self, table: TableView) -> bool:
        """A user who sets the lookahead or the size of tasks gets the tree of the exact counts."""
        is_default = self.options.lookahead is None and self.options.task_rows is None
        return self.takes_pilot and is_default and len(table) >= _PILOTED_ROWS and self.p <= _PILOTED_COLUMNS

    def _in_scratch(self, rows: np.ndarray) -> TableView:
        if not self.folder.is_shared(self.runner.client):
            return sent(TableView.of(ArraySource(rows, "the table")), self.options.chunk_rows, self.runner)
        path = self.folder() / f"rows-{uuid.uuid4().hex}.npy"
        with scratch_file(path) as file:
            np.save(file, rows)
        return TableView.of(open_npy(Location.of(path)))

    def _summarise(self, chunks: Any, pilot_size: int, has_counts: bool) -> Summary:
        bounds = np.array([*self.selection.bounds, *[(0, np.inf)] * (chunks.shape[1] - self.p)])
        starts = np.cumsum([0, len(chunks)] if isinstance(chunks, np.ndarray) else [0, *chunks.chunks[0]])
        needs_sample = self.options.transform == "copula" or self._minds_ties or chunks.shape[1] > self.p
        sample_rows = SAMPLE_ROWS if needs_sample else SCHEMA_ROWS
        categories = tuple((j, own.name) for j, own in enumerate(self.selection.chosen) if own.type.is_category)
        request = ScanRequest(
            self.p,
            bounds,
            starts,
            sample_rows,
            self.repeats == "auto",
            self.keeps_missing,
            pilot_size,
            categories,
            has_counts,
            self.selection.target_place,
        )
        return self.runner.reduce("scan", chunks, partial(summarise, request), partial(merge, request))


def _opened(circles: dict[int, Circle], block: np.ndarray) -> np.ndarray:
    block = block.astype(np.float64)
    for j, circle in circles.items():
        block[:, j] = circle.opened(block[:, j])
    return block


def _with_column(chunks: Any, place: int, array: ArraySource) -> Any:
    """The chunks with one more column."""
    column = TableView(array, (0,))
    if len(column) != len(chunks):
        raise OptionError(f"There are {len(column):,} {array.label} for {len(chunks):,} rows.")
    if isinstance(chunks, np.ndarray):
        return np.hstack([chunks[:, :place], column.whole(), chunks[:, place:]], dtype=np.float64)
    aligned = column.chunked(max(chunks.chunks[0])).rechunk({0: chunks.chunks[0]})
    chunks = chunks.astype(np.float64)
    parts = [chunks, aligned] if place == chunks.shape[1] else [chunks[:, :place], aligned, chunks[:, place:]]
    return np.hstack(parts).rechunk({1: -1})  # type: ignore[attr-defined]


def _most_task_rows(table: TableView) -> int:
    return table.growth * _TASK_VALUES // len(table.positions)


def piloted_task_rows(table: TableView) -> int:
    """It shapes the tree, and so may not depend on the cluster."""
    return max(min(len(table) // _FEWEST_SUBTREES, _most_task_rows(table)), len(table) // _MOST_SUBTREES)


def _task_rows(table: TableView, in_memory: bool, runner: Runner) -> int:
    """Several tasks for each thread, but none too small to be worth a crown, or too large for a worker."""
    least, most = (1 << 20 if in_memory else 1 << 17), _most_task_rows(table)
    if len(table) <= min(least, most):
        return len(table)
    if in_memory and runner.threads == 1:
        return len(table)
    for_each = 2 if in_memory else 6  # threads that share a crown wait for memory, and for each other at each level
    return min(max(len(table) // (for_each * runner.threads), least // 2), most)
