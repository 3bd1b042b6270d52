"""A density on the unit cube that is constant on each leaf of a tree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dopt.density.cube import Cube
from dopt.density.view import View
from dopt.tree.leaves import Shortcuts, find_leaves, find_overlaps, make_shortcuts
from dopt.tree.nodes import Tree
from dopt.tree.overlay import overlay

_WORTH_SHORTCUTS = 4096  # points
_MOST_PAIRS = 3e7  # that an overlay may work on: some seconds


@dataclass(frozen=True)
class Steps:
    """Points are arrays of shape (columns, rows)."""

    kind: ClassVar[str] = "steps"

    tree: Tree
    mass: np.ndarray  # of each node

    @cached_property
    def log_height(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.mass) + self.tree.depth * np.log(2)

    def leaves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lower corners, upper corners and masses, a row for each leaf."""
        (lower, upper), is_leaf = self.tree.boxes, self.tree.is_leaf
        return lower[is_leaf], upper[is_leaf], self.mass[is_leaf]

    def sizes(self) -> dict[str, int]:
        return {"leaves": int(self.tree.is_leaf.sum()), "depth": int(self.tree.depth.max())}

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        shortcuts = self._shortcuts if u.shape[1] >= _WORTH_SHORTCUTS else None
        return self.log_height.take(find_leaves(self.tree.signposts, u, shortcuts))

    @cached_property
    def _shortcuts(self) -> Shortcuts:
        return make_shortcuts(self.tree)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        lower, upper, mass = self.leaves()
        leaf = rng.choice(len(mass), n, p=mass / mass.sum())
        return (lower[leaf] + rng.random((n, self.tree.p)) * (upper - lower)[leaf]).T

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        (lower, upper), totals = self.tree.boxes, np.zeros(len(boxes))
        for box, leaf in find_overlaps(self.tree.signposts, boxes):
            low, high = boxes[box, 0], boxes[box, 1]
            inside = np.where(low < high, np.minimum(high, upper[leaf]) - np.maximum(low, lower[leaf]), 1)
            np.add.at(totals, box, self.mass[leaf] * np.prod(inside / (upper[leaf] - lower[leaf]), axis=1))
        return totals

    def level(self, mass: float) -> float:
        leaves = np.flatnonzero(self.tree.is_leaf & (self.mass > 0))
        leaves = leaves[np.argsort(-self.log_height[leaves])]
        held = np.cumsum(self.mass[leaves])
        return float(np.exp(self.log_height[leaves[np.searchsorted(held, mass * held[-1] * (1 - 1e-14))]]))

    def view(self, kept: Sequence[int], at: np.ndarray) -> Cube:
        """Steps again, unless they are too many. A new leaf's count is its share of the old ones', rounded."""
        tree, is_fixed = self.tree, ~np.isnan(at)
        if is_fixed.any() and len(kept) < np.sum(~is_fixed):  # fixing comes first, as it never adds leaves
            free = np.flatnonzero(~is_fixed).tolist()
            return self.view(free, at).view([free.index(j) for j in kept], at[free])
        sliced = self.mass * 2.0 ** tree.cuts[:, is_fixed].sum(axis=1, dtype=np.int64)
        amounts = np.column_stack([sliced, tree.rows, tree.weight])
        if (found := overlay(tree, amounts, kept, at, np.inf if is_fixed.any() else _MOST_PAIRS)) is None:
            return View(self, np.array(kept, np.int64), at)
        axis, (mass, rows, weight) = found[0], found[1].T
        rows[axis < 0] = np.diff(np.rint(np.cumsum(rows[axis < 0])), prepend=0)
        return Steps(Tree(len(kept), axis, np.rint(rows).astype(np.int64), weight.copy()), mass / mass[0])

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """The mass of each cell of a grid over one or two axes."""
        lower, upper, mass = self.leaves()
        total = np.zeros([len(along) - 1 for along in edges])
        for part in np.array_split(np.arange(len(mass)), -(-len(mass) // 4096)):
            shares = [
                np.diff(((along - lower[part, j, None]) / (upper - lower)[part, j, None]).clip(0, 1))
                for j, along in zip(axes, edges, strict=True)
            ]
            total += mass[part] @ shares[0] if len(axes) == 1 else (shares[0].T * mass[part]) @ shares[1]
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
