"""Recognise counters and clocks: the columns that only say when a row came.

A measurement that has jumped also lies apart from its old values. Unlike a counter, it does not fill its range evenly,
or does not follow the order of the rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from dopt.io.source import ENOUGH_VALUES
from dopt.io.types import TIME
from dopt.models.calendar.parts import HOUR, PARTS, from_digits, local
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.selection import ColumnSpec

DATE_PARTS = ("year", "quarter", "month", "week", "day", "day_of_year")

_LATE_ROWS = 0.1  # of a period's rows, which may stray into the next
_FEWEST_VALUES = 5
_UNEVEN = 0.2  # the Kolmogorov distance from a uniform distribution
_PACES = 5  # the most times faster that a counter runs in one table, for each row, than in the other
_EPOCH = 6e8, 4.2e9  # seconds since 1970, from 1989 to 2103
_LONGEST_BATCH = 1e8  # seconds, about three years
_AGREEING = 0.95  # of the rows, in which a column is a part of a clock. Summer time moves the others
_TRIED_ROWS = 2000


class Trace(NamedTuple):
    """A sample of one column, in the order of its table."""

    column: ColumnSpec
    x: np.ndarray
    rows: int  # of the table

    @property
    def present(self) -> np.ndarray:
        return self.x[np.isfinite(self.x)]

    @property
    def only_value(self) -> float | str | None:
        x = self.present
        if not len(x) or np.ptp(x):
            return None
        return self.column.type.levels[int(x[0])] if self.column.type.is_category else float(x[0]) + self.column.origin


Traces = Mapping[str, Trace]


def traces_of(dataset: Dataset) -> dict[str, Trace]:
    pairs = zip(dataset.columns, dataset.summary.sample, strict=False)
    return {column.name: Trace(column, x, dataset.rows) for column, x in pairs}


def find_clocks(a: Traces, b: Traces, neighbours: Sequence[Traces] | None, known: Sequence[str]) -> list[str]:
    """Of two tables. If b is a batch, its `neighbours` are further witnesses. A column that the user named is none."""
    free = [name for name, trace in a.items() if not trace.column.is_named]
    clocks = [name for name in a if name in known]
    for name in free:
        beside = [other[name] for other in neighbours or () if name in other]
        if tick_of(a[name]) and _has_stopped(a[name], b[name]):
            continue
        runs_on = any(_run_on(other, b[name]) for other in (a[name], *beside))
        is_excerpt = neighbours is not None and _is_excerpt(a[name], b[name])
        if runs_on or is_excerpt or _marks_batch(a[name], b[name], beside):
            clocks.append(name)
    times = [name for name in clocks if tick_of(b[name])]
    clocks += [name for name in free if any(_follows((a, b), name, time) for time in times if time != name)]
    return [name for name in a if name in clocks]


def _run_on(a: Trace, b: Trace) -> bool:
    """Whether one table takes up where the other leaves off, or later."""
    both = a.present, b.present
    if a.column.type.is_category or b.column.type.is_category or not all(map(len, both)):
        return False
    early, late = sorted(np.quantile(x, [_LATE_ROWS, 1 - _LATE_ROWS]).tolist() for x in both)
    if early[1] >= late[0]:
        return False
    if a.column.type.kind == TIME or (tick_of(a) and tick_of(a) == tick_of(b)):
        return True
    if min(len(np.unique(x)) for x in both) < _FEWEST_VALUES or not all(map(_is_even, both)):
        return False
    slow, fast = sorted(np.ptp(trace.present) / trace.rows for trace in (a, b))
    return fast < _PACES * slow and any(is_sorted(x) or _is_dealt(x) for x in both)


def _is_excerpt(reference: Trace, batch: Trace) -> bool:
    """Whether a batch is a short stretch of the reference's period, with about as many rows for each day."""
    tick = tick_of(reference)
    if not (tick and tick == tick_of(batch) and len(reference.present) and len(batch.present)):
        return False
    whole, part = (
        np.ptp(np.nanquantile(local_seconds(own), [_LATE_ROWS, 1 - _LATE_ROWS])) for own in (reference, batch)
    )
    return bool(part < whole / 2 and whole / reference.rows < _PACES * part / batch.rows)


