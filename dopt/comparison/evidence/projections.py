"""The projections of a scan: each column alone, each pair of columns, and all the columns a few cuts deep.

A projection's `count` adds up over chunks. Its `regions` turns that sum into a row of counts for each of its lattices.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from dopt.comparison.bin_edges import BITS, CELLS
from dopt.comparison.evidence.scan import box_evidence, halves
from dopt.comparison.evidence.windows import runs, window_evidence
from dopt.models.opt.lookahead.counting import count_regions
from dopt.models.opt.lookahead.lattice import Lattice, lookahead_lattice, lookahead_size, pairs_lattice, pairs_size
from dopt.support.compiled import kernel

Ranges = dict[int, tuple[int, int]]  # for some axes: the first cell, and the one after the last

LEAST_SCORE = -5.0  # the log odds of a region that is worth refining

_OF_A_LATTICE = 6  # such regions
_OF_TILES = 64
_BLOCK = 1 << 14  # rows that stay in the cache
_CELL_ROWS = 4  # of the smaller table, in a lattice's finest regions
_TILE_ROWS = 1024
_MOST_TILE_CUTS = 8
_TILE_REGIONS = 600
_JOINT_REGIONS = 3000
_COUPLED_REGIONS = 20_000
_PERMUTED_REGIONS = 1 << 12  # in the columns, and twice that in the pairs, of rows that are scanned many times
_COUNTED_REGIONS = 1 << 18  # in the pairs, of rows that are scanned once


@dataclass(frozen=True)
class Marginals:
    """Each of some sets of one or two axes has a lattice. The tables may differ in any one of them."""

    axes: tuple[tuple[int, ...], ...]
    bits: int
    depth = 0

    @property
    def lattice(self) -> Lattice:
        return lookahead_lattice(1, self.bits) if len(self.axes[0]) == 1 else pairs_lattice(2, self.bits)

    def count(self, cells: np.ndarray) -> np.ndarray:
        counts = np.zeros((len(self.axes), 1 << (self.bits * len(self.axes[0]))), np.int64)
        _add_histograms(cells, self._axes, self.bits, counts)
        return counts

    def regions(self, counts: np.ndarray) -> np.ndarray:
        lattice = self.lattice
        regions = np.empty((len(counts), lattice.size), np.int64)
        regions[:, lattice.size - counts.shape[1] :] = counts
        _add_up(lattice.shapes, lattice.edges, regions)
        return regions

    def joined(self, log_factors: np.ndarray) -> float:
        """The logarithm of the projection's evidence, from that of each lattice."""
        return float(log_mean(log_factors))

    def windows(self, pooled: np.ndarray, second: np.ndarray) -> list[float]:
        """The logarithm of the evidence that one window differs. `pooled` is by region, and `second` as counted."""
        return [self.joined(window_evidence(self._finest(pooled), self._finest(second))[0])]

    def best_regions(self, pooled: np.ndarray, second: np.ndarray) -> list[tuple[float, Ranges]]:
        """A few from each lattice, with their log odds."""
        _, best = window_evidence(self._finest(pooled), self._finest(second), _OF_A_LATTICE)
        starts, stops, _ = runs(self.bits)
        ends = list(zip((starts << BITS - self.bits).tolist(), (stops << BITS - self.bits).tolist(), strict=True))
        regions = []
        for number, k in np.argwhere(best[..., 0] - math.log(len(best)) > LEAST_SCORE):
            score, *places = best[number, k, : 1 + len(self.axes[0])]
            ranges = {axis: ends[int(place)] for axis, place in zip(self.axes[number], places, strict=True) if place}
            regions.append((score - math.log(len(best)), ranges))
        return regions

    def _finest(self, counts: np.ndarray) -> np.ndarray:
        bins = 1 << (self.bits * len(self.axes[0]))
        return np.ascontiguousarray(counts[:, -bins:]).reshape(len(counts), 1 << self.bits, -1)

    @cached_property
    def _axes(self) -> np.ndarray:
        return np.array(self.axes, np.int64)


