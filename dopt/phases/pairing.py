"""Match the columns of two tables by name, and give each pair one type."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dopt.data.choice import find_types, left_out_in_words, origins_of
from dopt.data.columns import MAX_COLUMNS, are_unnamed, by_column, find_column, find_columns, find_name
from dopt.data.rowwise import per_row
from dopt.data.source import Source, Unused
from dopt.data.types import CATEGORY, TIME, ColumnType
from dopt.errors import DataError, OptionError, listing, warn
from dopt.options import CompareOptions
from dopt.phases.selection import Chosen, Selection
from dopt.space.circle import Circle

Pair = tuple[int, int]  # a column's position in each table


class Paired(NamedTuple):
    selections: tuple[Selection, Selection]
    lone_columns: tuple[list[str], list[str]]  # that only the one table has


def pair_columns(a: Source, b: Source, options: CompareOptions) -> Paired:
    sources = a, b
    for source in sources:
        if source.empty:
            raise DataError(f"There are no rows in {source.label}.")
    beside = [_per_row(sources, side, options) for side in range(2)]
    spoken_for = [{place for place in own.values() if isinstance(place, int)} for own in beside]
    pairs = _match(sources, spoken_for, options)
    lone = [
        [name for j, name in enumerate(source.names) if j not in {*(pair[side] for pair in pairs), *spoken_for[side]}]
        if options.columns is None
        else []
        for side, source in enumerate(sources)
    ]
    for side, source in enumerate(sources):
        indexes = {source.names[j] for j, why in source.unreadable().items() if why == Unused.INDEX}
        lone[side] = [name for name in lone[side] if name not in indexes]
        if lone[side]:
            warn(f"Only {'ab'[side]} ({source.label}) has the column(s) {listing(lone[side])}, so they are left out.")
    namer = int(are_unnamed(a.names) and not are_unnamed(b.names))
    names = {pair: sources[namer].names[pair[namer]] for pair in pairs}
    stated = by_column("types", options.types or {}, None, list(names.values()), "both tables")
    types = _types(sources, names, {pair: own for pair, own in zip(pairs, stated, strict=True) if own}, options)
    if len(types) > MAX_COLUMNS:
        raise DataError(f"The tables share {len(types):,} columns, and dopt compares at most {MAX_COLUMNS}.")
    periods = by_column("periodic", options.periodic or {}, None, [names[pair] for pair in types])
    origins = origins_of(a, [pair[0] for pair in types], [own[0] for own in types.values()])
    chosen: tuple[list[Chosen], list[Chosen]] = [], []
    for (pair, own), period, origin in zip(types.items(), periods, origins, strict=True):
        if period and any(kind.is_category for kind in own):
            raise OptionError(f"{names[pair]!r} is a category, so it has no period. See `types`.")
        circle = period and Circle(period[0] - origin, period[1] - origin, period[0] - origin)
        is_named = options.columns is not None
        for side in range(2):
            chosen[side].append(
                Chosen(names[pair], pair[side], origin, (-np.inf, np.inf), "auto", is_named, own[side], None, circle)
            )
    selections = Selection(a, tuple(chosen[0]), beside[0]), Selection(b, tuple(chosen[1]), beside[1])
    return Paired(selections, (lone[0], lone[1]))


def _per_row(sources: Sequence[Source], side: int, options: CompareOptions) -> dict[str, Any]:
    """A side's weights and counts. A name will do if one table has that column."""
    source = sources[side]
    found: dict[str, Any] = {}
    both = {"weights": options.weights, "counts": options.counts}
    of_side = {key: given[side] if isinstance(given, list | tuple) else given for key, given in both.items()}
    source.compute_along(of_side.values())
    for key, given in both.items():
        own = of_side[key]
        other = sources[1 - side]
        is_for_other = isinstance(given, str) and find_name(given, other.names, other.label) is not None
        if own is None or (is_for_other and find_name(own, source.names, source.label) is None):
            continue
        is_column = isinstance(own, str | int)
        found[key] = (
            find_column(own, source.names, f"{source.label}, for {key}") if is_column else per_row(own, source, key)
        )
    return found


