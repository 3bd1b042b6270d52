"""The reasons why a table has no density, from its summary."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dopt.errors import DataError, warn
from dopt.preprocess.summary import Summary
from dopt.schema.rounding import is_constant
from dopt.support.options import Step


def check_rows(
    summary: Summary, label: str, columns: Sequence[str], bounds: np.ndarray, roles: Mapping[str, str], missing: str
) -> None:
    """Refuse a table whose rows cannot be fitted, and warn of those that are dropped.

    `roles` has the names of the last columns, by what they hold: "weights" or "counts".
    """
    names, nouns = [*columns, *roles.values()], [role.removesuffix("s") for role in roles]
    if (cell := summary.first_missing) and missing == "error":
        raise DataError(
            f"Row {cell.row + 1:,} of {label} has a missing or infinite value in column {names[cell.column]!r}. "
            "Mend it, or use missing='drop'."
        )
    if outside := summary.first_outside:
        if outside.column >= len(columns):
            noun = nouns[outside.column - len(columns)]
            raise DataError(f"Row {outside.row + 1:,} of {label} has a negative {noun}, {outside.value!r}.")
        low, high = bounds[outside.column]
        raise DataError(
            f"Row {outside.row + 1:,} of {label} is outside the bounds: column {names[outside.column]!r} is "
            f"{outside.value!r}, not in [{low:g}, {high:g}]."
        )
    worst = [
        f"{names[j]!r} ({summary.missing_counts[j]:,})"
        for j in np.argsort(-summary.missing_counts)[:5]
        if summary.missing_counts[j]
    ]
    cause = f"a missing or infinite value, most often in {', '.join(worst)}"
    if not summary.rows and summary.dropped < summary.seen:
        raise DataError(f"Every complete row of {label} has a {' or '.join(nouns)} of 0.")
    if not summary.rows:
        raise DataError(f"Every row of {label} has {cause}. Choose fewer columns.")
    if summary.dropped:
        warn(f"Dropped {summary.dropped:,} of {summary.seen:,} rows for {cause}.")


def lacks_density(summary: Summary, column: int, bounds: tuple[float, float], step: Step) -> bool:
    """Whether a column is constant, but for rounding, and the options do not say how to fit it all the same."""
    if summary.low[column] > summary.high[column]:
        return False
    wanted_as_it_is = math.isfinite(bounds[1] - bounds[0]) and (not step or summary.rows == 1)
    has_step = isinstance(step, float) and step > 0
    return not (wanted_as_it_is or has_step) and is_constant(float(summary.low[column]), float(summary.high[column]))


def check_column(summary: Summary, column: int, name: str, bounds: tuple[float, float], step: Step) -> None:
    least, most = float(summary.low[column]), float(summary.high[column])
    if least > most:
        raise DataError(f"Column {name!r} has no value in any usable row. Leave it out with `columns`.")
    if max(-least, most) > 1e300:
        raise DataError(f"Column {name!r} has values beyond ±1e300. Are they marks for missing values?")
    if lacks_density(summary, column, bounds, step):
        raise DataError(
            f"Column {name!r} is constant ({least:g} in all {summary.rows:,} usable rows"
            f"{', but for rounding' if least < most else ''}), so it has no density. "
            "Leave it out with `columns`, or state its `resolution`."
        )
