"""Entropy and mutual information, as means over seeded draws."""

from collections.abc import Sequence

import numpy as np

from dopt.densities.cube import Cube
from dopt.errors import OptionError
from dopt.queries.points import score_block
from dopt.transforms.space import INNERMOST, Space

_DRAWS = 1 << 12, 1 << 17  # the fewest and the most. Between them, it depends on what a score costs


def _draws(cube: Cube, scored: Sequence[Cube]) -> np.ndarray:
    n = int(np.clip(min(density.level_draws for density in scored), *_DRAWS))
    return cube.sample(n, np.random.default_rng(1)).clip(*INNERMOST)


def entropy(space: Space, cube: Cube) -> float:
    x = space.from_draws(_draws(cube, [cube]))
    return -float(np.mean(score_block(space, cube.logpdf, x.T)))


def mutual_information(space: Space, cube: Cube, first: list[int], second: list[int]) -> float:
    """The columns' marginal CDFs cancel, so it is worked out in the cube."""
    for j in set(first) & set(second):
        raise OptionError(f"Column {space.columns[j]!r} is on both sides. What it says of itself is its `entropy`.")
    both = sorted(first + second)
    joint = cube if len(both) == len(space.columns) else cube.view(both, np.full(len(space.columns), np.nan))
    sides = [[both.index(j) for j in side] for side in (first, second)]
    parts = [joint.view(side, np.full(len(both), np.nan)) for side in sides]
    u = _draws(joint, [joint, *parts])
    independent = sum(part.logpdf(u[side]) for part, side in zip(parts, sides, strict=True))
    return max(float(np.mean(joint.logpdf(np.ascontiguousarray(u)) - independent)), 0.0)
