"""A rule as a model keeps it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from dopt.models.rules.expressions import TABLES, Expression, Values

_UNSEEN_ROWS = 0.1  # that break a rule which no row breaks
_STRICT = 0.02  # an exception rate up to which a bound is imposed. Beyond it, a conditional learns where it fails
_DETERMINED = 0.01
_FEWEST_BLANKS = 10


class Constraint(NamedTuple):
    expression: Expression
    target: str | None = None  # the column that it gives from the others, if it is an equation
    is_listed: bool = True  # or else it follows from one that is, and only keeps a draw from a dead end
    is_stated: bool = False  # by the user
    share: float = 1.0  # of the fitted rows, that obey it
    exceptions: float = 0.0  # the probability that a new row breaks it, where it applies
    blanks: Sequence[str] = ()  # the columns whose missing values counted as 0 in all the sampled rows

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns

    @property
    def operands(self) -> list[str]:
        return [name for name in self.columns if name != self.target]

    @property
    def needs_every_cell(self) -> bool:
        """Whether it surely says nothing of a row that lacks one of its cells."""
        return self.expression.operation in ("=", "listed")

    @property
    def is_imposed(self) -> bool:
        return self.expression.operation == "=" or self.exceptions <= _STRICT or not self.is_listed

    @property
    def is_formula(self) -> bool:
        expression = self.expression
        return expression.operation == "=" and not any(side.operation in TABLES for side in expression.arguments)

    @property
    def determines_target(self) -> bool:
        """Whether it leaves a conditional nothing to learn. A table may lack an entry, so it never does."""
        return self.is_formula and self.target is not None and self.exceptions <= _DETERMINED

    def is_broken(self, values: Values) -> np.ndarray:
        return self.expression(values) == 0

    def holds_at_zero(self, name: str, values: Values) -> np.ndarray:
        """1 for each row in which a formula needs this column to be 0, and NaN if it cannot tell. Otherwise 0."""
        at_zero, at_one = (self.expression({**values, name: np.zeros_like(values[name]) + own}) for own in (0, 1))
        return np.where(at_zero * at_one == 1, np.nan, at_zero)

    def with_blanks(self, values: Values) -> Self:
        """From a sample. A spreadsheet's formulas take a blank as 0."""
        blanks = []
        for name in self.operands if self.is_formula else ():
            truth = self.holds_at_zero(name, values)[np.isnan(values[name])]
            if np.sum(truth == 1) >= _FEWEST_BLANKS and not np.any(truth == 0):
                blanks.append(name)
        return self._replace(blanks=blanks)

    def measured(self, values: Values, weights: np.ndarray) -> Self:
        """On a sample. It keeps the exceptions that it has, if those are more."""
        truth = self.expression(values)
        applies = ~np.isnan(truth)
        if self.expression.operation == "if":
            applies &= self.expression.arguments[0](values) == 1
        broken = weights @ (truth == 0)
        exceptions = max(self.exceptions, (broken + _UNSEEN_ROWS) / (weights @ applies + 1))
        return self._replace(share=float(1 - broken / weights.sum()), exceptions=float(exceptions))

    def facts(self) -> list[Any]:
        """As JSON holds it."""
        return [self.expression.facts(), *self[1:]]

    @classmethod
    def from_facts(cls, facts: Sequence[Any]) -> Self:
        return cls(Expression.from_facts(facts[0]), *facts[1:])
