"""Find the columns of which one never exceeds another, as a part never exceeds its whole."""

from itertools import permutations

import numpy as np

from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression, compare
from dopt.models.rules.fields import Field
from dopt.models.rules.search.findings import RuleFindings

_SCREENED_ROWS = 512
_DIRTY = 0.02
_BY_CHANCE = 25  # rows that break it on average, once a column is shuffled
_BY_CHANCE_OF_DATES = 12  # a table has few pairs of them, and most are in order
_CHANCE_RATIO = 20  # times those that really do
_EDGE = 0.2  # of the rows, which are nearest to the bound
_EDGE_ROWS = 15
_TIED = 0.02


def find_orders(found: RuleFindings) -> None:
    """The tightest come first, so that those which follow from them are seen to."""
    candidates = []
    for fields in [own for own in found.fields if own.is_dated], [own for own in found.fields if own.is_number]:
        head = np.array([own.quantity(found.values)[:_SCREENED_ROWS] for own in fields])
        is_seldom_above = [np.sum(own > head, axis=1) <= 2 * _DIRTY * head.shape[1] for own in head]
        for (i, low), (k, high) in permutations(enumerate(fields), 2):
            if is_seldom_above[i][k] and found.is_wanted(low, high) and (order := _order(low, high, found)):
                candidates.append(order)
    for _, rule in sorted(candidates, key=lambda own: -own[0]):
        if not found.is_implied(rule):
            found.add(Constraint(rule))


def _order(low: Field, high: Field, found: RuleFindings) -> tuple[float, Expression] | None:
    """With the rows that would break it by chance."""
    a, b = (own.quantity(found.values) for own in (low, high))
    a, b = (own[~np.isnan(a + b)] for own in (a, b))
    broken = np.sum(a > b)
    by_chance = float(np.sort(b).searchsorted(a).sum() / max(len(a), 1))
    needed = max(_BY_CHANCE_OF_DATES if low.is_dated else _BY_CHANCE, _CHANCE_RATIO * broken)
    if broken > _DIRTY * len(a) or by_chance < needed or np.mean(a == b) > 0.95:
        return None
    are_tied = np.mean((a == b) & (a != 0)) >= _TIED
    with np.errstate(all="ignore"):
        ratios = np.log(b / a)[a > 0]
    if not low.is_dated and not (_is_abrupt(b - a) and (are_tied or (a < 0).any() or _is_abrupt(ratios))):
        return None
    return by_chance, compare("<=", low.quantity, high.quantity)


def _is_abrupt(margins: np.ndarray) -> bool:
    """Whether rows crowd up to a bound at 0, and do not just thin out before it."""
    inside = margins[margins >= 0]
    if not len(inside):
        return False
    reach = np.quantile(inside, _EDGE) / 4
    nearest = np.sum(inside <= reach)
    beyond = np.sum((margins < 0) & (margins >= -max(reach, inside[inside > 0].min(initial=0))))
    return bool(nearest >= max(_EDGE_ROWS, _EDGE / 8 * len(inside), _CHANCE_RATIO * beyond))