@dataclass(frozen=True)
class JointTiles:
    """Cuts along these axes, in turn, make tiles. Each has a look at all p axes, and the tables may differ in many."""

    p: int
    cut_axes: tuple[int, ...]
    h: int

    @property
    def lattice(self) -> Lattice:
        return lookahead_lattice(self.p, self.h)

    @property
    def depth(self) -> int:
        return len(self.cut_axes)

    def count(self, cells: np.ndarray) -> np.ndarray:
        ends = np.array([0, cells.shape[1]])
        codes = np.empty(cells.shape, np.uint32)
        if self.cut_axes:
            tiles = np.zeros(cells.shape[1], np.uint8)
            for k, axis in enumerate(self.cut_axes):
                tiles += tiles + (cells[axis] & (CELLS >> self.cut_axes[: k + 1].count(axis)) > 0)
            ends = np.zeros((1 << self.depth) + 1, np.int64)
            _sort_codes(cells, tiles, ends, np.empty(len(tiles), np.uint32), codes)
        else:
            np.left_shift(cells, 32 - BITS, out=codes, dtype=np.uint32)
        cuts = np.bincount(np.array(self.cut_axes, np.int64), minlength=self.p)
        runs = zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True)
        return np.vstack([count_regions(codes, start, stop, cuts, self.lattice) for start, stop in runs])

    def regions(self, counts: np.ndarray) -> np.ndarray:
        return counts

    def joined(self, log_factors: np.ndarray) -> float:
        return float(log_factors.sum())

    def windows(self, pooled: np.ndarray, second: np.ndarray) -> list[float]:
        return []

    def best_regions(self, pooled: np.ndarray, second: np.ndarray) -> list[tuple[float, Ranges]]:
        rows = pooled[:, 0].sum()
        scores = box_evidence(rows, second[:, 0].sum(), pooled, second) - math.log(pooled.size)
        scores[(pooled == 0) | (2 * pooled > rows)] = -np.inf
        best = np.argwhere(scores > LEAST_SCORE)
        best = best[np.argsort(-scores[tuple(best.T)], kind="stable")[:_OF_TILES]]
        return [(scores[number, region], self._ranges(number, region)) for number, region in best.tolist()]

    def _ranges(self, number: int, region: int) -> Ranges:
        cuts, place = _place(self.lattice, self.p, region)
        for k, axis in enumerate(reversed(self.cut_axes)):
            place[axis] += (number >> k & 1) << cuts[axis]
            cuts[axis] += 1
        widths = {axis: CELLS >> cuts[axis] for axis in range(self.p) if cuts[axis]}
        return {axis: (place[axis] * width, (place[axis] + 1) * width) for axis, width in widths.items()}


Projection = Marginals | JointTiles
Counts = list[np.ndarray]  # for each projection


def count_all(projections: Sequence[Projection], cells: np.ndarray) -> Counts:
    return [projection.count(cells) for projection in projections]


def log_mean(logs: np.ndarray | Sequence[np.ndarray] | Sequence[float]) -> np.ndarray:
    """The logarithm of the mean, along the first axis, of the numbers that have these logarithms."""
    logs = np.asarray(logs, float)
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).mean(axis=0))


def scan_projections(cells: np.ndarray, smaller_rows: int, is_permuted: bool) -> list[Projection]:
    """For tables of which some pooled rows are given, and the smaller has so many. The columns come first."""
    p = len(cells)
    levels = max(int(math.log2(max(smaller_rows / _CELL_ROWS, 1))), 0) + 1
    column_bits = min(levels + 2, int(math.log2(_PERMUTED_REGIONS / p)), BITS) if is_permuted else BITS
    projections: list[Projection] = [Marginals(tuple((j,) for j in range(p)), column_bits)]
    pairs = tuple(combinations(range(p), 2))
    if pairs:
        regions = 2 * _PERMUTED_REGIONS if is_permuted else _COUNTED_REGIONS
        fitting = [
            bits for bits in range(1, 8) if len(pairs) * pairs_size(2, bits) <= regions and 2 * bits <= levels + 2
        ]
        projections.append(Marginals(pairs, max([1 + (p <= 40), *fitting])))
    if p > 2 and (h := min(_deepest(p, _JOINT_REGIONS), levels)) > 2:
        projections.append(JointTiles(p, (), h))
    tile_cuts = min(int(math.log2(max(smaller_rows / _TILE_ROWS, 1))), _MOST_TILE_CUTS)
    if p > 2 and tile_cuts > 2 and not is_permuted:
        projections.append(JointTiles(p, _even_cuts(cells)[:tile_cuts], _deepest(p, _TILE_REGIONS)))
    return projections


