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

from functools import lru_cache
from itertools import combinations, combinations_with_replacement, groupby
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


class CountingStep(NamedTuple):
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
    steps: np.ndarray  # of CountingStep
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
    """The lattice of some shapes, which come shallow ones first. Wide tables have millions, so no loop is over them."""
    by_level = [np.array(list(group), np.int32) for _, group in groupby(shapes, len)]
    level = np.repeat(np.arange(len(by_level)), list(map(len, by_level)))
    first_region = np.r_[0, np.cumsum(1 << level)]
    coarser, edges = _plan_edges(by_level)
    edge_count = np.bincount(coarser, minlength=len(shapes))
    entries = _as_records(ShapeEntry, first_region[:-1], level, np.cumsum(edge_count) - edge_count, edge_count)
    steps = _plan_steps(entries, edges, coarser, bits)
    return Lattice(bits, entries, edges, steps, _plan_differences(entries, edges, coarser), int(first_region[-1]))


def _as_records(record: Any, *fields: Any) -> np.ndarray:
    """An array whose items a kernel reads by the field names of a named tuple."""
    records = np.empty(len(fields[0]), np.dtype([(name, np.int32) for name in record._fields], align=True))
    for name, values in zip(record._fields, fields, strict=True):
        records[name] = values
    return records


def _places(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Of some shapes, among all those of their level."""
    if not among.shape[1]:
        return np.zeros(len(wanted), np.int64)
    wanted, among = (np.ascontiguousarray(group).view(f"V{among.strides[0]}").ravel() for group in (wanted, among))
    order = np.argsort(among)
    return order[among.searchsorted(wanted, sorter=order)]


def _plan_edges(by_level: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The shape that each edge leads from, and the edges. One leads into a shape for the last cut of each axis."""
    first_shape = np.cumsum([0, *map(len, by_level)])
    coarser = [np.empty(0, np.int64)]
    edges = [_as_records(Edge, [], [], [], [])]
    for level, shapes in enumerate(by_level):
        is_last = np.diff(shapes, axis=1, append=-1) != 0
        for cut in range(level):
            finer = np.flatnonzero(is_last[:, cut])
            axis = shapes[finer, cut]
            earlier_cuts = np.sum(shapes[finer, :cut] == axis[:, None], axis=1)
            edges.append(_as_records(Edge, axis, earlier_cuts, level - 1 - cut, first_shape[level] + finer))
            coarser.append(first_shape[level - 1] + _places(np.delete(shapes[finer], cut, 1), by_level[level - 1]))
    order = np.lexsort([np.concatenate(edges)["axis"], np.concatenate(coarser)])
    return np.concatenate(coarser)[order], np.concatenate(edges)[order]


def _plan_differences(shapes: np.ndarray, edges: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """A cell that lies low on the last cut of some axis follows from the edge of the first such axis.

    Its sibling is then either counted, or found along a later axis: so in a shape, later axes go first.
    """
    order = np.lexsort([edges["later_bits"], edges["finer_shape"]])
    finer, later_bits, coarser = edges["finer_shape"][order], edges["later_bits"][order], coarser[order]
    cut_bit = 1 << later_bits
    last_cuts = np.bincount(finer, cut_bit, len(shapes)).astype(np.int32)[finer]
    earlier_last_cuts = last_cuts & -2 * cut_bit
    differences = [_as_records(Difference, [], [], [])]
    for level in range(1, shapes["level"][-1] + 1):
        group = np.flatnonzero(shapes["level"][finer] == level)
        tested = np.arange(1 << level, dtype=np.int32) & (earlier_last_cuts | cut_bit)[group, None]
        place, cell = np.nonzero(tested == earlier_last_cuts[group, None])
        edge = group[place]
        without_cut = (cell >> (later_bits[edge] + 1) << later_bits[edge]) | (cell & (cut_bit[edge] - 1))
        region = shapes["first_region"][finer[edge]] + cell
        parent = shapes["first_region"][coarser[edge]] + without_cut
        differences.append(_as_records(Difference, region, parent, region + cut_bit[edge]))
    return np.concatenate(differences)


def _plan_steps(shapes: np.ndarray, edges: np.ndarray, coarser: np.ndarray, bits: int) -> np.ndarray:
    """A depth-first walk that cuts axes in rising order, so that it meets no cell twice.

    It counts just the cells that lie high on the last cut of every axis: the rest follow by subtraction. So it enters
    a low half only to cut the same axis again.
    """
    rising = np.bincount(coarser[edges["later_bits"] == 0], minlength=len(shapes))  # each shape's last edges
    first_rising = shapes["first_edge"] + shapes["edge_count"] - rising
    cuts_again = np.append(edges["earlier_cuts"] > 0, False)[first_rising] & (rising > 0)
    shape = cell = np.zeros(1, np.int64)  # of each half that was entered at the level above
    cuts = rising[:1]  # that are made in it
    by_level: list[tuple[np.ndarray, np.ndarray]] = []
    while cuts.any():
        above, turn = _repeated(cuts)
        edge = first_rising[shape[above]] + turn
        group, is_low = _repeated(1 + cuts_again[edges["finer_shape"][edge]])
        above, edge = above[group], edges[edge[group]]
        shape, high_cell = edge["finer_shape"], 2 * cell[above] + 1
        cell, cuts = high_cell - is_low, np.where(is_low, 1, rising[shape])
        kind = np.where(is_low, ENTER_LOW, np.where(cuts, ENTER_HIGH, COUNT))
        plane = edge["axis"] * bits + edge["earlier_cuts"]
        high_region = shapes["first_region"][shape] + high_cell
        by_level.append((above, _as_records(CountingStep, kind, len(by_level), plane, high_region, 0)))
    return _depth_first(by_level)


def _repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position so many times, and the number of each copy."""
    positions = np.repeat(np.arange(len(counts)), counts)
    return positions, np.arange(len(positions)) - (np.cumsum(counts) - counts)[positions]


def _depth_first(by_level: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The steps of each level come with the one above that each is inside. They are put in order, with `skip_to`."""
    sizes = [np.ones(len(steps), np.int64) for _, steps in by_level]  # with all the steps inside
    for level in range(len(by_level) - 1, 0, -1):
        np.add.at(sizes[level - 1], by_level[level][0], sizes[level])
    ordered = _as_records(CountingStep, np.zeros(sum(map(len, sizes))), 0, 0, 0, 0)
    position = np.array([-1])
    for (above, steps), size in zip(by_level, sizes, strict=True):
        before = np.cumsum(size) - size
        position = position[above] + 1 + before - before[above.searchsorted(above)]
        steps["skip_to"] = position + size
        ordered[position] = steps
    return ordered
