"""FEE's phases, `mesh`, `assemble` and `solve`. Each has a task for each block of the mesh."""

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from dopt.cluster.memory import allowance, size_in_words
from dopt.cluster.runner import Runner
from dopt.cluster.workers import await_worker
from dopt.densities.piecewise_linear import PiecewiseLinear
from dopt.densities.steps import Steps
from dopt.errors import TooLargeError
from dopt.models.fee import sizing
from dopt.models.fee.blocks import FeeProblem, MeshBlock, paper_block_terms, pose, solve_paper
from dopt.models.fee.cells import find_cells
from dopt.models.fee.mesh import Mesh, triangulate
from dopt.models.fee.objectives import StepTargets
from dopt.models.fee.program import restore_ctrl_c
from dopt.models.fee.sweeps import RESIDUAL, converge
from dopt.models.fee.tiling import Tiling, layered_tiling, plain_tiling
from dopt.support.options import SmoothOptions

_MAX_SIMPLICES = 1 << 29  # links are 32-bit


class Smoother:
    """Smooths one step density, which it meshes once for any number of penalties."""

    def __init__(
        self, steps: Steps, options: SmoothOptions, runner: Runner, borders: Mapping[int, np.ndarray] | None = None
    ) -> None:
        self.steps = steps
        self.options = options
        self.runner = runner
        self.p = steps.tree.p
        self.leaves = int(steps.tree.is_leaf.sum())
        self._check(sizing.fewest_simplices(self.p, self.leaves), "at least")
        height = np.exp(steps.log_height)
        is_paper = options.objective == "paper"
        self.tiling = plain_tiling(steps.tree) if is_paper else layered_tiling(steps.tree, height, borders)
        self.targets = StepTargets.of(self.tiling, height, float(steps.tree.weight[0]), borders)
        projected = sizing.project_simplices(self.tiling, self._max_simplices)
        self._check(projected, "about")
        blocks = min(options.blocks or round(projected / sizing.block_simplices(self.p)) or 1, len(self.tiling))
        self.runs = [range(*ends) for ends in pairwise(len(self.tiling) * k // blocks for k in range(blocks + 1))]

    @cached_property
    def _max_simplices(self) -> float:
        """The simplices that there is memory for. Blocks spread over a cluster, but each worker holds the mesh."""
        kept = sizing.KEPT_BYTES
        solving = sizing.SOLVING_BYTES
        client = self.runner.client
        if client:
            await_worker(client)
        here = allowance(self.options.max_memory)
        there = list(client.run(allowance, self.options.max_memory, on_error="ignore").values()) if client else []
        sharing = len(there) if there and self.options.objective == "relative" and self.options.blocks != 1 else 1
        return min(here / kept, min(there, default=here) / (kept + solving / sharing), _MAX_SIMPLICES)

    def _check(self, simplices: float, qualifier: str) -> None:
        if simplices > self._max_simplices:
            size = simplices * (sizing.KEPT_BYTES + sizing.SOLVING_BYTES)
            raise TooLargeError(
                f"Smoothing {self.leaves:,} leaves in {self.p} column(s) takes {qualifier} {simplices:.1e} simplices "
                f"and {size_in_words(size)}, and there is memory for {self._max_simplices:.1e} (max_memory). "
                "Fit fewer columns, or use a larger min_samples."
            )

    @cached_property
    def _posed(self) -> tuple[Any, FeeProblem]:
        """The problem where the tasks run, and here."""
        runner = self.runner
        with runner.phase("mesh", len(self.runs)) as heartbeat:
            tiling = runner.share("mesh-tiling", self.tiling)
            pieces = runner.hold(
                "mesh", _mesh_block, [(tiling, run, self._max_simplices) for run in self.runs], heartbeat
            )
            (held,) = runner.hold("mesh-join", pose, [(runner.share("mesh-targets", self.targets), *pieces)])
            (problem,) = runner.fetch([held])
        self._check(problem.mesh.sizes.sum(), "in fact")
        return held, problem

    def smooth(self, penalty: float) -> tuple[PiecewiseLinear, dict[str, int]]:
        """The density, and facts about its solution."""
        held, problem = self._posed
        jobs = [(held, run, penalty) for run in self.runs]
        runner = self.runner
        with runner.phase("assemble", len(jobs)) as heartbeat:
            parts = runner.hold(
                "assemble", paper_block_terms if self.options.objective == "paper" else MeshBlock, jobs, heartbeat
            )
            runner.wait(parts)
        try:
            if self.options.objective == "paper":
                with runner.phase("solve", 1):
                    (values,) = runner.each("solve", solve_paper, [(held, *parts)])
                    sweeps = 1
            else:
                values, sweeps = self._sweep(problem, parts)
        finally:
            restore_ctrl_c()
        smooth = PiecewiseLinear(self.steps, self.tiling, problem.mesh, values / (problem.mass @ values))
        return smooth, {"blocks": len(jobs), "sweeps": sweeps}

    def _sweep(self, problem: FeeProblem, blocks: list[Any]) -> tuple[np.ndarray, int]:
        with self.runner.phase("solve", 1) as heartbeat:
            if len(blocks) == 1:
                return self.runner.each("solve", MeshBlock.solve, [(blocks[0], np.empty(0), 0.0, RESIDUAL)])[0], 1
            outlines = self.runner.each("assemble-outline", MeshBlock.outline, [(block,) for block in blocks])
            return converge(problem, partial(_sweep_once, self.runner, blocks, outlines), heartbeat)


def _sweep_once(
    runner: Runner, blocks: list[Any], outlines: list[Any], values: np.ndarray, multiplier: float, residual: float
) -> np.ndarray:
    jobs = [
        (block, values[boundary], multiplier, residual) for block, (_, boundary) in zip(blocks, outlines, strict=True)
    ]
    answer = np.empty_like(values)
    for (owned, _), part in zip(outlines, runner.each("solve", MeshBlock.solve, jobs), strict=True):
        answer[owned] = part
    restore_ctrl_c()
    return answer


def _mesh_block(tiling: Tiling, run: range, limit: float) -> tuple[Mesh, sparse.csr_array]:
    cells = find_cells(tiling.node_table, tiling.boxes[run.start : run.stop], 3 * limit + 3**tiling.p)
    mesh = None if cells is None else triangulate(cells, len(run))
    if mesh is None or mesh.sizes.sum() > limit:
        raise TooLargeError(
            f"The mesh has passed the {limit:.1e} simplices that there is memory for (max_memory). "
            "Fit fewer columns, or use a larger min_samples."
        )
    return mesh, mesh.integrals()
