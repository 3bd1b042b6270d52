"""Find the columns that a user means."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from dopt.errors import DataError, OptionError, suggest
from dopt.options import Column

T = TypeVar("T")

MAX_COLUMNS = 256  # in one fit


def default_names(width: int) -> tuple[str, ...]:
    """The names of columns that have none."""
    return tuple(f"x{j}" for j in range(width))


def are_default(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"x\d+", name) for name in names)


def find_column(column: Column, names: Sequence[str], label: str) -> int:
    """The position of a column: by its name, else by its name in any case, else by its position from 0."""
    if isinstance(column, str):
        loose = [j for j, name in enumerate(names) if _loose(name) == _loose(column)]
        found = [j for j in loose if names[j] == column] or loose
        if len(found) > 1:
            raise DataError(f"{column!r} names columns {found} of {label}. Choose one by its position.")
        if found:
            return found[0]
        if not re.fullmatch(r"-?[0-9]{1,9}", column.strip()):
            raise DataError(f"There is no column {column!r} in {label}. {suggest(column, names)}")
    if not -len(names) <= int(column) < len(names):
        raise DataError(f"There is no column {column} in {label}: its positions run from 0 to {len(names) - 1}.")
    return int(column) % len(names)


def _loose(name: str) -> str:
    return name.removeprefix("'").strip().casefold()  # the apostrophe keeps a name from being a spreadsheet's formula


def find_columns(columns: Column | Sequence[Column], names: Sequence[str], label: str) -> list[int]:
    """The positions of one or more different columns."""
    wanted = [columns] if isinstance(columns, str) or not hasattr(columns, "__iter__") else list(columns)
    positions = [find_column(column, names, label) for column in wanted]  # type: ignore[arg-type]
    if not positions:
        raise OptionError("Choose at least one column.")
    for j in positions:
        if positions.count(j) > 1:
            raise OptionError(f"Column {names[j]!r} is named twice.")
    return positions


def by_column(
    option: str, values: Mapping[Column, T], default: T, columns: Sequence[str], label: str = "the chosen columns"
) -> list[T]:
    """A value for each column, from values for some."""
    positions = find_columns(list(values), columns, f"{label}, for {option}") if values else []
    given = dict(zip(positions, values.values(), strict=True))
    return [given.get(j, default) for j in range(len(columns))]
