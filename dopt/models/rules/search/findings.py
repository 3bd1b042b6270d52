"""The rows that are searched, and the rules that have been found in them so far."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression
from dopt.models.rules.fields import Field

SEARCHED_ROWS = 8192
MARGIN = 10.0  # nats of evidence that a rule needs beyond its description

_NOVEL = 0.1  # of the shuffled rows that break a rule, which must break no other


class RuleFindings:
    """Equations must give no column from itself, so they form a directed acyclic graph."""

    def __init__(self, sample: Sequence[Field], weights: np.ndarray, only: str | None = None) -> None:
        """With `only`, every rule is to have that column."""
        self.sample = {field.name: field.values for field in sample}
        rows = _independent_rows(sample) if sample else np.arange(len(weights))
        self.weights = weights[rows]
        cut = (replace(field, values=field.values[rows]) for field in sample)
        self.fields = [field for field in cut if len(field.distinct) > 1]
        self.values = {field.name: field.values[rows] for field in sample}
        self.rows = len(rows)
        self.only = only
        self.rules: list[Constraint] = []
        self.parents: dict[str, list[str]] = {}

    def open_targets(self) -> list[Field]:
        """Those that no rule gives yet."""
        return [field for field in self.fields if field.name not in self.parents and self.only in (None, field.name)]

    def is_wanted(self, *fields: Field) -> bool:
        return self.only is None or any(field.name == self.only for field in fields)

    def following(self, name: str) -> set[str]:
        """A column, and all that are given from it."""
        found = {name}
        while more := {child for child, own in self.parents.items() if child not in found and found.intersection(own)}:
            found |= more
        return found

    def can_give(self, target: str, operands: Iterable[str]) -> bool:
        return target not in self.parents and self.following(target).isdisjoint(operands)

    def add(self, rule: Constraint) -> None:
        self.rules.append(rule)
        if rule.target is not None:
            self.parents[rule.target] = rule.operands

    def is_implied(self, rule: Expression) -> bool:
        """Whether a row that breaks it nearly always breaks a known rule, whichever of its columns is shuffled."""
        for name in rule.columns:
            values = self._with_shuffled(name)
            is_broken = rule(values) == 0
            is_caught = np.zeros(self.rows, bool)
            for known in self.rules:
                if any(values[own] is not self.values[own] for own in known.columns):
                    is_caught |= known.is_broken(values)
            if np.sum(is_broken & ~is_caught) > _NOVEL * is_broken.sum():
                return False
        return True

    def _with_shuffled(self, name: str) -> dict[str, np.ndarray]:
        """The columns that it gives are worked out again."""
        values = self.values | {name: np.roll(self.values[name], 1)}
        later = self.following(name) - {name}
        each = [rule for rule in self.rules if rule.target in later]
        for rule in sorted(each, key=lambda rule: -len(self.following(str(rule.target)))):
            left, right = rule.expression.arguments
            if left.operation == "column" and left.data == rule.target:
                values[left.data] = right(values) + 0 * values[name]
        return values


def _independent_rows(sample: Sequence[Field]) -> np.ndarray:
    """A copy of a row is no more evidence, unless the columns have so few values that rows repeat by chance."""
    head = np.nan_to_num([field.values[: 2 * SEARCHED_ROWS] for field in sample], nan=-np.inf)
    rows = np.sort(np.unique(head, axis=1, return_index=True)[1])
    possible = sum(np.log(len(np.unique(own))) for own in head)
    return (rows if possible > 2 * np.log(len(rows)) else np.arange(head.shape[1]))[:SEARCHED_ROWS]


def shortest(low: float, high: float) -> tuple[float, int]:
    """The number between two that has the fewest significant digits, and how many those are."""
    if low <= 0 <= high:
        return 0.0, 0
    middle = low / 2 + high / 2
    for digits in range(1, 16):
        if low <= (value := float(f"{middle:.{digits}g}")) <= high:
            return value, digits
    return middle, 16


def threshold(low: float, high: float, step: float) -> float:
    """The plainest number above one value and not above the next."""
    return high if high - low < 1.5 * step else shortest(low + (step or (high - low) / 100), high)[0]


def is_void(rising: np.ndarray, cut: int, step: float) -> bool:
    """Whether sorted values have a gap before a place, as they do between two clusters."""
    gap = rising[cut] - rising[cut - 1]
    below, above = np.diff(rising[max(cut - 20, 0) : cut]), np.diff(rising[cut : cut + 20])
    usual = min(np.mean(side) if len(side) else 0.0 for side in (below, above))
    return bool(gap > max(10 * usual, 1.5 * step))
