"""The boxes that get meshed: a tree's leaves, with a thin layer sliced off those at the foot of a cliff."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dopt.compiled import kernel
from dopt.tree.nodes import Tree

CLIFF = 30  # the ratio of heights that makes one
_CLIFF_ROWS = 20  # that the high leaf must have
_THINNEST = 2.0**-40  # so that corners and centres stay exact in float64


@dataclass(frozen=True)
class Tiling:
    """A tree whose cuts may lie anywhere. Its *tiles* are numbered depth first, so a run of them are neighbours."""

    p: int
    signposts: np.ndarray  # as a `Tree` has
    origin: np.ndarray  # for each node, the node of the step density's tree that it is, or is a part of

    def __len__(self) -> int:
        return (len(self.signposts) + 1) // 2

    @cached_property
    def _tiles(self) -> tuple[np.ndarray, np.ndarray]:
        boxes, nodes = np.zeros((len(self.signposts), 2, self.p)), np.empty(len(self), np.int64)
        boxes[0, 1] = 1
        _list_tiles(self.signposts, boxes, nodes, np.zeros(len(self) + 1, np.int64))
        return nodes, boxes[nodes]

    @property
    def boxes(self) -> np.ndarray:
        """The lower and upper corner of each tile, with shape (tiles, 2, columns)."""
        return self._tiles[1]

    @cached_property
    def leaf(self) -> np.ndarray:
        """The leaf that each tile is a part of."""
        return self.origin[self._tiles[0]]

    @cached_property
    def tile_at(self) -> np.ndarray:
        """The tile of each node that is not cut."""
        tiles = np.zeros(len(self.signposts), np.int64)
        tiles[self._tiles[0]] = np.arange(len(self))
        return tiles

    @cached_property
    def volume(self) -> np.ndarray:
        return np.prod(self.boxes[:, 1] - self.boxes[:, 0], axis=1)

    def arrays(self) -> dict[str, np.ndarray]:
        posts = {f"tiling_{name}": self.signposts[name].copy() for name in ("middle", "axis", "child")}
        return posts | {"tiling_origin": self.origin}

    @classmethod
    def from_arrays(cls, tree: Tree, arrays: Mapping[str, np.ndarray]) -> Self:
        posts = np.zeros(len(arrays["tiling_origin"]), tree.signposts.dtype)
        for name in ("middle", "axis", "child"):
            posts[name] = arrays[f"tiling_{name}"]
        cut = np.flatnonzero(posts["child"])
        children = posts["child"][cut].astype(np.int64)
        is_tree = np.array_equal(np.sort(children), np.arange(1, len(posts), 2)) and (children > cut).all()
        if not is_tree or len(posts) % 2 == 0 or posts["axis"].max() >= tree.p:
            raise ValueError("its tiles do not form a tree")
        return cls(tree.p, posts, arrays["tiling_origin"])


def plain_tiling(tree: Tree) -> Tiling:
    """A tile for each leaf."""
    return Tiling(tree.p, tree.signposts, np.arange(len(tree.axis)))


def layered_tiling(tree: Tree, height: np.ndarray) -> Tiling:
    """A continuous density can drop off a cliff only within a layer. Its thickness is the gap between rows above."""
    (lower, upper), origin = tree.boxes, [np.arange(len(tree.axis))]
    thickness = np.full((len(tree.axis), tree.p, 2), np.inf)
    _find_cliffs(tree.signposts, lower, upper, height, tree.rows, thickness, np.empty(len(tree.axis), np.int64))
    rest, used = origin[0].copy(), len(tree.axis)
    cuts = []
    for axis, side in np.ndindex(tree.p, 2):
        leaves = np.flatnonzero(np.isfinite(thickness[:, axis, side]))
        thick = 2 ** np.round(np.log2(thickness[leaves, axis, side]))
        thick = thick.clip(_THINNEST, (upper - lower)[leaves, axis] / 4)
        children = used + 2 * np.arange(len(leaves))
        cuts.append(
            (rest[leaves], upper[leaves, axis] - thick if side else lower[leaves, axis] + thick, axis, children)
        )
        rest[leaves], used = children + 1 - side, used + 2 * len(leaves)
        origin.append(np.repeat(leaves, 2))
    signposts = np.concatenate([tree.signposts, np.zeros(used - len(tree.axis), tree.signposts.dtype)])
    for nodes, middle, axis, children in cuts:
        signposts["middle"][nodes], signposts["axis"][nodes], signposts["child"][nodes] = middle, axis, children
    return Tiling(tree.p, signposts, np.concatenate(origin))


@kernel
def _list_tiles(signposts: np.ndarray, boxes: np.ndarray, nodes: np.ndarray, stack: np.ndarray) -> None:
    top, found = 0, 0
    while top >= 0:
        node, top = stack[top], top - 1
        post = signposts[node]
        if not post.child:
            nodes[found], found = node, found + 1
            continue
        for side in (1, 0):
            top += 1
            stack[top] = post.child + side
            for j in range(boxes.shape[2]):
                boxes[stack[top], 0, j], boxes[stack[top], 1, j] = boxes[node, 0, j], boxes[node, 1, j]
            boxes[stack[top], 1 - side, post.axis] = post.middle


@kernel
def _find_cliffs(
    signposts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    height: np.ndarray,
    rows: np.ndarray,
    thickness: np.ndarray,
    stack: np.ndarray,
) -> None:
    """For each leaf, axis and side, the thinnest layer that any far higher neighbour there asks for."""
    for high in range(len(signposts)):
        if signposts[high].child or rows[high] < _CLIFF_ROWS:
            continue
        stack[0], top = 0, 0
        while top >= 0:  # over the nodes that touch it
            node, top = stack[top], top - 1
            post = signposts[node]
            if post.child:
                for side in range(2):
                    if upper[high, post.axis] >= post.middle if side else lower[high, post.axis] <= post.middle:
                        stack[top + 1], top = post.child + side, top + 1
            elif height[high] > CLIFF * height[node]:
                touching, axis = 0, 0
                for j in range(lower.shape[1]):
                    if upper[high, j] == lower[node, j] or lower[high, j] == upper[node, j]:
                        touching, axis = touching + 1, j
                if touching == 1:
                    side, gap = int(lower[high, axis] == upper[node, axis]), upper[high, axis] - lower[high, axis]
                    thickness[node, axis, side] = min(thickness[node, axis, side], gap / rows[high])
