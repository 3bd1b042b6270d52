"""Random numbers that depend on a row's number alone, so that no chunking can change them."""

import numpy as np

from dopt.compiled import inline


@inline
def stream(seed: int, column: int) -> np.uint64:
    """The key of one column's numbers."""
    return _mix(_mix(np.uint64(seed)) + np.uint64(column))


@inline
def uniform(key: np.uint64, row: int) -> float:
    """A number in [0, 1)."""
    return np.int64(_mix(key + np.uint64(row) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(11)) * 2.0**-53


@inline
def _mix(z: np.uint64) -> np.uint64:
    # The output function of SplitMix64 (Steele, Lea and Flood, 2014).
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
