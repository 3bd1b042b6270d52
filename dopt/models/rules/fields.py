"""The columns of a sample, as rules see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dopt.io.types import ColumnType
from dopt.models.calendar.digits import CLOCK, DATE
from dopt.models.rules.expressions import Expression, call, column, combined, compare, number
from dopt.models.rules.text import quoted_label

_UNROUNDED = 1e-9  # of a column's spread, or of a value: the tolerance where it has no step


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    values: np.ndarray  # the table's own, with NaN where they are missing
    type: ColumnType
    step: float  # that all its values are on, or 0
    precision: float  # relative, if its values have few significant digits
    states: np.ndarray  # its levels, its few values or its point masses
    has_number: bool  # beside those
    form: str | None = None  # if its numbers are clock times or dates
    is_bounded: bool = False  # by the user

    @cached_property
    def expression(self) -> Expression:
        return column(self.name)

    @property
    def is_dated(self) -> bool:
        return self.type.is_dated or self.form == DATE

    @property
    def is_number(self) -> bool:
        return not (self.type.is_category or self.is_dated)

    @cached_property
    def quantity(self) -> Expression:
        """In units that add up: seconds for a date, and minutes for a clock time."""
        function = {DATE: "from_digits", CLOCK: "clock"}.get(self.form or "")
        return call(function, self.expression) if function else self.expression

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.values[~np.isnan(self.values)], return_counts=True)

    @property
    def distinct(self) -> np.ndarray:
        return self._distinct[0]

    @property
    def counts(self) -> np.ndarray:
        return self._distinct[1]

    @cached_property
    def codes(self) -> np.ndarray:
        """Places among the distinct values, and −1 for a missing value."""
        return np.where(np.isnan(self.values), -1, self.distinct.searchsorted(self.values))

    @cached_property
    def rising(self) -> np.ndarray:
        """The rows that have a value, in its order."""
        return np.argsort(self.values, kind="stable")[: self.counts.sum()]

    @cached_property
    def spread(self) -> float:
        return spread_of(self.values)

    def equals(self, right: Expression, left: Expression | None = None) -> Expression:
        """To the precision with which this column is recorded."""
        absolute = self.step / 2 * (1 + 1e-6) or _UNROUNDED * self.spread
        relative = self.precision or (0.0 if self.step else _UNROUNDED)
        return compare("=", left or self.expression, right, absolute, relative)

    def constant(self, value: float) -> Expression:
        """One of its values, written as the table has it."""
        if self.type.is_category:
            return number(value, quoted_label(self.type.labels[int(value)]))
        if self.type.is_dated:
            text = str(np.datetime64(round(value), "s"))
            return number(value, repr(text + "Z" if self.type.zone else text.removesuffix("T00:00:00")))
        return number(value)

    def among(self, values: np.ndarray, is_inside: bool = True) -> Expression:
        each = [compare("=" if is_inside else "!=", self.expression, self.constant(value)) for value in values.tolist()]
        return combined("or" if is_inside else "and", each)


def spread_of(values: np.ndarray) -> float:
    """The mean distance from the median, which a few far values do not sway."""
    distances = np.abs(values[np.isfinite(values)] - np.nanmedian(values)) if np.isfinite(values).any() else np.zeros(1)
    return float(distances.clip(max=np.quantile(distances, 0.98)).mean() or distances.mean())
