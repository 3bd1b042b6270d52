"""A density on the unit cube that is continuous, and linear on each simplex of a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dopt.density.steps import Steps
from dopt.density.view import View
from dopt.fee import clipping
from dopt.fee.interpolation import interpolate
from dopt.fee.mesh import Mesh
from dopt.fee.raster import rasterise
from dopt.fee.tiling import Tiling
from dopt.tree.leaves import find_leaves, find_overlaps
from dopt.tree.nodes import Tree


class _Simplices(NamedTuple):
    vertices: np.ndarray
    simplices: np.ndarray
    values: np.ndarray
    mass: np.ndarray  # up to a factor

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """On a simplex, the density is a mixture by its values of Dirichlet distributions with one parameter 2."""
        corners = self.simplices[rng.choice(len(self.mass), n, p=self.mass / self.mass.sum())]
        reach = np.cumsum(self.values[corners], axis=1)
        heavy = (reach[:, :-1] <= rng.random((n, 1)) * reach[:, -1:]).sum(axis=1)
        weights = rng.standard_exponential(corners.shape)
        weights[np.arange(n), heavy] += rng.standard_exponential(n)
        weights /= weights.sum(axis=1, keepdims=True)
        return np.array([(along[corners] * weights).sum(axis=1) for along in self.vertices.T]).clip(0, 1)


def _with_values(boxes: np.ndarray, least: float = -np.inf) -> np.ndarray:
    return np.dstack([boxes, np.tile([least, np.inf], (len(boxes), 1))])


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
        return _Simplices(self.mesh.vertices, self.mesh.simplices, self.values, self.simplex_mass).sample(n, rng)

    def integrate(self, boxes: np.ndarray, least: float = -np.inf) -> np.ndarray:
        """With `least`, only where the density is at least that."""
        totals, lifted = np.zeros(len(boxes)), _with_values(boxes, least)
        for box, node in find_overlaps(self.tiling.signposts, boxes):
            tile = self.tiling.tile_at[node]
            ours, theirs, parts = self.tiling.boxes[tile], boxes[box], self.tile_mass[tile]
            is_cut = ((ours[:, 0] < theirs[:, 0]) | (ours[:, 1] > theirs[:, 1])).any(axis=1) | (least > 0)
            parts[is_cut] = clipping.integrate(self.mesh, self.values, lifted, box[is_cut], tile[is_cut])
            np.add.at(totals, box, parts)
        return totals

    def level(self, mass: float, box: np.ndarray | None = None) -> float:
        """Within a box or slice, if one is given."""
        from scipy.optimize import brentq

        boxes = np.repeat([[[0.0], [1.0]]], self.tree.p, axis=2) if box is None else box[None]
        wanted = min(max(mass, 1e-12), 1 - 1e-12) * self.integrate(boxes)[0]
        return float(
            brentq(
                lambda t: self.integrate(boxes, t)[0] - wanted,
                0,
                2 * self.values.max(),
                xtol=1e-300,
                rtol=1e-12,
                maxiter=2000,
            )
        )

    def view(self, kept: Sequence[int], at: np.ndarray) -> View:
        return View(self, np.array(kept, np.int64), at)

    def slice(self, box: np.ndarray) -> "_Simplices":
        ((_, nodes),) = find_overlaps(self.tiling.signposts, box[None])
        corners, volume = clipping.clip(self.mesh, self.values, _with_values(box[None])[0], self.tiling.tile_at[nodes])
        flat, numbers = corners.reshape(-1, corners.shape[2]), np.arange(corners[..., 0].size).reshape(len(volume), -1)
        return _Simplices(flat[:, :-1], numbers, flat[:, -1], volume * corners[..., -1].sum(axis=1))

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
