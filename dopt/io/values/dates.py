"""Dates and times as people write them."""

import datetime as dt
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dopt.io.source import ColumnError
from dopt.io.types import DAY, TIME, ColumnType
from dopt.io.values.cells import Cells, decoded, to_numbers
from dopt.io.values.extensions import period_type
from dopt.io.values.labels import as_arrow, distinct_labels
from dopt.io.values.notation import MISSING

ORDERS = {"ymd": "year, month, day", "dmy": "day, month, year", "mdy": "month, day, year"}
COMPACT = "compact"  # in place of an order: a whole number such as 20240131 is a date

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_EPOCH = dt.date(1970, 1, 1)
_NANOSECOND_DAYS = 2**63 // (DAY * 10**9)  # on either side of 1970, which 64 bits of nanoseconds reach
_PIVOT = 69  # as in POSIX, two digits are a year from 1969 to 2068
_CLOCK = r"""
    (?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?
    \s*(?P<half>[ap]\.?m\.?)?
    \s*(?P<utc>z|utc|gmt)?\s*(?P<offset>[-+]\d\d(?::?\d\d)?)?
"""
_DAY = r"""
    (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?
    (?: (?P<a>\d{4}|\d\d?)(?P<mark>[-/.])\ ?(?P<b>\d\d?)(?P=mark)\ ?(?P<c>\d{4}|\d\d?)
      | (?P<a_year>\d{4})-(?P<b_month>\d\d)
      | (?P<day_first>\d\d?)(?:st|nd|rd|th|\.)?[-/\ ]?(?P<month_second>[a-z]{3,9})\.?[-/,\ ]*(?P<year_third>\d{4}|\d\d)
      | (?P<month_first>[a-z]{3,9})\.?[-/\ ]+(?:(?P<day_second>\d\d?)(?:st|nd|rd|th)?[-/,\ ]+)?(?P<year_last>\d{4})
    )
"""
_WRITTEN = re.compile(rf"{_DAY}(?:(?:t|,?\s+(?:at\s+)?){_CLOCK})?", re.IGNORECASE | re.VERBOSE)
_CLOCK_ALONE = re.compile(_CLOCK, re.IGNORECASE | re.VERBOSE)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:t(\d\d)(\d\d)(\d\d)(z?))?", re.IGNORECASE)


class Moment(NamedTuple):
    days: int | None  # since 1970; None for a time of day
    nanoseconds: int | None  # of that day on its own clock; None for a date
    offset: int | None  # seconds ahead of UTC

    def seconds(self, origin: int = 0) -> float:
        return ((DAY * (self.days or 0) - (self.offset or 0) - origin) * 10**9 + (self.nanoseconds or 0)) / 10**9


Readings = dict[str | None, list[Moment]]  # a column's different cells, in each order that it may have


def read_moment(text: str, order: str | None) -> Moment | None:
    """None if the text is no time. Without an `order`, only a date that cannot be mistaken is one."""
    if (compact := _COMPACT.fullmatch(text)) and (compact[4] or order == COMPACT):
        text = compact.expand(r"\1-\2-\3 \4:\5:\6\7" if compact[4] else r"\1-\2-\3")
    with suppress(ValueError):
        if match := _WRITTEN.fullmatch(text):
            return Moment((_date(match, order) - _EPOCH).days, *_clock(match))
        if match := _CLOCK_ALONE.fullmatch(text):
            return Moment(None, *_clock(match))
    return None


