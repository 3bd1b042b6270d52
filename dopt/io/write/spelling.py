"""Write a filled value the way that its column of text writes the others."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dopt.io.types import ColumnType
from dopt.io.values.amounts import as_written
from dopt.io.values.dates import read_moment
from dopt.io.values.leading_zeros import PADDED
from dopt.io.write.copy_files import as_text
from dopt.io.write.to_frames import arrow_column

_EXAMPLES = 50  # of the times that a format must reproduce
_NUMERIC_DAYS = [
    mark.join(order) for order in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"), ("%m", "%d", "%Y")) for mark in "-/."
]
_NAMED_DAYS = ["%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %d %Y", "%d%b%Y"]
_FULL_DAYS = [*_NUMERIC_DAYS, "%Y%m%d", *_NAMED_DAYS, *(day.replace("%b", "%B") for day in _NAMED_DAYS)]
_DAYS = [*_FULL_DAYS, *(day.replace("%Y", "%y") for day in _FULL_DAYS), "%Y-%m"]
_CLOCKS = ["%H:%M:%S", "%H:%M", "%I:%M:%S %p", "%I:%M %p", "%H:%M:%S.%f", "%H:%M:%S.%3f"]
_TIMES = ["", *map("".join, product(" T", _CLOCKS, ["", "Z", "%:z", "%z", " UTC"]))]
_PATTERNS = [*map("".join, product(_DAYS, _TIMES)), *_CLOCKS]
_PADDING = re.compile(r"(?<![0-9:.+])0(?=[0-9](?![0-9]))|(?<=\.)0(?=[0-9]\.)")


class _TimeFormat(NamedTuple):
    pattern: str  # for strftime, with %:z for an offset that has a colon, and %3f for milliseconds
    is_padded: bool

    def write(self, time: datetime) -> str:
        pattern = self.pattern.replace("%3f", f"{time.microsecond // 1000:03}")
        pattern, *zone = re.split("%(:?)z", pattern)
        text = time.strftime(pattern)
        offset = re.sub(r"(..)$", rf"{zone[0]}\1", time.strftime("%z")) if zone else ""
        return (text if self.is_padded else _PADDING.sub("", text)) + offset


class Speller:
    """For one column, batch after batch. What it learns from the cells of one also serves the next."""

    def __init__(self, column: ColumnType, origin: int, decimal: str = ".") -> None:
        self._type = replace(column, storage="string", is_categorical=False) if column.is_category else column
        self._origin = origin
        self._decimal = decimal
        self._words: dict[float, str] = {}
        self._width = 0
        self._format: _TimeFormat | None = None

    def __call__(self, cells: pa.Array, numbers: np.ndarray, fills: np.ndarray) -> pa.Array:
        """The text of the fills, and null elsewhere. `numbers` are what the cells were read as."""
        is_present = ~np.isnan(numbers)
        present = compute.utf8_trim_whitespace(cells.filter(pa.array(is_present)).cast(pa.string()))
        values = self._typed(fills)
        if self._type.amount:
            return as_written(values, self._type.amount)
        if self._type.is_category or self._type.storage == "bool":
            return self._as_words(present, numbers[is_present], fills, values)
        if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type) or pa.types.is_time(values.type):
            return self._as_times(present, numbers[is_present], values)
        return self._as_numbers(present, as_text(values, self._decimal))

    def _typed(self, numbers: np.ndarray) -> pa.Array:
        return arrow_column(numbers, self._type, self._origin)

    def _as_words(self, present: pa.Array, codes: np.ndarray, fills: np.ndarray, values: pa.Array) -> pa.Array:
        """A level gets its most common spelling, such as TRUE or 02134."""
        for code in set(np.unique(fills[~np.isnan(fills)]).tolist()) - self._words.keys():
            counts = present.filter(pa.array(codes == code)).value_counts()
            if len(counts):
                self._words[code] = counts.field("values")[int(np.argmax(counts.field("counts")))].as_py()
        known = compute.index_in(pa.array(fills), pa.array(list(self._words), pa.float64()))
        words = pa.array(list(self._words.values()), pa.string()).take(known)
        return compute.coalesce(words, values.cast(pa.string()))

    def _as_numbers(self, present: pa.Array, text: pa.Array) -> pa.Array:
        """With leading zeros if the column has them."""
        if compute.any(compute.match_substring_regex(present, PADDED)).as_py():
            self._width = compute.min(compute.utf8_length(present)).as_py()
        return compute.if_else(compute.ascii_is_decimal(text), compute.utf8_lpad(text, self._width, "0"), text)

    def _as_times(self, present: pa.Array, seconds: np.ndarray, values: pa.Array) -> pa.Array:
        """As ISO 8601 has them, unless one of the usual formats gives the column's own cells."""
        if values.null_count == len(values):
            return pa.nulls(len(values), pa.string())
        if len(present) and not self._format:
            examples = np.arange(0, len(present), len(present) // _EXAMPLES + 1)
            self._format = _find_format(present.take(examples).to_pylist(), _datetimes(self._typed(seconds[examples])))
        if not self._format:
            return as_text(values, self._decimal)
        return pa.array([time and self._format.write(time) for time in _datetimes(values)], pa.string())


def _datetimes(times: pa.Array) -> list[datetime]:
    """A time of day is on 1 January 1970."""
    if pa.types.is_time(times.type):
        times = times.cast(pa.time64("us"), safe=False).cast(pa.int64())
    return times.cast(pa.timestamp("us", getattr(times.type, "tz", None)), safe=False).to_pylist()


def _at_offset_of(cell: str, time: datetime) -> datetime:
    """A column whose offsets differ, as in summer and winter, is held in UTC."""
    moment = read_moment(cell, "dmy") or read_moment(cell, "mdy")
    return (
        time.astimezone(timezone(timedelta(seconds=moment.offset)))
        if moment and moment.offset and time.tzinfo
        else time
    )


def _find_format(cells: Sequence[str], times: Sequence[datetime]) -> _TimeFormat | None:
    """No format writes midnight as 24:00, so such cells are passed over."""
    pairs = zip(cells, times, strict=True)
    examples = {cell: _at_offset_of(cell, time) for cell, time in pairs if not re.search(r"(?<![:\d])24:00", cell)}
    for is_padded, pattern in product((True, False), _PATTERNS) if examples else ():
        candidate = _TimeFormat(pattern, is_padded)
        if all(candidate.write(time).casefold() == cell.casefold() for cell, time in examples.items()):
            return candidate
    return None
