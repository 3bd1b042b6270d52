"""One block's part of the quadratic program: a run of neighbouring tiles, and some overlap."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dopt.models.fee.mesh import Mesh, join
from dopt.models.fee.objectives import Patch, StepTargets, paper_terms, roughness
from dopt.models.fee.program import Program, Quadratic

OVERLAP = 0.4  # the most vertices that a block takes from the ring of tiles around it, for each of its own


@dataclass(frozen=True)
class FeeProblem:
    """The whole mesh and what it must fit."""

    mesh: Mesh
    integrals: sparse.csr_array  # from values to the mass of each tile
    targets: StepTargets

    @cached_property
    def tiles_at(self) -> sparse.csr_array:
        """A row for each vertex."""
        return self.integrals.T.tocsr()

    @cached_property
    def mass(self) -> np.ndarray:
        """∫f is mass·c."""
        return self.integrals.sum(axis=0)

    @cached_property
    def floor(self) -> np.ndarray:
        return self.targets.floors(self.integrals)

    @cached_property
    def lumped(self) -> np.ndarray:
        """Σ μ/e around each vertex: the curvature of the fidelity, lumped."""
        return self.tiles_at @ (1 / self.targets.scale)

    def vertices_of(self, tiles: np.ndarray) -> np.ndarray:
        return _distinct(self.integrals[tiles].indices, len(self.mass))

    def tiles_of(self, vertices: np.ndarray) -> np.ndarray:
        return _distinct(self.tiles_at[vertices].indices, len(self.mesh.roots))

    def around(self, vertices: np.ndarray) -> tuple[Patch, np.ndarray]:
        """Every simplex that has one of some vertices or shares a facet with one that has, and all their vertices."""
        marked = np.zeros(len(self.mass), bool)
        marked[vertices] = True
        simplices = self.mesh.simplices_of(self.tiles_of(vertices))
        marked[simplices[marked[simplices].any(axis=1)]] = True
        tiles = self.tiles_of(np.flatnonzero(marked))
        simplices = self.mesh.simplices_of(tiles)
        tile = np.repeat(tiles, self.mesh.sizes[tiles])
        near = marked[simplices].sum(axis=1) >= simplices.shape[1] - 1
        return self.patch(simplices[near], tile[near])

    def patch(self, simplices: np.ndarray, tile: np.ndarray) -> tuple[Patch, np.ndarray]:
        used = _distinct(simplices, len(self.mass))
        number = np.empty(len(self.mass), np.int32)
        number[used] = np.arange(len(used))
        return Patch(self.mesh.vertices[used], number[simplices], tile), used


def _distinct(numbers: np.ndarray, end: int) -> np.ndarray:
    seen = np.zeros(end, bool)
    seen[numbers] = True
    return np.flatnonzero(seen)


def pose(targets: StepTargets, *pieces: tuple[Mesh, sparse.csr_array]) -> FeeProblem:
    """Join the blocks' meshes and their integrals."""
    mesh, numbers = join([piece for piece, _ in pieces])
    rows = [
        sparse.csr_array((part.data, renamed[part.indices], part.indptr), shape=(part.shape[0], len(mesh.vertices)))
        for (_, part), renamed in zip(pieces, numbers, strict=True)
    ]
    return FeeProblem(mesh, sparse.vstack(rows, format="csr").sorted_indices(), targets)