def _date(match: re.Match[str], order: str | None) -> dt.date:
    if match["a_year"]:
        return dt.date(int(match["a_year"]), int(match["b_month"]), 1)
    if name := match["month_second"] or match["month_first"]:
        (month,) = (k for k, month_name in enumerate(_MONTHS, 1) if month_name.startswith(name.lower()))
        day = match["day_first"] or match["day_second"] or "1"
        return dt.date(_year(match["year_third"] or match["year_last"]), month, int(day))
    written = match.group("a", "b", "c")
    order = "ymd" if len(written[0]) == 4 else order
    is_version = match["mark"] == "." and sum(map(len, written)) < 6
    if order not in ORDERS or is_version:
        raise ValueError
    parts = dict(zip(order, written, strict=True))
    return dt.date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _year(digits: str) -> int:
    if len(digits) == 1:
        raise ValueError
    return int(digits) if len(digits) == 4 else int(digits) + (1900 if int(digits) >= _PIVOT else 2000)


def _clock(match: re.Match[str]) -> tuple[int | None, int | None]:
    if match["hour"] is None:
        return None, None
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"][0] in "pP" else 0)
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0):
        raise ValueError
    nanoseconds = (3600 * hour + 60 * minute + second) * 10**9 + int((match["fraction"] or "").ljust(9, "0"))
    if not (offset := match["offset"]):
        return nanoseconds, 0 if match["utc"] else None
    digits = offset[1:].replace(":", "").ljust(4, "0")
    return nanoseconds, int(f"{offset[0]}1") * (3600 * int(digits[:2]) + 60 * int(digits[2:]))