def _has_stopped(a: Trace, b: Trace) -> bool:
    """Whether b has one value in all of many rows, where a gave most rows a moment of their own."""
    is_fine = 2 * len(np.unique(a.present)) > len(a.present) and bool(np.nansum(local_seconds(a) % HOUR))
    return is_fine and len(b.present) >= ENOUGH_VALUES and b.only_value is not None


def _is_even(x: np.ndarray) -> bool:
    distance = np.abs((np.sort(x) - x.min()) / np.ptp(x) - np.linspace(0, 1, len(x))).max()
    return distance < _UNEVEN + 1 / len(np.unique(x))


def is_sorted(x: np.ndarray, correlation: float = 0.99) -> bool:
    return abs(np.corrcoef(rankdata(x), np.arange(len(x)))[0, 1]) > correlation


def _is_dealt(x: np.ndarray) -> bool:
    """Whether whole numbers were handed out in turn: far more of them differ than if they were drawn at random."""
    places = np.ptp(x) + 1
    most = min(len(x), places)
    lost_by_chance = most + places * np.expm1(-len(x) / places)
    return not (x % 1).any() and lost_by_chance > 10 and most - len(np.unique(x)) < lost_by_chance / 4


def _marks_batch(reference: Trace, batch: Trace, beside: Sequence[Trace]) -> bool:
    """Whether each batch has one value of its own, as a month's number or a file's name is."""
    taken = (None, batch.only_value, reference.only_value)
    return batch.only_value is not None and any(other.only_value not in taken for other in beside)


def tick_of(trace: Trace) -> float | str | None:
    """The seconds in one unit of a column that tells the date. "digits" for numbers such as 20240131, or else None."""
    column = trace.column
    if column.type.kind == TIME or column.type.is_category or not len(trace.present):
        return 1.0 if column.type.is_dated else None
    ends = np.array([trace.present.min(), trace.present.max()]) + float(column.origin)
    for tick in (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH[0] < ends[0] * tick and ends[1] * tick < _EPOCH[1] and np.ptp(ends) * tick < _LONGEST_BATCH:
            return tick
    are_dates = ends[0] > 19e6 and ends[1] < 22e6 and np.isfinite(from_digits(trace.present + column.origin)).all()
    return "digits" if are_dates else None


def as_seconds(x: np.ndarray, origin: int, tick: float | str) -> np.ndarray:
    """Since 1970, with NaN for a missing value."""
    x = np.where(np.isfinite(x), x, np.nan) + float(origin)
    return from_digits(x) if isinstance(tick, str) else x * tick


def local_seconds(trace: Trace) -> np.ndarray:
    return local(as_seconds(trace.x, trace.column.origin, tick_of(trace) or 1.0), trace.column.type.zone)


def _follows(tables: Sequence[Traces], name: str, clock: str) -> bool:
    """Whether a column is a part of a clock's date, or another time that goes with it."""
    pairs = [(table[name], table[clock]) for table in tables]
    if all(own.column.type.is_dated for own, _ in pairs):
        x, y = (np.concatenate([local_seconds(pair[k]) for pair in pairs]) for k in range(2))
        has_both = np.isfinite(x + y)
        return has_both.sum() > _FEWEST_VALUES and np.std((x - y)[has_both]) < np.std(x[has_both]) / 2
    return any(all(is_part(own, time, part) for own, time in pairs) for part in DATE_PARTS)


def is_part(trace: Trace, clock: Trace, part: str) -> bool:
    """In any zone, since a table may have its times in UTC and its days as they were on the spot."""
    if trace.column.type.is_category or trace.column.type.kind == TIME:
        return False
    rows = np.flatnonzero(np.isfinite(trace.x + clock.x))
    rows = rows[:: len(rows) // _TRIED_ROWS + 1]
    x = trace.x[rows] + trace.column.origin
    if not len(x) or (x % 1).any() or x.min() < 0 or x.max() > 3000:
        return False
    seconds = local_seconds(clock._replace(x=clock.x[rows]))
    return any(np.mean(agrees) >= _AGREEING for agrees in _agreements(x, seconds, part))


def _agreements(x: np.ndarray, seconds: np.ndarray, part: str) -> Iterator[np.ndarray]:
    for hours in range(-12, 15):
        agrees = PARTS[part](seconds + hours * HOUR) == x
        yield agrees | (PARTS[part](seconds + (hours + 1) * HOUR) == x) if part == "hour" else agrees
