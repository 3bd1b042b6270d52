"""Choose a table's columns: the numbers for `fit`, those of any type for `estimate`, or those that a model has."""

import logging
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from dopt.errors import DataError, OptionError, listing, suggest, warn
from dopt.io.columns import MAX_COLUMNS, are_default, are_unnamed, find_columns, find_name, loose
from dopt.io.source import Exclusion, Source, no_rows
from dopt.io.sources.arrays import ArraySource
from dopt.io.types import CATEGORY, INTEGER, REAL, TIME, ColumnType
from dopt.support.options import Column

log = logging.getLogger("dopt")

StatedTypes = Mapping[int, str | list[Any]]  # the user's `types`, by position


def stated_types(source: Source, types: Mapping[Column, Any] | None) -> StatedTypes:
    places = find_columns(list(types), source.names, f"{source.label}, for types") if types else []
    return dict(zip(places, (types or {}).values(), strict=True))


def origins_of(source: Source, positions: Sequence[int], types: Sequence[ColumnType]) -> tuple[int, ...]:
    """Labels, written dates and amounts have none."""
    counted = [
        j for j, own in zip(positions, types, strict=True) if not (own.is_category or own.date_order or own.amount)
    ]
    origins = dict(zip(counted, source.origins(counted), strict=True))
    return tuple(origins.get(j, 0) for j in positions)


def _check_has_rows(source: Source) -> None:
    if source.empty and not isinstance(source, ArraySource):
        raise no_rows(source.label)


def choose_columns(
    source: Source, columns: Column | Sequence[Column] | None, leave_out: Sequence[int] = ()
) -> list[int]:
    """The positions of the columns to fit. If the user chose none, says which they are; none is in `leave_out`."""
    _check_has_rows(source)
    if columns is not None:
        return find_columns(columns, source.names, source.label)
    positions = [j for j in source.numeric() if j not in leave_out]
    unused = source.unused
    reasons = {j: reason for reason in Exclusion for j in unused if unused[j] == reason and j not in leave_out}
    left_out = f" {left_out_in_words(source, reasons)}".rstrip()
    if not positions:
        raise DataError(f"There is no column with numbers in {source.label}, or it has no rows.{left_out}")
    if reasons or not are_default(source.names):
        # Python shows a warning even where logging is not set up.
        level = logging.INFO if all(reason == Exclusion.INDEX for reason in reasons.values()) else logging.WARNING
        log.log(level, "Using columns %s.%s", listing(source.names[j] for j in positions), left_out)
    return positions


def choose_typed(
    source: Source,
    columns: Column | Sequence[Column] | None,
    stated: StatedTypes,
    leave_out: Sequence[int],
    needed: int | None = None,
) -> dict[int, ColumnType]:
    """By position, in order. Unless the user chose them, one warning names those that are left out.

    The `needed` one is never left out.
    """
    _check_has_rows(source)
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
    if len(types) > 1 or Exclusion.EMPTY in useless.values() or any(column.is_category for column in types.values()):
        reasons |= {j: reason for j, reason in useless.items() if j != needed or reason == Exclusion.EMPTY}
    if needed in reasons:
        raise DataError(f"Column {source.names[needed]!r} of {source.label} is empty.")
    left_out = left_out_in_words(source, {j: reason for j, reason in reasons.items() if j not in leave_out})
    chosen = {j: column for j, column in types.items() if j not in reasons}
    if not chosen:
        raise DataError(f"There is no column to estimate in {source.label}, or it has no rows. {left_out}".strip())
    if any(reason != Exclusion.INDEX for reason in reasons.values()) and left_out:
        warn(f"{left_out} {advice_on(reasons.values())}")
    return chosen


def _is_nameless_index(source: Source, position: int) -> bool:
    """Whether a column only numbers the rows, and is called x0 or the like for want of a name."""
    return not source.named and source.unused.get(position) == Exclusion.INDEX


