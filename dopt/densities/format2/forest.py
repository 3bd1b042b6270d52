"""Trees that cut the given columns. Each leaf adds an amount to a few of the *outputs*, and a forest sums those."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from dopt.support.compiled import inline, kernel

NODE = np.dtype([("feature", np.int32), ("threshold", np.float32), ("first", np.int32), ("count", np.int32)])
"""A cut's halves are the nodes `first` and the next. A leaf has `count` entries from `first`. Both count in a tree."""
ENTRY = np.dtype([("output", np.int32), ("amount", np.float32)])
LEAF = -1  # in place of a feature

_BLOCK = 256  # rows that walk a tree together


class MultiForest(NamedTuple):
    start: np.ndarray  # of each output, before any tree
    nodes: np.ndarray
    entries: np.ndarray
    node_ends: np.ndarray  # for each tree, the nodes up to its end
    entry_ends: np.ndarray

    @property
    def trees(self) -> int:
        return len(self.node_ends)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        """(rows, outputs), from float32 features of the shape (rows, features)."""
        totals = np.tile(self.start, (len(features), 1))
        _add_trees(self, np.ascontiguousarray(features), np.empty(_BLOCK, np.int64), totals)
        return totals

    def arrays(self) -> dict[str, np.ndarray]:
        fields = {name: self.nodes[name] for name in NODE.names or ()}
        fields |= {name: self.entries[name] for name in ENTRY.names or ()}
        return fields | {"start": self.start, "node_ends": self.node_ends, "entry_ends": self.entry_ends}

    @classmethod
    def from_arrays(cls, features: int, outputs: int, arrays: Mapping[str, np.ndarray]) -> Self:
        """A kernel trusts its arrays, so each place in them is checked here."""
        nodes, entries = (_records(kind, arrays) for kind in (NODE, ENTRY))
        forest = cls(arrays["start"], nodes, entries, arrays["node_ends"], arrays["entry_ends"])
        sizes = np.diff(forest.node_ends, prepend=0)
        place_in_tree = np.arange(len(nodes)) - np.repeat(forest.node_ends - sizes, sizes)
        first = nodes["first"].astype(np.int64)
        is_cut = (
            (place_in_tree < first)
            & (first + 1 < np.repeat(sizes, sizes))
            & np.isin(nodes["feature"], np.arange(features))
        )
        is_leaf = (nodes["feature"] == LEAF) & (first >= 0)
        is_leaf &= first + nodes["count"] <= np.repeat(np.diff(forest.entry_ends, prepend=0), sizes)
        has_entries = np.isin(entries["output"], np.arange(outputs)).all()
        has_entries &= (np.diff(forest.entry_ends, prepend=0, append=len(entries)) >= 0).all()
        if not ((is_cut | is_leaf).all() and sizes.all() and has_entries and forest.start.shape == (outputs,)):
            raise ValueError("its trees do not fit its columns")
        return forest


def _records(kind: np.dtype, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    names = kind.names or ()
    records = np.empty(len(arrays[names[0]]), kind)
    for name in names:
        records[name] = arrays[name]
    return records


@inline
def find_leaves(nodes: np.ndarray, features: np.ndarray, leaves: np.ndarray) -> None:
    """The rows take each step together and with no branch, so that their waits for memory overlap."""
    for row in range(len(features)):
        leaves[row] = 0
    moved = 1
    while moved:
        moved = 0
        for row in range(len(features)):
            node = nodes[np.uint64(leaves[row])]
            is_cut = node.feature != LEAF
            half = node.first + (features[row, np.uint64(max(node.feature, 0))] >= node.threshold)
            leaves[row] += is_cut * (half - leaves[row])
            moved += is_cut


@kernel
def _add_trees(forest: MultiForest, features: np.ndarray, leaves: np.ndarray, totals: np.ndarray) -> None:
    for start in range(0, len(features), _BLOCK):
        block = features[start : start + _BLOCK]
        for tree in range(len(forest.node_ends)):
            nodes = forest.nodes[forest.node_ends[tree - 1] if tree else 0 :]
            entries = forest.entries[forest.entry_ends[tree - 1] if tree else 0 :]
            find_leaves(nodes, block, leaves)
            for row in range(len(block)):
                leaf = nodes[leaves[row]]
                for place in range(leaf.first, leaf.first + leaf.count):
                    totals[start + row, entries[place].output] += entries[place].amount
