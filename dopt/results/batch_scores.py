"""Answer a question about each row of a table of any size, holding only a few chunks at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain
from typing import Any

import numpy as np

from dopt.cluster.runner import Runner
from dopt.cluster.tasks import in_order
from dopt.io.source import Source, TablePart
from dopt.preprocess.read import parts_for_workers
from dopt.queries.points import score_block
from dopt.queries.rows import BLOCK_ROWS, ColumnMapping, column_mapping, in_blocks, map_rows
from dopt.results.density import Density, cube_of, space_of

Answer = Callable[[int, np.ndarray], np.ndarray]
"""From the number of a batch's first row, and its rows, to a result for each."""

Finish = Callable[[Any], Any]
"""What a task does with a batch of results before it returns them, such as writing them as text."""

_TASK_ROWS = 16 * BLOCK_ROWS  # for answers that cost far more than a score
_ENOUGH_PARTS = 16  # with fewer, the driver can feed more threads with such work than the parts would
_WIDEST = 16  # times the columns of a part: a task holds all its answers


def stream_scores(density: Density, source: Source, client: Any, finish: Finish = np.asarray) -> Iterator[Any]:
    """The log densities of a source's rows, in order."""
    mapping = column_mapping(space_of(density), source)
    runner = Runner(client)
    if parts := parts_for_workers(source, mapping.positions, runner):
        jobs = [(part.source, part.positions) for part in parts]
        return in_order(runner, "score", partial(_score_part, density, mapping, finish), jobs)
    return in_order(runner, "score", partial(_score, density, finish), zip(source.batches(*mapping)))


def _score_part(density: Density, mapping: ColumnMapping, finish: Finish, source: Source, positions: list[int]) -> Any:
    batches = source.batches(positions, mapping.origins, mapping.readers)
    return finish(np.concatenate([np.empty(0), *(_score(density, np.asarray, rows) for rows in batches)]))


def _score(density: Density, finish: Finish, rows: np.ndarray) -> Any:
    """The rows are already matched and shifted, which `Density.logpdf` would do again."""
    return finish(score_block(space_of(density), cube_of(density).logpdf, rows))


def stream_answers(
    name: str,
    answer: Answer,
    width: int,
    source: Source,
    mapping: ColumnMapping,
    client: Any,
    finish: Finish = np.asarray,
) -> Iterator[Any]:
    """`answer` takes a small block of rows, and gives so many columns for each."""
    runner = Runner(client)
    is_narrow = width <= _WIDEST * len(mapping.positions)
    parts = parts_for_workers(source, mapping.positions, runner) if is_narrow else None
    if not parts or not keep_busy(parts, runner):
        return answers_from_driver(name, answer, width, runner, finish, numbered_batches(source, mapping))
    jobs = [
        (first_row, part.source, part.positions)
        for first_row, part in zip(first_rows(parts, runner), parts, strict=True)
    ]
    return chain.from_iterable(in_order(runner, name, partial(_of_part, answer, width, mapping, finish), jobs))


def keep_busy(parts: Sequence[TablePart], runner: Runner) -> bool:
    """Whether a task for each part would."""
    return len(parts) >= min(runner.threads, _ENOUGH_PARTS)


def first_rows(parts: Sequence[TablePart], runner: Runner) -> list[int]:
    """The rows before each part. Text must be read once more for that, which costs little beside an answer."""
    jobs = [(part.source, part.positions[:1]) for part in parts[:-1] if part.rows is None]
    with runner.phase("divide", len(jobs)) as heartbeat:
        counted = iter(runner.each("divide", _count_rows, jobs, heartbeat))
    return list(accumulate((next(counted) if part.rows is None else part.rows for part in parts[:-1]), initial=0))


def _count_rows(source: Source, positions: Sequence[int]) -> int:
    return sum(len(piece[0]) for piece in source.pieces(positions, 16 * _TASK_ROWS))


def numbered_batches(source: Source, mapping: ColumnMapping, first_row: int = 0) -> Iterator[tuple[int, np.ndarray]]:
    for batch in source.batches(*mapping):
        for start in range(0, len(batch), _TASK_ROWS):
            yield first_row + start, batch[start : start + _TASK_ROWS]
        first_row += len(batch)


def answers_from_driver(
    name: str, answer: Answer, width: int, runner: Runner, finish: Finish, batches: Iterator[tuple[int, np.ndarray]]
) -> Iterator[Any]:
    """It reads the batches, and threads or workers answer."""
    work = partial(_on_threads, answer, name, width) if runner.client is None else partial(answered, answer, width)
    return in_order(runner, name, partial(_finished, work, finish), batches)


def answered(answer: Answer, width: int, first_row: int, rows: np.ndarray) -> np.ndarray:
    return in_blocks(answer, np.empty((0, width)), first_row, rows)


def _on_threads(answer: Answer, name: str, width: int, first_row: int, rows: np.ndarray) -> np.ndarray:
    return map_rows(lambda first, block: answer(first_row + first, block), name, rows, np.empty((0, width)))


def _finished(work: Answer, finish: Finish, first_row: int, rows: np.ndarray) -> Any:
    return finish(work(first_row, rows))


def _of_part(
    answer: Answer,
    width: int,
    mapping: ColumnMapping,
    finish: Finish,
    first_row: int,
    source: Source,
    positions: list[int],
) -> list[Any]:
    batches = numbered_batches(source, mapping._replace(positions=positions), first_row)
    return [finish(answered(answer, width, *batch)) for batch in batches]
