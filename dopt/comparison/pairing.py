"""Match the columns of two tables by name, and give each pair one type."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dopt.comparison.drift.reference import DrawnSource
from dopt.comparison.drift.schema import content_of, is_change, unit_of
from dopt.errors import DataError, OptionError, listing, warn
from dopt.io.columns import MAX_COLUMNS, are_unnamed, by_column, find_columns, find_name
from dopt.io.source import Exclusion, Source
from dopt.io.types import CATEGORY, REAL, TIME, ColumnType
from dopt.preprocess.selection import ColumnSpec, Selection, find_circles, find_per_row
from dopt.schema.column_choice import advice_on, find_types, left_out_in_words, origins_of
from dopt.support.options import CompareOptions

Pair = tuple[int, int]  # a column's position in each table


class TablePair(NamedTuple):
    selections: tuple[Selection, Selection]
    unmatched_columns: tuple[list[str], list[str]]  # that only the one table has
    changed_types: dict[str, str]  # by column, how
    divider: ColumnSpec | None = None  # the column of b that makes batches of it


def pair_columns(a: Source, b: Source, options: CompareOptions, divider: int | None = None) -> TablePair:
    sources = a, b
    if isinstance(a, DrawnSource):
        options = _as_in_model(a, b, options)
    for source in sources:
        if source.empty:
            raise DataError(f"There are no rows in {source.label}.")
    beside = [_per_row(sources, table, options) for table in range(2)]
    reserved = [{place for place in roles.values() if isinstance(place, int)} for roles in beside]
    namer = int(are_unnamed(a.names) and not are_unnamed(b.names))  # the table whose names are used
    pairs = _match(sources, reserved, namer, options)
    is_named = options.columns is not None
    unknown = set[int](), _unknown_to(a, b, [pair[1] for pair in pairs]) | ({divider} if divider is not None else set())
    unmatched = [
        [] if is_named else _only_in(sources, table, {pair[table] for pair in pairs} | reserved[table] | unknown[table])
        for table in range(2)
    ]
    names = {pair: sources[namer].names[pair[namer]] for pair in pairs}
    stated = by_column("types", options.types or {}, None, list(names.values()), "both tables")
    types, changed = _types(
        sources, names, {pair: kind for pair, kind in zip(pairs, stated, strict=True) if kind}, options
    )
    if len(types) > MAX_COLUMNS:
        raise DataError(f"The tables share {len(types):,} columns, and dopt compares at most {MAX_COLUMNS}.")
    origins = origins_of(a, [pair[0] for pair in types], [both_types[0] for both_types in types.values()])
    circles = find_circles(options.periodic, [names[pair] for pair in types], origins)
    chosen: tuple[list[ColumnSpec], list[ColumnSpec]] = [], []
    for (pair, both_types), circle, origin in zip(types.items(), circles, origins, strict=True):
        if circle and any(kind.is_category for kind in both_types):
            raise OptionError(f"{names[pair]!r} is a category, so it has no period. See `types`.")
        circle = circle and circle._replace(cut=circle.low)
        column = ColumnSpec(
            names[pair], pair[0], origin, (-np.inf, np.inf), "auto", is_named, both_types[0], None, circle
        )
        chosen[0].append(column)
        chosen[1].append(column._replace(position=pair[1], type=both_types[1]))
    selections = Selection(a, tuple(chosen[0]), beside[0]), Selection(b, tuple(chosen[1]), beside[1])
    return TablePair(selections, (unmatched[0], unmatched[1]), changed, _divider(selections[1], divider))


def _as_in_model(model: DrawnSource, b: Source, options: CompareOptions) -> CompareOptions:
    """With the periods that the model was fitted with."""
    names = (
        model.names
        if options.columns is None
        else [model.names[j] for j in find_columns(options.columns, model.names, model.label)]
    )
    periodic = {name: ends for name, ends in model.periodic.items() if name in names and name in b.names}
    return options.model_copy(update={"periodic": options.periodic or periodic or None})


def _unknown_to(a: Source, b: Source, paired: Sequence[int]) -> set[int]:
    """The columns of b that a model would have left out. It cannot say whether its own table had them."""
    if not isinstance(a, DrawnSource):
        return set()
    others = [j for j in range(len(b.names)) if j not in paired]
    return {*find_types(b, others, {})[1], *b.unreadable()} if a.has_all_types and others else set(others)


def _divider(b: Selection, position: int | None) -> ColumnSpec | None:
    if position is None or position in b.positions:
        return None if position is None else b.chosen[b.positions.index(position)]
    column = find_types(b.source, [position], {})[0][position]
    (origin,) = origins_of(b.source, [position], [column])
    return ColumnSpec(b.source.names[position], position, origin, (-np.inf, np.inf), "auto", False, column)


def _per_row(sources: Sequence[Source], table: int, options: CompareOptions) -> dict[str, Any]:
    """A table's weights and counts. A name will do if one table has that column."""
    given = {"weights": options.weights, "counts": options.counts}
    for key, value in given.items():
        if isinstance(value, list | tuple):
            given[key] = value[table]
        elif isinstance(value, str):
            has_it = [find_name(value, source.names, source.label) is not None for source in sources]
            given[key] = None if has_it[1 - table] and not has_it[table] else value
    return find_per_row(sources[table], given)


def _only_in(sources: Sequence[Source], table: int, used: set[int]) -> list[str]:
    """The columns that the other table lacks, with a warning. An index or a key of partitions is not one of them."""
    source, other = sources[table], sources[1 - table]
    indexes = {source.names[j] for j, why in source.unreadable().items() if why == Exclusion.INDEX}
    names = [name for j, name in enumerate(source.names) if j not in used and name not in indexes | source.key_names]
    in_other_path = other.with_keys(names).key_names
    names = [name for name in names if name not in in_other_path]
    if names:
        warn(f"Only {'ab'[table]} ({source.label}) has the column(s) {listing(names)}, so they are left out.")
    return names


