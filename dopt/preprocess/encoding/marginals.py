"""From the summary of a table to its space."""

import math
from collections.abc import Sequence

import numpy as np

from dopt.errors import DataError
from dopt.preprocess.encoding.encoder import Dequantizer
from dopt.preprocess.encoding.histogram import ROWS, SQUARED_WEIGHT, WEIGHT, count_cells, find_edges, index_for
from dopt.preprocess.summary import SAMPLE_ROWS, ScanRequest, Summary, summarise
from dopt.schema.ties import GREATEST_EDGE, Ties, find_ties
from dopt.support.options import Step
from dopt.transforms.knots import fit_spline
from dopt.transforms.linear import Linear
from dopt.transforms.softening import RAMP
from dopt.transforms.space import Space
from dopt.transforms.spline import Spline
from dopt.transforms.tails import body, ending_at

_RAMPS = np.array([0, -8, 8, -2, 2, -0.25, 0.25]) / 64  # of a step: where the CDF may turn beside a jump
_NARROWEST = 1e-290  # a width whose inverse is a density that float64 holds


def make_dequantizer(summary: Summary, bounds: np.ndarray, steps: Sequence[Step], seed: int) -> Dequantizer:
    """Find each column's ties, given its `resolution`."""
    found = [
        find_ties(summary.sample[j], step, float(summary.high[j] - summary.low[j]), low, high)
        for j, (step, (low, high)) in enumerate(zip(steps, bounds.tolist(), strict=True))
    ]
    return Dequantizer(tuple(found), seed, summary.starts, summary.weights(len(found)))


def linear_space(summary: Summary, columns: tuple[str, ...], dequantizer: Dequantizer) -> Space:
    """Scale each column's bounds to the cube, or where it has none, the range of its dequantized values."""
    marginals = []
    for j, ties in enumerate(dequantizer.ties):
        least, most = ties.reach(float(summary.low[j]), float(summary.high[j]))
        low = ties.low if ties.low > -math.inf else least
        high = ties.high if ties.high < math.inf else most
        if not _NARROWEST < high - low < math.inf:
            raise DataError(f"Column {columns[j]!r} runs from {low:g} to {high:g}, which float64 cannot divide.")
        marginals.append(Linear(low, high))
    return Space("linear", columns, tuple(marginals))


def histogram_edges(
    summary: Summary, columns: tuple[str, ...], dequantizer: Dequantizer, samples: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """For each column, the edges from which its knots are chosen. The outer ones are those of the linear space."""
    edges = []
    for j, (ties, span) in enumerate(
        zip(dequantizer.ties, linear_space(summary, columns, dequantizer).marginals, strict=True)
    ):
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
    dequantizer: Dequantizer,
    edges: list[np.ndarray],
    counts: list[np.ndarray],
    unit: float,
) -> Space:
    """Map each column by its own distribution function. `unit` is the effective rows in a unit of coded weight."""
    marginals = []
    for j, (ties, along, cells) in enumerate(zip(dequantizer.ties, edges, counts, strict=True)):
        rows = cells[:, ROWS]
        if dequantizer.weights:
            mass = cells[:, WEIGHT] * unit
            noise = cells[:, SQUARED_WEIGHT] * (unit**2 * 2.0**dequantizer.weights.bits)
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


def fit_marginal_cdf(
    name: str, values: np.ndarray, weights: np.ndarray, bounds: tuple[float, float], step: Step, seed: int
) -> tuple[Spline, Ties]:
    """All of the above for one column in memory."""
    block = np.column_stack([values, weights] if np.ptp(weights) else [values])
    limits = np.array([bounds, (0, np.inf)])[: block.shape[1]]
    summary = summarise(ScanRequest(1, limits, np.array([0, len(block)]), SAMPLE_ROWS, False), block, 0)
    dequantizer = make_dequantizer(summary, limits[:1], [step], seed)
    total, squares = dequantizer.weigh(block, 0) if dequantizer.weights else (1, 1)
    edges = histogram_edges(summary, (name,), dequantizer, [dequantizer.dequantized(summary.sample)])
    counts = count_cells([index_for(edges[0], values)], dequantizer, block, 0)
    (curve,) = copula_space(summary, (name,), dequantizer, edges, counts, total / squares).marginals
    assert isinstance(curve, Spline)
    return curve, dequantizer.ties[0]
