"""The ticks of an axis that has labels, dates or large numbers. A user's text is never read as a formula."""

import datetime as dt
from typing import Any

import numpy as np
from matplotlib import dates, ticker

from dopt.io.types import TIME, ColumnType

AS_TEXT = {"parse_math": False, "usetex": False}

_LONGEST = 24  # characters of a label


def plain(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def is_on_calendar(type_: ColumnType) -> bool:
    """Whether it is drawn as dates. A time of day is, on the first day of 1970."""
    return type_.kind == TIME and not type_.storage.startswith("duration")


def bars(type_: ColumnType, masses: np.ndarray, most: int) -> np.ndarray:
    """The bar of each level. With no order of their own, the likeliest come first, and the rarest share the last."""
    if type_.is_ordered or (type_.storage != "string" and type_.storage != "large_string" and len(masses) <= most):
        return np.arange(len(masses))
    return np.argsort(np.argsort(-masses, kind="stable")).clip(max=most - 1)


def mark_levels(ticks: Any, type_: ColumnType, bar_of: np.ndarray, most: int, labelled: bool) -> None:
    places, first, counts = np.unique(bar_of, return_index=True, return_counts=True)
    labels = [
        plain(type_.levels[level]) if count == 1 else f"({count:,} others)"
        for level, count in zip(first, counts, strict=True)
    ]
    labels = [label if len(label) <= _LONGEST else f"{label[: _LONGEST - 9]}…{label[-8:]}" for label in labels]
    shown = slice(None, None, (len(labels) - 1) // most + 1) if labelled else slice(0)
    is_crowded = ticks.axis_name == "x" and len(labels) * max(map(len, labels)) > 20
    ticks.set_ticks(places[shown], labels[shown], rotation=90 * is_crowded, **AS_TEXT)


def mark_large_numbers(ticks: Any, low: float, high: float) -> None:
    """As 250k and 1.5M. matplotlib's own factor in a corner is easily missed."""
    size = max(abs(low), abs(high))
    if 1e5 <= size < 1e9 and high - low > size / 100:
        ticks.set_major_formatter(ticker.EngFormatter(sep=""))


def mark_dates(ticks: Any, type_: ColumnType, labelled: bool) -> None:
    zone: Any = type_.zone or "UTC"
    if zone[0] in "+-":
        zone = dt.datetime.strptime(zone, "%z").tzinfo
    ticks.axis_date(zone)
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
    ticks.set_major_locator(locator)
    has_date = labelled and not type_.storage.startswith(("time32", "time64"))
    formatter = dates.ConciseDateFormatter(locator, zone, show_offset=has_date)
    ticks.set_major_formatter(dates.DateFormatter("%H:%M") if labelled and not has_date else formatter)
