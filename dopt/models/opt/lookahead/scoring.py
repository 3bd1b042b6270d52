"""The OPT recursion on the counts of a lattice, from its finest shapes up to the whole.

`models/opt/evidence.py` gives the formula. Each edge of a region's shape is one way to cut the region, and gives one
term. A region whose shape has no edge is as far as the look sees, so it counts as terminal, with Φ = 1.

A region's *score* is its log Φ plus its `log_half`, which is all that it adds to a term of any of its parents.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.models.opt.evidence import MAX_CUTS, STOP, OptPrior, combine, is_terminal, log_half, log_whole
from dopt.models.opt.lookahead.counting import ROW_LAYER, WEIGHT_OR_ROW_LAYER
from dopt.models.opt.lookahead.lattice import Edge, Lattice, ShapeEntry
from dopt.support.compiled import inline


class LookScores(NamedTuple):
    """The arrays that one look fills in. They serve one look after another."""

    score: np.ndarray  # for each region
    choice: np.ndarray  # for each region, which of its shape's edges the hMAP takes, or STOP
    terms: np.ndarray  # of one region, for each of its shape's edges
    queue: np.ndarray  # the nodes that `cuts.decide` commits


@inline
def score_lattice(
    lattice: Lattice, prior: OptPrior, counts: np.ndarray, depth: np.ndarray, scores: LookScores, chosen_levels: int
) -> None:
    """Score every region of a lattice that is laid over a region cut `depth` times.

    Only the choices of the top `chosen_levels` levels are sure to be made.
    """
    shapes, edges = lattice.shapes, lattice.edges
    score, choice = scores.score, scores.choice
    rows = counts[ROW_LAYER]
    weights = counts[WEIGHT_OR_ROW_LAYER]
    finest_level = shapes[-1].level
    total_depth = 0
    odds_apply = len(counts) == 1  # the table of odds knows neither of weights nor of an axis's last cut
    for axis in range(len(depth)):
        total_depth += depth[axis]
        odds_apply &= depth[axis] + lattice.bits <= MAX_CUTS
    for number in range(len(shapes) - 1, -1, -1):
        shape = shapes[number]
        level = shape.level
        # Just above the finest shapes, halves have Φ = 1. Where no choice is needed, a table spares the exponentials.
        may_use_odds = odds_apply and level == finest_level - 1 and level >= chosen_levels
        for cell in range(1 << level):
            region = np.uint64(shape.first_region + cell)
            score[region] = log_half(prior, weights[region])
            choice[region] = STOP
            if shape.edge_count == 0 or is_terminal(prior, rows[region], total_depth + level):
                continue
            if may_use_odds and rows[region] < len(prior.odds):
                odds = _sum_odds(shapes, edges, shape, cell, rows, prior.odds[np.uint64(rows[region])])
                score[region] += math.log(prior.stop + prior.cut * odds)
                continue
            _fill_terms(shapes, edges, shape, cell, depth, score, log_whole(prior, weights[region]), scores.terms)
            log_phi, choice[region] = combine(prior.log_stop, scores.terms, int(shape.edge_count))
            score[region] += log_phi


@inline
def low_half(cell: int, edge: Edge) -> int:
    """The number of a cell's low half in an edge's finer shape: a zero bit goes in before the edge's later bits."""
    return cell + (cell >> edge.later_bits << edge.later_bits)


@inline
def _sum_odds(
    shapes: np.ndarray, edges: np.ndarray, shape: ShapeEntry, cell: int, rows: np.ndarray, odds: np.ndarray
) -> float:
    """The sum of the odds of all the cuts of a cell. `odds` has those of a cut by the rows of its low half."""
    total = 0.0
    for k in range(shape.edge_count):
        edge = edges[np.uint64(shape.first_edge + k)]
        low = shapes[np.uint32(edge.finer_shape)].first_region + low_half(cell, edge)
        total += odds[np.uint64(rows[np.uint64(low)])]
    return total


@inline
def _fill_terms(
    shapes: np.ndarray,
    edges: np.ndarray,
    shape: ShapeEntry,
    cell: int,
    depth: np.ndarray,
    score: np.ndarray,
    shared: float,
    terms: np.ndarray,
) -> None:
    """Write the term of each cut of a cell: the part that they all share, plus the scores of the two halves."""
    for k in range(shape.edge_count):
        edge = edges[np.uint64(shape.first_edge + k)]
        low = shapes[np.uint32(edge.finer_shape)].first_region + low_half(cell, edge)
        high = low + (1 << edge.later_bits)
        halves = score[np.uint64(low)] + score[np.uint64(high)]
        may_cut = depth[np.uint32(edge.axis)] + edge.earlier_cuts < MAX_CUTS
        terms[k] = shared + halves if may_cut else -np.inf
