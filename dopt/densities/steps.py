"""A density on the unit cube that is constant on each leaf of a tree."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dopt.densities.cube import Cube, Leaves
from dopt.densities.view import CubeView
from dopt.models.conditional.predictive import Predictive, gathered, of_stretches
from dopt.models.opt.leaves import LeafGrid, find_leaves, find_overlaps, make_leaf_grid
from dopt.models.opt.nodes import Tree
from dopt.models.opt.overlay import overlay

_GRID_POINTS = 4096  # points
_MAX_PAIRS = 3e7  # that an overlay may work on: some seconds


@dataclass(frozen=True)
class Steps(Cube):
    kind: ClassVar[str] = "steps"
    in_words: ClassVar[str] = "a step density"

    tree: Tree
    mass: np.ndarray  # of each node

    @cached_property
    def log_height(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.mass) + self.tree.depth * np.log(2)

    def tree_masses(self) -> tuple[Tree, np.ndarray]:
        return self.tree, self.mass

    def leaves(self) -> Leaves:
        lower, upper = self.tree.boxes
        is_leaf = self.tree.is_leaf
        return Leaves(lower[is_leaf], upper[is_leaf], self.tree.rows[is_leaf], self.mass[is_leaf])

    def jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """A cut runs from the lower corner of its high half to the upper corner of its low half."""
        lower, upper = self.tree.boxes
        low_half = self.tree.child[~self.tree.is_leaf]
        return lower[low_half + 1], upper[low_half]

    def sizes(self) -> dict[str, int]:
        return {"leaves": int(self.tree.is_leaf.sum()), "depth": int(self.tree.depth.max())}

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        return self.log_height.take(find_leaves(self.tree.node_table, u, self.leaf_grid_for(u)))

    def leaf_grid_for(self, u: np.ndarray) -> LeafGrid | None:
        return self._leaf_grid if u.shape[1] >= _GRID_POINTS else None

    @cached_property
    def _leaf_grid(self) -> LeafGrid:
        return make_leaf_grid(self.tree)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        lower, upper, _, mass = self.leaves()
        leaf = rng.choice(len(mass), n, p=mass / mass.sum())
        return (lower[leaf] + rng.random((n, self.tree.p)) * (upper - lower)[leaf]).T

    def sample_inside(self, box: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        lower, upper = self.tree.boxes
        leaves = np.concatenate([leaf for _, leaf in find_overlaps(self.tree.node_table, box[None])])
        low, high = np.maximum(lower[leaves], box[0]), np.minimum(upper[leaves], box[1])
        inside = np.where(box[0] < box[1], high - low, 1)
        mass = self.mass[leaves] * np.prod(inside / (upper - lower)[leaves], axis=1)
        chosen = rng.choice(len(mass), n, p=mass / mass.sum())
        return (low[chosen] + rng.random((n, self.tree.p)) * (high - low)[chosen]).T

    @property
    def has_exact_integrals(self) -> bool:
        return True

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        lower, upper = self.tree.boxes
        totals = np.zeros(len(boxes))
        for box, leaf in find_overlaps(self.tree.node_table, boxes):
            low, high = boxes[box, 0], boxes[box, 1]
            inside = np.where(low < high, np.minimum(high, upper[leaf]) - np.maximum(low, lower[leaf]), 1)
            np.add.at(totals, box, self.mass[leaf] * np.prod(inside / (upper[leaf] - lower[leaf]), axis=1))
        return totals

    def _along(self, u: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of points, the leaves that each meets along its missing axes, and those leaves' masses there."""
        is_missing = np.isnan(u.T)
        boxes = np.stack([np.where(is_missing, 0, u.T), np.where(is_missing, 1, u.T)], axis=1)
        for point, leaf in find_overlaps(self.tree.node_table, boxes):
            yield point, leaf, self.mass[leaf] * 2.0 ** np.sum(self.tree.cuts[leaf] * ~is_missing[point], 1, np.int64)

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        """Exact. A leaf's mass lies evenly between its ends on the axis."""
        lower, upper = (corner[:, axis] for corner in self.tree.boxes)
        parts = []
        for point, leaf, mass in self._along(u):
            for pairs in np.split(np.arange(len(point)), np.flatnonzero(np.diff(point)) + 1):
                parts.append(of_stretches(lower[leaf[pairs]], upper[leaf[pairs]], mass[pairs]))
        return gathered(parts, list(np.arange(len(parts))[:, None]))

    def filled(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        chosen = np.empty(u.shape[1], np.int64)
        for point, leaf, mass in self._along(u):
            order = np.lexsort([mass / rng.exponential(size=len(mass)), point])
            chosen[point[order]] = leaf[order]  # the last of each point's leaves stays
        lower, upper = (corner[chosen].T for corner in self.tree.boxes)
        return np.where(np.isnan(u), lower + (upper - lower) * rng.random(u.shape), u)

    def level(self, mass: float) -> float:
        leaves = np.flatnonzero(self.tree.is_leaf & (self.mass > 0))
        leaves = leaves[np.argsort(-self.log_height[leaves])]
        held = np.cumsum(self.mass[leaves])
        return float(np.exp(self.log_height[leaves[np.searchsorted(held, mass * held[-1] * (1 - 1e-14))]]))

    def view(self, kept: Sequence[int], given: np.ndarray) -> Cube:
        """Steps again, unless they are too many. A new leaf's count is its part of the old ones', rounded."""
        is_fixed = ~np.isnan(given)
        if is_fixed.any() and len(kept) < np.sum(~is_fixed):  # fixing comes first, as it never adds leaves
            free = np.flatnonzero(~is_fixed).tolist()
            return self.view(free, given).view([free.index(j) for j in kept], given[free])
        sliced = self.mass * 2.0 ** self.tree.cuts[:, is_fixed].sum(axis=1, dtype=np.int64)
        amounts = np.column_stack([sliced, self.tree.rows, self.tree.weight])
        overlaid = overlay(self.tree, amounts, kept, given, np.inf if is_fixed.any() else _MAX_PAIRS)
        if overlaid is None:
            return CubeView(self, np.array(kept, np.int64), given)
        axis, amounts = overlaid
        mass, rows, weight = amounts.T
        rows[axis < 0] = np.diff(np.rint(np.cumsum(rows[axis < 0])), prepend=0)
        return Steps(Tree(len(kept), axis, np.rint(rows).astype(np.int64), weight.copy()), mass / mass[0])

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        lower, upper, _, mass = self.leaves()
        total = np.zeros([len(along) - 1 for along in edges])
        for part in np.array_split(np.arange(len(mass)), -(-len(mass) // 4096)):
            fractions = [
                np.diff(((along - lower[part, j, None]) / (upper - lower)[part, j, None]).clip(0, 1))
                for j, along in zip(axes, edges, strict=True)
            ]
            total += mass[part] @ fractions[0] if len(axes) == 1 else (fractions[0].T * mass[part]) @ fractions[1]
        return total

    def arrays(self) -> dict[str, np.ndarray]:
        return {"axis": self.tree.axis, "rows": self.tree.rows, "weight": self.tree.weight, "mass": self.mass}

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        tree = Tree(p, arrays["axis"], arrays["rows"], arrays["weight"])
        nodes = np.arange(len(tree.axis))
        cut = nodes[~tree.is_leaf]
        sizes = {len(tree.rows), len(tree.weight), len(arrays["mass"]), 2 * len(cut) + 1}
        if sizes != {len(nodes)} or tree.axis.max() >= p or (tree.child[cut] <= cut).any():
            raise ValueError("its nodes do not form a tree")
        return cls(tree, arrays["mass"])
