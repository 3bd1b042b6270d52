"""The first phase: from a user's data to chunks of rows, and the encoder that turns them into codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dopt.data.arrays import ArraySource, from_memory, is_dask, open_npy
from dopt.data.columns import MAX_COLUMNS, by_column, find_column
from dopt.data.opening import choose_columns, match_columns, open_source
from dopt.data.places import Place
from dopt.data.source import Source
from dopt.data.table import Table, load_table
from dopt.engine.folders import SHARE_SCRATCH, Folder, scratch_file
from dopt.engine.runner import Runner, add_each
from dopt.errors import DataError, OptionError
from dopt.options import FitOptions, Step, ends
from dopt.space.encoding import Encoder
from dopt.space.fitting import check_rows, copula_space, histogram_edges, linear_space, make_cleaner
from dopt.space.histogram import count_cells
from dopt.space.locating import make_guide
from dopt.space.space import Space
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
    weights: int | ArraySource | None  # a column's position, or an array apart


@dataclass(frozen=True)
class Scanned:
    """A table that is ready for a tree."""

    chunks: Any  # a Dask array, or a NumPy array that is one chunk
    in_memory: bool  # in the process that runs the tasks
    encoder: Encoder
    rows: int  # usable ones
    task_rows: int
    unit: float  # the effective rows in a unit of coded weight
    heaviest: float  # weight, over the mean one


def select(data: Any, options: FitOptions, like: Sequence[str] | None = None) -> Selection:
    """The columns that the options name, or else those that match a model's."""
    source = open_source(data)
    weights = _find_weights(source, options.weights)
    spoken_for = [weights] if isinstance(weights, int) else []
    positions = choose_columns(source, options.columns, spoken_for) if like is None else match_columns(source, like)
    if isinstance(weights, int) and weights in positions:
        raise OptionError(f"Column {source.names[weights]!r} holds the weights, so leave it out of `columns`.")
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
    return Selection(source, positions, columns, np.array([ends(pair) for pair in bounds], float), each_step, weights)


def _find_weights(source: Source, given: Any) -> int | ArraySource | None:
    if given is None or isinstance(given, str | int):
        return None if given is None else find_column(given, source.names, f"{source.label}, for weights")
    array = given if is_dask(given) else from_memory(given).array
    if len(array.shape) != 1:
        raise OptionError(f"weights must have one number for each row, not the shape {array.shape}.")
    return ArraySource(array, "weights")


def scan(
    selection: Selection, options: FitOptions, runner: Runner, folder: Folder, space: Space | None = None
) -> Scanned:
    """Read the table, check it, and learn its ties, its weights and, unless it is given, its space."""
    columns, weights = selection.columns, selection.weights
    load = partial(
        load_table, selection.source, selection.positions + ([weights] if isinstance(weights, int) else []), folder
    )
    table = load() if isinstance(selection.source, ArraySource) else folder.remember("table", load)
    if not len(table):
        raise DataError(f"There are no rows in {selection.source.label}.")
    runner.check_visible(table.source.path, "Put the data and `scratch` on a file system that the workers share.")
    in_memory = table.in_memory and runner.client is None
    if not in_memory:  # or else its codes would not outlive the process
        runner.journal = folder
    task_rows = options.task_rows or runner.once("plan", partial(_task_rows, table, in_memory, runner))
    at_once = in_memory and len(table) <= min(task_rows, options.chunk_rows or task_rows)
    is_sent = table.in_memory and not in_memory and len(table) > task_rows
    chunks = table.whole() if at_once or is_sent else table.chunked(options.chunk_rows)
    if isinstance(weights, ArraySource):
        chunks = _with_weights(chunks, weights)
    if is_sent:  # or else each pass would carry all the rows through the scheduler
        chunks = _in_scratch(chunks, runner, folder).chunked(options.chunk_rows)
    summary = _survey(selection, chunks, options, runner)
    cleaner, unit, heaviest = make_cleaner(summary, columns, selection.bounds, selection.steps, options), 1.0, 1.0
    if cleaner.weights:
        total, squares = runner.reduce("weigh", chunks, cleaner.weigh, sum)
        unit, heaviest = total / squares, 2**cleaner.weights.bits * summary.rows / total
    if space is None and options.transform == "copula":
        edges = histogram_edges(summary, columns, cleaner)
        guides = [make_guide(along[1:-1]) for along in edges]
        counts = runner.reduce("marginals", chunks, partial(count_cells, guides, cleaner), add_each)
        space = copula_space(summary, columns, cleaner, edges, counts, unit)
    encoder = Encoder(cleaner, space or linear_space(summary, columns, cleaner))
    return Scanned(chunks, in_memory, encoder, summary.rows, task_rows, unit, heaviest)


def _in_scratch(rows: np.ndarray, runner: Runner, folder: Folder) -> Table:
    runner.check_visible(folder(), SHARE_SCRATCH)
    with scratch_file(path := folder() / "rows.npy") as file:
        np.save(file, rows)
    return Table(open_npy(Place.of(path)), tuple(range(rows.shape[1])))


def _with_weights(chunks: Any, weights: ArraySource) -> Any:
    """The chunks with one more column."""
    if len(column := Table(weights, (0,))) != len(chunks):
        raise OptionError(f"There are {len(column):,} weights for {len(chunks):,} rows.")
    if isinstance(chunks, np.ndarray):
        return np.hstack([chunks, column.whole()], dtype=np.float64)
    aligned = column.chunked(max(chunks.chunks[0])).rechunk({0: chunks.chunks[0]})
    return np.hstack([chunks.astype(np.float64), aligned]).rechunk({1: -1})  # type: ignore[attr-defined]


def _survey(selection: Selection, chunks: Any, options: FitOptions, runner: Runner) -> Summary:
    names, bounds, weights = selection.columns, selection.bounds, selection.weights
    if weighted := weights is not None:
        names = (*names, selection.source.names[weights] if isinstance(weights, int) else "weights")
        bounds = np.vstack([bounds, (0, np.inf)])
    starts = np.cumsum([0, len(chunks)] if isinstance(chunks, np.ndarray) else [0, *chunks.chunks[0]])
    sampled = options.transform == "copula" or any(selection.steps)
    summary = runner.reduce("scan", chunks, partial(_summarise, starts, bounds, weighted, sampled), merge)
    check_rows(summary, selection.source.label, names, bounds, options.missing, weighted)
    return summary


def _summarise(
    starts: np.ndarray, bounds: np.ndarray, weighted: bool, sampled: bool, block: np.ndarray, chunk: int
) -> Summary:
    return summarise(block, int(starts[chunk]), int(starts[-1]), bounds, weighted, sampled)


def _task_rows(table: Table, in_memory: bool, runner: Runner) -> int:
    """Several tasks for each thread, but none too small to be worth a crown, or too large for a worker."""
    least, most = (1 << 20 if in_memory else 1 << 17), _TASK_VALUES // len(table.positions)
    if len(table) <= min(least, most):
        return len(table)
    if in_memory and runner.threads == 1:
        return len(table)
    return min(max(len(table) // (6 * runner.threads), least // 2), most)
