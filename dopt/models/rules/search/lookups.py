"""Find functional dependencies: a column that one or two keys give, as a route gives its distance."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression, Values, call, tabulated
from dopt.models.rules.fields import Field
from dopt.models.rules.search.findings import MARGIN, RuleFindings

_LEAST_SHARE = 0.93
_DIRT_OF_A_VALUE = 0.01  # of the rows, for each wrong value. Among few values, errors may be a strong association
_RIVAL = 0.2  # of a key's rows: a second value that has so many is no dirt
_RIVAL_ROWS = 0.003  # of all
_TELLING_SHARE = 0.9  # among the rows that a plainer guess gets wrong
_ROW_GAIN = 0.5  # nats, for each of those
_REPEATED = 0.7  # of the rows, whose keys must be in another row too
_MOST_NUMBERS = 256  # distinct ones, in a key
_MOST_PAIRED = 64  # keys
_SCREENED_ROWS = 4096
_FIRST_PAIRS = 256
_DISAGREEING = 2 * (1 - _LEAST_SHARE)


def _groups(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's number among the distinct keys."""
    groups = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        groups = np.unique(groups * len(key) + np.unique(key, return_inverse=True)[1], return_inverse=True)[1]
    return groups


class Majorities:
    """The commonest value for each key, among rows that lack none."""

    def __init__(self, keys: Sequence[np.ndarray], y: np.ndarray) -> None:
        self.groups = _groups(keys)
        _, first, cells, counts = np.unique(_groups([self.groups, y]), True, True, True)
        ranked = np.lexsort([-counts, self.groups[first]])
        leaders = ranked[np.r_[True, np.diff(self.groups[first][ranked]) > 0]]
        self.entries = first[leaders]  # a row for each key, that has its commonest value
        sizes = np.bincount(self.groups)[self.groups]
        self.is_repeated = sizes > 1
        self.is_rival = (y != y[self.entries][self.groups]) & (counts[cells] > (_RIVAL * sizes).clip(2))
        self.is_foreseen = (y == y[self.entries][self.groups]) & (counts[cells] > 1)  # by the other rows


def _complete(keys: Sequence[Expression], field: Field, values: Values) -> tuple[list[np.ndarray], np.ndarray]:
    *columns, y = [*(key(values) for key in keys), values[field.name]]
    has = ~np.isnan([*columns, y]).any(axis=0)
    return [own[has] for own in columns], y[has]


def lookup(keys: Sequence[Expression], field: Field, found: RuleFindings) -> list[Constraint]:
    """From the whole sample. Two keys also get a rule that they occur together, or new pairs would escape the first."""
    columns, y = _complete(keys, field, found.sample)
    if not len(y):
        return []
    majorities = Majorities(columns, y)
    table = tabulated("lookup", keys, *(own[majorities.entries] for own in (*columns, y)))
    exceptions = np.sum(majorities.is_repeated & ~majorities.is_foreseen) / (majorities.is_repeated.sum() + 1)
    target = field.name if found.can_give(field.name, table.columns) else None
    rules = [Constraint(field.equals(table), target, exceptions=float(exceptions))]
    if len(keys) > 1:
        novelty = float(np.mean(~majorities.is_repeated))  # Good and Turing's estimate
        rules.append(Constraint(call("listed", table), is_listed=False, exceptions=novelty))
    return rules


def is_lookup(keys: Sequence[Expression], field: Field, found: RuleFindings) -> bool:
    """Whether other rows with a row's keys foresee its value, also where fewer keys would not."""
    columns, y = _complete(keys, field, found.values)
    if not len(y):
        return False
    own = Majorities(columns, y)
    least = max(1 - _DIRT_OF_A_VALUE * (len(field.distinct) - 1), _LEAST_SHARE)
    if own.is_repeated.mean() < _REPEATED or own.is_foreseen.sum() < least * own.is_repeated.sum():
        return False
    if own.is_rival.mean() > _RIVAL_ROWS:
        return False
    for fewer in [[np.zeros(len(y))]] if len(keys) == 1 else [[key] for key in columns]:
        is_telling = own.is_repeated & ~Majorities(fewer, y).is_foreseen
        foreseen = own.is_foreseen & is_telling
        proofs = foreseen.sum() - len(np.unique(own.groups[foreseen]))
        cost = MARGIN + (len(keys) + 1) * np.log(len(found.fields))
        if foreseen.sum() < _TELLING_SHARE * is_telling.sum() or proofs * _ROW_GAIN < cost:
            return False
    return True


def find_lookups(found: RuleFindings) -> None:
    """Labels are better keys than numbers, and few values better than many."""
    keys = [own for own in found.fields if own.type.is_category or len(own.distinct) <= _MOST_NUMBERS]
    keys.sort(key=lambda own: (not own.type.is_category, len(own.distinct)))
    targets = [own for own in found.open_targets() if len(own.distinct) <= found.rows / 2]
    if not targets:
        return
    codes = np.array([own.codes[:_SCREENED_ROWS] for own in targets], np.int16).T.copy()
    rates: dict[tuple[Field, ...], np.ndarray] = {(): _disagreement(np.zeros(len(codes), int), codes)}
    for chosen in *combinations(keys, 1), *combinations(keys[:_MOST_PAIRED], 2):
        first, last = (own.codes[:_SCREENED_ROWS] for own in (chosen[0], chosen[-1]))
        groups = first if len(chosen) == 1 else np.where(last < 0, -1, first * len(chosen[1].distinct) + last)
        with_fewer = np.min([rates[fewer] for fewer in combinations(chosen, len(chosen) - 1)], axis=0)
        rates[chosen] = _disagreement(groups, codes, with_fewer / 2 if len(chosen) > 1 else 1.0)
        fields = sorted(chosen, key=found.fields.index)
        expressions = [own.expression for own in fields]
        for k in np.flatnonzero((rates[chosen] <= _DISAGREEING) & (rates[chosen] < with_fewer / 3)).tolist():
            if found.can_give(targets[k].name, [own.name for own in fields]) and is_lookup(
                expressions, targets[k], found
            ):
                rules = lookup(expressions, targets[k], found)
                for rule in () if found.is_implied(rules[0].expression) else rules:
                    found.add(rule)


def _disagreement(groups: np.ndarray, codes: np.ndarray, ceilings: np.ndarray | float = 1.0) -> np.ndarray:
    """For each column of codes, how often two rows of a group differ. A negative group or code is missing.

    A few pairs show that most columns are above their ceilings, and then the rate is rough.
    """
    rising = np.argsort(groups.astype(np.int16) if groups.max() < 2**15 else groups, kind="stable")
    pairs = np.flatnonzero((np.diff(groups[rising]) == 0) & (groups[rising[1:]] >= 0))
    rates = np.zeros(codes.shape[1])
    for some in pairs[:: len(pairs) // _FIRST_PAIRS + 1], pairs:
        unsettled = np.flatnonzero((rates <= 1.5 * _DISAGREEING) & (rates <= ceilings))
        a, b = (codes.take(rows, axis=0).take(unsettled, axis=1) for rows in (rising[some], rising[some + 1]))
        has = (a >= 0) & (b >= 0)
        rates[unsettled] = np.count_nonzero((a != b) & has, axis=0) / np.count_nonzero(has, axis=0).clip(1)
    return rates
