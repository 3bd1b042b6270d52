"""How busy each phase of a cycle is, such as each day of the week."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import xlogy

_BLOCK_COST = 3.0  # nats, beside those that say where it starts
_EMPTY_ROWS = 0.1  # that a block gets if it has none
_LEAST_RATE = 1e-5
CLOSED = 0.02  # a rate below which a phase counts as closed


class Rates(NamedTuple):
    """Of each phase, against their mean."""

    rates: np.ndarray
    evidence: float  # the log likelihood ratio against one rate for all, less the cost of the blocks


def bayesian_blocks(counts: np.ndarray, exposure: np.ndarray) -> Rates:
    """The best runs of phases with one Poisson rate each (Scargle and others, 2013)."""
    exposure = exposure.clip(exposure.sum() * 1e-9) * counts.sum() / exposure.sum()
    rows, expected = np.r_[0, np.cumsum(counts)], np.r_[0, np.cumsum(exposure)]
    cost = _BLOCK_COST + np.log(len(counts))
    best, starts = np.zeros(len(rows)), np.zeros(len(rows), int)
    for stop in range(1, len(rows)):
        inside = rows[stop] - rows[:stop]
        totals = best[:stop] + xlogy(inside, inside / (expected[stop] - expected[:stop])) - cost
        starts[stop] = totals.argmax()
        best[stop] = totals.max()
    rates = np.ones(len(counts))
    stop = len(counts)
    while stop and starts[-1]:
        start = int(starts[stop])
        rates[start:stop] = (rows[stop] - rows[start] or _EMPTY_ROWS) / (expected[stop] - expected[start])
        stop = start
    return Rates(rates.clip(_LEAST_RATE), float(best[-1] + cost))


def rates_of_cycle(counts: np.ndarray, known: np.ndarray, phases: np.ndarray, count: int) -> np.ndarray:
    """From the rows in consecutive units of time, their `known` rates, and the phase of each among so many.

    The exposure follows the trend over a whole cycle. Rows count for less where the cycles differ from each other.
    """
    period = round(len(phases) / max(int(np.sum(np.diff(phases) < 0)), 1))
    smooth_counts, smooth_known = scipy.ndimage.uniform_filter1d([counts, known], period, mode="reflect")
    trend = smooth_counts / smooth_known
    expected = known * trend.clip(0)
    rows, exposure = (np.bincount(phases, own, count) for own in (counts, expected))
    fitted = expected * (rows / exposure.clip(1e-300))[phases]
    errors = np.bincount(np.r_[0, np.cumsum(np.diff(phases) != 0)], counts - fitted)
    dispersion = max(errors @ errors / counts.sum() * len(errors) / max(len(errors) - count, 1), 1)
    return bayesian_blocks(rows / dispersion, exposure).rates
