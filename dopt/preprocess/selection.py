"""The columns of a fit and the options about each, checked before any row is read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dopt.errors import DataError, OptionError
from dopt.io.columns import by_column, find_column
from dopt.io.filesystems.remote import using
from dopt.io.inputs import open_source
from dopt.io.source import Exclusion, Source
from dopt.io.sources.arrays import ArraySource
from dopt.io.sources.per_row import per_row
from dopt.io.types import CATEGORY, INTEGER, REAL, ColumnType
from dopt.io.values.origins import as_number
from dopt.schema.calendar import with_calendar
from dopt.schema.column_choice import (
    check_count,
    choose_columns,
    choose_typed,
    find_types,
    match_columns,
    origins_of,
    stated_types,
    types_of_numbers,
)
from dopt.schema.grid import find_grid
from dopt.schema.periodic import Circle
from dopt.schema.record import ColumnSchema
from dopt.schema.ties import Ties
from dopt.support.options import EstimateOptions, FitOptions, Step, ends
from dopt.transforms.space import Space


class ColumnSpec(NamedTuple):
    """A column to fit."""

    name: str
    position: int
    origin: int
    bounds: tuple[float, float]  # from the origin
    step: Step
    is_named: bool  # by the user, who then wants it even if it is constant
    type: ColumnType = ColumnType()
    stated: str | None = None  # "real" or "integer", if the user says so
    circle: Circle | None = None  # its cut is NaN until the rows are seen
    labels: tuple[str, ...] = ()  # what a category's codes stand for, once it is read. Without, they are its labels

    def recorded(self, sample: np.ndarray, ties: Ties, least: float, most: float) -> ColumnSchema:
        """From a sample that has no missing values, and the ends of the whole column."""
        if self.circle:
            grid = find_grid(self.circle.closed(sample), ties, *self.circle[:2])
        else:
            grid = find_grid(sample, ties, float(least), float(most), self.type.storage)
        if self.stated == INTEGER and len(sample) and not grid.is_whole:
            raise DataError(
                f"`types` says that {self.name!r} holds integers, but it has {sample[sample % 1 != 0][0]:g}."
            )
        own = with_calendar(self.type, sample + self.origin) if self.type.is_dated and not self.circle else self.type
        return ColumnSchema.of(own, grid, self.circle, self.stated).holding(float(least), float(most), self.origin)


@dataclass(frozen=True)
class Selection:
    source: Source
    chosen: tuple[ColumnSpec, ...]
    per_row: dict[str, int | ArraySource]  # any "weights", then any "counts": a column's position, or an array apart
    target: str | None = None  # the name of the one column to predict
    min_count: int = 1  # the fewest rows of a label that is not pooled

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.chosen)

    @property
    def target_place(self) -> int | None:
        return self.columns.index(self.target) if self.target in self.columns else None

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


def select(
    data: Any, options: FitOptions, like: Space | None = None, whole: EstimateOptions | None = None
) -> Selection:
    """The columns that the options name, or else those that match a model's. For a `whole` table, of any type."""
    if options.missing == "keep" and not whole:
        raise OptionError("Only `estimate` can keep rows that have missing values. Use it, or missing='drop'.")
    with using(options.storage_options):
        source = open_source(data, takes_text=whole is not None)
    given = {"weights": options.weights, "counts": options.counts}
    beside = find_per_row(source, given)
    spoken_for = {place: key for key, place in beside.items() if isinstance(place, int)}
    if len(spoken_for) == 1 and all(isinstance(beside.get(key), int) for key in given):
        raise OptionError(f"Column {source.names[min(spoken_for)]!r} cannot hold both the weights and the counts.")
    stated = stated_types(source, whole.types if whole else None)
    target = None
    if whole and whole.target is not None:
        target = find_column(whole.target, source.names, f"{source.label}, for target")
    if whole:
        typed = choose_typed(source, options.columns, stated, [*spoken_for], target)
        positions = list(typed)
    elif like:
        positions = match_columns(source, like.columns, like.skipped)
    else:
        positions = choose_columns(source, options.columns, [*spoken_for])
    for place in spoken_for.keys() & positions:
        raise OptionError(
            f"Column {source.names[place]!r} holds the {spoken_for[place]}, so leave it out of `columns`."
        )
    check_count(len(positions), source)
    names = [source.names[j] for j in positions]
    names = [f"{name}.{j}" if names.count(name) > 1 else name for j, name in zip(positions, names, strict=True)]
    is_named = [options.columns is not None or like is not None] * len(names)
    types = list(typed.values()) if whole else types_of_numbers(source, positions)
    for k in _measured(options, names):
        j = positions[k]
        if not types[k].is_category or j in stated:
            continue
        if types[k].width:  # such as a bearing of 090
            types[k] = replace(types[k], kind=REAL, storage="int64", levels=())
        elif not types[k].is_categorical and source.unused.get(j) in (None, Exclusion.CODED):  # or a longitude of 008.5
            types[k] = find_types(source, [j], {j: REAL})[0][j]
    origins = like.origins if like else origins_of(source, positions, types)
    bounds = [
        (as_number(low, origin), as_number(high, origin))
        for (low, high), origin in zip(_bounds(options, names), origins, strict=True)
    ]
    circles = [own.circle for own in like.recorded] if like else find_circles(options.periodic, names, origins)
    kinds = [own if own in (REAL, INTEGER) else None for own in map(stated.get, positions)]
    chosen = map(ColumnSpec, names, positions, origins, bounds, _steps(options, names), is_named, types, kinds, circles)
    target_name = None if target is None else names[positions.index(target)]
    checked = tuple(_checked(column, options) for column in chosen)
    return Selection(source, checked, beside, target_name, whole.min_count if whole else 1)


def _measured(options: FitOptions, names: Sequence[str]) -> list[int]:
    """The columns that are named in an option which only numbers take."""
    given = {"bounds": options.bounds, "periodic": options.periodic, "resolution": options.resolution}
    each = [by_column(key, own, None, names) for key, own in given.items() if isinstance(own, dict)]
    return [k for values in each for k, value in enumerate(values) if value is not None]


def find_circles(periodic: Any, names: Sequence[str], origins: Sequence[int]) -> list[Circle | None]:
    periods = by_column("periodic", periodic or {}, None, names)
    return [
        pair and Circle(pair[0] - origin, pair[1] - origin, np.nan)
        for pair, origin in zip(periods, origins, strict=True)
    ]


def _checked(column: ColumnSpec, options: FitOptions) -> ColumnSpec:
    """Bounds that are given for all the columns pass over a category."""
    is_bounded = np.isfinite(column.bounds).any()
    if column.type.kind == CATEGORY and (column.circle or (is_bounded and not isinstance(options.bounds, tuple))):
        raise OptionError(f"{column.name!r} is a category, so it has no bounds and no period. See `types`.")
    if column.circle and is_bounded and column.bounds != column.circle[:2]:
        raise OptionError(f"{column.name!r} is periodic, so it takes no other bounds.")
    return column._replace(bounds=(-np.inf, np.inf)) if column.type.is_category or column.circle else column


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


def find_per_row(source: Source, given: dict[str, Any]) -> dict[str, int | ArraySource]:
    """For the weights and the counts that are given: a column's position, or an array apart."""
    source.compute_along(given.values())
    return {
        key: find_column(value, source.names, f"{source.label}, for {key}")
        if isinstance(value, str | int)
        else per_row(value, source, key)
        for key, value in given.items()
        if value is not None
    }
