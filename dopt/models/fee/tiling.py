"""The boxes that get meshed: a tree's leaves, with a thin layer sliced off those at the foot of a cliff or at a border.

A *cliff* is a facet between two leaves of which one is far higher than the other. The *layer* is a tile of its own,
cut from the lower leaf along that facet. At a *border* between groups of rows, the leaves on both sides have one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dopt.models.fee.geometry import LOWER, UPPER, copy_box
from dopt.models.fee.hyperparameters import FEE
from dopt.models.opt.nodes import Tree
from dopt.support.compiled import kernel

_THINNEST = 2.0**-40  # so that corners and centres stay exact in float64


class _TileList(NamedTuple):
    nodes: np.ndarray
    boxes: np.ndarray


@dataclass(frozen=True)
class Tiling:
    """A tree whose cuts may lie anywhere. Its *tiles* are numbered depth first, so a run of them are neighbours."""

    p: int
    node_table: np.ndarray  # as a `Tree` has
    origin: np.ndarray  # for each node, the node of the step density's tree that it is, or is a part of

    def __len__(self) -> int:
        return (len(self.node_table) + 1) // 2

    @cached_property
    def _tiles(self) -> _TileList:
        boxes = np.zeros((len(self.node_table), 2, self.p))
        boxes[0, UPPER] = 1
        nodes = np.empty(len(self), np.int64)
        stack = np.zeros(len(self) + 1, np.int64)
        _list_tiles(self.node_table, boxes, nodes, stack)
        return _TileList(nodes, boxes[nodes])

    @property
    def boxes(self) -> np.ndarray:
        """The lower and upper corner of each tile, with shape (tiles, 2, columns)."""
        return self._tiles.boxes

    @cached_property
    def leaf(self) -> np.ndarray:
        """The leaf that each tile is a part of."""
        return self.origin[self._tiles.nodes]

    @cached_property
    def tile_at(self) -> np.ndarray:
        """The tile of each node that is not cut."""
        tiles = np.zeros(len(self.node_table), np.int64)
        tiles[self._tiles.nodes] = np.arange(len(self))
        return tiles

    @cached_property
    def volume(self) -> np.ndarray:
        return np.prod(self.boxes[:, UPPER] - self.boxes[:, LOWER], axis=1)

    def arrays(self) -> dict[str, np.ndarray]:
        records = {f"tiling_{name}": self.node_table[name].copy() for name in ("middle", "axis", "child")}
        return records | {"tiling_origin": self.origin}

    @classmethod
    def from_arrays(cls, tree: Tree, arrays: Mapping[str, np.ndarray]) -> Self:
        records = np.zeros(len(arrays["tiling_origin"]), tree.node_table.dtype)
        for name in ("middle", "axis", "child"):
            records[name] = arrays[f"tiling_{name}"]
        cut = np.flatnonzero(records["child"])
        children = records["child"][cut].astype(np.int64)
        is_tree = np.array_equal(np.sort(children), np.arange(1, len(records), 2)) and (children > cut).all()
        if not is_tree or len(records) % 2 == 0 or records["axis"].max() >= tree.p:
            raise ValueError("its tiles do not form a tree")
        return cls(tree.p, records, arrays["tiling_origin"])


def plain_tiling(tree: Tree) -> Tiling:
    """A tile for each leaf."""
    return Tiling(tree.p, tree.node_table, np.arange(len(tree.axis)))


def at_borders(lower: np.ndarray, upper: np.ndarray, borders: Mapping[int, np.ndarray]) -> np.ndarray:
    """For each box, axis and side, whether that face lies on a border."""
    faces = np.stack([lower, upper], axis=2)
    is_on = np.zeros(faces.shape, bool)
    for axis, places in borders.items():
        is_on[:, axis] = (np.abs(faces[:, axis, :, None] - places) < _THINNEST / 2).any(axis=2)
    return is_on


def layered_tiling(tree: Tree, height: np.ndarray, borders: Mapping[int, np.ndarray] | None = None) -> Tiling:
    """A continuous density can jump only within a layer. At a cliff its thickness is the spacing of the rows above."""
    n_nodes = len(tree.axis)
    lower, upper = tree.boxes
    wanted = np.full((n_nodes, tree.p, 2), np.inf)
    stack = np.empty(n_nodes, np.int64)
    _find_cliffs(tree.node_table, lower, upper, height, tree.rows, wanted, stack)
    is_bordered = at_borders(lower, upper, borders or {}) & tree.is_leaf[:, None, None]
    wanted = np.where(is_bordered, np.minimum(wanted, FEE.border_layer * (upper - lower)[:, :, None]), wanted)
    origin = [np.arange(n_nodes)]
    remainder = np.arange(n_nodes)  # for each leaf, the node that its layers so far have left of it
    cuts = []
    for axis, side in np.ndindex(tree.p, 2):
        leaves = np.flatnonzero(np.isfinite(wanted[:, axis, side]))
        thickness = 2 ** np.round(np.log2(wanted[leaves, axis, side]))
        thickness = thickness.clip(_THINNEST, (upper - lower)[leaves, axis] / 4)
        middle = upper[leaves, axis] - thickness if side == UPPER else lower[leaves, axis] + thickness
        children = n_nodes + 2 * np.arange(len(leaves))
        cuts.append((remainder[leaves], middle, axis, children))
        remainder[leaves] = children + 1 - side
        n_nodes += 2 * len(leaves)
        origin.append(np.repeat(leaves, 2))
    node_table = np.concatenate([tree.node_table, np.zeros(n_nodes - len(tree.axis), tree.node_table.dtype)])
    for nodes, middle, axis, children in cuts:
        node_table["middle"][nodes] = middle
        node_table["axis"][nodes] = axis
        node_table["child"][nodes] = children
    return Tiling(tree.p, node_table, np.concatenate(origin))


@kernel
def _list_tiles(node_table: np.ndarray, boxes: np.ndarray, nodes: np.ndarray, stack: np.ndarray) -> None:
    """Work out every node's box from the root's, and list the nodes that are not cut, depth first."""
    n_tiles = 0
    top = 0
    while top >= 0:
        node = stack[top]
        top -= 1
        record = node_table[node]
        if not record.child:
            nodes[n_tiles] = node
            n_tiles += 1
            continue
        for side in (UPPER, LOWER):
            child = record.child + side
            copy_box(boxes[node], boxes[child])
            boxes[child, 1 - side, record.axis] = record.middle
            top += 1
            stack[top] = child


@kernel
def _find_cliffs(
    node_table: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    height: np.ndarray,
    rows: np.ndarray,
    thickness: np.ndarray,
    stack: np.ndarray,
) -> None:
    """For each leaf, axis and side, the thinnest layer that any far higher neighbour there asks for."""
    for high in range(len(node_table)):
        if node_table[high].child or rows[high] < FEE.cliff_rows:
            continue
        top = 0
        stack[top] = 0
        while top >= 0:  # over the nodes that touch it
            node = stack[top]
            top -= 1
            record = node_table[node]
            if record.child:
                if lower[high, record.axis] <= record.middle:
                    top += 1
                    stack[top] = record.child
                if upper[high, record.axis] >= record.middle:
                    top += 1
                    stack[top] = record.child + 1
            elif height[high] > FEE.cliff_ratio * height[node]:
                touching_axes = axis = 0
                for j in range(lower.shape[1]):
                    if upper[high, j] == lower[node, j] or lower[high, j] == upper[node, j]:
                        touching_axes += 1
                        axis = j
                if touching_axes == 1:  # they share a facet, and not just an edge or a corner
                    side = int(lower[high, axis] == upper[node, axis])
                    row_spacing = (upper[high, axis] - lower[high, axis]) / rows[high]
                    thickness[node, axis, side] = min(thickness[node, axis, side], row_spacing)
