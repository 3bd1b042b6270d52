"""The scan: a Markov tree over the cuts of a lattice, after Soriano and Ma (2017).

At each cut the two tables either divide *alike* or *differ*. A cut is more likely to differ if its parent's does. With
q the probability of that, and L_j the evidence of the cut along axis j,

    Φ(A | parent) = (1−q) · mean_j Φ(A₀ | alike) Φ(A₁ | alike)  +  q · mean_j L_j Φ(A₀ | differ) Φ(A₁ | differ)

A cut is scored given the pooled counts, so the structure that the tables share costs nothing.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dopt.models.opt.lookahead.lattice import Lattice
from dopt.support.compiled import inline, kernel


class ScanHyperparameters(NamedTuple):
    first_probability: float = 0.3  # that the first cut differs. Below cuts that are alike, it halves with each level
    next_probability: float = 0.4  # below a cut that differs
    effect_scale: float = 2.5  # of a cut that differs, in standard deviations of one that does not
    min_samples: int = 8  # of a region that is cut


_HYPER = ScanHyperparameters()
_TABLE_ROWS = 1 << 14
_LOG_CAUCHY_SUM = math.log(math.pi / math.tanh(math.pi))  # π times the most that its density sums to over the integers
_HALF_LOG_2PI = math.log(2 * math.pi) / 2


@cache
def log_factorials() -> np.ndarray:
    return np.array([math.lgamma(n + 1) for n in range(_TABLE_ROWS)])


def scan(
    lattice: Lattice, pooled: np.ndarray, second: np.ndarray, depth: int = 0, only_alike: bool = False
) -> np.ndarray:
    """log Φ for each row of counts, which has the regions of a lattice that lies so many cuts deep."""
    log_phi = np.empty(len(pooled))
    alike, differ = np.empty((2, lattice.size))
    table = log_factorials()
    _scan_each(lattice.shapes, lattice.edges, pooled, second, depth, only_alike, table, alike, differ, log_phi)
    return log_phi


def log_all_alike(lattice: Lattice, pooled: np.ndarray, depth: int = 0) -> np.ndarray:
    """The part of `scan` in which no cut differs. It is the prior probability of that."""
    return scan(lattice, pooled, pooled, depth, only_alike=True)


def box_evidence(rows: int, second_rows: int, inside: np.ndarray, second_inside: np.ndarray) -> np.ndarray:
    """log L for the cuts of all the rows into those inside each of some boxes and those outside."""
    evidence = np.empty(np.size(inside))
    low, second_low = (np.ascontiguousarray(counts, np.int64).ravel() for counts in (inside, second_inside))
    _score_cuts(int(rows), int(second_rows), low, second_low, log_factorials(), evidence)
    return evidence.reshape(np.shape(inside))


@kernel
def _score_cuts(
    rows: int, second: int, low: np.ndarray, second_low: np.ndarray, table: np.ndarray, evidence: np.ndarray
) -> None:
    for i in range(len(evidence)):
        evidence[i] = cut_evidence(rows, second, low[i], second_low[i], table)


@inline
def _log_factorial(n: int, table: np.ndarray) -> float:
    if n < _TABLE_ROWS:
        return table[np.uint64(n)]
    return (n + 0.5) * math.log(n) - n + _HALF_LOG_2PI + 1 / (12 * n)


@inline
def _log_choose(n: int, k: int, table: np.ndarray) -> float:
    return _log_factorial(n, table) - _log_factorial(k, table) - _log_factorial(n - k, table)


@inline
def cut_evidence(rows: int, second: int, low: int, second_low: int, table: np.ndarray) -> float:
    """log L: the probability of `second_low` under a Cauchy law around its mean, over its hypergeometric one.

    The Cauchy law sums to at most 1. So if the tables are alike, the mean of L is at most 1, however few the rows.
    """
    if low in (0, rows) or second in (0, rows):
        return 0.0
    ways = _log_choose(second, second_low, table) + _log_choose(rows - second, low - second_low, table)
    fraction = second / rows
    variance = fraction * (1 - fraction) * low * (rows - low) / (rows - 1)
    squared_scale = 1 + _HYPER.effect_scale**2 * variance
    excess = second_low - fraction * low
    log_cauchy = math.log(math.sqrt(squared_scale) / (squared_scale + excess**2)) - _LOG_CAUCHY_SUM
    return log_cauchy - ways + _log_choose(rows, low, table)


@inline
def halves(shapes: np.ndarray, edge: np.void, cell: int) -> tuple[int, int]:
    """The regions into which an edge cuts a cell."""
    bit = 1 << edge.later_bits  # type: ignore[attr-defined]
    later_part = cell & (bit - 1)
    low = shapes[edge.finer_shape].first_region + 2 * (cell - later_part) + later_part  # type: ignore[attr-defined]
    return low, low + bit


@inline
def add_log_term(top: float, total: float, term: float) -> tuple[float, float]:
    """One more term of a sum that is total · exp(top)."""
    if term <= top:
        return top, total + math.exp(term - top)
    return term, total * math.exp(top - term) + 1


@kernel
def _scan_each(
    shapes: np.ndarray,
    edges: np.ndarray,
    pooled: np.ndarray,
    second: np.ndarray,
    depth: int,
    only_alike: bool,
    table: np.ndarray,
    alike: np.ndarray,
    differ: np.ndarray,
    log_phi: np.ndarray,
) -> None:
    for k in range(len(log_phi)):
        for number in range(len(shapes) - 1, -1, -1):
            _scan_shape(shapes, edges, number, pooled[k], second[k], depth, only_alike, table, alike, differ)
        log_phi[k] = alike[0]


@inline
def _scan_shape(
    shapes: np.ndarray,
    edges: np.ndarray,
    number: int,
    pooled: np.ndarray,
    second: np.ndarray,
    depth: int,
    only_alike: bool,
    table: np.ndarray,
    alike: np.ndarray,
    differ: np.ndarray,
) -> None:
    """log Φ of each cell of one shape, below a cut that is alike and below one that differs."""
    shape = shapes[number]
    prior = _HYPER.first_probability / (1 << (depth + shape.level))
    for cell in range(1 << shape.level):
        region = shape.first_region + cell
        rows = pooled[region]
        if shape.edge_count == 0 or rows < _HYPER.min_samples:
            alike[region] = differ[region] = 0.0
            continue
        same_top = apart_top = same_sum = apart_sum = 0.0
        for j in range(shape.edge_count):
            low, high = halves(shapes, edges[shape.first_edge + j], cell)
            same = apart = alike[low] + alike[high]
            if 0 < pooled[low] < rows:  # or else the cut has nothing to differ in
                cut = -1e9 if only_alike else cut_evidence(rows, second[region], pooled[low], second[low], table)
                apart = cut + differ[low] + differ[high]
            same_top, same_sum = add_log_term(same_top, same_sum, same) if j else (same, 1.0)
            apart_top, apart_sum = add_log_term(apart_top, apart_sum, apart) if j else (apart, 1.0)
        top = max(same_top, apart_top)
        same_mean = same_sum / shape.edge_count
        apart_mean = apart_sum / shape.edge_count
        if same_top < top:
            same_mean *= math.exp(same_top - top)
        else:
            apart_mean *= math.exp(apart_top - top)
        alike[region] = top + math.log(same_mean + prior * (apart_mean - same_mean))
        differ[region] = top + math.log(same_mean + _HYPER.next_probability * (apart_mean - same_mean))
