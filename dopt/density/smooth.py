"""A density on the unit cube that is continuous, and linear on each simplex of a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dopt.density.steps import Steps
from dopt.fee.interpolation import interpolate
from dopt.fee.mesh import Mesh
from dopt.fee.raster import rasterise
from dopt.fee.tiling import Tiling
from dopt.tree.nodes import Tree
from dopt.tree.search import find_leaves


@dataclass(frozen=True)
class Smooth:
    """Points are arrays of shape (columns, rows)."""

    kind: ClassVar[str] = "smooth"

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

    def leaves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mass = np.bincount(self.tiling.leaf, self.tile_mass, len(self.tree.axis))
        return *self.steps.leaves()[:2], mass[self.tree.is_leaf]

    def sizes(self) -> dict[str, int]:
        return self.steps.sizes() | {"vertices": len(self.values), "simplices": int(self.mesh.sizes.sum())}

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        tiles = self.tiling.tile_at[find_leaves(self.tiling.signposts, u)]
        with np.errstate(divide="ignore"):
            return np.log(interpolate(self.tiling, self.mesh, self.values, tiles, u))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """On a simplex, the density is a mixture by its values of Dirichlet distributions with one parameter 2."""
        corners = self.mesh.simplices[rng.choice(len(self.simplex_mass), n, p=self.simplex_mass / self.tile_mass.sum())]
        reach = np.cumsum(self.values[corners], axis=1)
        heavy = (reach[:, :-1] <= rng.random((n, 1)) * reach[:, -1:]).sum(axis=1)
        weights = rng.standard_exponential(corners.shape)
        weights[np.arange(n), heavy] += rng.standard_exponential(n)
        weights /= weights.sum(axis=1, keepdims=True)
        return np.array([(along[corners] * weights).sum(axis=1) for along in self.mesh.vertices.T]).clip(0, 1)

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """The mass of each cell of a grid over one or two axes, by quadrature."""
        return rasterise(self.tiling, self.mesh, self.values, axes, edges)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.steps.arrays() | self.tiling.arrays() | self.mesh.arrays() | {"values": self.values}

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        steps, mesh = Steps.from_arrays(p, arrays), Mesh.from_arrays(arrays)
        tiling = Tiling.from_arrays(steps.tree, arrays)
        if mesh.vertices.shape != (len(arrays["values"]), p) or not len(mesh.roots) == len(mesh.sizes) == len(tiling):
            raise ValueError("its mesh does not fit its tree")
        return cls(steps, tiling, mesh, arrays["values"])
