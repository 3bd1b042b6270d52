"""Draw rows as their table would have recorded them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dopt.errors import OptionError, listing
from dopt.io.types import DAY, ColumnType
from dopt.io.values.origins import split_origin
from dopt.io.write.export import Columns
from dopt.models.rules.constraint import Constraint
from dopt.queries.conditions import Condition
from dopt.queries.rules import is_broken
from dopt.queries.spans import nearest_inside
from dopt.schema.calendar import weekdays
from dopt.schema.missingness import MissingnessTree, draw_missingness, likelier
from dopt.schema.record import ColumnSchema
from dopt.transforms.space import Space

_ROUNDS = 30  # of drawing again, after which a value beyond a limit is moved to it
_MANY_LABELS = 30
_TRIAL_DRAWS = 1 << 19  # among which a row must have the missing values that are given


def real_labels_in_words(space: Space) -> str:
    """A caution if some column has so many labels that they may be the names or codes of people. Otherwise ""."""
    names = [name for name, own in zip(space.columns, space.types, strict=True) if len(own.levels) >= _MANY_LABELS]
    if not names:
        return ""
    return (
        f"Synthetic rows carry the real labels of {listing(names, 6)}. "
        "If those stand for people, fit again, and name only the other columns."
    )


@dataclass(frozen=True)
class Synthesizer:
    space: Space
    draw: Callable[[int, np.random.Generator], np.ndarray]  # points of the columns that have no given number
    given: Condition
    constants: Mapping[str, float]  # the columns that the model left out, which go back in their places
    unbroken: Sequence[Constraint]  # the rules that every fitted row obeys

    @cached_property
    def _constants(self) -> list[tuple[int, str, ColumnType]]:
        return list(zip(self.space.skipped, self.constants, self.space.schema.constants, strict=False))

    @cached_property
    def columns(self) -> Columns:
        return self._with_constants(self.space.types)

    @property
    def written(self) -> Columns:
        """For a text file."""
        return self._with_constants(list(map(briefest, self.space.recorded)))

    def _with_constants(self, types: list[ColumnType]) -> Columns:
        names = list(self.space.columns)
        origins = list(self.space.origins)
        for place, name, type_ in self._constants:
            names.insert(place, name)
            types.insert(place, type_)
            origins.insert(place, split_origin(self.constants[name])[0])
        return Columns(names, types, origins)

    def rows(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """On their steps, within their limits and rules, and with missing values. A given column is complete."""
        space = self.space
        has_limits = np.array([self._has_limits(j) for j in range(len(space.columns))])
        low, high = np.transpose([(column.grid.low, column.grid.high) for column in space.recorded])[:, :, None]
        rows = np.empty((len(space.columns), n))
        waiting = np.arange(n)
        for _ in range(_ROUNDS):
            x = rows[:, waiting] = self._recorded(len(waiting), rng)
            is_wrong = (x < low) | (x > high)
            for j, type_ in enumerate(space.types):
                if type_.days_off:
                    is_wrong[j] |= np.isin(weekdays(x[j] + space.origins[j]), type_.days_off)
            is_refused = is_wrong[has_limits].any(axis=0)
            for rule in self.unbroken:
                is_refused |= is_broken(space, rule, x.T)
            waiting = waiting[is_refused]
            if not len(waiting):
                break
        rows[has_limits] = rows.clip(low, high)[has_limits]
        for place, name, _ in self._constants:
            rows = np.insert(rows, place, split_origin(self.constants[name])[1], axis=0)
        return rows.T

    def _has_limits(self, j: int) -> bool:
        """Values that are given override a column's limits, and so does a range that lies beyond them."""
        if j not in self.given.spans:
            return self.space.columns[j] not in self.given.named
        low, high = self.given.spans[j][0]
        grid = self.space.recorded[j].grid
        return low < high and low <= grid.high and grid.low <= high

    def _recorded(self, n: int, rng: np.random.Generator) -> np.ndarray:
        x, is_missing = self._with_given_missing(n, rng) if self.given.missing else self._unrecorded(n, rng)
        x = self.space.closed(x)
        for j in range(len(x)):
            if j not in self.given.values:
                x[j] = self._snapped(j, x[j], rng)
        return np.where(is_missing, np.nan, self.space.closed(x))

    def _snapped(self, j: int, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        _, grid, circle, _ = self.space.recorded[j]
        values = grid.snapped(x, rng)
        if j not in self.given.spans:
            return values
        spans = self.given.spans[j]
        is_inside = nearest_inside(values, spans, circle) == values  # few digits may round a value out of its span
        return np.where(is_inside, values, nearest_inside(grid.nearest(x), spans, circle))

    def _unrecorded(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and which of their cells are to be missing."""
        values = self.given.values
        x = np.empty((len(self.space.columns), n))
        x[list(values)] = np.reshape([*values.values()], (-1, 1))
        if drawn := [j for j in range(len(x)) if j not in values]:
            x[drawn] = self.draw(n, rng)
        return x, np.isnan(x) | draw_missingness(self._trees, self.space.opened(x), rng)

    @cached_property
    def _trees(self) -> list[tuple[int, MissingnessTree]]:
        """A column that is given as missing, and has no tree, always is."""
        trees = dict(self.space.schema.missingness_trees)
        missing = self.given.missing
        trees = {j: 1.0 for j in missing if j not in trees} | trees
        trees |= {j: likelier(trees[j]) for j in missing}
        return [(j, tree) for j, tree in trees.items() if j in missing or self.space.columns[j] not in self.given.named]

    def _with_given_missing(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """By rejection: the rows in which the trees make those cells missing."""
        parts: list[tuple[np.ndarray, np.ndarray]] = []
        tried = found = 0
        while found < n or not parts:
            if tried >= _TRIAL_DRAWS and not found:
                names = listing(self.space.columns[j] for j in self.given.missing)
                raise OptionError(f"No rows can be drawn: {names} is never missing where {self.given.named} holds.")
            count = min((n - found) * (tried + 1) // (found + 1) + 64, _TRIAL_DRAWS)
            x, is_missing = self._unrecorded(count, rng)
            is_accepted = is_missing[self.given.missing].all(axis=0)
            parts.append((x[:, is_accepted], is_missing[:, is_accepted]))
            tried += count
            found += int(is_accepted.sum())
        x, is_missing = (np.hstack(own)[:, :n] for own in zip(*parts, strict=True))
        return x, is_missing


def briefest(column: ColumnSchema) -> ColumnType:
    """Its type for a text file, where a time has no more digits than it needs, and a number keeps its padding."""
    grid = column.grid
    if column.type.width:
        return replace(column.type, storage="string")
    if not column.type.storage.startswith("timestamp") or grid.decimals is None or grid.decimals > 3:
        return column.type
    are_days = grid.step and not (grid.step % DAY or grid.anchor % DAY or column.type.zone)
    return replace(column.type, storage="date32" if are_days else "timestamp[ms]" if grid.decimals else "timestamp[s]")
