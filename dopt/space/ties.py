"""Find the tied values of a column and spread them, or a tree would dig into each one until `max_depth`.

A rounded column has a *step*, and each of its values is spread uniformly over one step. A *pile* is one value
that holds far more rows than its neighbours, such as an exact zero or a cap; it is spread over a narrow width.
Both are found from gaps and counts alone, so they follow any change of unit.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dopt.compiled import kernel
from dopt.space.hashing import stream, uniform

PILE_WIDTH = 1e-3  # of the interquartile range of a column's distinct values
_PILE_RATIO = 8  # times the usual count of the neighbouring values
_FEW_STEPS = 256
_FINEST_STEP = 1e-6  # of that range: anything finer is floating point's own rounding


class Ties(NamedTuple):
    """How to spread one column."""

    step: float
    piles: np.ndarray  # (3, piles): each one's value, in rising order, and the ends that it is spread between
    low: float  # the bounds, at which spread values fold back
    high: float
    is_regular: bool  # whether all the sampled values are whole steps apart

    @property
    def exist(self) -> bool:
        return self.step > 0 or self.piles.size > 0

    def reach(self, least: float, most: float) -> tuple[float, float]:
        """The range that values between these take once they are spread."""
        low = self.piles[1].min(initial=least - self.step / 2)
        high = self.piles[2].max(initial=most + self.step / 2)
        return max(float(low), self.low), min(float(high), self.high)

    def has_few_steps(self, least: float, most: float) -> bool:
        return most - least < _FEW_STEPS * self.step and self.is_regular

    def edges(self, least: float, most: float) -> np.ndarray:
        """Where the density of the spread values is known to jump: at its ends, at piles, and between a few steps."""
        steps = round((most - least) / self.step) if self.has_few_steps(least, most) else 0
        return np.r_[self.reach(least, most), self.piles[1:].ravel(), least + self.step * (np.arange(steps) + 0.5)]


def find_ties(sample: np.ndarray, step: float | str | None, span: float, low: float, high: float) -> Ties:
    """The ties of a column whose values span so much, from a sample. `step` is its `resolution` option."""
    stated = step if isinstance(step, float) else 0.0
    ordered = np.sort(sample) if step else sample[:0]
    if not (ordered[1:] == ordered[:-1]).any():
        return Ties(stated, np.empty((3, 0)), low, high, False)
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    values, counts = ordered[starts], np.diff(np.r_[starts, len(ordered)])
    scale = float(values[3 * len(values) // 4] - values[len(values) // 4]) or span
    found = stated or _find_step(np.diff(values), _FINEST_STEP * scale)
    return Ties(found, _find_piles(values, counts, found, PILE_WIDTH * scale), low, high, _are_multiples(values, found))


def _are_multiples(values: np.ndarray, step: float) -> bool:
    return step > 0 and bool((np.abs(((values - values[0]) / step + 0.5) % 1 - 0.5) < 0.01).all())


def _find_step(gaps: np.ndarray, finest: float) -> float:
    """The largest of the common gaps that divides nearly all the short gaps, or 0."""
    gaps = np.sort(gaps[gaps > finest])
    for share in (0.5, 0.25, 0.1, 0.01, 0.0) if len(gaps) else ():
        guess = gaps[int(share * (len(gaps) - 1))]
        short = gaps[: np.searchsorted(gaps, 16.5 * guess)]  # a longer gap would multiply the guess's own error
        multiples = np.rint(short / guess)
        fits = (np.abs(short / guess - multiples) < 0.1) & (multiples > 0)
        if fits.mean() >= 0.9 and len(short) >= 0.1 * len(gaps):
            steps = short[fits] / multiples[fits]
            return float(steps[np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1) < 0.02].mean())
    return 0.0


def _find_piles(values: np.ndarray, counts: np.ndarray, step: float, narrow: float) -> np.ndarray:
    heavy = np.flatnonzero(counts >= 4)
    if step >= narrow or not len(heavy):
        return np.empty((3, 0))
    if step or counts[heavy].sum() <= counts.sum() / 2:
        usual = np.median(sliding_window_view(np.pad(counts, 8, constant_values=1), 17)[heavy], axis=1)
        heavy = heavy[counts[heavy] >= _PILE_RATIO * usual]
    piles = values[heavy]
    below = above = np.full(len(piles), narrow)
    if len(piles) >= 5 and counts[heavy].sum() > counts.sum() / 2:
        # Mostly piles: the column was rounded in uneven steps, as the logarithm of a count is.
        gaps = np.pad(np.diff(piles), 1, mode="edge")
        below, above = np.minimum(gaps[:-1], 2 * gaps[1:]), np.minimum(gaps[1:], 2 * gaps[:-1])
    return np.array([piles, piles - below / 2, piles + above / 2])


@kernel
def spread(values: np.ndarray, ties: Ties, seed: int, column: int, first_row: int) -> None:
    """Spread consecutive values of a column, in place."""
    key, piles = stream(seed, column), ties.piles
    if piles.shape[1] == 0:
        for i in range(len(values)):
            values[i] += (uniform(key, first_row + i) - 0.5) * ties.step
    else:
        for i in range(len(values)):
            k, size = 0, piles.shape[1]
            while size > 1:
                k += (size >> 1) * (piles[0, k + (size >> 1)] <= values[i])
                size -= size >> 1
            u = uniform(key, first_row + i)
            piled = piles[1, k] + u * (piles[2, k] - piles[1, k])
            values[i] = piled if piles[0, k] == values[i] else values[i] + (u - 0.5) * ties.step
    for i in range(len(values)):
        x = values[i]
        x = ties.low + (ties.low - x) if x < ties.low else ties.high - (x - ties.high) if x > ties.high else x
        values[i] = min(max(x, ties.low), ties.high)
