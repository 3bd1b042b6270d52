"""Whether a formula is exact, and no close regression or accident of a few rows."""

from collections.abc import Iterator

import numpy as np

from dopt.models.rules.expressions import Expression
from dopt.models.rules.fields import Field, spread_of
from dopt.models.rules.search.findings import MARGIN, RuleFindings, shortest

_LEAST_SHARE = 0.8
_NEAR = 5  # tolerances
_NEAR_MISSES = 0.02  # for each row that fits. Noise misses by a step about as often as it fits
_DIGIT_COST = 2.3  # nats
_CASES = 4  # distinct rows that fit, for each constant
_FLAG_ROWS = 10


def is_evident(field: Field, rule: Expression, found: RuleFindings, terms: int) -> bool:
    """It fits most rows, nearly none misses it narrowly, and the fits pay for its choice among so many terms."""
    left, right = (side(found.values) for side in rule.arguments)
    misses = np.abs(left - right) / rule.slack(left)
    has, fits = ~np.isnan(misses), misses <= 1
    is_telling = has & (field.codes != field.counts.argmax())
    if any(np.sum(fits & own) < _LEAST_SHARE * max(own.sum(), 1) for own in (has, is_telling)):
        return False
    if np.sum(~fits & (misses <= _NEAR)) > _NEAR_MISSES * fits.sum():
        return False
    if not field.has_number and 1e-3 < np.quantile(misses[fits], 0.9) < 0.4:  # rounding would fill the tolerance
        return False
    digits = [shortest(own, own)[1] for own in _constants(rule.arguments[1]) if abs(own) != 1]
    cases = np.unique([found.values[name][fits] for name in rule.columns], axis=1).shape[1]
    proofs = np.sum(fits & is_telling)
    proofs = fits.sum() / 2 if len(field.distinct) == 2 and proofs >= _FLAG_ROWS else proofs
    gain = np.clip(np.log(spread_of(left) / np.median(rule.slack(left[has]))) / 2 - 1, 0.3, 3)
    cost = (len(rule.columns) - 1) * np.log(terms) + _DIGIT_COST * sum(digits) + MARGIN
    return bool(cases >= _CASES * len(digits) and proofs * gain >= cost)


def _constants(expression: Expression) -> Iterator[float]:
    if expression.operation == "number" and not expression.data[1]:
        yield expression.data[0]
    for argument in expression.arguments:
        yield from _constants(argument)
