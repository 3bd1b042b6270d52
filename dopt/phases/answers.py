"""The phases `predict`, `impute` and `outliers`: the tables that those commands write, as streams of batches."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.data.export import Columns
from dopt.data.source import Source
from dopt.data.types import CATEGORY, INTEGER, PLAIN, ColumnType
from dopt.density.cube import Cube
from dopt.density.density import Density, constants_of, cube_of, imputer, judge_of, predicted_column, space_of
from dopt.density.imputation import Imputer
from dopt.density.measures import Measures
from dopt.density.outliers import Judge
from dopt.density.prediction import find_profiles
from dopt.density.rows import map_rows, reading, whole_reading, with_gap
from dopt.density.synthesis import briefest
from dopt.errors import OptionError
from dopt.options import Column
from dopt.phases.score import stream_answers
from dopt.space.space import Space

EXPLAINED = 2.0  # the score from which a row's cells are looked at, unless it is among the top
_CELLS = 3  # that are named for a row
_WORTH_NAMING = 1.0  # the score of a cell after the first


class Stream(NamedTuple):
    columns: Columns
    batches: Iterator[np.ndarray]


def predictions(
    density: Density, column: Column, shares: Sequence[float] | None, source: Source, client: Any, as_text: bool
) -> Stream:
    """Quantiles; or for a category its likeliest label, and the probability of each."""
    space = space_of(density)
    j = predicted_column(density, column)
    name = space.columns[j]
    own = briefest(space.recorded[j]) if as_text else space.types[j]
    how = reading(space, source, j if len(space.columns) > 1 else None, [*constants_of(density).values()])
    if own.is_category and shares is not None and not own.is_ordered:
        raise OptionError(f"{name!r} is a category, so it has no quantiles. Leave out --quantiles.")
    if own.is_category and shares is None:
        names = [name, *(f"{name}={level}" for level in own.levels)]
        columns = Columns(names, [own, *[PLAIN] * len(own.levels)], [0] * len(names))
    else:
        shares = [0.05, 0.5, 0.95] if shares is None else shares
        is_plain = own.has_numbers and not own.is_category and not (space.origins[j] and own.kind == INTEGER)
        names = [f"{name}_q{share:g}" for share in shares]
        columns = Columns(names, [ColumnType() if is_plain else own] * len(names), [space.origins[j]] * len(names))
    answer = partial(_predict, space, cube_of(density), j, shares)
    return Stream(columns, stream_answers("predict", answer, len(names), source, how, client))


def _predict(
    space: Space, cube: Cube, j: int, shares: Sequence[float] | None, _first: int, rows: np.ndarray
) -> np.ndarray:
    measures = Measures(space.select([j]))
    rows = with_gap(rows, j) if len(space.columns) > 1 else np.full(rows.shape, np.nan)
    profiles = find_profiles(space, cube, j, 1, rows)
    if shares is None:
        return np.hstack([measures.mode(profiles), profiles.masses])
    return measures.quantile(profiles, np.array([shares], np.float64))


class Fills(NamedTuple):
    positions: list[int]
    columns: Columns
    batches: Iterator[list[np.ndarray]]  # the numbers that were read, and what goes in their gaps


def fills(density: Density, seed: int | None, source: Source, client: Any) -> Fills:
    filler = imputer(density)
    how, columns, constants = whole_reading(filler.space, source, filler.constants)
    answer = partial(_beside_fills, filler, constants, seed)
    batches = stream_answers("impute", answer, 2 * len(how.positions), source, how, client)
    return Fills(how.positions, columns, (np.hsplit(batch, 2) for batch in batches))


def _beside_fills(
    filler: Imputer, constants: list[float], seed: int | None, first: int, rows: np.ndarray
) -> np.ndarray:
    return np.hstack([rows, filler.fills(constants, seed, first, rows)])


def outliers(density: Density, top: int | None, source: Source, client: Any) -> Stream:
    """Each row's number from 0, its score, and its most surprising cells. All in order, or the highest first."""
    judge = judge_of(density)
    how, _, constants = whole_reading(space_of(density), source, constants_of(density))
    cells = min(_CELLS, len(density.columns))
    names = ["row", "score", *(f"{word}_{k + 1}" for k in range(cells) for word in ("column", "surprise"))]
    label = ColumnType(CATEGORY, "string", tuple(density.columns))
    columns = Columns(names, [ColumnType(INTEGER, "int64"), PLAIN, *[label, ColumnType()] * cells], [0] * len(names))
    if top is None:
        return Stream(
            columns,
            stream_answers("outliers", partial(_judged, judge, constants, cells), len(names), source, how, client),
        )
    scored = stream_answers(
        "outliers", partial(_scored, judge, constants), 2 + len(density.columns), source, how, client
    )
    return Stream(columns, _highest(judge, cells, top, scored))


def _scored(judge: Judge, constants: list[float], first: int, rows: np.ndarray) -> np.ndarray:
    """The rows, after their numbers and their scores."""
    return np.column_stack(
        [first + np.arange(len(rows)), judge.scores(constants, first, rows), rows[:, : len(judge.space.columns)]]
    )


def _judged(judge: Judge, constants: list[float], cells: int, first: int, rows: np.ndarray) -> np.ndarray:
    return _explained(judge, cells, EXPLAINED, first, _scored(judge, constants, first, rows))


def _explained(judge: Judge, cells: int, least: float, _first: int, scored: np.ndarray) -> np.ndarray:
    named = np.full((len(scored), cells, 2), np.nan)
    odd = np.flatnonzero(scored[:, 1] >= least)
    surprises = judge.cell_scores(0, scored[odd, 2:])
    order = np.argsort(-surprises, axis=1, kind="stable")[:, :cells]
    surprises = np.take_along_axis(surprises, order, 1)
    is_named = surprises >= np.r_[0, [_WORTH_NAMING] * (cells - 1)]
    named[odd] = np.where(is_named[:, :, None], np.stack([order, surprises], axis=2), np.nan)
    return np.hstack([scored[:, :2], named.reshape(len(scored), 2 * cells)])


def _highest(judge: Judge, cells: int, top: int, batches: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    best = np.empty((0, 2 + len(judge.space.columns)))
    for batch in batches:
        best = np.vstack([best, batch[~np.isnan(batch[:, 1])]])
        best = best[np.argsort(-best[:, 1], kind="stable")[:top]]
    yield map_rows(partial(_explained, judge, cells, 0.0), "explain", best, np.empty((0, 2 + 2 * cells)))
