"""Random numbers that depend on a row's number alone, or on its values alone, so that no chunking can change them."""

import math

import numpy as np

from dopt.support.compiled import inline, kernel
from dopt.support.randomness import GOLDEN, mix

_EXPONENT = np.uint64(0x7FF << 52)  # its bits are all set in a NaN and in an infinity

_mix = inline(mix)


@inline
def stream(seed: int, column: int) -> np.uint64:
    """The key of one column's numbers."""
    return _mix(_mix(np.uint64(seed)) + np.uint64(column))


@inline
def uniform(key: np.uint64, row: int) -> float:
    """A number in [0, 1)."""
    return np.int64(_mix(key + np.uint64(row) * np.uint64(GOLDEN)) >> np.uint64(11)) * 2.0**-53


def subsample(first_row: int, rows: int, one_in: float, seed: int = 0) -> np.ndarray:
    """The positions in a chunk of one row from each run of so many in the table.

    A hash chooses the row in each run, so that a table whose sources take turns is sampled fairly.
    """
    picks = np.arange(max(int(first_row / one_in) - 1, 0), math.ceil((first_row + rows) / one_in) + 1)
    _pick_in_runs(picks, float(one_in), seed)
    start, stop = picks.searchsorted([first_row, first_row + rows])
    return picks[start:stop] - first_row


@kernel
def _pick_in_runs(runs: np.ndarray, length: float, seed: int) -> None:
    key = stream(seed, -1)
    for i in range(len(runs)):
        start, stop = int(runs[i] * length), int((runs[i] + 1) * length)
        runs[i] = start + int(uniform(key, runs[i]) * (stop - start))


def fingerprints(slab: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row's values. The slab is float64, with shape (columns, rows).

    All missing values are alike.
    """
    hashes = np.zeros(slab.shape[1], np.uint64)
    _add_columns((slab + 0.0).view(np.uint64).ravel(), hashes)  # adding 0 turns −0 into 0
    return hashes


@kernel
def _add_columns(bits: np.ndarray, hashes: np.ndarray) -> None:
    for first in range(0, len(bits), max(len(hashes), 1)):
        column = bits[first : first + len(hashes)]
        for i in range(len(hashes)):
            value = _EXPONENT if column[i] & _EXPONENT == _EXPONENT else column[i]
            hashes[i] = _mix(hashes[i] + value + np.uint64(GOLDEN))
