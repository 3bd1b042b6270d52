"""Look beyond the head of a column, for what its first rows leave open."""

import re
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from dopt.errors import warn
from dopt.io.source import Source
from dopt.io.sources.joined import JoinedSource
from dopt.io.types import ColumnType
from dopt.io.values.cells import holds_text
from dopt.io.values.dates import find_dates, likeliest_orders
from dopt.io.values.labels import as_plain, distinct_labels
from dopt.io.values.notation import MISSING

_ROWS = 1 << 18  # at a time
_FIRST_LOOK = 100  # cells, which show the zone of a file
_MOST_ROWS = 1 << 20  # searched for a leading zero: the search is one more pass, and usually finds none
_NUMERIC_DATE = r"^\D*(?P<day>\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d?))"


def _text(source: Source, j: int) -> Iterator[pa.Array]:
    for (cells,) in source.pieces([j], _ROWS):
        for start in range(0, len(cells), _ROWS):
            batch = as_plain(cells[start : start + _ROWS])
            if pa.types.is_string(batch.type) or pa.types.is_large_string(batch.type):
                yield batch


def date_form(words: list[str]) -> str | None:
    """What 01/02/2024 has in common with 1/31/2023, and not with 01.02.2024 or 01/02/24."""
    matches = filter(None, map(re.compile(_NUMERIC_DATE).match, words))
    return next((re.sub(r"\d\d?", "9", match["day"]) for match in matches), None)


def later_days(source: Source, j: int, words: list[str]) -> list[str]:
    """The different dates of a column that starts with `words`, as far as it takes to settle their order."""
    from pyarrow import compute

    days: dict[str, None] = {}
    for cells in _text(source, j) if len(likeliest_orders(words)) > 1 else ():
        new_days = compute.extract_regex(cells, _NUMERIC_DATE).drop_null().field("day").unique().to_pylist()
        if any(day not in days for day in new_days):
            days.update(dict.fromkeys(new_days))
            if len(likeliest_orders(days)) == 1:
                break
    return list(days)


def later_codes(source: Source, j: int, width: int) -> list[str]:
    """Some cells of so many digits that have a leading zero."""
    from pyarrow import compute

    rows = 0
    for cells in _text(source, j):
        codes = cells.filter(compute.match_substring_regex(cells, rf"^0\d{{{width - 1}}}$"))
        rows += len(cells)
        if len(codes) or rows >= _MOST_ROWS:
            return codes.unique().to_pylist()
    return []


def with_common_zone(source: Source, j: int, column: ColumnType) -> ColumnType:
    """A column is in UTC if its files differ in their zones, so that the order of the files changes no time."""
    if not column.is_dated or not isinstance(source, JoinedSource):
        return column
    zones = {zone for part, (k,) in source.in_parts([j]) for zone in _zone(part, k, column.date_order)}
    if len(zones) < 2:
        return column
    if None in zones and zones != {None, "UTC"}:
        warn(f"Column {source.names[j]!r} has a time zone in only some of the files. In the others it is read as UTC.")
    storage = column.storage if column.storage.startswith("timestamp") else "timestamp[us]"
    return replace(column, zone="UTC", storage=storage)


def _zone(part: Source, k: int, order: str | None) -> set[str | None]:
    """That of a file's first times. The set is empty if they are all missing."""
    (cells,) = next(part.pieces([k], _FIRST_LOOK), [pa.nulls(0)])
    cells = as_plain(cells[:_FIRST_LOOK])
    if pa.types.is_temporal(cells.type):
        return {getattr(cells.type, "tz", None)}
    words = set(distinct_labels(cells)[0]) - MISSING if holds_text(cells.type) else set()
    return {dates.zone} if (dates := find_dates(words, order)) else set()
