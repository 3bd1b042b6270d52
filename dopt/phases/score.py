"""The phase `score`: score a table of any size, holding only a few chunks at a time."""

import uuid
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.runner import Runner
from dopt.data.arrays import ArraySource
from dopt.data.inputs import match_columns
from dopt.data.source import Source
from dopt.data.typed import readers_of
from dopt.density.density import Density, cube_of, space_of
from dopt.density.points import score_block


def stream_scores(density: Density, source: Source, client: Any) -> Iterator[np.ndarray]:
    """The log densities of a source's rows, in order. Workers read a store themselves; other rows are sent."""
    positions = match_columns(source, density.columns, space_of(density).skipped)
    origins = space_of(density).origins
    readers = readers_of(source, density.columns, space_of(density).types, origins)
    if client is None:
        for batch in source.batches(positions, origins, readers):
            yield _score(density, batch)
        return
    runner = Runner(client)
    if isinstance(source, ArraySource) and source.stored:
        runner.check_visible(source.path, "Put it on a file system that the workers share.")
        size = source.natural_rows()
        jobs: Iterator[Any] = (
            partial(source.read, first, first + size, positions, origins, readers)
            for first in range(0, source.array.shape[0], size)
        )
    else:
        jobs = source.batches(positions, origins, readers)
    token = uuid.uuid4().hex
    ahead = 2 * runner.threads
    pending = deque[Any]()
    model = runner.share("model", density)
    for k, job in enumerate(jobs):
        pending.append(client.submit(_score, model, job, key=f"score-{k}-{token}"))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _score(density: Density, job: Any) -> np.ndarray:
    """The rows are already matched and shifted, which `Density.logpdf` would do again."""
    rows = job if isinstance(job, np.ndarray) else job()
    return score_block(space_of(density), cube_of(density).logpdf, rows)
