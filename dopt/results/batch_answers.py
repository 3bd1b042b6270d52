"""The phases `predict` and `outliers`: the tables that those commands write, as streams of batches."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dopt.densities.cube import Cube
from dopt.errors import OptionError
from dopt.io.source import Source
from dopt.io.types import CATEGORY, INTEGER, PLAIN, ColumnType
from dopt.io.write.export import Columns
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.outliers.scores import OutlierScorer
from dopt.queries.rows import column_mapping, map_rows, mapping_with_constants, warn_if_later, with_missing_column
from dopt.queries.synthesis import briefest
from dopt.results.batch_scores import Finish, stream_answers
from dopt.results.density import Density, constants_of, cube_of, predicted_column, scorer_of, space_of
from dopt.results.prediction import find_predictive
from dopt.support.options import Column
from dopt.transforms.space import Space

EXPLAINED = 2.0  # the score from which a row's cells are looked at, unless it is among the top
_CELLS = 3  # that are named for a row
_WORTH_NAMING = 1.0  # the score of a cell after the first


class TableStream(NamedTuple):
    columns: Columns
    batches: Callable[[Finish], Iterator[Any]]


def predictions(
    density: Density, column: Column, q: Sequence[float] | None, source: Source, client: Any, as_text: bool
) -> TableStream:
    """Quantiles; or for a category its likeliest label, and the probability of each."""
    space = space_of(density)
    j = predicted_column(density, column)
    name = space.columns[j]
    type_ = briefest(space.recorded[j]) if as_text else space.types[j]
    mapping = column_mapping(space, source, j if len(space.columns) > 1 else None, [*constants_of(density).values()])
    if type_.is_category and q is not None and not type_.is_ordered:
        raise OptionError(f"{name!r} is a category, so it has no quantiles. Leave out --quantiles.")
    if type_.is_category and q is None:
        names = [name, *(f"{name}={level}" for level in type_.levels)]
        columns = Columns(names, [type_, *[PLAIN] * len(type_.levels)], [0] * len(names))
    else:
        q = [0.05, 0.5, 0.95] if q is None else q
        is_plain = type_.has_numbers and not type_.is_category and not (space.origins[j] and type_.kind == INTEGER)
        names = [f"{name}_q{fraction:g}" for fraction in q]
        columns = Columns(
            names,
            [ColumnType(amount=type_.amount) if is_plain else type_] * len(names),
            [space.origins[j]] * len(names),
        )
    answer = partial(_predict, space, cube_of(density), j, q)
    return TableStream(columns, partial(stream_answers, "predict", answer, len(names), source, mapping, client))


def _predict(space: Space, cube: Cube, j: int, q: Sequence[float] | None, _first: int, rows: np.ndarray) -> np.ndarray:
    measures = ColumnStatistics(space.select([j]))
    rows = with_missing_column(rows, j) if len(space.columns) > 1 else np.full(rows.shape, np.nan)
    predictive = find_predictive(space, cube, j, 1, rows)
    if q is None:
        return np.hstack([measures.mode(predictive), predictive.masses])
    return measures.quantile(predictive, np.array([q], np.float64))


def outliers(density: Density, top: int | None, source: Source, client: Any) -> TableStream:
    """Each row's number from 0, its score, and its most surprising cells. All in order, or the highest first."""
    scorer = scorer_of(density)
    mapping, _, constants = mapping_with_constants(space_of(density), source, constants_of(density))
    if client is None and any(own.is_dated for own in space_of(density).types):  # with a cluster, only workers read
        for rows in islice(source.batches(*mapping), 1):
            warn_if_later(space_of(density), density.n_samples, rows)
    cells = min(_CELLS, len(density.columns))
    names = ["row", "score", *(f"{word}_{k + 1}" for k in range(cells) for word in ("column", "surprise"))]
    label = ColumnType(CATEGORY, "string", tuple(density.columns))
    columns = Columns(names, [ColumnType(INTEGER, "int64"), PLAIN, *[label, ColumnType()] * cells], [0] * len(names))
    if top is None:
        answer = partial(_scored_and_explained, scorer, constants, cells)
        return TableStream(columns, partial(stream_answers, "outliers", answer, len(names), source, mapping, client))
    answer = partial(_scored, scorer, constants)
    scored = stream_answers("outliers", answer, 2 + len(density.columns), source, mapping, client, partial(_top, top))
    return TableStream(columns, partial(_highest, scorer, cells, top, scored))


def _scored(scorer: OutlierScorer, constants: list[float], first: int, rows: np.ndarray) -> np.ndarray:
    """The rows, after their numbers and their scores."""
    scores = scorer.scores(constants, first, rows)
    return np.column_stack([first + np.arange(len(rows)), scores, rows[:, : len(scorer.space.columns)]])


def _scored_and_explained(
    scorer: OutlierScorer, constants: list[float], cells: int, first: int, rows: np.ndarray
) -> np.ndarray:
    return _explained(scorer, cells, EXPLAINED, first, _scored(scorer, constants, first, rows))


def _explained(scorer: OutlierScorer, cells: int, least: float, _first: int, scored: np.ndarray) -> np.ndarray:
    named = np.full((len(scored), cells, 2), np.nan)
    odd = np.flatnonzero(scored[:, 1] >= least)
    surprises = scorer.cell_scores(0, scored[odd, 2:])
    order = np.argsort(-surprises, axis=1, kind="stable")[:, :cells]
    surprises = np.take_along_axis(surprises, order, 1)
    is_named = surprises >= np.r_[0, [_WORTH_NAMING] * (cells - 1)]
    named[odd] = np.where(is_named[:, :, None], np.stack([order, surprises], axis=2), np.nan)
    return np.hstack([scored[:, :2], named.reshape(len(scored), 2 * cells)])


def _top(top: int, scored: np.ndarray) -> np.ndarray:
    scored = scored[~np.isnan(scored[:, 1])]
    return scored[np.argsort(-scored[:, 1], kind="stable")[:top]]


def _highest(
    scorer: OutlierScorer, cells: int, top: int, batches: Iterator[np.ndarray], finish: Finish
) -> Iterator[Any]:
    best = np.empty((0, 2 + len(scorer.space.columns)))
    for batch in batches:
        best = _top(top, np.vstack([best, batch]))
    yield finish(map_rows(partial(_explained, scorer, cells, 0.0), "explain", best, np.empty((0, 2 + 2 * cells))))
