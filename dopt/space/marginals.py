"""From the summary of a table to its space."""

import math
from collections.abc import Sequence

import numpy as np

from dopt.errors import DataError
from dopt.options import Step
from dopt.space.encoding import Cleaner
from dopt.space.histogram import ROWS, SQUARED_WEIGHT, WEIGHT, count_cells, find_edges, guide_to
from dopt.space.knots import fit_spline
from dopt.space.linear import Linear
from dopt.space.space import Space
from dopt.space.spline import Spline
from dopt.space.summary import SAMPLE_ROWS, Request, Summary, summarise
from dopt.space.tails import body, ending_at
from dopt.space.ties import GREATEST_EDGE, Ties, find_ties

RAMP = 1 / 32  # of a step: the curve takes a jump between two cells within this distance of it
_RAMPS = np.array([0, -8, 8, -2, 2, -0.25, 0.25]) / 64  # of a step: where the curve may turn beside a jump
_NARROWEST = 1e-290  # a width whose inverse is a density that float64 holds


def make_cleaner(summary: Summary, bounds: np.ndarray, steps: Sequence[Step], seed: int) -> Cleaner:
    """Find each column's ties, given its `resolution`."""
    found = [
        find_ties(summary.sample[j], step, float(summary.high[j] - summary.low[j]), low, high)
        for j, (step, (low, high)) in enumerate(zip(steps, bounds.tolist(), strict=True))
    ]
    return Cleaner(tuple(found), seed, summary.starts, summary.weights(len(found)))


def linear_space(summary: Summary, columns: tuple[str, ...], cleaner: Cleaner) -> Space:
    """Scale each column's bounds to the cube, or where it has none, the range of its spread values."""
    marginals = []
    for j, ties in enumerate(cleaner.ties):
        least, most = ties.reach(float(summary.low[j]), float(summary.high[j]))
        low = ties.low if ties.low > -math.inf else least
        high = ties.high if ties.high < math.inf else most
        if not _NARROWEST < high - low < math.inf:
            raise DataError(f"Column {columns[j]!r} runs from {low:g} to {high:g}, which float64 cannot divide.")
        marginals.append(Linear(low, high))
    return Space("linear", columns, tuple(marginals))


def histogram_edges(
    summary: Summary, columns: tuple[str, ...], cleaner: Cleaner, samples: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """For each column, the edges from which its knots are chosen. The outer ones are those of the linear space."""
    edges = []
    for j, (ties, span) in enumerate(zip(cleaner.ties, linear_space(summary, columns, cleaner).marginals, strict=True)):
        (low,), (high,) = span.table()
        jumps = ties.edges(summary.low[j], summary.high[j])
        if ties.has_few_steps(summary.low[j], summary.high[j]):  # inside a step, any detail would be noise
            inner = np.unique(jumps[:, None] + ties.step * _RAMPS)
            inner = inner[(inner > low + ties.step / 1000) & (inner < high - ties.step / 1000)]
        else:
            jumps[GREATEST_EDGE] = np.nextafter(jumps[GREATEST_EDGE], np.inf)  # so that every value lies below it
            inner = np.unique(np.concatenate([jumps, *(find_edges(sample[j]) for sample in samples)]))
        inner = inner[(np.diff(inner, prepend=low) > _NARROWEST) & (inner > low) & (high - inner > _NARROWEST)]
        edges.append(np.r_[low, inner, high])
    return edges


def copula_space(
    summary: Summary,
    columns: tuple[str, ...],
    cleaner: Cleaner,
    edges: list[np.ndarray],
    counts: list[np.ndarray],
    unit: float,
) -> Space:
    """Map each column by its own distribution function. `unit` is the effective rows in a unit of coded weight."""
    marginals = []
    for j, (ties, along, cells) in enumerate(zip(cleaner.ties, edges, counts, strict=True)):
        rows = cells[:, ROWS]
        if cleaner.weights:
            mass = cells[:, WEIGHT] * unit
            noise = cells[:, SQUARED_WEIGHT] * (unit**2 * 2.0**cleaner.weights.bits)
        else:
            mass = rows * unit
            noise = rows
        jumps = ties.edges(summary.low[j], summary.high[j])
        ramp = ties.step * RAMP * ties.has_few_steps(summary.low[j], summary.high[j])
        has_low, has_high = ties.low > -math.inf, ties.high < math.inf
        first, last = body(along, mass, (has_low, has_high))
        bounded = has_low and first == 0, has_high and last == len(mass)
        own = slice(first, last)
        spline = fit_spline(along[first : last + 1], rows[own], mass[own], noise[own], jumps, ramp, bounded)
        marginals.append(ending_at(spline, ties.low, ties.high))
    return Space("copula", columns, tuple(marginals))


def fit_curve(
    name: str, values: np.ndarray, weights: np.ndarray, bounds: tuple[float, float], step: Step, seed: int
) -> tuple[Spline, Ties]:
    """All of the above for one column in memory."""
    block = np.column_stack([values, weights] if np.ptp(weights) else [values])
    limits = np.array([bounds, (0, np.inf)])[: block.shape[1]]
    summary = summarise(Request(1, limits, np.array([0, len(block)]), SAMPLE_ROWS, False), block, 0)
    cleaner = make_cleaner(summary, limits[:1], [step], seed)
    total, squares = cleaner.weigh(block, 0) if cleaner.weights else (1, 1)
    edges = histogram_edges(summary, (name,), cleaner, [cleaner.spread_copy(summary.sample)])
    counts = count_cells([guide_to(edges[0], values)], cleaner, block, 0)
    (curve,) = copula_space(summary, (name,), cleaner, edges, counts, total / squares).marginals
    assert isinstance(curve, Spline)
    return curve, cleaner.ties[0]
