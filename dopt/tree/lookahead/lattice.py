"""The regions that one look considers, each listed once however many orders of cuts reach it.

A *shape* says how often each axis is cut, as a sorted tuple of axes: (0, 0, 3) cuts axis 0 twice and axis 3 once.
It divides a region into 2^len cells, numbered by their bits in that order. A lattice is a set of shapes that
holds every parent of its shapes, and numbers their cells consecutively, shallow shapes first.
"""

from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]

MAX_REGIONS = 1 << 24  # about 600 MB of tables and counts for each thread

COUNT, ENTER_HIGH, ENTER_LOW = range(3)


class Lattice(NamedTuple):
    """The tables that counting and weighing follow."""

    bits: int  # the most cuts along one axis
    shapes: np.ndarray  # first region, number of cuts, first edge, end of edges
    edges: np.ndarray  # axis, earlier cuts on it, bits of a cell that follow it, the finer shape
    steps: np.ndarray  # kind, mask level, plane, region, the step to go on at if the mask is empty
    differences: np.ndarray  # region, parent, sibling: the counts that follow by subtraction
    size: int  # regions


def lookahead_size(p: int, h: int) -> int:
    """The number of regions within h cuts."""
    return sum(comb(k + p - 1, k) << k for k in range(h + 1))


def pairs_size(p: int, bits: int) -> int:
    """The number of regions in `pairs_lattice`."""
    along = (2 << bits) - 2
    return 1 + p * along + comb(p, 2) * along**2


@lru_cache(maxsize=4)
def lookahead_lattice(p: int, h: int) -> Lattice:
    """Every region within h cuts."""
    return _build([shape for k in range(h + 1) for shape in combinations_with_replacement(range(p), k)], h)


@lru_cache(maxsize=6)
def pairs_lattice(p: int, bits: int) -> Lattice:
    """Every region made by cutting at most two axes, up to `bits` times each."""
    cuts = range(1, bits + 1)
    singles = [(i,) * a for i in range(p) for a in cuts]
    pairs = [(i,) * a + (j,) * b for i, j in combinations(range(p), 2) for a in cuts for b in cuts]
    return _build(sorted([(), *singles, *pairs], key=len), bits)


def _build(shapes: list[Shape], bits: int) -> Lattice:
    number = {shape: s for s, shape in enumerate(shapes)}
    first = [0, *np.cumsum([1 << len(shape) for shape in shapes]).tolist()]
    finer: list[list[tuple[int, int, int, int]]] = [[] for _ in shapes]
    differences = []
    for s, shape in enumerate(shapes):
        pending = np.arange(1 << len(shape), dtype=np.int32)
        found = []
        for axis in sorted(set(shape)):
            end = bisect_right(shape, axis)
            parent, shift = number[shape[: end - 1] + shape[end:]], len(shape) - end
            finer[parent].append((axis, shape.count(axis) - 1, shift, s))
            is_low = (pending >> shift) & 1 == 0
            low, pending = pending[is_low], pending[~is_low]
            above = (low >> (shift + 1) << shift) | (low & ((1 << shift) - 1))
            found.append(np.column_stack([first[s] + low, first[parent] + above, first[s] + low + (1 << shift)]))
        # A cell's sibling is either counted, or found along a later axis: so later axes go first.
        differences += found[::-1]
    for edges in finer:
        edges.sort()
    ends = np.cumsum([len(edges) for edges in finer])
    return Lattice(
        bits,
        np.column_stack([first[:-1], [len(shape) for shape in shapes], np.r_[0, ends[:-1]], ends]).astype(np.int32),
        np.array([edge for edges in finer for edge in edges], np.int32),
        _plan_steps(finer, first, bits),
        np.concatenate(differences),
        first[-1],
    )


def _plan_steps(finer: list[list[tuple[int, int, int, int]]], first: list[int], bits: int) -> np.ndarray:
    """A depth-first walk that cuts axes in rising order, so that it needs only one mask for each level.

    It counts just the cells that lie high on the last cut of every axis: the rest follow by subtraction.
    """
    onward = [[edge for edge in edges if edge[2] == 0] for edges in finer]

    def walk(edges: list[tuple[int, int, int, int]], cell: int, level: int, at: int) -> Iterator[tuple[int, ...]]:
        for axis, earlier, _, shape in edges:
            plane, region = axis * bits + earlier, first[shape] + 2 * cell + 1
            same_axis = [edge for edge in onward[shape][:1] if edge[0] == axis]
            branches = [(ENTER_HIGH if onward[shape] else COUNT, onward[shape], 1)]
            for kind, deeper, bit in branches + [(ENTER_LOW, same_axis, 0)] * len(same_axis):
                below = list(walk(deeper, 2 * cell + bit, level + 1, at + 1)) if deeper else []
                at += 1 + len(below)
                yield kind, level, plane, region, at
                yield from below

    return np.array(list(walk(onward[0], 0, 0, 0)), np.int32)
