"""A series' daily, weekly or other cycle. Blocks that hold whole cycles do not differ by their phase."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.stats import chi2

from dopt.comparison.bin_edges import BITS
from dopt.comparison.drift.readings import WEEK
from dopt.io.types import DAY

_FEWEST_CYCLES = 3
_PHASES = {WEEK: 7, DAY: 8}
_BITS = 3  # of a cell, that are set against the phase
_BY_CHANCE = 1e-4
_SURROUNDINGS = 31  # frequencies, against whose median a peak is measured
_PEAK = 40  # times that median. Noise passes it at one frequency in many millions
_NEIGHBOURS = 9  # rows, of which a few may be out of order


def cycle_numbers(seconds: np.ndarray, cells: np.ndarray) -> np.ndarray | None:
    """The number of each row's week, or else of its day, if some column depends on the time within those."""
    has_time = np.isfinite(seconds)
    times = seconds[has_time]
    if not len(times):
        return None
    hours = np.bincount((times % DAY // 3600).astype(np.int64), minlength=24)
    quietest = 3600 * int(np.argmin(hours)) * (hours.min() < hours.mean() / 2 and np.count_nonzero(hours) > 1)
    for period, count in _PHASES.items():
        phases = ((times - quietest) % period * count // period).astype(np.int64)
        if np.ptp(times) >= _FEWEST_CYCLES * period and _depends(cells[:, has_time], phases):
            return (seconds - quietest) // period
    return None


def _depends(cells: np.ndarray, phases: np.ndarray) -> bool:
    for column in cells:
        counts = np.zeros((phases.max() + 1, 1 << _BITS))
        np.add.at(counts, (phases, column >> (BITS - _BITS)), 1)
        counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(phases)
        freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
        if freedom and chi2.sf(((counts - expected) ** 2 / expected).sum(), freedom) < _BY_CHANCE / len(cells):
            return True
    return False


def starts_of_cycles(positions: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The positions at which the number of the cycle changes."""
    is_known = np.isfinite(positions + numbers)
    order = np.argsort(positions[is_known], kind="stable")
    positions, numbers = positions[is_known][order], numbers[is_known][order]
    if len(numbers) > _NEIGHBOURS * len(np.unique(numbers)):
        numbers = median_filter(numbers, _NEIGHBOURS, mode="nearest")
    return positions[1:][np.diff(numbers) != 0]


def period_in_rows(cells: np.ndarray) -> float | None:
    """The longest period at which some column of consecutive rows has a sharp peak in its spectrum."""
    rows = cells.shape[1]
    if rows < 2 * _SURROUNDINGS:
        return None
    lowest = np.inf
    for column in cells.astype(np.float64):
        centred = (column - column.mean()) * np.hanning(rows)
        power = np.abs(np.fft.rfft(centred)) ** 2
        is_peak = power > _PEAK * median_filter(power, _SURROUNDINGS, mode="mirror") + 1e-9 * power.max()
        is_peak[: _SURROUNDINGS // 2] = False  # where steps and trends have their power
        if is_peak.any():
            finer = np.abs(np.fft.rfft(centred, 16 * rows))
            first = 16 * int(np.argmax(is_peak))
            lowest = min(lowest, (first + int(np.argmax(finer[first : first + 48]))) / 16)
    if np.isinf(lowest):
        return None
    period = rows / lowest
    return round(period) if abs(rows / round(period) - lowest) < 0.25 else period
