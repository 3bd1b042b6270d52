"""What every kind of input offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dopt.errors import DataError, warn
from dopt.io.types import MAX_LEVELS

Cells = Any  # some rows of a column: an Arrow array, chunked or not, or a NumPy array, masked or not
Piece = list[Cells]  # the same rows of several columns
Reader = Callable[[Cells], np.ndarray]  # turns labels or times into numbers
Readers = Sequence[Reader | None] | None  # one for each column that is read; None for a column of numbers

CHUNK_VALUES = 1 << 22
MAX_FILE_COLUMNS = 50_000
ENOUGH_VALUES = 20  # to tell the type of a sparse column

_UNGROWN_BITS = 32  # of the values of a table
_MOST_GROWTH = 16


def default_chunk_rows(width: int) -> int:
    """The rows that one task reads, unless the user or the store says otherwise."""
    return max(CHUNK_VALUES // max(width, 1), 1)


def growth_for(values: int) -> int:
    """How many times their usual size the chunks and tasks of so large a table are, lest there be too many of them.

    It doubles for each fourfold of the table, so that a task's memory and their number grow alike.
    """
    return min(1 << max((values >> _UNGROWN_BITS).bit_length() - 1, 0) // 2, _MOST_GROWTH)


def check_width(width: int, label: str) -> None:
    if width > MAX_FILE_COLUMNS:
        raise DataError(
            f"There are more than {MAX_FILE_COLUMNS:,} columns in {label}, which is the most that dopt reads. "
            "If rows and columns are swapped, transpose the data."
        )


def no_rows(label: str) -> DataError:
    return DataError(f"There are no rows in {label}.")


class ColumnError(DataError):
    """One column cannot be read, though the others may."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def too_many_levels(name: str) -> ColumnError:
    return ColumnError(
        f"Column {name!r} has more than {MAX_LEVELS:,} different labels, which is the most that a category may have. "
        "Merge its rare levels, or leave it out with `columns`.",
        name,
    )


class Exclusion(StrEnum):
    """Why a column is not in the default choice. Each finishes "Left out, as …"."""

    TEXT = "not numeric"
    INDEX = "a row index"
    EMPTY = "empty"
    MIXED = "numbers mixed with units, signs or text"
    CODED = "numbers stored as categories or text"
    COMPOUND = "lists, records or complex numbers"
    PARTIAL = "not in every file"
    IDENTIFIER = "identifiers or free text"
    KEY = "a key in the names of folders"


class TablePart(NamedTuple):
    """Some consecutive rows of a table, which a worker can read by itself."""

    source: Any  # a Source, or a delayed one
    positions: Sequence[int]  # of the wanted columns in it
    rows: int | None = None  # if that is known without reading them


RunEach = Callable[[Sequence[Callable[[], Any]]], list[Any]]
"""Calls some functions on the workers, and returns their results."""


class Source(ABC):
    """A table as the user gave it, with its columns known and its rows not yet read."""

    label: str  # for messages: a file's name, or "the array"
    names: tuple[str, ...]
    empty = False  # known to have no rows
    in_memory = False
    is_series = False  # one column, not given as a table
    named = False  # known to have names of its own, even if they are x0, x1, …
    is_unordered = False  # whether its rows may come in another order each time that the user computes it
    is_text = False  # a file in which every cell is text
    marks = ",", "."  # the delimiter and the decimal mark of a copy of it in text
    dates: str | None = None  # the order of day, month and year, if the user has stated it
    decimal: str | None = None  # the decimal mark, likewise
    pandas_types: tuple[str, ...] = ()
    key_names: frozenset[str] = frozenset()  # of the columns that it has from the names of its folders
    fields: tuple[str, ...] = ()  # names that serve only to match a model's columns, as a named tuple's do

    @property
    def unused(self) -> Mapping[int, Exclusion]:
        """The columns that are used only when chosen, by position."""
        return {}

    def unreadable(self) -> Mapping[int, Exclusion]:
        """The columns that are of no use whatever their values, such as an index."""
        return {}

    def numeric(self) -> list[int]:
        """The positions of the columns to use when none are chosen."""
        unused = self.unused
        return [j for j in range(len(self.names)) if j not in unused]

    def first_words(self, positions: Sequence[int]) -> dict[int, list[str]]:
        """The first values of those of some columns that hold text, and not plain numbers."""
        return {}

    def origins(self, positions: Sequence[int]) -> tuple[int, ...]:
        """For some columns, the whole number to count from, so that float64 keeps their differences. Most have 0."""
        return (0,) * len(positions)

    def row_labels(self) -> Any:
        """The pandas index of the rows, if they have one."""
        return None

    def compute_along(self, others: Iterable[Any]) -> None:  # noqa: B027 (most sources have one order anyway)
        """Before any row is read: some of these may be lazy columns, such as weights, that must keep to its order."""

    def companion(self, given: Any) -> Any:
        """A column that `compute_along` took, in memory and in the order of the rows. None for anything else."""
        return None

    def warn_if_unordered(self, what: str) -> None:
        """For when `what` go with the rows by position."""
        if self.is_unordered:
            warn(
                f"After a merge, a shuffle or a grouping, the rows of {self.label} may come in another order each "
                f"time, so {what} may not be beside their rows. Fix the order first: call `persist()` on a Dask "
                "frame, or `collect()` on a lazy one."
            )

    def is_large(self, width: int) -> bool:
        """Whether reading so many of its columns is worth the workers' while."""
        return self.values_about(width) > CHUNK_VALUES

    def values_about(self, width: int) -> float:
        """The number of cells in so many columns, roughly. 0 if it cannot be divided."""
        return 0

    def local_file(self) -> Path | None:
        """One that workers must see if they are to read it."""
        return None

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        """All its rows, in parts that fit in a task. None if only one reader can go through them."""
        return None

    @abstractmethod
    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        """The cells of some columns, in order, about so many rows at a time or as they are stored."""

    def declared_pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        """As `pieces`, but a categorical of numbers stays one."""
        return self.pieces(positions, rows)

    def with_keys(self, names: Collection[str]) -> "Source":
        """The same table, with those of these columns that only its own path holds, as events/month=7 does."""
        return self

    def with_empty_rows(self) -> "Source":
        """The same table, in which a line of text that holds only delimiters is a row of missing values."""
        return self

    def written_pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        """As `declared_pieces`, but text keeps its padding and its words for a missing value."""
        return self.declared_pieces(positions, rows)

    @abstractmethod
    def batches(
        self, positions: Sequence[int], origins: Sequence[int] | None = None, readers: Readers = None
    ) -> Iterator[np.ndarray]:
        """Some columns of all the rows, in order, as arrays of a bounded size. A missing value is NaN.

        Each column is less its origin, which is taken away before any rounding.
        """
