"""Find the values that a region never has, as no minor has a loan.

A column's *classes* are its commonest states, and then all its other values together.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression, call, compare
from dopt.models.rules.fields import Field
from dopt.models.rules.search.findings import RuleFindings, is_void, threshold
from dopt.models.rules.text import as_text

_MOST_CLASSES = 12
_EXPECTED = 60  # rows that chance would put where there are none
_DIRTY = 0.01  # of those
_THIN = 0.3  # of those: a cell with fewer rows shows that the empty ones may be the end of a slope
_BESIDE = 100  # rows on each side of a threshold
_EXCEPTION_COST = 8
_MOST_OF_A_PAIR = 3
_FEW_VALUES = 5

Candidate = tuple[float, Expression]  # with the rows that would break it by chance


class Classes(NamedTuple):
    field: Field
    states: np.ndarray
    members: np.ndarray  # (classes, rows)

    @classmethod
    def of(cls, field: Field) -> "Classes":
        counts = field.counts * np.isin(field.distinct, field.states)
        states = field.distinct[np.sort(np.argsort(-counts, kind="stable")[: min(_MOST_CLASSES, np.sum(counts > 0))])]
        members = field.values == states[:, None]
        return cls(field, states, np.vstack([members, ~members.any(axis=0) & (field.codes >= 0)]).astype(np.float32))

    @property
    def marked(self) -> list[int]:
        """The states that stand apart. One in the middle of a scale comes and goes with whatever moves along it."""
        is_scale = not (self.field.type.is_category or self.field.has_number)
        ends = self.field.distinct[[0, -1]]
        return [k for k, value in enumerate(self.states) if not is_scale or value in ends]

    def among(self, is_chosen: np.ndarray) -> Expression:
        """In the fewer words."""
        has_others = self.members[-1].any() or self.field.has_number
        if is_chosen[-1] if has_others else is_chosen[:-1].mean() > 0.5:
            return self.field.among(self.states[~is_chosen[:-1]], is_inside=False)
        return self.field.among(self.states[is_chosen[:-1]])


def find_regions(found: RuleFindings) -> None:
    classes = [own for own in map(Classes.of, found.fields) if len(own.states)]
    if found.rows < 2 * _EXPECTED or not classes:
        return
    candidates = []
    for a, b in combinations(classes, 2):
        if found.is_wanted(a.field, b.field) and not (_is_scale(a.field) and _is_scale(b.field)):
            candidates += _of_classes(a, b)
    for each in candidates, _of_thresholds(classes, found):
        for _, rule in sorted(each, key=lambda own: -own[0]):
            if not found.is_implied(rule):
                found.add(Constraint(rule))


def _is_scale(field: Field) -> bool:
    """Two such columns have empty corners whenever they are correlated."""
    return not field.type.is_category and len(field.states) >= _FEW_VALUES - 1


def _of_classes(a: Classes, b: Classes) -> list[Candidate]:
    counts = a.members @ b.members.T
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1)
    is_empty = counts <= _DIRTY * expected
    is_thin = ~is_empty & (counts < _THIN * expected - 3)
    if is_thin.any():  # then only a class that has no thin cell is trusted, and only with no row at all
        is_sharp = ~is_thin.any(axis=1, keepdims=True) if len(counts) >= len(counts.T) else ~is_thin.any(axis=0)
        is_empty = (counts == 0) & is_sharp
    if not (is_empty & (expected >= _EXPECTED)).any():
        return []
    ways = _implications(a, b, is_empty, expected), _implications(b, a, is_empty.T, expected.T)
    return min(ways, key=lambda way: (len(way), sum(len(as_text(rule)) for _, rule in way)))[:_MOST_OF_A_PAIR]


def _implications(a: Classes, b: Classes, is_empty: np.ndarray, expected: np.ndarray) -> list[Candidate]:
    """One for each set of the second column's classes that some of the first's never have."""
    is_evident = is_empty & (expected >= _EXPECTED)
    is_lone = np.sum(~is_empty, axis=1, keepdims=True) == 1
    is_ruled_out = np.where(is_lone & is_evident.any(axis=1, keepdims=True), is_empty, is_evident)
    rules = []
    for pattern in np.unique(is_ruled_out[is_ruled_out.any(axis=1)], axis=0):
        is_chosen = (is_ruled_out == pattern).all(axis=1)
        rules.append(
            (float(expected[np.ix_(is_chosen, pattern)].sum()), call("if", a.among(is_chosen), b.among(~pattern)))
        )
    return sorted(rules, key=lambda own: -own[0])


def _of_thresholds(classes: list[Classes], found: RuleFindings) -> list[Candidate]:
    """Below or above some value of a number, a class never occurs, or always does. Each keeps its best number."""
    events = [(own, k) for own in classes for k in own.marked if own.members[k].sum() >= _EXPECTED]
    signs = np.array([np.where(own.field.codes < 0, 0, 2 * own.members[k] - 1) for own, k in events], np.int8).T.copy()
    keys = [own for own in found.fields if not own.type.is_category and len(own.distinct) >= _FEW_VALUES]
    best: dict[tuple[int, int], Candidate] = {}
    for key, is_rising, sign in product(keys if events else (), (True, False), (1, -1)):
        rows = key.rising if is_rising else key.rising[::-1]
        head = signs[rows[:_BESIDE]]
        is_rare = (np.sum(head == sign, axis=0) <= 3) & (np.sum(head == -sign, axis=0) >= _BESIDE / 4)
        for place in np.flatnonzero(is_rare).tolist():
            own, k = events[place]
            if own.field is not key and found.is_wanted(key, own.field):
                is_excluded = (np.arange(len(own.members)) == k) == (sign == 1)
                candidate = _threshold(key, rows[own.field.codes[rows] >= 0], is_rising, own, is_excluded)
                if candidate and candidate[0] > best.get((place, sign), (0,))[0]:
                    best[place, sign] = candidate
    return list(best.values())


def _threshold(
    key: Field, rows: np.ndarray, is_rising: bool, own: Classes, is_excluded: np.ndarray
) -> Candidate | None:
    """The excluded classes must set in at once, at nearly their usual rate."""
    x = key.values[rows] * (1 if is_rising else -1)
    occurs = (is_excluded @ own.members)[rows]
    totals = np.cumsum(1 - _EXCEPTION_COST * occurs)[:-1]
    cut = 1 + int(np.where(np.diff(x) > 0, totals, -np.inf).argmax())
    inside, outside = occurs[:cut], occurs[cut:]
    by_chance = cut * occurs.mean()
    if by_chance < _EXPECTED / 2 or inside.sum() > 3 * _DIRTY * by_chance or is_void(x, cut, key.step):
        return None
    first, usual = outside[: _BESIDE // 4].mean(), outside[: max(4 * _BESIDE, cut)].mean()
    if inside[-_BESIDE:].sum() > 2 or outside[:_BESIDE].sum() < 0.3 * _BESIDE or first < 0.6 * usual:
        return None
    if min(cut, _BESIDE) * outside[:_BESIDE].mean() < _EXPECTED / 2:
        return None
    low, high = sorted(key.values[rows[cut - 1 : cut + 1]])
    limit = key.constant(threshold(low, high, key.step))
    return by_chance, call("if", compare("<" if is_rising else ">=", key.expression, limit), own.among(~is_excluded))