def coupled_projection(p: int) -> JointTiles:
    return JointTiles(p, (), min(_deepest(p, _COUPLED_REGIONS), BITS))


def _deepest(p: int, regions: int) -> int:
    """The longest look that has at most so many regions, or else a look of one cut."""
    return max(h for h in range(1, BITS + 1) if h == 1 or lookahead_size(p, h) <= regions)


def _even_cuts(cells: np.ndarray) -> tuple[int, ...]:
    """The first cut of each axis, then the second, and so on, but for those that leave most rows in one half."""
    return tuple(
        axis for cuts in range(1, 4) for axis in range(len(cells)) if np.mean(cells[axis] & (CELLS >> cuts) > 0) > 0.15
    )


def _place(lattice: Lattice, p: int, region: int) -> tuple[list[int], list[int]]:
    """How often a region is cut along each axis, and which of the pieces it is."""
    number = int(lattice.shapes["first_region"].searchsorted(region, "right")) - 1
    cell = region - int(lattice.shapes["first_region"][number])
    cuts = [0] * p
    for edge in lattice.edges[lattice.edges["finer_shape"] == number]:
        cuts[edge["axis"]] = int(edge["earlier_cuts"]) + 1
    return cuts, [cell >> sum(cuts[axis + 1 :]) & ((1 << cuts[axis]) - 1) for axis in range(p)]


@kernel
def _add_histograms(cells: np.ndarray, axes: np.ndarray, bits: int, counts: np.ndarray) -> None:
    drop = np.uint64(BITS - bits)
    for first in range(0, cells.shape[1], _BLOCK):
        for k in range(len(axes)):
            histogram = counts[k]
            high = cells[axes[k, 0], first : first + _BLOCK]
            low = cells[axes[k, -1], first : first + _BLOCK]
            if axes.shape[1] == 1:
                for i in range(len(low)):
                    histogram[np.uint64(low[i]) >> drop] += 1
            else:
                for i in range(len(low)):
                    histogram[np.uint64(high[i]) >> drop << np.uint64(bits) | np.uint64(low[i]) >> drop] += 1


@kernel
def _add_up(shapes: np.ndarray, edges: np.ndarray, regions: np.ndarray) -> None:
    """Fill in every region from those of the last shape, which is the finest."""
    for k in range(len(regions)):
        counts = regions[k]
        for number in range(len(shapes) - 2, -1, -1):
            shape = shapes[number]
            for cell in range(1 << shape.level):
                low, high = halves(shapes, edges[shape.first_edge], cell)
                counts[shape.first_region + cell] = counts[low] + counts[high]


@kernel
def _sort_codes(cells: np.ndarray, tiles: np.ndarray, ends: np.ndarray, places: np.ndarray, codes: np.ndarray) -> None:
    """Write the rows as codes, in the order of their tiles. Tile t then runs from `ends[t]` to `ends[t + 1]`."""
    for i in range(len(tiles)):
        places[i] = ends[tiles[i] + 1]
        ends[tiles[i] + 1] += 1
    for tile in range(1, len(ends)):
        ends[tile] += ends[tile - 1]
    for i in range(len(tiles)):
        places[i] += ends[tiles[i]]
    for axis in range(len(cells)):
        for i in range(len(tiles)):
            codes[axis, places[i]] = cells[axis, i] << (32 - BITS)
