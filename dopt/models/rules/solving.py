"""Solve a rule for one column: for each row, the values of that column at which the rule may turn true or false."""

import numpy as np

from dopt.models.rules.expressions import Expression, Values
from dopt.models.rules.functions import COMPARISONS, FUNCTIONS, LOGIC


def is_solvable(expression: Expression, name: str) -> bool:
    """Whether each comparison has the column at most once, and under functions that have inverses."""
    places = _places(expression, name)
    if expression.operation not in LOGIC and places:
        function = FUNCTIONS.get(expression.operation)
        has_inverse = function.inverses[places[0]] if function else expression.operation in (*COMPARISONS, "ranges")
        if len(places) > 1 or not (has_inverse or _is_rising_curve(expression)):
            return False
    return all(is_solvable(expression.arguments[k], name) for k in places)


def is_periodic(rule: Expression, name: str) -> bool:
    """Whether it takes a remainder of the column. `roots` has only the nearest turns, which suit only a clock."""
    parts = [rule]
    for part in parts:
        parts += part.arguments
    has_remainder = any(part.operation == "%" and name in part.columns for part in parts)
    return has_remainder and all(part.operation != "clock" for part in parts)


def _places(expression: Expression, name: str) -> list[int]:
    return [k for k, argument in enumerate(expression.arguments) if name in argument.columns]


def _is_rising_curve(expression: Expression) -> bool:
    """Or a falling one."""
    return expression.operation == "curve" and abs(np.sign(np.diff(expression.table[1])).mean()) == 1


def roots(rule: Expression, name: str, values: Values) -> list[np.ndarray]:
    """Of a rule that is solvable. There may be too many, and some may be NaN."""
    places = _places(rule, name)
    if rule.operation in LOGIC:
        return [root for k in places for root in roots(rule.arguments[k], name, values)]
    (k,) = places
    other = rule.arguments[1 - k](values)
    with np.errstate(all="ignore"):
        return _arguments_at(rule.arguments[k], [other - rule.slack(other), other + rule.slack(other)], name, values)


def _arguments_at(expression: Expression, results: list[np.ndarray], name: str, values: Values) -> list[np.ndarray]:
    """The values of the column at which an expression has any of some results."""
    if expression.operation == "column":
        return results
    (k,) = _places(expression, name)
    if expression.operation == "ranges":
        inner = list(expression.table[0])
    elif expression.operation == "curve":
        knots, heights = (part[np.argsort(expression.table[1])] for part in expression.table)
        inner = [np.interp(result, heights, knots) for result in results]
    else:
        inverse = FUNCTIONS[expression.operation].inverses[k]
        assert inverse
        others = [argument(values) for place, argument in enumerate(expression.arguments) if place != k]
        inner = [root for result in results for root in inverse(result, *others)]
    return _arguments_at(expression.arguments[k], inner, name, values)
