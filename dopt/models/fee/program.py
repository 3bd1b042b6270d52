"""A quadratic program in the values at some vertices, solved with OSQP."""

import signal
import threading
from dataclasses import dataclass

import numpy as np
import osqp
from scipy import sparse

from dopt.errors import DoptError

ROUNDS = 100
_ROUND = 200  # ADMM iterations


def not_converged(what: str) -> DoptError:
    return DoptError(f"Smoothing did not converge: {what}. Try a smaller penalty, or fewer blocks.")


@dataclass(frozen=True)
class Quadratic:
    """½cᵀHc + ½|Mc|², for c ≥ floor. M stays apart, as MᵀM would be dense on a tile with many vertices."""

    hessian: sparse.csr_array
    means: sparse.csr_array
    floor: np.ndarray
    lumped: np.ndarray  # the lumped Hessian: each vertex's part of the curvature when its neighbours move with it


class Program:
    """Minimises a quadratic plus any linear term, with Σ mass·c = 1 if masses are given. It keeps its factors.

    Values are scaled to give the Hessian a unit diagonal. OSQP solves for the step from the last values, so that its
    rounding errors shrink with the step.

    ADMM crawls if a bound's step size is far from the curvature that it meets. That is 1 for a vertex alone, but may
    be 1e-8 for a patch of thin simplices that move as one. So each bound has a weight: at first for the
    geometric mean of the two, and after each round that does not converge, firmer if it is active and else slacker.
    """

    def __init__(self, quadratic: Quadratic, mass: np.ndarray | None) -> None:
        hessian, means = quadratic.hessian, quadratic.means
        diagonal = hessian.diagonal() + means.power(2).sum(axis=0)
        n = len(diagonal)
        k = means.shape[0]
        self.scale = 1 / np.sqrt(diagonal)
        scale = sparse.diags_array(self.scale)
        self.hessian = scale @ hessian @ scale
        self.means = means @ scale
        self.floor = quadratic.floor / self.scale
        softness = np.sqrt(quadratic.lumped / diagonal)
        self.bound_weight = np.sqrt(3 * softness)
        self.min_bound_weight = 1e-3 * softness
        total = np.zeros((0, n)) if mass is None else mass[None] * self.scale
        self.unit = 100 / np.linalg.norm(total, axis=1)  # firm, as most of the row may be on active bounds
        self.total = total * self.unit[:, None]
        # OSQP's unknowns are the steps of the n values, and then those of the k means.
        floor_rows = [sparse.diags_array(self.bound_weight), None]
        mean_rows = [self.means, -sparse.eye_array(k)]
        total_rows = [sparse.csr_array(self.total), None]
        constraints = sparse.csc_matrix(sparse.block_array([floor_rows, mean_rows, total_rows]))
        self.weight_entries = constraints.indptr[:n]  # a bound's weight is the first entry of its column
        self.x = np.zeros(n)  # the scaled values
        self.y = np.zeros(constraints.shape[0])  # the multipliers of the constraints
        self.solver = osqp.OSQP(algebra="builtin")
        self.solver.setup(
            sparse.csc_matrix(sparse.triu(sparse.block_diag([self.hessian, sparse.eye_array(k)]))),
            np.zeros(n + k),
            constraints.sorted_indices(),
            **self._bounds(),
            verbose=False,
            scaling=0,
            sigma=1e-14,
            adaptive_rho=False,
            eps_rel=1e-13,
            eps_prim_inf=1e-30,  # it is feasible and bounded
            eps_dual_inf=1e-30,
            check_dualgap=False,
            check_termination=5,
            max_iter=_ROUND,
        )

    def _bounds(self) -> dict[str, np.ndarray]:
        equal = np.r_[np.zeros(self.means.shape[0]), self.unit - self.total @ self.x]
        return {
            "l": np.r_[self.bound_weight * (self.floor - self.x), equal],
            "u": np.r_[np.full(len(self.x), np.inf), equal],
        }

    def solve(self, linear: np.ndarray, residual: float) -> np.ndarray:
        """It starts from the last solution. `residual` is OSQP's tolerance, in the scaled values."""
        self.solver.update_settings(eps_abs=residual)
        for _ in range(ROUNDS):
            gradient = np.r_[linear * self.scale + self.hessian @ self.x, self.means @ self.x]
            self.solver.update(q=gradient, **self._bounds())
            self.solver.warm_start(np.zeros(len(gradient)), self.y)
            result = self.solver.solve(raise_error=False)
            if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
                raise KeyboardInterrupt
            self.x = self.x + result.x[: len(self.x)]
            self.y = np.array(result.y)
            if result.info.status_val == osqp.SolverStatus.OSQP_SOLVED:
                return np.maximum(self.x, self.floor) * self.scale
            self._reweight_bounds()
        raise not_converged(f"OSQP ended with {result.info.status!r} after {ROUNDS * _ROUND:,} iterations")

    def _reweight_bounds(self) -> None:
        force = self.y[: len(self.x)] * self.bound_weight
        is_active = -force > self.bound_weight**2 * np.abs(self.x - self.floor) * 1e-3
        self.bound_weight = (self.bound_weight * np.where(is_active, 3, 1 / 3)).clip(self.min_bound_weight, 100)
        self.y[: len(self.x)] = force / self.bound_weight
        self.solver.update(Ax=self.bound_weight, Ax_idx=self.weight_entries)


def restore_ctrl_c() -> None:
    """OSQP borrows the handler for each solve, and two solves that overlap leave it with OSQP for good."""
    if threading.current_thread() is threading.main_thread() and (handler := signal.getsignal(signal.SIGINT)):
        signal.signal(signal.SIGINT, handler)
