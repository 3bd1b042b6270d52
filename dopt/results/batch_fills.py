"""The phase `impute`: a table of any size, with its missing values filled.

A large file is always taken in the parts that workers would read, so that a seed gives the same draws with no cluster.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dopt.cluster.runner import Runner
from dopt.cluster.tasks import in_order
from dopt.io.source import Source, TablePart
from dopt.io.values.labels import doubt_missing_words
from dopt.io.write.fill_files import Refiller
from dopt.preprocess.read import parts_for_workers
from dopt.queries.imputation import Imputer
from dopt.queries.rows import ColumnMapping, mapping_with_constants
from dopt.results.batch_scores import (
    Answer,
    Finish,
    answered,
    answers_from_driver,
    first_rows,
    keep_busy,
    numbered_batches,
)
from dopt.results.density import Density, imputer_of

Fill = Callable[[Iterator[list[np.ndarray]], TablePart], Iterator[Any]]
"""From a part's batches, each the numbers that were read and what replaces their missing values, to its filled rows."""


class Fills:
    def __init__(self, density: Density, seed: int | None, source: Source, client: Any) -> None:
        imputer = imputer_of(density)
        self._source = source
        self._runner = Runner(client)
        self._mapping, self.columns, constants = mapping_with_constants(imputer.space, source, imputer.constants)
        self.positions = self._mapping.positions
        doubt_missing_words(self._mapping.readers)
        self._answer = partial(_beside_fills, imputer, constants, seed)

    def numbers(self, finish: Finish) -> Iterator[Any]:
        """The model's columns alone."""
        parts, are_shared = self._parts(self.positions)
        mapping = self._mapping._replace(positions=list(range(len(self.positions))))
        return self._stream(_PartFiller(self._answer, mapping, _filled_numbers, finish), parts, are_shared)

    def copies(self, as_text: bool, finish: Finish) -> Iterator[Any]:
        """All the columns, as Arrow tables."""
        parts, are_shared = self._parts(range(len(self._source.names)))

        def over_parts(function: Callable[[TablePart], Any]) -> list[Any]:
            return self._runner.each("divide", function, list(zip(parts))) if are_shared else list(map(function, parts))

        refiller = Refiller(self._source, self.positions, self.columns, as_text, over_parts)
        return self._stream(_PartFiller(self._answer, self._mapping, refiller.tables, finish), parts, are_shared)

    def _parts(self, positions: Sequence[int]) -> tuple[list[TablePart], bool]:
        """And whether the workers are to read them."""
        source = self._source
        if parts := parts_for_workers(source, positions, self._runner):
            return parts, keep_busy(parts, self._runner)
        if source.is_large(len(positions)):
            parts = source.divided(positions, lambda probes: list(map(operator.call, probes)))
        return parts or [TablePart(source, positions)], False

    def _stream(self, filler: "_PartFiller", parts: list[TablePart], are_shared: bool) -> Iterator[Any]:
        if are_shared:
            jobs = zip(first_rows(parts, self._runner), parts, strict=True)
            yield from chain.from_iterable(in_order(self._runner, "impute", filler.in_one_task, jobs))
            return
        first_row = 0
        for part in parts:
            for batch in filler.from_driver(first_row, part, self._runner):
                first_row += len(batch)
                yield batch


@dataclass(frozen=True)
class _PartFiller:
    answer: Answer
    mapping: ColumnMapping  # its positions are among those of a part
    fill: Fill
    finish: Finish

    @property
    def _width(self) -> int:
        return 2 * len(self.mapping.positions)

    def _batches(self, first_row: int, part: TablePart) -> Iterator[tuple[int, np.ndarray]]:
        positions = [part.positions[j] for j in self.mapping.positions]
        return numbered_batches(part.source, self.mapping._replace(positions=positions), first_row)

    def _finished(self, answers: Iterator[np.ndarray], part: TablePart) -> Iterator[Any]:
        return map(self.finish, self.fill((np.hsplit(batch, 2) for batch in answers), part))

    def in_one_task(self, first_row: int, part: TablePart) -> list[Any]:
        answers = (answered(self.answer, self._width, *batch) for batch in self._batches(first_row, part))
        return list(self._finished(answers, part))

    def from_driver(self, first_row: int, part: TablePart, runner: Runner) -> Iterator[Any]:
        batches = self._batches(first_row, part)
        return self._finished(
            answers_from_driver("impute", self.answer, self._width, runner, np.asarray, batches), part
        )


def _beside_fills(
    imputer: Imputer, constants: list[float], seed: int | None, first: int, rows: np.ndarray
) -> np.ndarray:
    return np.hstack([rows, imputer.fills(constants, seed, first, rows)])


def _filled_numbers(batches: Iterator[list[np.ndarray]], _: TablePart) -> Iterator[np.ndarray]:
    return (np.where(np.isnan(numbers), fills, numbers) for numbers, fills in batches)
