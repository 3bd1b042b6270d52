"""From the summary of a table to its space, or to the reason why it has none."""

import math
from collections.abc import Sequence

import numpy as np

from dopt.errors import DataError, warn
from dopt.options import FitOptions, Step
from dopt.space.encoding import Cleaner
from dopt.space.histogram import find_edges
from dopt.space.knots import fit_spline
from dopt.space.linear import Linear
from dopt.space.space import Space
from dopt.space.summary import Summary
from dopt.space.ties import find_ties
from dopt.space.weights import Weights

_RAMPS = np.array([0, -8, 8, -2, 2, -0.25, 0.25]) / 64  # of a step: where the curve may turn beside a jump
_NARROWEST = 1e-290  # a width whose inverse is a density that float64 holds


def check_rows(
    summary: Summary, label: str, columns: Sequence[str], bounds: np.ndarray, missing: str, weighted: bool
) -> None:
    """Refuse a table whose rows cannot be fitted, and warn of those that are dropped. Weights are the last column."""
    if (gap := summary.first_gap) and missing == "error":
        raise DataError(
            f"Row {gap.row + 1:,} of {label} has a missing or infinite value in column {columns[gap.column]!r}. "
            "Mend it, or use missing='drop'."
        )
    if outside := summary.first_outside:
        if weighted and outside.column == len(columns) - 1:
            raise DataError(f"Row {outside.row + 1:,} of {label} has a negative weight, {outside.value!r}.")
        low, high = bounds[outside.column]
        raise DataError(
            f"Row {outside.row + 1:,} of {label} is outside the bounds: column {columns[outside.column]!r} is "
            f"{outside.value!r}, not in [{low:g}, {high:g}]."
        )
    worst = [f"{columns[j]!r} ({summary.gaps[j]:,})" for j in np.argsort(-summary.gaps)[:5] if summary.gaps[j]]
    gaps = f"a missing or infinite value, most often in {', '.join(worst)}"
    if not summary.rows and summary.dropped < summary.seen:
        raise DataError(f"Every complete row of {label} has a weight of 0.")
    if not summary.rows:
        raise DataError(f"Every row of {label} has {gaps}. Choose fewer columns.")
    if summary.dropped:
        warn(f"Dropped {summary.dropped:,} of {summary.seen:,} rows for {gaps}.")


def make_cleaner(
    summary: Summary, columns: Sequence[str], bounds: np.ndarray, steps: Sequence[Step], options: FitOptions
) -> Cleaner:
    """Find each column's ties, given its `resolution`."""
    found = []
    for j, (name, step, (low, high)) in enumerate(zip(columns, steps, bounds.tolist(), strict=True)):
        least, most = float(summary.low[j]), float(summary.high[j])
        if max(-least, most) > 1e300:
            raise DataError(f"Column {name!r} has values beyond ±1e300. Are they marks for missing values?")
        wanted_as_it_is = math.isfinite(high - low) and (not step or summary.rows == 1)
        if least == most and not wanted_as_it_is and (step == "auto" or not step):
            raise DataError(
                f"Column {name!r} is constant ({least:g} in all {summary.rows:,} usable rows), so it has no density. "
                "Leave it out with `columns`, or state its `resolution`."
            )
        found.append(find_ties(summary.sample[j], step, most - least, low, high))
    is_uneven = len(summary.low) > len(columns) and summary.low[-1] < summary.high[-1]
    weights = Weights.of(float(summary.high[-1]), summary.rows) if is_uneven else None
    return Cleaner(tuple(found), options.seed, np.r_[0, np.cumsum(summary.kept)], weights)


def linear_space(summary: Summary, columns: tuple[str, ...], cleaner: Cleaner) -> Space:
    """Scale each column's bounds to the cube, or where it has none, the range of its spread values."""
    marginals = []
    for j, ties in enumerate(cleaner.ties):
        least, most = ties.reach(float(summary.low[j]), float(summary.high[j]))
        low, high = (ties.low if ties.low > -math.inf else least), (ties.high if ties.high < math.inf else most)
        if not _NARROWEST < high - low < math.inf:
            raise DataError(f"Column {columns[j]!r} runs from {low:g} to {high:g}, which float64 cannot divide.")
        marginals.append(Linear(low, high))
    return Space("linear", columns, tuple(marginals))


def histogram_edges(summary: Summary, columns: tuple[str, ...], cleaner: Cleaner) -> list[np.ndarray]:
    """For each column, the edges from which its knots are chosen. The outer ones are those of the linear space."""
    sample, edges = summary.sample.copy(), []
    cleaner.spread(sample, 0)
    for j, (ties, span) in enumerate(zip(cleaner.ties, linear_space(summary, columns, cleaner).marginals, strict=True)):
        (low,), (high,) = span.table()
        jumps = ties.edges(summary.low[j], summary.high[j])
        if ties.has_few_steps(summary.low[j], summary.high[j]):  # inside a step, any detail would be noise
            inner = np.unique(jumps[:, None] + ties.step * _RAMPS)
            inner = inner[(inner > low + ties.step / 1000) & (inner < high - ties.step / 1000)]
        else:
            inner = find_edges(sample[j], jumps)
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
        noise = cells[:, -1] * (unit**2 * 2.0**cleaner.weights.bits if cleaner.weights else 1)
        mass = cells[:, 1 if cleaner.weights else 0] * unit
        jumps, bounded = ties.edges(summary.low[j], summary.high[j]), (ties.low > -math.inf, ties.high < math.inf)
        ramp = ties.step / 32 * ties.has_few_steps(summary.low[j], summary.high[j])
        marginals.append(fit_spline(along, cells[:, 0], mass, noise, jumps, ramp, bounded))
    return Space("copula", columns, tuple(marginals))
