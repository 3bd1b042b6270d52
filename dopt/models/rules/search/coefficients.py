"""From a linear fit to a formula that a person might have written: 0.2 for 0.20003, and / 365.25 for * 0.0027379."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopt.models.rules.expressions import Expression, call, number
from dopt.models.rules.search.findings import shortest
from dopt.models.rules.search.linear import least_squares, with_intercept

_ERRORS = 4.0  # standard ones, within which a coefficient may move
_EXACT = 1e-10


class Coefficient(NamedTuple):
    written: float
    digits: int
    divides: bool = False

    @classmethod
    def between(cls, low: float, high: float) -> "Coefficient":
        plain = cls(*shortest(low, high))
        if not plain.written or abs(plain.written) >= 1:
            return plain
        divisor = cls(*shortest(1 / high, 1 / low), divides=True)
        return divisor if divisor.digits < plain.digits + (plain.digits > 2) else plain

    @property
    def value(self) -> float:
        return 1 / self.written if self.divides else self.written

    def times(self, term: Expression) -> Expression:
        """Without its sign."""
        size = abs(self.written)
        return term if size == 1 else term / size if self.divides else number(size) * term


def tidied(terms: np.ndarray, y: np.ndarray, tolerances: np.ndarray) -> list[Coefficient]:
    """Of the terms, and then the intercept. The plainest is fixed first, and the others are fitted again."""
    design = with_intercept(terms)
    fixed: dict[int, Coefficient] = {}
    free = list(range(len(design)))
    while len(free) > 1:
        estimates, errors = least_squares(design[free] / tolerances, y / tolerances)
        reaches = _ERRORS * errors + _EXACT * np.abs(y).mean() / np.abs(design[free]).mean(axis=1).clip(1e-300)
        each = [Coefficient.between(own - reach, own + reach) for own, reach in zip(estimates, reaches, strict=True)]
        is_exact = errors.max() < _EXACT
        for best in range(len(free) - 1) if is_exact else [min(range(len(free)), key=lambda k: each[k].digits)]:
            fixed[free[best]] = each[best]
            y = y - each[best].value * design[free[best]]
        free = [k for k in free if k not in fixed]
    fixed[free[0]] = _fitting_most(design[free[0]], y, tolerances)
    return [fixed[k] for k in range(len(design))]


def _fitting_most(term: np.ndarray, y: np.ndarray, tolerances: np.ndarray) -> Coefficient:
    """Each row allows an interval. This lies where most of them overlap."""
    has = term != 0
    if not has.any():
        return Coefficient(0.0, 0)
    starts, stops = np.sort(np.sort([(y - tolerances)[has] / term[has], (y + tolerances)[has] / term[has]], axis=0))
    overlaps = np.arange(1, len(starts) + 1) - stops.searchsorted(starts)
    start = starts[overlaps.argmax()]
    return Coefficient.between(start, stops[stops.searchsorted(start)])


def as_sum(terms: Sequence[Expression], coefficients: Sequence[Coefficient]) -> Expression:
    """What is added comes before what is taken away."""
    *slopes, intercept = coefficients
    parts = [(own.value, own.times(term)) for own, term in zip(slopes, terms, strict=True)]
    parts.append((intercept.value, number(abs(intercept.value))))
    parts = sorted((part for part in parts if part[0]), key=lambda part: part[0] < 0) or [(1.0, number(0))]
    total = parts[0][1] if parts[0][0] > 0 else call("negative", parts[0][1])
    for value, part in parts[1:]:
        total = total + part if value > 0 else total - part
    return total
