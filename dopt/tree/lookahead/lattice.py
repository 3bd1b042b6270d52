"""The regions that one look considers, each listed once however many orders of cuts reach it.

A *shape* says how often each axis is cut, as a sorted tuple of axes: (0, 0, 3) cuts axis 0 twice and axis 3 once.
Its *level* is its number of cuts, and it divides the region that is looked at into 2^level *cells*. A cell's number
has one bit for each cut, in the order of the tuple. So cell 0b101 of (0, 0, 3) is high on the first cut of axis 0,
low on the second, and high on the cut of axis 3.

An *edge* leads from a shape to a finer one, which has one more cut. A *lattice* is a set of shapes that includes
every shape with an edge to one of them. Its *regions* are the cells of all its shapes, numbered consecutively with
shallow shapes first, so region 0 is the whole.

A lattice depends on no data. It is built once, as four arrays of records, whose fields the classes below describe.
"""

from bisect import bisect_right
from functools import lru_cache
from itertools import accumulate, combinations, combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]

MAX_REGIONS = 1 << 24  # about 600 MB of tables and counts for each thread

# The kinds of step: count a high half, count it and go into it, or go into a low half without counting it.
COUNT, ENTER_HIGH, ENTER_LOW = range(3)


class ShapeEntry(NamedTuple):
    """Where a shape's regions and edges are. Its edges are consecutive, in the order of their axes."""

    first_region: int  # the region of its cell 0
    level: int
    first_edge: int
    edge_count: int


class Edge(NamedTuple):
    """One more cut of every cell of a shape."""

    axis: int
    earlier_cuts: int  # that the shape has along this axis
    later_bits: int  # the shape's cuts along later axes, whose bits follow the new one in a cell's number
    finer_shape: int


class Step(NamedTuple):
    """One cut of one cell, in the walk that `counting` follows."""

    kind: int
    level: int  # of the cell that is cut
    plane: int  # the cut, as axis · bits + earlier cuts
    high_region: int  # the cell's high half
    skip_to: int  # the first step that is not inside the half that this one enters


class Difference(NamedTuple):
    """A region that is not counted, since its count is its parent's less its sibling's."""

    region: int
    parent: int
    sibling: int


class Lattice(NamedTuple):
    """The tables that counting and scoring follow."""

    bits: int  # the most cuts along one axis
    shapes: np.ndarray  # of ShapeEntry
    edges: np.ndarray  # of Edge
    steps: np.ndarray  # of Step
    differences: np.ndarray  # of Difference, each after those that it needs
    size: int  # regions

    @property
    def levels(self) -> int:
        """The level of the finest shapes."""
        return int(self.shapes["level"][-1])

    @property
    def high_halves(self) -> np.ndarray:
        """For each axis, the region that is the high half of the whole."""
        return self.shapes["first_region"][self.shapes["level"] == 1] + 1


def lookahead_size(p: int, h: int) -> int:
    """The number of regions within h cuts."""
    return sum(comb(level + p - 1, level) << level for level in range(h + 1))


def pairs_size(p: int, bits: int) -> int:
    """The number of regions in `pairs_lattice`."""
    along_one_axis = (2 << bits) - 2
    return 1 + p * along_one_axis + comb(p, 2) * along_one_axis**2


@lru_cache(maxsize=4)
def lookahead_lattice(p: int, h: int) -> Lattice:
    """Every region within h cuts."""
    shapes = [shape for level in range(h + 1) for shape in combinations_with_replacement(range(p), level)]
    return _build(shapes, h)


@lru_cache(maxsize=6)
def pairs_lattice(p: int, bits: int) -> Lattice:
    """Every region made by cutting at most two axes, up to `bits` times each."""
    cuts = range(1, bits + 1)
    singles = [(i,) * a for i in range(p) for a in cuts]
    pairs = [(i,) * a + (j,) * b for i, j in combinations(range(p), 2) for a in cuts for b in cuts]
    return _build(sorted([(), *singles, *pairs], key=len), bits)