def find_dates(words: Collection[str], stated: str | None) -> ColumnType | None:
    """The type of a column with these different cells, if nearly all are times."""
    orders: list[str | None] = [stated] if stated else [None, *ORDERS]
    sample = list(words)[:: len(words) // 50 + 1]
    if 2 * sum(any(read_moment(word, order) for order in orders) for word in sample) <= len(sample):
        return None
    possible = likeliest_orders(words, stated)
    if max(map(len, possible.values())) < 0.9 * len(words):
        return None
    order = best_order([possible])
    return ColumnType(TIME, _storage(possible[order]), zone=_zone(possible[order]), date_order=order)


def are_fiscal_years(words: Collection[str]) -> bool:
    """Such as 2010-11, which also spells a month."""
    return all(re.fullmatch(r"\d{4}-\d\d", word) and int(word[5:]) == (int(word[:4]) + 1) % 100 for word in words)


def common_orders(columns: Sequence[Readings]) -> list[str | None]:
    return [order for order in columns[0] if all(order in column for column in columns)]


def best_order(columns: Sequence[Readings]) -> str | None:
    """The one that makes the most columns monthly, and then the one that spans the fewest days.

    With the year first, any dates of the year 01 would pass for firsts of months.
    """

    def cost(order: str | None) -> tuple[int, int]:
        monthly = sum(_are_monthly(column[order]) for column in columns) if order in ("dmy", "mdy") else 0
        return -monthly, sum(np.ptp([moment.days or 0 for moment in column[order]]) for column in columns)

    return min(common_orders(columns), key=cost)


def _are_monthly(moments: list[Moment]) -> bool:
    """Whether they are the firsts or the ends of months, and their months or quarters cover a year or more."""
    days = np.array([moment.days or 0 for moment in moments], "datetime64[D]")
    months = days.astype("datetime64[M]")
    are_edges = (days == months).all() or (days + 1 == months + 1).all()
    steps = (months - months.min()).astype(int)
    covers_a_year = steps.max() + np.gcd.reduce(steps, initial=12) >= 12 and steps.any()
    return bool(are_edges and covers_a_year and len({moment.nanoseconds or 0 for moment in moments}) == 1)


def likeliest_orders(words: Collection[str], stated: str | None = None) -> Readings:
    """The orders that can read the most of these cells, each with what it reads. None if they need no order."""
    readings = {}
    for order in [stated] if stated else [None, *ORDERS]:
        readings[order] = [moment for word in words if (moment := read_moment(word, order))]
        if order is None and len(readings[order]) == len(words):
            break
    most = max(map(len, readings.values()))
    if len(readings.get(None, ())) == most and not stated:
        return {None: readings[None]}
    return {order: moments for order, moments in readings.items() if len(moments) == most}


def _storage(moments: list[Moment]) -> str:
    are_near = all(abs(moment.days or 0) < _NANOSECOND_DAYS for moment in moments)
    unit = "ns" if are_near and any((moment.nanoseconds or 0) % 1000 for moment in moments) else "us"
    return f"time64[{unit}]" if all(moment.days is None for moment in moments) else f"timestamp[{unit}]"


def _zone(moments: list[Moment]) -> str | None:
    offsets = {moment.offset for moment in moments if moment.offset is not None and moment.days is not None}
    if len(offsets) != 1 or offsets == {0}:
        return "UTC" if offsets else None
    (offset,) = offsets
    return f"{'-' if offset < 0 else '+'}{abs(offset) // 3600:02}:{abs(offset) // 60 % 60:02}"


@dataclass(frozen=True)
class TimeReader:
    """Reads cells as seconds from an origin. One with no zone is in the column's, and a plain number is seconds."""

    name: str
    time: ColumnType
    origin: int

    def __call__(self, cells: Cells) -> np.ndarray:
        cells = as_arrow(cells)
        cells = decoded(cells) if period_type(cells.type) else cells
        is_number = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
        if pa.types.is_temporal(cells.type) or (is_number and self.time.date_order != COMPACT):
            return self._of_times(cells)
        for zone in (None, "UTC") if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type) else ():
            with suppress(pa.ArrowException):  # unless all are as ISO 8601 has them
                return self._of_times(cells.cast(pa.timestamp("ns", zone)))
        labels, places = distinct_labels(cells)
        return self._of_words(labels)[places]

    def _of_times(self, cells: pa.Array) -> np.ndarray:
        has_no_zone = pa.types.is_date(cells.type) or (pa.types.is_timestamp(cells.type) and not cells.type.tz)
        if has_no_zone and self.time.zone:
            cells = in_zone(cells.cast(pa.timestamp("us")) if pa.types.is_date(cells.type) else cells, self.time.zone)
        return to_numbers(cells, self.origin, repr(self.name), 0)

    def _of_words(self, words: list[str]) -> np.ndarray:
        seconds = np.full(len(words), np.nan)
        is_local = np.zeros(len(words), bool)
        for k, word in enumerate(words):
            if moment := read_moment(word, self.time.date_order):
                seconds[k] = moment.seconds(self.origin)
                is_local[k] = moment.offset is None
            elif word not in MISSING:
                seconds[k] = self._as_seconds(word)
        if self.time.zone and is_local.any():
            whole_seconds = np.floor(seconds[is_local]).astype(np.int64) + self.origin
            zoned = in_zone(pa.array(whole_seconds, pa.timestamp("s")), self.time.zone)
            seconds[is_local] += zoned.cast(pa.int64()).to_numpy() - whole_seconds
        return seconds

    def _as_seconds(self, word: str) -> float:
        with suppress(ValueError, ImportError):
            if dtype := self.time.period_type:  # such as 2024Q1
                return float(self(pa.array(import_module("pandas").array([word], dtype)))[0])
        with suppress(ValueError):
            if self.time.date_order != COMPACT:
                return float(word) - self.origin
        order = ORDERS.get(self.time.date_order or "")
        if not order and any(read_moment(word, other) for other in ORDERS):
            raise ColumnError(
                f"Column {self.name!r} has the date {word!r}, but the order of its day, month and year is not known. "
                "Write it like 2024-01-31, or read the file with `dates`: 'dmy', 'mdy' or 'ymd'.",
                self.name,
            )
        raise ColumnError(
            f"Column {self.name!r} holds times, but {word[:60]!r} is not one{f' in the order {order}' if order else ''}"
            ". Mend it, list it in `missing_values`, or state the order of the `dates`.",
            self.name,
        )


def in_zone(times: pa.Array, zone: str) -> pa.Array:
    from pyarrow import compute

    return compute.assume_timezone(times, zone, ambiguous="earliest", nonexistent="latest")
