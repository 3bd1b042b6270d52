"""Give each group of rows its mass back. Smoothing wears down a small group that stands alone between borders."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dopt.fee.blocks import Problem
from dopt.fee.tiling import Tiling

_ROUNDS = 40


def restore_masses(
    problem: Problem, tiling: Tiling, borders: Mapping[int, np.ndarray], values: np.ndarray
) -> np.ndarray:
    """The values, scaled until the tiles between each set of borders have the mass of their steps.

    These are Richardson and Lucy's iterations, which keep the values positive.
    """
    centres = tiling.boxes.mean(axis=1)
    stretches = np.column_stack([places.searchsorted(centres[:, axis]) for axis, places in borders.items()])
    _, group = np.unique(stretches, axis=0, return_inverse=True)
    group = group.ravel()
    members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    integrals = members @ problem.integrals
    wanted = members @ (problem.targets.volume * problem.targets.height)
    has_rows = wanted * problem.targets.rows >= 2
    integrals, wanted = integrals[has_rows], wanted[has_rows]
    untouched = (problem.mass - integrals.sum(axis=0)).clip(0)
    for _ in range(_ROUNDS):
        values = values * (integrals.T @ (wanted / (integrals @ values)) + untouched) / problem.mass
    return values
