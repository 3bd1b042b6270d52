"""The phases `sample` and `synthesize`: any number of rows, with a task for each batch."""

import secrets
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.runner import Runner
from dopt.cluster.tasks import in_order
from dopt.io.source import default_chunk_rows
from dopt.support.randomness import generator, private_generator

Draw = Callable[[int, np.random.Generator], np.ndarray]

_MOST_ROWS = 1 << 20


class Draws(NamedTuple):
    """Each batch has its own random numbers, so a seed gives the same rows on any cluster."""

    name: str
    draw: Draw
    rows: int
    width: int
    seed: int | None

    @property
    def batch_rows(self) -> int:
        return min(default_chunk_rows(self.width), _MOST_ROWS)

    def batches(self, runner: Runner, finish: Callable[[np.ndarray, int], Any]) -> Iterator[Any]:
        """`finish` gets the rows of a batch and its number, in the task that drew them."""
        seed = secrets.randbits(62) if self.seed is None else self.seed
        sizes = (min(self.batch_rows, self.rows - first) for first in range(0, self.rows, self.batch_rows))
        return in_order(runner, self.name, partial(_batch, self.draw, finish, seed), enumerate(sizes))


def _batch(draw: Draw, finish: Callable[[np.ndarray, int], Any], seed: int, number: int, rows: int) -> Any:
    """The first is what that seed gives in Python."""
    return finish(draw(rows, private_generator("draws", seed, number) if number else generator(seed)), number)
