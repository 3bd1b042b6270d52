"""The parts of times, which are seconds since 1970. A NaN gives a NaN, and so does a date that does not exist."""

from collections.abc import Callable

import numpy as np

from dopt.io.types import DAY
from dopt.schema.calendar import weekdays

HOUR = 3600
CLOCK_MINUTES = 1440

_FARTHEST = 2.5e11  # seconds, about the year 9900


def local(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    """What a clock in a zone shows."""
    if zone in (None, "UTC"):
        return seconds
    import pyarrow as pa
    from pyarrow import compute

    whole = np.floor(np.nan_to_num(seconds).clip(-_FARTHEST, _FARTHEST)).astype(np.int64)
    shown = compute.local_timestamp(pa.array(whole.ravel(), pa.timestamp("s", zone)))
    return seconds + (shown.cast(pa.int64()).to_numpy().reshape(whole.shape) - whole)


def from_local(shown: np.ndarray, zone: str | None) -> np.ndarray:
    """When a clock in a zone shows these times. A first guess may lie on the other side of a change of the clocks."""
    guess = 2 * shown - local(shown, zone)
    return shown - (local(guess, zone) - guess)


def _count(seconds: np.ndarray, unit: str) -> np.ndarray:
    """Of months or years since 1970."""
    days = (np.nan_to_num(seconds).clip(-_FARTHEST, _FARTHEST) // DAY).astype(np.int64)
    return days.astype("datetime64[D]").astype(f"datetime64[{unit}]").astype(np.int64) + 0 * seconds


def _first_day(count: np.ndarray, unit: str) -> np.ndarray:
    """Of a month or a year, in days since 1970."""
    whole = np.nan_to_num(count).clip(-1e6, 1e6).astype(np.int64)
    return whole.astype(f"datetime64[{unit}]").astype("datetime64[D]").astype(np.int64) + 0 * count


def _day_in(seconds: np.ndarray, unit: str) -> np.ndarray:
    return seconds // DAY - _first_day(_count(seconds, unit), unit) + 1


def _week(seconds: np.ndarray) -> np.ndarray:
    """As ISO 8601 counts it: by its Thursday."""
    return (_day_in(seconds + (3 - weekdays(seconds)) * DAY, "Y") - 1) // 7 + 1


PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "year": lambda seconds: _count(seconds, "Y") + 1970,
    "quarter": lambda seconds: _count(seconds, "M") % 12 // 3 + 1,
    "month": lambda seconds: _count(seconds, "M") % 12 + 1,
    "week": _week,
    "day": lambda seconds: _day_in(seconds, "M"),
    "day_of_year": lambda seconds: _day_in(seconds, "Y"),
    "weekday": weekdays,
    "hour": lambda seconds: seconds % DAY // HOUR,
    "minute": lambda seconds: seconds % HOUR // 60,
    "midnight": lambda seconds: seconds // DAY * DAY,
}


def days_in_month(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    months = (year - 1970) * 12 + month - 1
    return _first_day(months + 1, "M") - _first_day(months, "M")


def date(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= days_in_month(year, month))
    return np.where(exists, (_first_day((year - 1970) * 12 + month - 1, "M") + day - 1) * DAY, np.nan)


def from_digits(number: np.ndarray) -> np.ndarray:
    """The time of a number such as 20240131."""
    return date(number // 10_000, number // 100 % 100, number % 100)


def to_digits(seconds: np.ndarray) -> np.ndarray:
    return PARTS["year"](seconds) * 10_000 + PARTS["month"](seconds) * 100 + PARTS["day"](seconds)


def from_clock(number: np.ndarray) -> np.ndarray:
    """The minutes after midnight of a number such as 1435. Both 0 and 2400 are midnight."""
    exists = (number >= 0) & (number <= 2400) & (number % 100 < 60)
    return np.where(exists, (number // 100 * 60 + number % 100) % CLOCK_MINUTES, np.nan)


def to_clock(minutes: np.ndarray) -> np.ndarray:
    return minutes // 60 * 100 + minutes % 60
