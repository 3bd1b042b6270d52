"""Join the blocks' solutions: sweeps in which each solves its own part, until no value moves."""

import math
from collections.abc import Callable

import numpy as np

from dopt.models.fee.blocks import FeeProblem
from dopt.models.fee.program import not_converged

TOLERANCE = 1e-6  # on the L1 distance that a sweep moves the density
RESIDUAL = 1e-4  # in a block's scaled values, whose unit is about the noise of a count
MAX_SWEEPS = 300
_MEMORY = 12  # the earlier sweeps that the acceleration mixes

Sweep = Callable[[np.ndarray, float, float], np.ndarray]
"""From all the values, the multiplier of ∫f = 1 and a residual for OSQP, to each block's best answer to them."""


def converge(problem: FeeProblem, sweep: Sweep, heartbeat: Callable[[float], None]) -> tuple[np.ndarray, int]:
    """The values that solve the whole program, and the sweeps that it took.

    A fixed point meets the optimality conditions at every vertex, and has mass 1. Anderson acceleration finds it.
    """
    targets = problem.targets
    mass = problem.mass
    values = problem.tiles_at @ (targets.height / targets.scale) / problem.lumped
    values = np.maximum(values, problem.floor)
    multiplier = 0.0
    units = np.append(
        np.sqrt(problem.lumped), 1.0
    )  # the acceleration mixes the values and the multiplier as one vector
    results: list[np.ndarray] = []
    moves: list[np.ndarray] = []
    reported = 0.0  # of the progress, which runs from 0 to 1
    moved = 0.1
    for count in range(1, MAX_SWEEPS + 1):
        residual = max(moved, RESIDUAL)  # early sweeps need not be exact
        swept = sweep(values, multiplier, residual)
        excess = mass @ swept - 1
        moved = mass @ np.abs(swept - values) + abs(excess)
        if moved < TOLERANCE and residual == RESIDUAL:
            return swept, count
        progress = max(reported, math.log(moved) / math.log(TOLERANCE))
        heartbeat(progress - reported)
        reported = progress
        # Raising the multiplier by t lowers the density by a fraction of about t.
        result = np.append(swept / (1 + excess), multiplier + excess)
        move = units * (result - np.append(values, multiplier))
        results = [*results[-_MEMORY:], result]
        moves = [*moves[-_MEMORY:], move]
        mix, *_ = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=1e-10)
        mixed = result - mix @ np.diff(results, axis=0)
        values, multiplier = mixed[:-1], float(mixed[-1])
    raise not_converged(f"sweep {MAX_SWEEPS} still moved the density by {moved:.1e}")
