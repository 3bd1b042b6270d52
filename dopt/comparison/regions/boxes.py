"""Boxes in which the tables may differ: the best regions of the projections, and those that say something new."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import xlog1py

from dopt.comparison.bin_edges import BITS, CELLS, MISSING, BinEdges
from dopt.comparison.evidence.projections import LEAST_SCORE, Counts, Ranges
from dopt.comparison.evidence.scan import box_evidence
from dopt.comparison.evidence.scoring import CountScorer, PooledSample
from dopt.support.compiled import kernel

Box = dict[int, np.ndarray]  # for each axis that it bounds, whether each cell is inside

MOST_BOXES = 16  # so that a row's *pattern*, with a bit for each box that holds it, is a uint16

_FURTHER_COLUMN = 0.85  # of a box's evidence counts for each column after the first: words are for people
_EDGE_COST = 1.5  # nats
_TRIED = 256  # regions in all
_OVERLAP_ROWS = 1 << 14
_MOST_OVERLAP = 0.5  # of a region's rows: if so many lie in a better one, it is taken for the same


def score(rows: int, second_rows: int, inside: np.ndarray, second: np.ndarray, columns: int, p: int) -> np.ndarray:
    """The log odds that the tables differ in a box, if it has no edges. A box holds at most half of the rows.

    Its prior odds are about one over the number of different boxes of its size.
    """
    evidence = box_evidence(rows, second_rows, inside, second)
    evidence = np.minimum(evidence, evidence * _FURTHER_COLUMN ** (columns - 1))
    return np.where((inside > 0) & (2 * inside <= rows), evidence - _cost(rows, inside, columns, p), -np.inf)


def _cost(rows: int, inside: np.ndarray, columns: int, p: int) -> np.ndarray:
    return np.log(rows / np.maximum(inside, 1)) + math.log(math.perm(p, columns))


def edge_cost(cell_below: np.ndarray, cell_above: np.ndarray) -> np.ndarray:
    """Of an edge between two cells. A deep cut costs more, so that edges are round where the rows allow it."""
    depth = BITS + 1 - np.frexp(cell_below ^ cell_above)[1]
    return _EDGE_COST + 0.2 * depth


def levels_cost(chosen: np.ndarray | int, levels: int) -> np.ndarray:
    """Of a set of levels with no order: each level in it, or each left out, must be named."""
    return np.minimum(chosen, levels - chosen) * math.log(max(levels, 1))


def bound_cost(is_inside: np.ndarray, filled: np.ndarray, is_nominal: bool) -> float:
    """Of a box's bound on one axis, where these cells have rows."""
    inside = is_inside[filled]
    if is_nominal:
        return float(levels_cost(int(inside.sum()), len(inside)))
    changes = np.flatnonzero(inside[1:] != inside[:-1])
    return float(edge_cost(filled[changes], filled[changes + 1]).sum())


def holds(box: Box, cells: np.ndarray) -> np.ndarray:
    inside = np.ones(cells.shape[1], np.uint16)
    for axis, is_inside in box.items():
        _keep_allowed(is_inside.astype(np.uint16), cells[axis], inside)
    return inside.astype(bool)


def patterns(boxes: Sequence[Box], cells: np.ndarray) -> np.ndarray:
    """For each row, a bit for each box that holds it."""
    bits = np.full(cells.shape[1], (1 << len(boxes)) - 1, np.uint16)
    for axis in {axis for box in boxes for axis in box}:
        allowed = sum(box.get(axis, np.ones(CELLS, bool)) * (1 << k) for k, box in enumerate(boxes))
        _keep_allowed(np.asarray(allowed, np.uint16), cells[axis], bits)
    return bits


@kernel
def _keep_allowed(allowed: np.ndarray, cells: np.ndarray, bits: np.ndarray) -> None:
    for i in range(len(cells)):
        bits[i] &= allowed[cells[i]]


