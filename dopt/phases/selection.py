"""The columns of a fit and the options about each, checked before any row is read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dopt.data.arrays import ArraySource
from dopt.data.columns import MAX_COLUMNS, by_column, find_column
from dopt.data.inputs import choose_columns, match_columns, open_source
from dopt.data.origins import as_number
from dopt.data.rowwise import per_row
from dopt.data.source import Source
from dopt.errors import DataError, OptionError
from dopt.options import FitOptions, Step, ends
from dopt.space.space import Space


class Chosen(NamedTuple):
    """A column to fit."""

    name: str
    position: int
    origin: int
    bounds: tuple[float, float]  # from the origin
    step: Step
    is_named: bool  # by the user, who then wants it even if it is constant


@dataclass(frozen=True)
class Selection:
    source: Source
    chosen: tuple[Chosen, ...]
    per_row: dict[str, int | ArraySource]  # any "weights", then any "counts": a column's position, or an array apart

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.chosen)

    @property
    def positions(self) -> list[int]:
        return [column.position for column in self.chosen]

    @property
    def origins(self) -> tuple[int, ...]:
        return tuple(column.origin for column in self.chosen)

    @property
    def bounds(self) -> np.ndarray:
        return np.array([column.bounds for column in self.chosen], float)

    def only(self, kept: Sequence[int]) -> Self:
        return replace(self, chosen=tuple(self.chosen[j] for j in kept))


def select(data: Any, options: FitOptions, like: Space | None = None) -> Selection:
    """The columns that the options name, or else those that match a model's."""
    source = open_source(data)
    given = {"weights": options.weights, "counts": options.counts}
    beside = {key: _find_per_row(source, key, value) for key, value in given.items() if value is not None}
    spoken_for = {place: key for key, place in beside.items() if isinstance(place, int)}
    if len(spoken_for) == 1 and all(isinstance(beside.get(key), int) for key in given):
        raise OptionError(f"Column {source.names[min(spoken_for)]!r} cannot hold both the weights and the counts.")
    positions = (
        choose_columns(source, options.columns, [*spoken_for])
        if like is None
        else match_columns(source, like.columns, like.skipped)
    )
    for place in spoken_for.keys() & positions:
        raise OptionError(
            f"Column {source.names[place]!r} holds the {spoken_for[place]}, so leave it out of `columns`."
        )
    if len(positions) > MAX_COLUMNS:
        raise DataError(
            f"There are {len(positions):,} columns in {source.label}, and dopt fits at most {MAX_COLUMNS}. "
            "Choose some with `columns`, or if rows and columns are swapped, transpose the data."
        )
    names = [source.names[j] for j in positions]
    names = [f"{name}.{j}" if names.count(name) > 1 else name for j, name in zip(positions, names, strict=True)]
    is_named = [options.columns is not None or like is not None] * len(names)
    origins = source.origins(positions) if like is None else like.origins
    bounds = [
        (as_number(low, origin), as_number(high, origin))
        for (low, high), origin in zip(_bounds(options, names), origins, strict=True)
    ]
    chosen = map(Chosen, names, positions, origins, bounds, _steps(options, names), is_named)
    return Selection(source, tuple(chosen), beside)


def _bounds(options: FitOptions, names: Sequence[str]) -> list[tuple[float, float]]:
    bounds = options.bounds
    if isinstance(bounds, dict):
        bounds = by_column("bounds", bounds, None, names)  # type: ignore[arg-type]
    elif not isinstance(bounds, list):
        bounds = [bounds] * len(names)
    if len(bounds) != len(names):
        raise OptionError(f"bounds has {len(bounds)} pair(s), but there are {len(names)} column(s).")
    return [ends(pair) for pair in bounds]


def _steps(options: FitOptions, names: Sequence[str]) -> list[Step]:
    steps = options.resolution
    return by_column("resolution", steps, "auto", names) if isinstance(steps, dict) else [steps] * len(names)


def _find_per_row(source: Source, key: str, given: Any) -> int | ArraySource:
    if isinstance(given, str | int):
        return find_column(given, source.names, f"{source.label}, for {key}")
    return per_row(given, source, key)
