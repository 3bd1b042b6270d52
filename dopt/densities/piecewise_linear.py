"""A density on the unit cube that is continuous, and linear on each simplex of a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dopt.densities.cube import Cube, Leaves, Simplices
from dopt.densities.steps import Steps
from dopt.densities.view import CubeView
from dopt.models.fee import clipping
from dopt.models.fee.interpolation import interpolate
from dopt.models.fee.mesh import Mesh
from dopt.models.fee.raster import rasterise
from dopt.models.fee.tiling import Tiling
from dopt.models.opt.leaves import find_leaves, find_overlaps
from dopt.models.opt.nodes import Tree


def _sample(function: Simplices, mass: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """On a simplex, the density is a mixture by its values of Dirichlet distributions with one parameter 2."""
    corners = function.simplices[rng.choice(len(mass), n, p=mass / mass.sum())]
    reach = np.cumsum(function.values[corners], axis=1)
    heavy = (reach[:, :-1] <= rng.random((n, 1)) * reach[:, -1:]).sum(axis=1)
    weights = rng.standard_exponential(corners.shape)
    weights[np.arange(n), heavy] += rng.standard_exponential(n)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.array([(along[corners] * weights).sum(axis=1) for along in function.vertices.T]).clip(0, 1)


def _with_values(boxes: np.ndarray, min_value: float = -np.inf) -> np.ndarray:
    """The boxes with one more axis, along which the density's own value runs from `min_value` up."""
    return np.dstack([boxes, np.tile([min_value, np.inf], (len(boxes), 1))])


@dataclass(frozen=True)
class PiecewiseLinear(Cube):
    kind: ClassVar[str] = "smooth"
    in_words: ClassVar[str] = "smoothed"

    steps: Steps  # that it smooths
    tiling: Tiling
    mesh: Mesh
    values: np.ndarray  # at the vertices

    @property
    def tree(self) -> Tree:
        return self.steps.tree

    @cached_property
    def simplex_mass(self) -> np.ndarray:
        return self.mesh.volumes * sum(self.values[corner] for corner in self.mesh.simplices.T) / (self.tree.p + 1)

    @cached_property
    def tile_mass(self) -> np.ndarray:
        return np.add.reduceat(self.simplex_mass, self.mesh.starts[:-1])

    def tree_masses(self) -> tuple[Tree, np.ndarray]:
        return self.steps.tree_masses()

    def leaves(self) -> Leaves:
        mass = np.bincount(self.tiling.leaf, self.tile_mass, len(self.tree.axis))
        return self.steps.leaves()._replace(mass=mass[self.tree.is_leaf])

    def simplices(self) -> Simplices:
        return Simplices(self.mesh.vertices, self.mesh.simplices, self.values)

    def sizes(self) -> dict[str, int]:
        return self.steps.sizes() | {"vertices": len(self.values), "simplices": int(self.mesh.sizes.sum())}

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        tiles = self.tiling.tile_at.take(find_leaves(self.tiling.node_table, u, self.steps.leaf_grid_for(u)))
        with np.errstate(divide="ignore"):
            return np.log(interpolate(self.tiling, self.mesh, self.values, tiles, u))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return _sample(self.simplices(), self.simplex_mass, n, rng)

    def sample_inside(self, box: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.slice(box).sample(n, rng)

    @property
    def has_exact_integrals(self) -> bool:
        return True

    def integrate(self, boxes: np.ndarray, min_value: float = -np.inf) -> np.ndarray:
        """With `min_value`, only where the density is at least that."""
        totals = np.zeros(len(boxes))
        lifted = _with_values(boxes, min_value)
        for box, node in find_overlaps(self.tiling.node_table, boxes):
            tile = self.tiling.tile_at[node]
            ours, theirs = self.tiling.boxes[tile], boxes[box]
            parts = self.tile_mass[tile]
            is_cut = ((ours[:, 0] < theirs[:, 0]) | (ours[:, 1] > theirs[:, 1])).any(axis=1) | (min_value > 0)
            parts[is_cut] = clipping.integrate(self.mesh, self.values, lifted, box[is_cut], tile[is_cut])
            np.add.at(totals, box, parts)
        return totals

    def level(self, mass: float) -> float:
        return self.slice(np.repeat([[0.0], [1.0]], self.tree.p, axis=1)).level(mass)

    def view(self, kept: Sequence[int], given: np.ndarray) -> CubeView:
        return CubeView(self, np.array(kept, np.int64), given)

    def slice(self, box: np.ndarray) -> "_SmoothSlice":
        return _SmoothSlice(self, box)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """By quadrature."""
        return rasterise(self.tiling, self.mesh, self.values, axes, edges)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.steps.arrays() | self.tiling.arrays() | self.mesh.arrays() | {"values": self.values}

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        steps = Steps.from_arrays(p, arrays)
        mesh = Mesh.from_arrays(arrays)
        tiling = Tiling.from_arrays(steps.tree, arrays)
        if mesh.vertices.shape != (len(arrays["values"]), p) or not len(mesh.roots) == len(mesh.sizes) == len(tiling):
            raise ValueError("its mesh does not fit its tree")
        return cls(steps, tiling, mesh, arrays["values"])


@dataclass(frozen=True)
class _SmoothSlice:
    whole: PiecewiseLinear
    box: np.ndarray

    @cached_property
    def _clipped(self) -> tuple[Simplices, np.ndarray]:
        """The parts of the whole's simplices that lie in the box, and the mass of each up to a factor."""
        tiling = self.whole.tiling
        ((_, nodes),) = find_overlaps(tiling.node_table, self.box[None])
        (lifted,) = _with_values(self.box[None])
        corners, volume = clipping.clip(self.whole.mesh, self.whole.values, lifted, tiling.tile_at[nodes])
        places = corners[..., :-1]
        values = corners[..., -1]
        numbers = np.arange(values.size).reshape(values.shape)
        return Simplices(places.reshape(values.size, -1), numbers, values.ravel()), volume * values.sum(axis=1)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return _sample(*self._clipped, n, rng)

    def level(self, mass: float) -> float:
        from scipy.optimize import brentq

        boxes = self.box[None]
        wanted = min(max(mass, 1e-12), 1 - 1e-12) * self.whole.integrate(boxes)[0]

        def excess(height: float) -> float:
            return self.whole.integrate(boxes, height)[0] - wanted

        return float(brentq(excess, 0, 2 * self.whole.values.max(), xtol=1e-300, rtol=1e-12, maxiter=2000))