def candidates(scorer: CountScorer, second: Counts, sample: PooledSample) -> list[tuple[Box, float]]:
    """The best regions of the projections, with their log odds. The sample shows which of them overlap."""
    best = []
    for projection, *counts in zip(scorer.projections, scorer.pooled, second, strict=True):
        best += projection.best_regions(*counts)
    best.sort(key=lambda region: -region[0])
    cells = np.ascontiguousarray(sample.cells[:, :_OVERLAP_ROWS])
    chosen: list[tuple[Box, float]] = []
    taken: list[np.ndarray] = []
    for log_odds, ranges in best[:_TRIED]:
        box = _as_box(ranges, sample.bin_edges)
        inside = holds(box, cells)
        rows = np.count_nonzero(inside)
        if all(np.count_nonzero(inside & other) <= _MOST_OVERLAP * rows for other in taken):
            chosen.append((box, log_odds))
            taken.append(inside)
        if len(chosen) == MOST_BOXES:
            break
    return chosen


def _as_box(ranges: Ranges, bin_edges: Sequence[BinEdges]) -> Box:
    """Where a part has one value left, the cuts below it bound nothing more. So it takes their empty cells too."""
    box = {}
    for axis, (start, stop) in ranges.items():
        edges = np.r_[bin_edges[axis].edges, np.inf]
        box[axis] = np.zeros(CELLS, bool)
        if bin_edges[axis].has_missing and start == MISSING:
            box[axis][MISSING] = True
        else:
            box[axis][start : max(stop, edges.searchsorted(edges[stop], "right") - 1)] = True
    return box


def choose(boxes: Sequence[Box], costs: Sequence[float], counts: np.ndarray, p: int) -> list[tuple[int, float]]:
    """The boxes that say something new, strongest first, each with the log odds of that.

    `counts` has the rows of each table by pattern. A box is scored within the strata that the earlier boxes make.
    """
    seen = np.flatnonzero(counts.sum(axis=0))
    pooled, second = counts.sum(axis=0)[seen], counts[1, seen]
    rows = int(pooled.sum())
    inside = [(seen >> k & 1).astype(bool) for k in range(len(boxes))]
    log_odds = {
        k: box_evidence(rows, second.sum(), pooled[is_inside].sum(), second[is_inside].sum()).item()
        for k, is_inside in enumerate(inside)
        if 0 < pooled[is_inside].sum() < rows
    }
    cost = {k: costs[k] + _cost(rows, pooled[inside[k]].sum(), len(boxes[k]), p).item() for k in log_odds}
    chosen: list[tuple[int, float]] = []
    while log_odds:
        best = max(log_odds, key=lambda k: log_odds[k] - cost[k])
        if log_odds[best] < cost[best] + LEAST_SCORE:
            break
        chosen.append((best, log_odds.pop(best) - cost[best]))
        strata = np.unique(seen & sum(1 << k for k, _ in chosen), return_inverse=True)[1]
        log_odds = {k: min(log_odds[k], _stratified_evidence(strata, inside[k], pooled, second)) for k in log_odds}
    return chosen


def _stratified_evidence(strata: np.ndarray, inside: np.ndarray, pooled: np.ndarray, second: np.ndarray) -> float:
    """Mantel and Haenszel's excess, as Bennett's bound on its tail. It must lean the same way as in the whole."""
    rows, of_second = np.bincount(strata, pooled), np.bincount(strata, second)
    low, second_low = np.bincount(strata, pooled * inside), np.bincount(strata, second * inside)
    fraction = of_second / rows
    excess = (second_low - fraction * low).sum() * np.sign(second_low.sum() / low.sum() - second.sum() / pooled.sum())
    variance = (fraction * (1 - fraction) * low * (rows - low) / (rows - 1).clip(1)).sum()
    if excess <= 0 or variance <= 0:
        return -np.inf
    return float(xlog1py(variance + excess, excess / variance) - excess)