def match_columns(source: Source, columns: Sequence[str], skipped: Sequence[int] = ()) -> list[int]:
    """The positions of a model's columns: by name where both have names, else in order.

    In order, the table may also have the columns that the fit `skipped` as constant.
    """
    if not source.names and source.empty:
        raise no_rows(source.label)
    names = source.names
    if len(source.fields) == len(names) and set(map(loose, columns)) <= set(map(loose, source.fields)):
        names = source.fields
    has_names = source.named or not are_unnamed(names)
    matches = [find_name(column, names, source.label) for column in columns]
    if are_default(columns) and any(j is not None and _is_nameless_index(source, j) for j in matches):
        matches = [None] * len(columns)
    named = [j for j in matches if j is not None]
    if len(named) == len(columns):
        if not has_names and len(names) == len(columns) and named != sorted(named):
            log.warning(
                "The density's columns are %s, but those of %s are taken to be %s. Name them, as in a dict, "
                "if they are in the density's order.",
                listing(columns),
                source.label,
                listing(names),
            )
        return find_columns(named, names, source.label)
    if are_unnamed(names):  # x0, x1, … say nothing, unless they were given and contradict the order
        must_match = has_names and any(j not in (None, k) for k, j in enumerate(matches))
    else:
        must_match = bool(named) or not are_default(columns)
    if must_match:
        lacking = columns[matches.index(None)]
        others = [name for j, name in enumerate(names) if j not in named]
        raise DataError(
            f"There is no column {lacking!r} in {source.label}. {suggest(lacking, others) + ' ' if others else ''}"
            f"The model needs all of {listing(columns)}. To leave one unknown, give it as a column of missing values."
        )
    if len(names) == len(columns) and Exclusion.INDEX not in source.unused.values():
        return list(range(len(columns)))
    positions = source.numeric()
    if len(positions) == len(columns) + len(skipped):
        positions = np.delete(positions, list(skipped)).tolist()
    if len(positions) != len(columns):
        raise DataError(
            f"The density has {len(columns)} column(s), {listing(columns)}, but {source.label} has {len(positions)}."
        )
    return positions


def check_count(count: int, source: Source, at_least: bool = False) -> None:
    if count > MAX_COLUMNS:
        raise DataError(
            f"There are {'at least ' * at_least}{count:,} columns in {source.label}, and dopt fits at most "
            f"{MAX_COLUMNS}. Choose some with `columns`, or if rows and columns are swapped, transpose the data."
        )


def _refuse_early(source: Source, candidates: Sequence[int], stated: StatedTypes) -> None:
    """To find every type in a very wide table would take minutes, so its first columns are tried alone."""
    if len(candidates) > 2 * MAX_COLUMNS and not isinstance(source, ArraySource):
        types, useless = find_types(source, candidates[: MAX_COLUMNS + MAX_COLUMNS // 4], stated)
        check_count(len(types) - len(useless), source, at_least=True)


def left_out_in_words(source: Source, reasons: Mapping[int, str]) -> str:
    return " ".join(
        f"Left out, as {reason}: {listing(source.names[j] for j in sorted(reasons) if reasons[j] == reason)}."
        for reason in dict.fromkeys(reasons.values())
    )


def advice_on(reasons: Collection[str]) -> str:
    """How to use columns that were left out. No type makes numbers of a column with several units."""
    are_mixed = [reason.startswith(Exclusion.MIXED) for reason in reasons if reason != Exclusion.INDEX]
    to_convert = "To use numbers, write them all in one unit." * any(are_mixed)
    to_state = "To use such a column, give its type in `types`." * (not all(are_mixed))
    return f"{to_state} {to_convert}".strip()


def find_types(
    source: Source, positions: Sequence[int], stated: StatedTypes, other: Source | None = None
) -> tuple[dict[int, ColumnType], dict[int, str]]:
    """The type of each column, and the reasons to leave some out."""
    if not isinstance(source, ArraySource):
        from dopt.schema.type_inference import survey

        return survey(source, positions, stated, None if isinstance(other, ArraySource) else other)
    types = {j: _in_array(source, j, stated.get(j)) for j in positions}
    return types, {j: source.useless[j] for j in positions if j in source.useless and j not in stated}


def _in_array(source: ArraySource, j: int, stated: str | list[Any] | None) -> ColumnType:
    column = source.types[j]
    if isinstance(stated, list):
        from dopt.schema.type_inference import ordered_category

        return ordered_category(source.names[j], stated)
    if column.is_category and stated not in (None, CATEGORY):
        raise OptionError(f"{source.label} holds {source.names[j]!r} as a category. Import it again with `types`.")
    if column.width and not column.is_category and (stated == CATEGORY or (column.is_categorical and not stated)):
        return ColumnType(CATEGORY, "int64", width=column.width)
    if not column.is_category and (stated == CATEGORY or (not stated and np.dtype(source.array.dtype).kind == "b")):
        return ColumnType(CATEGORY, column.storage if column.has_numbers or column.storage == "bool" else "double")
    if stated == TIME and column.kind != TIME:
        return ColumnType(TIME, "timestamp[us]")
    return ColumnType() if stated in (REAL, INTEGER) and column.kind == TIME else column


def types_of_numbers(source: Source, positions: Sequence[int]) -> list[ColumnType]:
    """Of columns that are read as numbers, whatever they hold."""
    if not isinstance(source, ArraySource):
        from dopt.schema.type_inference import stored_types

        return stored_types(source, positions)
    for j in positions:
        if source.types[j].is_category:
            raise DataError(f"Column {source.names[j]!r} of {source.label} is a category. Only `estimate` takes those.")
    return source.types_of(positions)
