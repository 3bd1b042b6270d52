"""Tell when a column holds another kind of thing in one table than in the other."""

from collections.abc import Mapping
from typing import Any

from dopt.io.source import Exclusion, Source
from dopt.io.types import TIME, ColumnType
from dopt.io.values.amounts import find_format


def content_of(source: Source, j: int, column: ColumnType, why_useless: str | None) -> str | None:
    """What a column holds, in words. None if that may well be anything, as for an empty one or a declared category."""
    if why_useless == Exclusion.COMPOUND:
        return "lists or records"
    if why_useless == Exclusion.EMPTY or column.is_categorical or column.storage == "bool":
        return None
    if column.kind == TIME:
        return "dates or times" if column.is_dated else "durations or times of day"
    if column.amount:
        return f"amounts in {unit_of(column)!r}"
    if not column.is_category:
        return "numbers"
    if column.has_numbers or column.width:  # codes, which another batch may hold as plain numbers
        return None
    words = source.first_words([j]).get(j, [])
    if words and (amount := find_format(source.names[j], set(words), source.decimal or ".", False)):  # a few that recur
        return f"amounts in {unit_of(ColumnType(amount=amount))!r}"
    return "text" if words or why_useless else None


def unit_of(column: ColumnType) -> str:
    return f"{column.amount.before.strip()} {column.amount.after.strip()}".strip() if column.amount else ""


def is_change(a: str | None, b: str | None) -> bool:
    return a is not None and b is not None and a != b


def schema_changes(info: Mapping[str, Any]) -> list[str]:
    sentences = [f"Column {name!r} changed its type: {how}." for name, how in info.get("changed_types", {}).items()]
    for name, (one, other) in info.get("respelled", {}).items():
        sentences.append(f"Column {name!r} changed its spelling, as between {one!r} and {other!r}.")
    for table, what in (("a", "lost: b lacks it"), ("b", "added: only b has it")):
        sentences += [f"Column {name!r} was {what}." for name in info[f"only_in_{table}"]["columns"]]
    return sentences
