"""The few bins in which a picture shows both tables: along a column, or around a box."""

import math
from typing import NamedTuple

import numpy as np

from dopt.comparison.bin_edges import CELLS, BinEdges
from dopt.comparison.regions.boxes import holds
from dopt.comparison.regions.refinement import BoxRefiner, Refinement

_BINS = 8
_LEVEL_BINS = 12


class PlotBins(NamedTuple):
    of_cell: np.ndarray  # −1 for a cell that is not shown
    is_inside: np.ndarray  # whether each bin lies in the box


class PlotHistogram(NamedTuple):
    bins: dict[int, PlotBins]  # of one axis or two
    fractions: np.ndarray  # of each table's rows: (tables, bins) or (tables, bins, bins)


def box_histogram(refiner: BoxRefiner, refined: Refinement) -> PlotHistogram:
    """Along the two axes that the box needs most, and within its other bounds."""
    box = refined.box
    nearby = refiner.nearby
    bins = {}
    places = nearby.is_second.astype(np.int64)
    for axis in sorted(sorted(box, key=lambda axis: -refined.needs[axis])[:2]):
        cell_rows = np.bincount(nearby.cells[axis], minlength=CELLS)
        bins[axis] = make_bins(nearby.within(axis, refiner.filled[axis]), cell_rows, refiner.bin_edges[axis], box[axis])
        places = places * len(bins[axis].is_inside) + bins[axis].of_cell.take(nearby.cells[axis])
    rows = holds({axis: box[axis] for axis in box if axis not in bins}, nearby.cells)
    shape = (2, *(len(bins[axis].is_inside) for axis in bins))
    counts = np.bincount(places.compress(rows), minlength=math.prod(shape)).reshape(shape)
    return PlotHistogram(bins, (counts.T / nearby.sizes).T)


def make_bins(cells: np.ndarray, cell_rows: np.ndarray, bin_edges: BinEdges, is_inside: np.ndarray) -> PlotBins:
    """For these cells, which have so many rows. No bin straddles an edge of the box, and missing values have one."""
    inside = is_inside[cells]
    is_missing = bin_edges.is_missing(cells)
    if bin_edges.is_nominal or len(cells) <= _LEVEL_BINS:
        rank = np.zeros(len(cells), np.int64)
        for group in inside, ~inside:
            rank[group] = np.argsort(np.argsort(-cell_rows[cells[group]], kind="stable"))
        room = np.where(inside, max(_LEVEL_BINS - np.sum(~inside), _BINS), max(_LEVEL_BINS - np.sum(inside), 4))
        keys = np.where((rank < room) | is_missing, cells, CELLS + inside) - 2 * CELLS * (inside & bin_edges.is_nominal)
    else:
        is_cut = (np.diff(inside) | np.diff(is_missing)).astype(bool)
        width = (cells[~is_missing][-1] - cells[~is_missing][0]) / _BINS
        is_cut |= np.diff(cells >> max(round(np.log2(width)), 0)) > 0
        keys = np.r_[0, np.cumsum(is_cut)]
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    of_cell = np.full(CELLS, -1)
    of_cell[cells] = numbers
    return PlotBins(of_cell, inside[first])
