"""Choose the columns of a whole table, and their types."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dopt.data.arrays import ArraySource
from dopt.data.columns import MAX_COLUMNS, find_columns
from dopt.data.source import Source, Unused
from dopt.data.types import CATEGORY, INTEGER, REAL, TIME, ColumnType
from dopt.errors import DataError, OptionError, listing, warn
from dopt.options import Column

Stated = Mapping[int, str | list[Any]]  # the user's `types`, by position


def stated_types(source: Source, types: Mapping[Column, Any] | None) -> Stated:
    places = find_columns(list(types), source.names, f"{source.label}, for types") if types else []
    return dict(zip(places, (types or {}).values(), strict=True))


def origins_of(source: Source, positions: Sequence[int], types: Sequence[ColumnType]) -> tuple[int, ...]:
    """Labels and written dates have none."""
    counted = [j for j, own in zip(positions, types, strict=True) if not own.is_category and not own.date_order]
    found = dict(zip(counted, source.origins(counted), strict=True))
    return tuple(found.get(j, 0) for j in positions)


def choose_typed(
    source: Source,
    columns: Column | Sequence[Column] | None,
    stated: Stated,
    leave_out: Sequence[int],
    needed: int | None = None,
) -> dict[int, ColumnType]:
    """By position, in order. Unless the user chose them, one warning names those that are left out.

    The `needed` one is never left out.
    """
    if source.empty and not isinstance(source, ArraySource):
        raise DataError(f"There are no rows in {source.label}.")
    if columns is not None:
        named = find_columns(columns, source.names, source.label)
        check_count(len(named), source)
        return find_types(source, named if needed is None or needed in named else [*named, needed], stated)[0]
    leave_out = [j for j in leave_out if j != needed]
    reasons: dict[int, str] = {j: reason for j, reason in source.unreadable().items() if j not in (*stated, needed)}
    order = source.order if isinstance(source, ArraySource) else range(len(source.names))
    candidates = [j for j in order if j not in reasons and j not in leave_out]
    _refuse_early(source, candidates, stated)
    types, useless = find_types(source, candidates, stated)
    if len(types) > 1 or Unused.EMPTY in useless.values() or any(own.is_category for own in types.values()):
        reasons |= {j: reason for j, reason in useless.items() if j != needed or reason == Unused.EMPTY}
    if needed in reasons:
        raise DataError(f"Column {source.names[needed]!r} of {source.label} is empty.")
    left_out = left_out_in_words(source, {j: reason for j, reason in reasons.items() if j not in leave_out})
    chosen = {j: own for j, own in types.items() if j not in reasons}
    if not chosen:
        raise DataError(f"There is no column to estimate in {source.label}, or it has no rows. {left_out}".strip())
    if any(reason != Unused.INDEX for reason in reasons.values()) and left_out:
        warn(f"{left_out} To use such a column, give its type in `types`.")
    return chosen


def check_count(count: int, source: Source, at_least: bool = False) -> None:
    if count > MAX_COLUMNS:
        raise DataError(
            f"There are {'at least ' * at_least}{count:,} columns in {source.label}, and dopt fits at most "
            f"{MAX_COLUMNS}. Choose some with `columns`, or if rows and columns are swapped, transpose the data."
        )


def _refuse_early(source: Source, candidates: Sequence[int], stated: Stated) -> None:
    """To find every type in a very wide table would take minutes, so its first columns are tried alone."""
    if len(candidates) > 2 * MAX_COLUMNS and not isinstance(source, ArraySource):
        types, useless = find_types(source, candidates[: MAX_COLUMNS + MAX_COLUMNS // 4], stated)
        check_count(len(types) - len(useless), source, at_least=True)


def left_out_in_words(source: Source, reasons: Mapping[int, str]) -> str:
    return " ".join(
        f"Left out, as {reason}: {listing(source.names[j] for j in sorted(reasons) if reasons[j] == reason)}."
        for reason in dict.fromkeys(reasons.values())
    )


def find_types(
    source: Source, positions: Sequence[int], stated: Stated
) -> tuple[dict[int, ColumnType], dict[int, str]]:
    """The type of each column, and the reasons to leave some out."""
    if not isinstance(source, ArraySource):
        from dopt.data.survey import survey

        return survey(source, positions, stated)
    types = {j: _in_array(source, j, stated.get(j)) for j in positions}
    return types, {j: source.useless[j] for j in positions if j in source.useless and j not in stated}


def _in_array(source: ArraySource, j: int, stated: str | list[Any] | None) -> ColumnType:
    own = source.types[j]
    if isinstance(stated, list):
        from dopt.data.survey import ordered_category

        return ordered_category(source.names[j], stated)
    if own.is_category and stated not in (None, CATEGORY):
        raise OptionError(f"{source.label} holds {source.names[j]!r} as a category. Import it again with `types`.")
    if own.width and not own.is_category and (stated == CATEGORY or (own.is_categorical and not stated)):
        return ColumnType(CATEGORY, "int64", width=own.width)
    if not own.is_category and (stated == CATEGORY or (not stated and np.dtype(source.array.dtype).kind == "b")):
        return ColumnType(CATEGORY, own.storage if own.has_numbers or own.storage == "bool" else "double")
    if stated == TIME and own.kind != TIME:
        return ColumnType(TIME, "timestamp[us]")
    return ColumnType() if stated in (REAL, INTEGER) and own.kind == TIME else own


def types_of_numbers(source: Source, positions: Sequence[int]) -> list[ColumnType]:
    """Of columns that are read as numbers, whatever they hold."""
    if not isinstance(source, ArraySource):
        from dopt.data.survey import stored_types

        return stored_types(source, positions)
    for j in positions:
        if source.types[j].is_category:
            raise DataError(f"Column {source.names[j]!r} of {source.label} is a category. Only `estimate` takes those.")
    return source.types_of(positions)
