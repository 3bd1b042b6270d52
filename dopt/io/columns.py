"""Find the columns that a user means."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from dopt.errors import DataError, OptionError, listing, suggest
from dopt.support.options import Column

T = TypeVar("T")

MAX_COLUMNS = 256  # in one fit


def default_names(width: int) -> tuple[str, ...]:
    """The names of columns that have none."""
    return tuple(f"x{j}" for j in range(width))


def label_name(label: Any) -> str:
    """The name of a column that a frame labels with anything, such as a number or a tuple."""
    return ".".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)


def are_default(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"x\d+", name) for name in names)


def are_unnamed(names: Sequence[str]) -> bool:
    """Whether a table came with no names. A model's may be any of those, which `are_default` tells."""
    return tuple(names) == default_names(len(names))


def find_name(name: str, names: Sequence[str], label: str) -> int | None:
    """The position of a name, or else of that name in another case."""
    matches = [j for j, other in enumerate(names) if other == name]
    matches = matches or [j for j, other in enumerate(names) if loose(other) == loose(name)]
    if len(matches) > 1:
        raise DataError(f"{name!r} names columns {matches} of {label}. Choose one by its position.")
    return matches[0] if matches else None


def find_column(column: Column, names: Sequence[str], label: str) -> int:
    """The position of a column: by its name, else by its name in any case, else by its position from 0."""
    if isinstance(column, str):
        if (position := find_name(column, names, label)) is not None:
            return position
        if not re.fullmatch(r"-?[0-9]{1,9}", column.strip()):
            raise DataError(f"There is no column {column!r} in {label}. {suggest(column, names)}")
    if not -len(names) <= int(column) < len(names):
        raise DataError(f"There is no column {column} in {label}: its positions run from 0 to {len(names) - 1}.")
    return int(column) % len(names)


def choose_one(option: str, wanted: str | None, names: Sequence[str], label: str) -> str:
    """The sheet, table or group that the user named, in any case, or else the only one that there is."""
    if not names:
        raise DataError(f"There is no {option} with rows in {label}.")
    if wanted is None and len(names) > 1:
        raise DataError(f"There are several {option}s in {label}: {listing(names)}. Choose one with `{option}`.")
    matches = [name for name in names if name == wanted]
    matches = matches or [name for name in names if wanted is None or loose(name) == loose(wanted)]
    if len(matches) != 1:
        raise DataError(f"There is no {option} {wanted!r} in {label}, which has {listing(names)}.")
    return matches[0]


def loose(name: str) -> str:
    """What the spellings of a name share. A leading apostrophe keeps it from being a spreadsheet's formula."""
    return unicodedata.normalize("NFC", name.removeprefix("'").strip().casefold())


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
