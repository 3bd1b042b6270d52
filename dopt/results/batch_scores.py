"""Answer a question about each row of a table of any size, holding only a few chunks at a time."""

import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.runner import Runner
from dopt.cluster.workers import blind_to
from dopt.io.source import Source
from dopt.io.sources.arrays import ArraySource
from dopt.preprocess.read import parts_for_workers
from dopt.queries.points import score_block
from dopt.queries.rows import BLOCK_ROWS, ColumnMapping, column_mapping, in_blocks, map_rows
from dopt.results.density import Density, cube_of, space_of

Answer = Callable[[int, np.ndarray], np.ndarray]
"""From the number of a batch's first row, and its rows, to a result for each."""

_TASK_ROWS = 16 * BLOCK_ROWS  # for answers that cost far more than a score


def stream_scores(density: Density, source: Source, client: Any) -> Iterator[np.ndarray]:
    """The log densities of a source's rows, in order."""
    mapping = column_mapping(space_of(density), source)
    runner = Runner(client)
    if client is not None and (parts := parts_for_workers(source, mapping.positions, runner)):
        model = runner.share("model", partial(_score_part, density, mapping))
        return _in_order("score", [(model, part.source, part.positions) for part in parts], runner)
    return _stream("score", partial(_score, density), source, mapping, client, 1 << 62)


def _score_part(density: Density, mapping: ColumnMapping, source: Source, positions: list[int]) -> np.ndarray:
    batches = source.batches(positions, mapping.origins, mapping.readers)
    return np.concatenate([np.empty(0), *(_score(density, 0, rows) for rows in batches)])


def _score(density: Density, _first_row: int, rows: np.ndarray) -> np.ndarray:
    """The rows are already matched and shifted, which `Density.logpdf` would do again."""
    return score_block(space_of(density), cube_of(density).logpdf, rows)


def stream_answers(
    name: str, answer: Answer, width: int, source: Source, mapping: ColumnMapping, client: Any
) -> Iterator[Any]:
    """`answer` takes a small block of rows, and gives so many columns for each."""
    like = np.empty((0, width))
    work = partial(_on_threads, answer, name, like) if client is None else partial(in_blocks, answer, like)
    return _stream(name, work, source, mapping, client, _TASK_ROWS)


def _on_threads(answer: Answer, name: str, like: np.ndarray, first_row: int, rows: np.ndarray) -> np.ndarray:
    return map_rows(lambda first, block: answer(first_row + first, block), name, rows, like)


def _stream(
    name: str, work: Answer, source: Source, mapping: ColumnMapping, client: Any, max_rows: int
) -> Iterator[np.ndarray]:
    """Workers read a store themselves if they can see it, and other rows are sent to them."""
    if client is None:
        yield from (work(*job) for job in _batches(source, mapping, max_rows))
        return
    runner = Runner(client)
    jobs: Iterator[tuple[int, Any]] = _batches(source, mapping, max_rows)
    if isinstance(source, ArraySource) and source.stored and not blind_to(client, source.path):
        size = min(source.natural_rows(), 4 * max_rows)
        starts = range(0, source.array.shape[0], size)
        jobs = ((first, partial(source.read, first, first + size, *mapping)) for first in starts)
    model = runner.share("model", partial(_run, work))
    yield from _in_order(name, ((model, *job) for job in jobs), runner)


def _in_order(name: str, jobs: Iterable[tuple[Any, ...]], runner: Runner) -> Iterator[np.ndarray]:
    """Each job is a function and its arguments. Only a few are ahead of the reader."""
    ahead = 2 * runner.threads
    pending = deque[Any]()
    for job in jobs:
        pending += runner.hold(name, operator.call, [job])
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _batches(source: Source, mapping: ColumnMapping, max_rows: int) -> Iterator[tuple[int, np.ndarray]]:
    first_row = 0
    for batch in source.batches(*mapping):
        for start in range(0, len(batch), max_rows):
            yield first_row + start, batch[start : start + max_rows]
        first_row += len(batch)


def _run(work: Answer, first_row: int, job: Any) -> np.ndarray:
    return work(first_row, job if isinstance(job, np.ndarray) else job())