def _match(sources: Sequence[Source], spoken_for: Sequence[set[int]], options: CompareOptions) -> list[Pair]:
    """By name, or in order if a table has no names."""
    a, b = sources
    free = [
        [j for j in range(len(source.names)) if j not in own] for source, own in zip(sources, spoken_for, strict=True)
    ]
    if a.names == b.names:
        pairs = [(j, j) for j in free[0] if j in free[1]]
    elif any(are_unnamed(source.names) and not source.named for source in sources):
        if len(free[0]) != len(free[1]):
            raise DataError(
                f"a has {len(free[0])} column(s) and b has {len(free[1])}, and they cannot be matched by name, "
                "since one of the tables has no names."
            )
        pairs = list(zip(*free, strict=True))
    else:
        pairs = [(j, k) for j in free[0] if (k := find_name(a.names[j], b.names, b.label)) is not None and k in free[1]]
        if not pairs and a.is_series and b.is_series:
            pairs = [(0, 0)]
    if options.columns is not None:
        namer = int(are_unnamed(a.names) and not are_unnamed(b.names))
        known = {pair[namer]: pair for pair in pairs}
        wanted = find_columns(options.columns, sources[namer].names, sources[namer].label)
        if lacking := [sources[namer].names[j] for j in wanted if j not in known]:
            raise DataError(
                f"Cannot compare {listing(lacking)}: it must be in both tables, and hold no weights or counts."
            )
        return [known[j] for j in wanted]
    if not pairs:
        raise DataError(
            f"The tables have no column in common: a has {listing(a.names, 8)}, and b {listing(b.names, 8)}."
        )
    return pairs


def _types(
    sources: Sequence[Source], names: Mapping[Pair, str], stated: Mapping[Pair, Any], options: CompareOptions
) -> dict[Pair, tuple[ColumnType, ColumnType]]:
    """The types to read each pair in. Unless the user chose them, one warning names the pairs that are left out."""
    reasons: dict[int, str] = {}  # by position in a
    if options.columns is None:
        for side, source in enumerate(sources):
            unreadable = source.unreadable()
            reasons |= {
                pair[0]: unreadable[pair[side]] for pair in names if pair[side] in unreadable and pair not in stated
            }
    pairs = [pair for pair in names if pair[0] not in reasons]
    found = [
        find_types(source, [pair[side] for pair in pairs], {pair[side]: own for pair, own in stated.items()})
        for side, source in enumerate(sources)
    ]
    types = {}
    for pair in pairs:
        own = [found[side][0][pair[side]] for side in range(2)]
        whys = [found[side][1].get(pair[side]) for side in range(2)]
        may_go = options.columns is None and (len(pairs) > 1 or any(kind.is_category for kind in own))
        if may_go and (why := _why_useless(own, whys)):
            reasons[pair[0]] = why
        else:
            types[pair] = _agreed(sources, pair, names[pair], own, [why == Unused.EMPTY for why in whys])
    left_out = left_out_in_words(sources[0], reasons)
    if not types:
        raise DataError(f"There is no column to compare. {left_out}")
    if any(why != Unused.INDEX for why in reasons.values()):
        warn(f"{left_out} To use such a column, give its type in `types`.")
    return types


def _why_useless(types: Sequence[ColumnType], whys: Sequence[str | None]) -> str | None:
    """A column that one table has left empty is a difference. A few rows may make any labels look like identifiers."""
    if all(whys):
        return min(filter(None, whys), key=lambda why: why == Unused.EMPTY)
    for own, why in zip(types, whys, strict=True):
        if why and why != Unused.EMPTY and not (why == Unused.IDENTIFIER and own.is_category):
            return why
    return None


def _agreed(
    sources: Sequence[Source], pair: Pair, name: str, types: list[ColumnType], is_empty: Sequence[bool]
) -> tuple[ColumnType, ColumnType]:
    """If one table has labels, so has the other. Where a column is empty, it is read as the other table has it."""
    for side in range(2):
        own, other = types[side], types[1 - side]
        if is_empty[side]:
            types[side] = replace(other, levels=(), is_categorical=False, is_ordered=False)
        elif is_empty[1 - side]:
            continue
        elif own.kind == TIME and other.kind != TIME:
            raise DataError(
                f"Column {name!r} holds times in {'ab'[side]} ({sources[side].label}), but not in the other table. "
                "State its type in `types`, or leave it out with `columns`."
            )
        elif other.is_category and not own.is_category:
            if not other.is_categorical and other.storage != "bool":
                warn(f"Column {name!r} has text in {'ba'[side]}, so its numbers are compared as labels.")
            types[side] = find_types(sources[side], [pair[side]], {pair[side]: CATEGORY})[0][pair[side]]
    return types[0], types[1]
