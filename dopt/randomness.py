"""Seeds, as users give them."""

import numpy as np

from dopt.options import whole_number


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    """A generator from a seed. None gives other numbers each time."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence | np.random.RandomState):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole_number("seed", seed))
