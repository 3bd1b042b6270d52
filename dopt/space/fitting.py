"""From the summary of a table to its space, or to the reason why it has none."""

import math
from collections.abc import Sequence

import numpy as np

from dopt.errors import DataError, warn
from dopt.options import FitOptions, Step
from dopt.space.encoding import Cleaner
from dopt.space.linear import Linear
from dopt.space.space import Space
from dopt.space.summary import Summary
from dopt.space.ties import find_ties


def check_rows(summary: Summary, label: str, columns: Sequence[str], bounds: np.ndarray, missing: str) -> None:
    """Refuse a table whose rows cannot be fitted, and warn of those that are dropped."""
    if (gap := summary.first_gap) and missing == "error":
        raise DataError(
            f"Row {gap.row + 1:,} of {label} has a missing or infinite value in column {columns[gap.column]!r}. "
            "Mend it, or use missing='drop'."
        )
    if outside := summary.first_outside:
        low, high = bounds[outside.column]
        raise DataError(
            f"Row {outside.row + 1:,} of {label} is outside the bounds: column {columns[outside.column]!r} is "
            f"{outside.value!r}, not in [{low:g}, {high:g}]."
        )
    worst = [f"{columns[j]!r} ({summary.gaps[j]:,})" for j in np.argsort(-summary.gaps)[:5] if summary.gaps[j]]
    gaps = f"a missing or infinite value, most often in {', '.join(worst)}"
    if not summary.rows:
        raise DataError(f"Every row of {label} has {gaps}. Choose fewer columns.")
    if summary.dropped:
        message = f"Dropped {summary.dropped:,} of {summary.rows + summary.dropped:,} rows for {gaps}."
        warn(message)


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
    return Cleaner(tuple(found), options.seed, np.r_[0, np.cumsum(summary.kept)])


def linear_space(summary: Summary, columns: tuple[str, ...], cleaner: Cleaner) -> Space:
    """Scale each column's bounds to the cube, or where it has none, the range of its spread values."""
    marginals = []
    for j, ties in enumerate(cleaner.ties):
        least, most = ties.reach(float(summary.low[j]), float(summary.high[j]))
        low, high = (ties.low if ties.low > -math.inf else least), (ties.high if ties.high < math.inf else most)
        if not 0 < high - low < math.inf:
            raise DataError(f"Column {columns[j]!r} runs from {low:g} to {high:g}, which float64 cannot divide.")
        marginals.append(Linear(low, high))
    return Space("linear", columns, tuple(marginals))
