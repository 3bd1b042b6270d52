"""The first phase: from a user's data to chunks of rows, and the encoder that turns them into codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dopt.data.columns import MAX_COLUMNS, by_column
from dopt.data.opening import choose_columns, match_columns, open_source
from dopt.data.source import Source
from dopt.data.table import Table, load_table
from dopt.engine.runner import Runner
from dopt.engine.scratch import Folder
from dopt.errors import DataError, OptionError
from dopt.options import FitOptions, Step, ends
from dopt.space.encoding import Encoder
from dopt.space.fitting import check_rows, linear_space, make_cleaner
from dopt.space.summary import Summary, merge, summarise

_TASK_VALUES = 1 << 24  # 64 MB of codes, which a task holds twice


@dataclass(frozen=True)
class Selection:
    """The columns to fit and the options about each, checked before any row is read."""

    source: Source
    positions: list[int]
    columns: tuple[str, ...]
    bounds: np.ndarray
    steps: list[Step]


@dataclass(frozen=True)
class Scanned:
    """A table that is ready for a tree."""

    chunks: Any  # a Dask array, or a NumPy array that is one chunk
    in_memory: bool  # in the process that runs the tasks
    encoder: Encoder
    rows: int  # usable ones
    task_rows: int


def select(data: Any, options: FitOptions, like: Sequence[str] | None = None) -> Selection:
    """The columns that the options name, or else those that match a model's."""
    source = open_source(data)
    positions = choose_columns(source, options.columns) if like is None else match_columns(source, like)
    if len(positions) > MAX_COLUMNS:
        raise DataError(
            f"There are {len(positions):,} columns in {source.label}, and dopt fits at most {MAX_COLUMNS}. "
            "Choose some with `columns`, or if rows and columns are swapped, transpose the data."
        )
    columns = tuple(source.names[j] for j in positions)
    if len(set(columns)) < len(columns):
        columns = tuple(
            f"{name}.{j}" if columns.count(name) > 1 else name for j, name in zip(positions, columns, strict=True)
        )
    bounds, steps = options.bounds, options.resolution
    if isinstance(bounds, dict):
        bounds = by_column("bounds", bounds, None, columns)  # type: ignore[arg-type]
    elif not isinstance(bounds, list):
        bounds = [bounds] * len(columns)
    if len(bounds) != len(columns):
        raise OptionError(f"bounds has {len(bounds)} pair(s), but there are {len(columns)} column(s).")
    each_step = by_column("resolution", steps, "auto", columns) if isinstance(steps, dict) else [steps] * len(columns)
    return Selection(source, positions, columns, np.array([ends(pair) for pair in bounds], float), each_step)


def scan(selection: Selection, options: FitOptions, runner: Runner, folder: Folder) -> Scanned:
    """Read the table, check it, and learn its ranges and ties."""
    label, columns, bounds = selection.source.label, selection.columns, selection.bounds
    table = load_table(selection.source, selection.positions, folder)
    if not len(table):
        raise DataError(f"There are no rows in {label}.")
    runner.check_visible(table.source.path, "Put the data and `scratch` on a file system that the workers share.")
    in_memory = table.in_memory and runner.client is None
    task_rows = options.task_rows or _task_rows(table, in_memory, runner)
    at_once = in_memory and len(table) <= min(task_rows, options.chunk_rows or task_rows)
    chunks = table.whole() if at_once else table.chunked(options.chunk_rows)
    starts = np.array([0]) if at_once else np.cumsum([0, *chunks.chunks[0]])  # type: ignore[union-attr]
    summary = runner.reduce("scan", chunks, partial(_summarise, starts, len(table), bounds), merge)
    check_rows(summary, label, columns, bounds, options.missing)
    cleaner = make_cleaner(summary, columns, bounds, selection.steps, options)
    return Scanned(
        chunks, in_memory, Encoder(cleaner, linear_space(summary, columns, cleaner)), summary.rows, task_rows
    )


def _summarise(starts: np.ndarray, rows: int, bounds: np.ndarray, block: np.ndarray, chunk: int) -> Summary:
    return summarise(block, int(starts[chunk]), rows, bounds)


def _task_rows(table: Table, in_memory: bool, runner: Runner) -> int:
    """Several tasks for each thread, but none too small to be worth a crown, or too large for a worker."""
    least, most = (1 << 20 if in_memory else 1 << 17), _TASK_VALUES // len(table.positions)
    if len(table) <= min(least, most):
        return len(table)
    if in_memory and runner.threads == 1:
        return 8 * most
    return min(max(len(table) // (6 * runner.threads), least // 2), most)
