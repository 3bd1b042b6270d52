"""Draw rows as their table would have recorded them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dopt.io.types import DAY, ColumnType
from dopt.io.values.origins import split_origin
from dopt.io.write.export import Columns
from dopt.queries.conditions import Condition
from dopt.schema.calendar import weekdays
from dopt.schema.missingness import draw_missingness
from dopt.schema.record import ColumnSchema
from dopt.transforms.space import Space

_ROUNDS = 30  # of drawing again, after which a value beyond a limit is moved to it


@dataclass(frozen=True)
class Synthesizer:
    space: Space
    draw: Callable[[int, np.random.Generator], np.ndarray]  # points of the columns that have no given number
    given: Condition
    constants: Mapping[str, float]  # the columns that the model left out, which go back in their places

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
        """On their steps, within their limits and with missing values. A given column is complete, with no limits."""
        space = self.space
        is_free = np.array([name not in self.given.named for name in space.columns])
        low, high = np.transpose([(column.grid.low, column.grid.high) for column in space.recorded])[:, :, None]
        rows = np.empty((len(space.columns), n))
        waiting = np.arange(n)
        for _ in range(_ROUNDS):
            x = rows[:, waiting] = self._recorded(len(waiting), is_free, rng)
            is_wrong = (x < low) | (x > high)
            for j, type_ in enumerate(space.types):
                if type_.days_off:
                    is_wrong[j] |= np.isin(weekdays(x[j] + space.origins[j]), type_.days_off)
            waiting = waiting[is_wrong[is_free].any(axis=0)]
            if not len(waiting):
                break
        rows[is_free] = rows.clip(low, high)[is_free]
        for place, name, _ in self._constants:
            rows = np.insert(rows, place, split_origin(self.constants[name])[1], axis=0)
        return rows.T

    def _recorded(self, n: int, is_free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        space = self.space
        values = self.given.values
        x = np.empty((len(space.columns), n))
        x[list(values)] = np.reshape([*values.values()], (-1, 1))
        if drawn := [j for j in range(len(x)) if j not in values]:
            x[drawn] = self.draw(n, rng)
        is_missing = draw_missingness(
            [(j, tree) for j, tree in space.schema.missingness_trees if is_free[j]], space.opened(x), rng
        )
        x = space.closed(x)
        for j in drawn:
            x[j] = space.recorded[j].grid.snapped(x[j], rng)
        return np.where(is_missing, np.nan, space.closed(x))


def briefest(column: ColumnSchema) -> ColumnType:
    """Its type for a text file, where a time has no more digits than it needs, and a number keeps its padding."""
    grid = column.grid
    if column.type.width:
        return replace(column.type, storage="string")
    if not column.type.storage.startswith("timestamp") or grid.decimals is None or grid.decimals > 3:
        return column.type
    are_days = grid.step and not (grid.step % DAY or grid.anchor % DAY or column.type.zone)
    return replace(column.type, storage="date32" if are_days else "timestamp[ms]" if grid.decimals else "timestamp[s]")
