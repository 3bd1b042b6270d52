"""The calendar of a column of times: its weekdays, its days of the month, its seasons and its times of day."""

import numpy as np

from dopt.io.types import DAY
from dopt.models.calendar.parts import PARTS, from_local, local
from dopt.models.calendar.rates import CLOSED, bayesian_blocks, rates_of_cycle
from dopt.transforms.calendar import Calendar

_CYCLES = ("weekday", 7, 7), ("day", 32, 30), ("month", 13, 365)  # each with its phases and its days
_FEWEST_CYCLES = 2.9
_FINEST = 900  # seconds
_STRAYS = 0.005  # of the rows at each end, which may be far off
_MOST_DAYS = 100_000
_MOST_KNOTS = 400_000
_LEAST_RATE = 1e-6


def days_around(days: np.ndarray) -> np.ndarray:
    """The days that a calendar covers: those of the rows, and half as many again on each side."""
    first, last = np.quantile(days, [_STRAYS, 1 - _STRAYS], method="nearest")
    if last - first > _MOST_DAYS:
        first, last = np.median(days) // 1 + np.array([-_MOST_DAYS, _MOST_DAYS]) // 2
    margin = (last - first) // 2 + 7
    return np.arange(first - margin, last + margin + 1)


def rates_of_days(days: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Of each covered day, from the days of the rows."""
    first, last = np.quantile(days, [_STRAYS, 1 - _STRAYS], method="nearest").clip(covered[0], covered[-1])
    is_seen = (first <= covered) & (covered <= last)
    counts = np.histogram(days, np.arange(first, last + 2) - 0.5, weights=weights)[0]
    rates = np.ones(len(covered))
    for part, count, length in _CYCLES:
        if len(counts) >= _FEWEST_CYCLES * length and counts.any():
            phases = PARTS[part](covered * DAY).astype(int)
            rates *= rates_of_cycle(counts, rates[is_seen], phases[is_seen], count)[phases]
    return rates


def _rates_in_a_day(phases: np.ndarray, weights: np.ndarray, is_weekend: np.ndarray, count: int) -> np.ndarray:
    """A row for working days, and one for weekends."""
    counts = np.array([np.bincount(phases[own], weights[own], count) for own in (~is_weekend, is_weekend)])
    together = bayesian_blocks(counts.sum(axis=0), np.ones(count))
    if counts.any(axis=1).all():
        apart = [bayesian_blocks(own, np.ones(count)) for own in counts]
        if sum(own.evidence for own in apart) > together.evidence:
            return np.array([own.rates for own in apart])
    return np.array([together.rates] * 2)


def calendar_of_times(
    seconds: np.ndarray, weights: np.ndarray, step: float, zone: str | None, is_level: bool
) -> Calendar | None:
    """None if no time is busier than another. A level one tells only open from closed, so that it keeps durations.

    The step divides a day. Each knot lies between two steps, so that a recorded time has one rate in its whole cell.
    """
    shown = local(seconds, zone)
    lead = step / 2 - np.median(shown % step) if step else 0.0
    days, times = np.divmod(shown + lead, DAY)
    covered = days_around(days)
    width = step * np.ceil(_FINEST / step) if step else _FINEST
    count = int(DAY // width) if DAY % width == 0 and np.ptp(days) >= _FEWEST_CYCLES else 1
    phases = (times * count // DAY).astype(int).clip(max=count - 1)
    in_a_day = _rates_in_a_day(phases, weights, PARTS["weekday"](days * DAY) > 4, count)
    of_days = rates_of_days(days, weights, covered)
    if is_level:
        in_a_day, of_days = (np.where(own < CLOSED, own, 1.0) for own in (in_a_day, of_days))
    starts = np.flatnonzero(np.r_[True, np.diff(in_a_day).any(axis=0)])
    if len(starts) * len(covered) > _MOST_KNOTS:
        in_a_day, starts = np.ones((2, count)), starts[:1]
    rates = (of_days[:, None] * in_a_day[:, starts][(PARTS["weekday"](covered * DAY) > 4).astype(int)]).ravel()
    if not np.ptp(rates):
        return None
    on_the_clock = (covered[:, None] * DAY + starts * (DAY / count)).ravel()
    knots = from_local(on_the_clock, zone) - lead
    is_kept = knots > np.r_[-np.inf, np.maximum.accumulate(knots)[:-1]]  # the clocks skip an hour in spring
    knots, rates = knots[is_kept], rates[is_kept].clip(_LEAST_RATE)
    times = np.r_[0, np.cumsum(rates[:-1] * np.diff(knots))]
    return Calendar(np.column_stack([knots, times - np.interp(np.median(seconds), knots, times)]))