class MeshBlock:
    """The relative objective in the *free* vertices of a block, with the values of its *boundary* fixed.

    It factorises on first use, in the process that holds it. The objective is multiplied by the rows, over 2.
    """

    def __init__(self, problem: FeeProblem, tiles: range, penalty: float) -> None:
        targets = problem.targets
        core = np.arange(tiles.start, tiles.stop)
        free = _with_overlap(problem, problem.vertices_of(core))
        touched = problem.tiles_of(free)
        patch, used = problem.around(free)
        self.boundary = np.setdiff1d(np.union1d(used, problem.vertices_of(touched)), free, assume_unique=True)
        rows = (targets.rows * penalty) * roughness(patch, targets)[np.searchsorted(used, free)]
        hessian = sparse.csr_array((rows.data, used[rows.indices], rows.indptr), shape=(len(free), len(problem.mass)))
        root_weight = np.sqrt(targets.rows * targets.volume[touched] / targets.scale[touched])
        means = sparse.diags_array(root_weight / targets.volume[touched]) @ problem.integrals[touched]
        lumped = targets.rows * problem.lumped[free]
        self.quadratic = Quadratic(hessian[:, free], means[:, free], problem.floor[free], lumped)
        self.boundary_hessian = hessian[:, self.boundary]
        self.boundary_means = means[:, self.boundary]
        self.goal = root_weight * targets.height[touched]
        self.mass = problem.mass[free]
        self.rows = targets.rows
        self.is_whole = len(core) == len(problem.mesh.roots)
        # A vertex belongs to the block of its first tile.
        first = problem.tiles_at.indices[problem.tiles_at.indptr[free]]
        self.is_owned = (tiles.start <= first) & (first < tiles.stop)
        self.owned = free[self.is_owned]
        self._program: Program | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_program": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __sizeof__(self) -> int:
        return 100 * self.quadratic.hessian.nnz  # with its factors, so that Dask sends tasks to it and not it to them

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        return self.owned, self.boundary

    def solve(self, boundary: np.ndarray, multiplier: float, residual: float) -> np.ndarray:
        """The best values of the vertices that it owns, given those of its boundary and the multiplier of ∫f = 1."""
        linear = self.boundary_hessian @ boundary + self.quadratic.means.T @ (
            self.boundary_means @ boundary - self.goal
        )
        with self._lock:
            self._program = self._program or Program(self.quadratic, self.mass if self.is_whole else None)
            return self._program.solve(linear + multiplier * self.rows * self.mass, residual)[self.is_owned]


def _with_overlap(problem: FeeProblem, core: np.ndarray) -> np.ndarray:
    """A block's own vertices, and those of the tiles around them that add the fewest."""
    ring = problem.tiles_of(core)
    is_other = np.ones(len(problem.mass), np.int32)
    is_other[core] = 0
    rows = problem.integrals[ring]
    added = np.add.reduceat(is_other[rows.indices], rows.indptr[:-1])
    candidates = rows[np.argsort(added, kind="stable")].indices
    candidates = candidates[is_other[candidates] > 0]
    _, first_seen = np.unique(candidates, return_index=True)
    first_seen.sort()
    return np.union1d(core, candidates[first_seen[: int(OVERLAP * len(core))]])


class PaperTerms(NamedTuple):
    """One block's terms of the paper's objective."""

    hessian: sparse.coo_array  # H
    linear: np.ndarray  # g
    vertices: np.ndarray  # that those are in, by their numbers in the whole mesh


def paper_block_terms(problem: FeeProblem, tiles: range, penalty: float) -> PaperTerms:
    core = np.arange(tiles.start, tiles.stop)
    patch, used = problem.patch(problem.mesh.simplices_of(core), np.repeat(core, problem.mesh.sizes[core]))
    hessian, linear = paper_terms(patch, problem.targets, penalty)
    return PaperTerms(hessian.tocoo(), linear, used)


def solve_paper(problem: FeeProblem, *parts: PaperTerms) -> np.ndarray:
    """The paper's objective couples vertices far apart, so sweeps would not converge: add up the terms and solve."""
    n = len(problem.mass)
    entries = np.concatenate([part.hessian.data for part in parts])
    rows = np.concatenate([part.vertices[part.hessian.row] for part in parts])
    columns = np.concatenate([part.vertices[part.hessian.col] for part in parts])
    hessian = sparse.csr_array((entries, (rows, columns)), shape=(n, n))
    linear = np.sum([np.bincount(part.vertices, part.linear, n) for part in parts], axis=0)
    width = problem.mesh.vertices.shape[1] + 1
    lumped = np.bincount(problem.mesh.simplices.ravel(), minlength=n) / width
    # An error in a value is about the residual times the root of its stiffness. Rounding sets a floor under that.
    stiffness = np.sqrt(hessian.diagonal() / lumped)
    residual = max(1e-6 / stiffness.max(), 1e-13 * (stiffness * linear / np.sqrt(lumped)).max())
    quadratic = Quadratic(hessian, means=sparse.csr_array((0, n)), floor=np.zeros(n), lumped=lumped)
    return Program(quadratic, problem.mass).solve(-linear, residual)