def _match(sources: Sequence[Source], reserved: Sequence[set[int]], namer: int, options: CompareOptions) -> list[Pair]:
    """By name, or in order if a table has no names."""
    a, b = sources
    free = [
        [j for j in range(len(source.names)) if j not in taken] for source, taken in zip(sources, reserved, strict=True)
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
) -> tuple[dict[Pair, tuple[ColumnType, ColumnType]], dict[str, str]]:
    """The types to read each pair in, and how some have changed.

    Unless the user chose them, one warning names the pairs that are left out.
    """
    reasons: dict[int, str] = {}  # by position in a
    if options.columns is None:
        for table, source in enumerate(sources):
            unreadable = source.unreadable()
            reasons |= {
                pair[0]: unreadable[pair[table]] for pair in names if pair[table] in unreadable and pair not in stated
            }
    pairs = [pair for pair in names if pair[0] not in reasons]
    changed = {names[pair]: how for pair in names if pair[0] in reasons and (how := _lost(sources, pair))}
    inferred = [
        find_types(
            source,
            [pair[table] for pair in pairs],
            {pair[table]: kind for pair, kind in stated.items()},
            sources[1 - table],
        )
        for table, source in enumerate(sources)
    ]
    types = {}
    for pair in pairs:
        both_types = [inferred[table][0][pair[table]] for table in range(2)]
        whys = [inferred[table][1].get(pair[table]) for table in range(2)]
        if isinstance(sources[0], DrawnSource) and names[pair] in sources[0].categories:
            both_types[0] = find_types(sources[0], [pair[0]], {pair[0]: stated.get(pair, CATEGORY)})[0][pair[0]]
            whys[0] = None
        contents = [content_of(*own) for own in zip(sources, pair, both_types, whys, strict=True)]
        if contents[0] == contents[1] and any(own.amount for own in both_types):  # of which one table has only a few
            both_types = [find_types(source, [j], {j: REAL})[0][j] for source, j in zip(sources, pair, strict=True)]
        if pair not in stated and is_change(*contents):
            changed[names[pair]] = f"it holds {contents[0]} in a, and {contents[1]} in b"
        elif all(whys) and whys.count(Exclusion.EMPTY) == 1:  # nothing else would tell of it
            changed[names[pair]] = f"it is empty in {'ab'[whys.index(Exclusion.EMPTY)]}"
        may_go = options.columns is None and (len(pairs) > 1 or any(kind.is_category for kind in both_types))
        if options.columns is None and len(pairs) > 1 and names[pair] in changed and _are_unlike(both_types, whys):
            reasons[pair[0]] = "changed in type"
        elif may_go and (why := _why_useless(both_types, whys)):
            reasons[pair[0]] = why
        else:
            types[pair] = _agreed(sources, pair, names[pair], both_types, [why == Exclusion.EMPTY for why in whys])
    left_out = left_out_in_words(sources[0], reasons)
    if not types:
        raise DataError(f"There is no column to compare. {left_out}")
    if any(why != Exclusion.INDEX for why in reasons.values()):
        warn(f"{left_out} {advice_on(reasons.values())}")
    return types, changed


def _lost(sources: Sequence[Source], pair: Pair) -> str | None:
    """How a column changed that one table cannot read at all, and the other can."""
    whys = [source.unreadable().get(j) for source, j in zip(sources, pair, strict=True)]
    if all(whys) or Exclusion.INDEX in whys:
        return None
    return f"it is {whys[0] or whys[1]} in {'a' if whys[0] else 'b'}"


def _are_unlike(types: Sequence[ColumnType], whys: Sequence[str | None]) -> bool:
    """Whether the values of a column whose type changed cannot be set side by side. Units are never merged."""
    return any(whys) or any(own.kind == TIME for own in types) or all(own.amount for own in types)


def _why_useless(types: Sequence[ColumnType], whys: Sequence[str | None]) -> str | None:
    """A column that one table has left empty is a difference. A few rows may make any labels look like identifiers."""
    if all(whys):
        return min(filter(None, whys), key=lambda why: why == Exclusion.EMPTY)
    for column_type, why in zip(types, whys, strict=True):
        if why and why != Exclusion.EMPTY and not (why == Exclusion.IDENTIFIER and column_type.is_category):
            return why
    return None


def _agreed(
    sources: Sequence[Source], pair: Pair, name: str, types: list[ColumnType], is_empty: Sequence[bool]
) -> tuple[ColumnType, ColumnType]:
    """If one table has labels, so has the other. Where a column is empty, it is read as the other table has it."""
    for table in range(2):
        column_type, other = types[table], types[1 - table]
        if is_empty[table]:
            types[table] = replace(other, levels=(), is_categorical=False, is_ordered=False)
        elif is_empty[1 - table]:
            continue
        elif column_type.kind == TIME and other.kind != TIME:
            raise DataError(
                f"Column {name!r} holds times in {'ab'[table]} ({sources[table].label}), but not in the other table. "
                "State its type in `types`, or leave it out with `columns`."
            )
        elif column_type.amount and other.amount and unit_of(column_type) != unit_of(other):
            raise DataError(f"Column {name!r} is in {unit_of(types[0])!r} in a, and in {unit_of(types[1])!r} in b.")
        elif other.is_category and not column_type.is_category:
            if not other.is_categorical and other.storage != "bool":
                warn(f"Column {name!r} has text in {'ba'[table]}, so its numbers are compared as labels.")
            types[table] = find_types(sources[table], [pair[table]], {pair[table]: CATEGORY})[0][pair[table]]
    return types[0], types[1]
