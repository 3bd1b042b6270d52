"""The schema that a model stores: each column's type, step, period and missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dopt.io.types import INTEGER, REAL, ColumnType
from dopt.schema.grid import Grid
from dopt.schema.missingness import MissingnessTree
from dopt.schema.periodic import Circle


class ColumnSchema(NamedTuple):
    """One column."""

    type: ColumnType = ColumnType()
    grid: Grid = Grid()
    circle: Circle | None = None
    missing_fraction: float = 0.0  # of its cells

    @classmethod
    def of(cls, declared: ColumnType, grid: Grid, circle: Circle | None, stated: object) -> Self:
        """A column of numbers is an integer one if all are whole, unless the user has `stated` otherwise."""
        if declared.kind in (REAL, INTEGER):
            kind = str(stated or (INTEGER if grid.is_whole else REAL))
            is_bare = declared.storage == "text" or (stated == INTEGER and "int" not in declared.storage)
            storage = ("int64" if kind == INTEGER else "double") if is_bare else declared.storage
            declared = replace(declared, kind=kind, storage=storage, width=declared.width * (kind == INTEGER))
        if circle:
            grid = grid._replace(low=Grid().low, high=Grid().high)
        return cls(declared, grid, circle)

    def holding(self, least: float, most: float, origin: int) -> Self:
        """With room for the ends of the whole column, since only its head chose the type. Padding sets limits too."""
        own = self.type
        if own.kind != INTEGER or "int" not in own.storage or not np.isfinite([least, most]).all():
            return self
        widths = (own.storage, "int64", "uint64")
        storage = next((name for name in widths if _holds(name, least, most, origin)), "double")
        own = replace(own, storage=storage, width=0 if least < -origin or storage == "double" else own.width)
        grid = self.grid
        if own.width and not self.circle:
            highest = 10 ** max(own.width, len(str(int(most) + origin))) - 1
            grid = grid._replace(low=max(grid.low, float(-origin)), high=min(grid.high, float(highest - origin)))
        return self._replace(type=own, grid=grid)

    def facts(self) -> dict[str, Any]:
        circle = {"circle": list(self.circle)} if self.circle else {}
        return {"type": self.type.facts(), "grid": self.grid.facts(), "gaps": self.missing_fraction} | circle

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> Self:
        circle = Circle(*facts["circle"]) if "circle" in facts else None
        return cls(ColumnType.from_facts(facts["type"]), Grid.from_facts(facts["grid"]), circle, facts["gaps"])


def _holds(storage: str, least: float, most: float, origin: int) -> bool:
    limits = np.iinfo(storage)
    return float(limits.min - origin) <= least and most <= float(limits.max - origin)


@dataclass(frozen=True)
class Schema:
    columns: tuple[ColumnSchema, ...]
    # Whether the model takes rows as recorded: missing values integrate out, and ranges have whole cells.
    is_whole: bool = False
    unseen: float = 0.0  # the probability of a label that is no level
    missingness_trees: Sequence[tuple[int, MissingnessTree]] = ()  # only models of format 2 have any
    constants: tuple[ColumnType, ...] = ()  # of the columns that the space skipped

    def select(self, axes: Sequence[int]) -> Self:
        """The trees may ask about any column, so without all of them, missing values fall at random."""
        columns = tuple(self.columns[j] for j in axes)
        lacking = {j for j, _ in self.missingness_trees}
        trees = [(k, columns[k].missing_fraction) for k, j in enumerate(axes) if j in lacking]
        return replace(self, columns=columns, missingness_trees=trees, constants=())

    def facts(self) -> dict[str, Any]:
        """As JSON holds it."""
        return {
            "columns": [column.facts() for column in self.columns],
            "is_whole": self.is_whole,
            "unseen": self.unseen,
            "gap_trees": [list(pair) for pair in self.missingness_trees],
            "constants": [own.facts() for own in self.constants],
        }

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> Self:
        return cls(
            columns=tuple(map(ColumnSchema.from_facts, facts["columns"])),
            is_whole=facts["is_whole"],
            unseen=facts["unseen"],
            missingness_trees=[(j, tree) for j, tree in facts["gap_trees"]],
            constants=tuple(map(ColumnType.from_facts, facts["constants"])),
        )
