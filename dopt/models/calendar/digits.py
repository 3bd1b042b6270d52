"""Whole numbers that are clock times or dates, such as 1435 and 20240131. The numbers between them never occur."""

from collections.abc import Callable

import numpy as np

from dopt.io.types import DAY
from dopt.models.calendar.parts import CLOCK_MINUTES, from_clock, from_digits, to_clock, to_digits
from dopt.models.calendar.rates import CLOSED, rates_of_cycle
from dopt.models.calendar.times import days_around, rates_of_days
from dopt.transforms.calendar import Calendar

CLOCK, LONG_CLOCK, DATE, MONTH = "HHMM", "HHMMSS", "YYYYMMDD", "YYYYMM"

_YEARS = 1800, 2200
_STRAYS = 0.01  # of the rows
_EVIDENCE = 15.0  # nats
_COARSEST = 10
_GAP = 1e-8  # the operational time between two values that are not neighbours, against a mean of 1 for a value


def _is_date(x: np.ndarray) -> np.ndarray:
    return ~np.isnan(from_digits(x)) & (_YEARS[0] <= x // 10_000) & (x // 10_000 <= _YEARS[1])


# Each has its test, the least value that tells anything, and the chance that another number passes.
_FORMS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int, float]] = {
    DATE: (_is_date, 0, 0.31),
    MONTH: (lambda x: _is_date(x * 100 + 1), 0, 0.12),
    CLOCK: (lambda x: ~np.isnan(from_clock(x)), 100, 0.6),
    LONG_CLOCK: (lambda x: ~np.isnan(from_clock(x // 100)) & (x % 100 < 60) & (x < 240_000), 10_000, 0.6),
}


def find_form(x: np.ndarray) -> str | None:
    """From whole numbers. Enough different ones must fit it, and they must pass over some of its gaps."""
    values = np.unique(x)
    for form, (fits, least, chance) in _FORMS.items():
        telling = values[fits(values) & (values >= least)]
        gaps = len(np.unique(telling // 100)) - 1
        misfits = np.sum(~fits(values) & (values >= telling.min(initial=np.inf)) & (values <= telling.max(initial=0)))
        is_evident = gaps >= 1 + bool(least) and (len(telling) - 10 * misfits) * -np.log(chance) >= _EVIDENCE
        if is_evident and fits(x).mean() >= 1 - _STRAYS and _step(telling) <= _COARSEST:
            return form
    return None


def _step(values: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(values).astype(np.int64)))


def fits_form(form: str, x: np.ndarray) -> np.ndarray:
    return _FORMS[form][0](x)


def calendar_of_digits(form: str, x: np.ndarray, weights: np.ndarray, is_level: bool) -> Calendar:
    """Each value that can occur has a cell of the width 1."""
    is_stray = ~fits_form(form, x)
    values, rates = _values_and_rates(form, x[~is_stray], weights[~is_stray])
    rates = np.where(rates > CLOSED, 1.0, rates) if is_level else rates
    gaps = np.diff(values) - 1
    gap_times = np.where(gaps > 0, _GAP + is_stray.mean() * gaps * len(values) / max(gaps.sum(), 1), 0)
    ends = np.column_stack([values - 0.5, values + 0.5]).ravel()
    times = np.cumsum(np.column_stack([np.r_[0, gap_times], rates]).ravel())
    is_kept = np.r_[True, np.diff(ends) > 0]
    return Calendar(np.column_stack([ends, times])[is_kept])


def _values_and_rates(form: str, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if form == DATE:
        days = from_digits(x) // DAY
        covered = days_around(days)
        return to_digits(covered * DAY), rates_of_days(days, weights, covered)
    if form == MONTH:
        years = np.arange(x.min() // 100 - 10, x.max() // 100 + 11)
        return (years[:, None] * 100 + np.arange(1, 13)).ravel(), np.ones(12 * len(years))
    if form == LONG_CLOCK:
        return (to_clock(np.arange(CLOCK_MINUTES))[:, None] * 100 + np.arange(60.0)).ravel(), np.ones(DAY)
    minutes = np.arange(CLOCK_MINUTES + 1)
    counts = np.bincount((x // 100 * 60 + x % 100).astype(int), weights, len(minutes))
    rates = rates_of_cycle(counts, np.ones(len(counts)), minutes % 60, 60)[minutes % 60]
    rates[0 if counts[-1] else -1] = _GAP  # a table writes midnight in one way
    return to_clock(minutes).astype(float), rates
