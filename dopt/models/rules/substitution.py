"""Equations that follow from two linear ones which share a column, so that a row can be solved for that column.

From `tax = 0.2 * net` and `total = net + tax` follows `total = 1.2 * net`, which gives the net from the total alone.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import permutations

from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression, column, compare, number

Coefficients = dict[str | None, float]  # by column, and the constant


def substitutions(rules: Sequence[Constraint]) -> list[Constraint]:
    """Their tolerance holds the rounding of both."""
    linear = [(rule, form) for rule in rules if rule.is_formula and (form := _linear(_excess(rule)))]
    found = []
    for (outer, outer_form), (inner, inner_form) in permutations(linear, 2):
        name = inner.target
        if name in outer.operands and inner_form.get(name) and set(inner.operands) & set(outer.operands):
            factor = outer_form[name] / inner_form[name]
            form = _sum(outer_form, inner_form, -factor)
            terms = [number(own) * column(key) for key, own in form.items() if key not in (None, name) and own]
            (absolute, relative), (more, more_relative) = outer.expression.data, inner.expression.data
            if len(terms) > 1 and not (relative or more_relative):
                total = reduce(Expression.__add__, terms)
                rule = compare("=", total, -form.get(None, 0.0), absolute + abs(factor) * more)
                found.append(Constraint(rule, is_listed=False))
    return found


def _excess(rule: Constraint) -> Expression:
    left, right = rule.expression.arguments
    return left - right


def _sum(a: Coefficients, b: Coefficients, factor: float) -> Coefficients:
    return {key: a.get(key, 0.0) + factor * b.get(key, 0.0) for key in a | b}


def _linear(expression: Expression) -> Coefficients | None:
    operation = expression.operation
    if operation in ("column", "number"):
        return {expression.data: 1.0} if operation == "column" else {None: expression.data[0]}
    a, b = map(_linear, expression.arguments) if operation in ("+", "-", "*", "/") else (None, None)
    if not (a and b):
        return None
    if operation in ("+", "-"):
        return _sum(a, b, 1 if operation == "+" else -1)
    if set(b) == {None} and b[None]:
        return _sum({}, a, b[None] if operation == "*" else 1 / b[None])
    return _sum({}, b, a[None]) if operation == "*" and set(a) == {None} else None
