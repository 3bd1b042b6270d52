"""Join the blocks' solutions: sweeps in which each solves its own part, until no value moves."""

import math
from collections.abc import Callable

import numpy as np

from dopt.fee.blocks import Problem
from dopt.fee.program import not_converged

TOLERANCE = 1e-6  # on the L1 distance that a sweep moves the density
RESIDUAL = 1e-4  # in a block's scaled values, whose unit is about the noise of a count
MAX_SWEEPS = 300
_MEMORY = 12

Sweep = Callable[[np.ndarray, float, float], np.ndarray]
"""From all the values, the multiplier of ∫f = 1 and a residual for OSQP, to each block's best answer to them."""


def converge(problem: Problem, sweep: Sweep, pulse: Callable[[float], None]) -> tuple[np.ndarray, int]:
    """The values that solve the whole program, and the sweeps that it took.

    A fixed point meets the optimality conditions at every vertex, and has mass 1. Anderson acceleration finds it.
    """
    targets, mass = problem.targets, problem.mass
    values = problem.tiles_at @ (targets.height / targets.scale) / problem.give
    state, units = np.r_[np.maximum(values, problem.floor), 0.0], np.r_[np.sqrt(problem.give), 1.0]
    results: list[np.ndarray] = []
    moves: list[np.ndarray] = []
    done, moved = 0.0, 0.1
    for count in range(1, MAX_SWEEPS + 1):
        residual = max(moved, RESIDUAL)  # early sweeps need not be exact
        values = sweep(state[:-1], float(state[-1]), residual)
        excess = mass @ values - 1
        if (moved := mass @ np.abs(values - state[:-1]) + abs(excess)) < TOLERANCE and residual == RESIDUAL:
            return values, count
        pulse(-done + (done := max(done, math.log(moved) / math.log(TOLERANCE))))
        # Raising the multiplier by t lowers the density by a share of about t.
        results = [*results[-_MEMORY:], np.r_[values / (1 + excess), state[-1] + excess]]
        moves = [*moves[-_MEMORY:], units * (results[-1] - state)]
        mix = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-10)[0]
        state = results[-1] - mix @ np.diff(results, axis=0)
    raise not_converged(f"sweep {MAX_SWEEPS} still moved the density by {moved:.1e}")
