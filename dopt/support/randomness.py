"""Random numbers: from the seeds that users give, and for dopt's own choices among their rows.

A table may itself have been drawn from `numpy.random.default_rng(seed)`. Choosing its rows by that same stream would
choose them by their values. So a choice of rows is a hash of the row's number, the seed and the choice's purpose.
"""

import hashlib
from typing import Any

import numpy as np

from dopt.support.options import whole_number

GOLDEN = 0x9E3779B97F4A7C15  # the increment of SplitMix64


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    """A generator from a user's seed. None gives other numbers each time."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence | np.random.RandomState):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole_number("seed", seed))


def private_generator(purpose: str, *seeds: int) -> np.random.Generator:
    """A stream that no user's seed gives, for work on their rows that is no choice among them."""
    return np.random.default_rng(np.random.SeedSequence(int(private_key(purpose, *seeds)), spawn_key=(GOLDEN,)))


def row_uniforms(rows: np.ndarray, purpose: str, *seeds: int) -> np.ndarray:
    """A number in [0, 1) for each of some row numbers."""
    hashes = mix(private_key(purpose, *seeds) + rows.astype(np.uint64) * np.uint64(GOLDEN))
    return (hashes >> np.uint64(11)) * 2.0**-53


def shuffled(count: int, purpose: str, *seeds: int) -> np.ndarray:
    """The numbers of so many rows, in a random order."""
    return np.argsort(row_uniforms(np.arange(count), purpose, *seeds))


def some_rows(count: int, wanted: int, purpose: str, *seeds: int) -> np.ndarray:
    """The numbers of at most `wanted` of so many rows, rising. Every such set is equally likely."""
    if wanted >= count:
        return np.arange(count)
    uniforms = row_uniforms(np.arange(count), purpose, *seeds)
    return np.flatnonzero(uniforms < np.partition(uniforms, wanted)[wanted])


def mix(z: Any) -> Any:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014), for one uint64 or an array of them."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def private_key(purpose: str, *seeds: int) -> np.uint64:
    """The state from which such a stream or hash starts."""
    words = " ".join([purpose, *(str(int(seed)) for seed in seeds)])
    return np.uint64(int.from_bytes(hashlib.blake2b(words.encode(), digest_size=8).digest()))
