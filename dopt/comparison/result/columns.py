"""A column that two tables share, and its cells in the user's own units and labels."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dopt.comparison.bin_edges import CELLS, BinEdges, find_cells
from dopt.io.types import TIME, ColumnType

_EDGE_ARRAYS = ("edges", "marks", "values")


@dataclass(frozen=True)
class BinnedColumn:
    name: str
    type: ColumnType
    origin: int
    bin_edges: BinEdges
    is_single: bool = False  # whether its values are rounded to single precision first
    is_whole: bool = False
    period: tuple[float, float] | None = None

    def labels_in(self, cells: np.ndarray) -> list[Any]:
        """Of a category."""
        of_level = np.empty(len(self.type.levels), np.uint16)
        find_cells(self.bin_edges.edges, np.arange(len(of_level), dtype=float), of_level)
        labels = self.type.labels
        return [labels[k] for k in np.flatnonzero(np.isin(of_level, cells))]

    def mark(self, cell: int) -> float | None:
        """The least value of a cell, from the origin. None if it is infinite."""
        mark = self.bin_edges.marks[cell] if cell < CELLS else np.inf
        return float(mark) if np.isfinite(mark) else None

    def value(self, number: float) -> Any:
        """As the user has it: a number, a date, a time or a duration."""
        return value_of(self.type, self.origin, number, self.is_whole)

    def facts(self) -> dict[str, Any]:
        plain = {key: getattr(self, key) for key in ("name", "origin", "is_single", "is_whole")}
        period = list(self.period) if self.period else None
        return plain | {"type": self.type.facts(), "has_gaps": self.bin_edges.has_missing, "period": period}

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray], j: int) -> Self:
        edges, marks, values = (np.ascontiguousarray(arrays[name][j], float).reshape(CELLS) for name in _EDGE_ARRAYS)
        period = facts["period"] and tuple(facts["period"])
        column_type = ColumnType.from_facts(facts["type"])
        bin_edges = BinEdges(
            edges, marks, values, facts["has_gaps"], column_type.is_category and not column_type.is_ordered
        )
        return cls(
            facts["name"], column_type, facts["origin"], bin_edges, facts["is_single"], facts["is_whole"], period
        )


def value_of(column: ColumnType, origin: int, number: float, is_whole: bool) -> Any:
    if column.kind == TIME:
        from dopt.io.write.to_frames import arrow_table

        plain = ColumnType(TIME, column.storage.replace("[ns]", "[us]"), zone=column.zone)
        return arrow_table(["value"], [plain], [origin], [np.array([number])])[0][0].as_py()
    if (is_whole or origin) and number.is_integer() and abs(number) < 2**53:
        return origin + int(number)
    return origin + number


def edge_arrays(columns: Sequence[BinnedColumn]) -> dict[str, np.ndarray]:
    return {name: np.array([getattr(column.bin_edges, name) for column in columns]) for name in _EDGE_ARRAYS}


def to_cells(columns: Sequence[BinnedColumn], slab: np.ndarray, cells: np.ndarray) -> None:
    """Both have the shape (columns, rows). A label is its position among the levels."""
    for column, x, of_column in zip(columns, slab, cells, strict=True):
        if column.is_single:
            with np.errstate(over="ignore"):
                x = x.astype(np.float32).astype(np.float64)
        find_cells(column.bin_edges.edges, x, of_column)


def value_in_words(value: Any) -> str:
    if isinstance(value, dt.datetime):
        is_day = value.time() == dt.time() and not value.utcoffset()
        return value.date().isoformat() if is_day else value.isoformat(" ")
    if isinstance(value, dt.timedelta):
        return str(value).removesuffix(", 0:00:00")
    if isinstance(value, float):
        return f"{value:.15g}"
    return f"{value:,}" if type(value) is int and abs(value) >= 10_000 else str(value)