def _build(shapes: list[Shape], bits: int) -> Lattice:
    """The lattice of some shapes, which come shallow ones first."""
    number_of = {shape: number for number, shape in enumerate(shapes)}
    *first_region, size = accumulate((1 << len(shape) for shape in shapes), initial=0)
    edges_from: list[list[Edge]] = [[] for _ in shapes]
    differences = []
    for shape in shapes:
        arrivals = _edges_into(shape, number_of)
        for parent, edge in arrivals:
            edges_from[parent].append(edge)
        differences += _plan_differences(len(shape), arrivals, first_region)
    entries = []
    all_edges: list[Edge] = []
    for shape, first, edges in zip(shapes, first_region, edges_from, strict=True):
        edges.sort()
        entries.append(ShapeEntry(first, len(shape), len(all_edges), len(edges)))
        all_edges += edges
    return Lattice(
        bits=bits,
        shapes=_as_records(ShapeEntry, entries),
        edges=_as_records(Edge, all_edges),
        steps=_as_records(Step, _plan_steps(edges_from, first_region, bits)),
        differences=_as_records(Difference, np.concatenate(differences)),
        size=size,
    )


def _as_records(record: Any, rows: Any) -> np.ndarray:
    """Rows of integers as an array whose items a kernel reads by the field names of a named tuple."""
    dtype = np.dtype([(field, np.int32) for field in record._fields], align=True)
    return np.ascontiguousarray(rows, np.int32).view(dtype).ravel()


def _edges_into(shape: Shape, number_of: dict[Shape, int]) -> list[tuple[int, Edge]]:
    """For each axis that a shape cuts, the parent shape that lacks the last of those cuts, and the edge from it."""
    arrivals = []
    for axis in sorted(set(shape)):
        last_cut = bisect_right(shape, axis) - 1
        before, after = shape[:last_cut], shape[last_cut + 1 :]
        edge = Edge(axis, before.count(axis), len(after), number_of[shape])
        arrivals.append((number_of[before + after], edge))
    return arrivals


def _plan_differences(level: int, arrivals: list[tuple[int, Edge]], first_region: list[int]) -> list[np.ndarray]:
    """Rows of `Difference` for the cells of one shape that lie low on the last cut of some axis."""
    cells_left = np.arange(1 << level, dtype=np.int32)
    by_axis = []
    for parent, edge in arrivals:
        cut_bit = 1 << edge.later_bits
        is_low = (cells_left & cut_bit) == 0
        cells, cells_left = cells_left[is_low], cells_left[~is_low]
        # Without the bit of this cut, a cell's number is its parent's.
        earlier_part = cells >> (edge.later_bits + 1) << edge.later_bits
        later_part = cells & (cut_bit - 1)
        parents = first_region[parent] + (earlier_part | later_part)
        regions = first_region[edge.finer_shape] + cells
        siblings = regions + cut_bit
        by_axis.append(np.column_stack([regions, parents, siblings]))
    # A cell's sibling is either counted, or found along a later axis: so later axes go first.
    return by_axis[::-1]


def _plan_steps(edges_from: list[list[Edge]], first_region: list[int], bits: int) -> list[Step]:
    """A depth-first walk that cuts axes in rising order, so that it meets no cell twice.

    It counts just the cells that lie high on the last cut of every axis: the rest follow by subtraction. So it enters
    a low half only to cut the same axis again.
    """
    rising_from = [[edge for edge in edges if edge.later_bits == 0] for edges in edges_from]

    def walk(steps: list[Any], edges: list[Edge], cell: int, level: int) -> list[Step]:
        for edge in edges:
            plane = edge.axis * bits + edge.earlier_cuts
            low_cell, high_cell = 2 * cell, 2 * cell + 1
            high_region = first_region[edge.finer_shape] + high_cell
            deeper = rising_from[edge.finer_shape]
            branches = [(ENTER_HIGH if deeper else COUNT, high_cell, deeper)]
            if deeper and deeper[0].axis == edge.axis:
                branches.append((ENTER_LOW, low_cell, deeper[:1]))
            for kind, half, edges_inside in branches:
                position = len(steps)
                steps.append(None)  # `skip_to` is known only after the steps inside
                walk(steps, edges_inside, half, level + 1)
                steps[position] = Step(kind, level, plane, high_region, len(steps))
        return steps

    return walk([], rising_from[0], cell=0, level=0)
