"""Find the columns that are formulas of others: sums, products, ratios and powers, with their rounding."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import combinations, combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from dopt.io.types import DAY
from dopt.models.calendar.digits import CLOCK
from dopt.models.calendar.parts import CLOCK_MINUTES
from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression, call, compare, number
from dopt.models.rules.fields import Field
from dopt.models.rules.search.coefficients import as_sum, tidied
from dopt.models.rules.search.evidence import is_evident
from dopt.models.rules.search.findings import RuleFindings
from dopt.models.rules.search.linear import SparseFit, Terms, robust_fit
from dopt.models.rules.text import as_text
from dopt.schema.grid import find_decimals

_FITTED_ROWS = 2048
_ROUNDS = 6  # of trimming
_MOST_TERMS = 64
_MOST_FACTORS = 6
_MOST_EXPANDED = 5
_MOST_TIMES = 8
_CLOSE = 0.02  # of a column's spread: a residual beyond that, and beyond a step, is no rounding
_PROMISING = 0.7  # likewise, for a linear fit whose terms are tried in products


class Formula(NamedTuple):
    rules: list[Constraint]  # the equation, and any that only helps it
    subtractions: int


def term_of(field: Field) -> Expression | None:
    """A category of two levels is a flag, which is 1 for the rarer."""
    if field.type.is_category and len(field.distinct) == 2:
        is_boolean = field.type.levels == ("False", "True")
        return field.expression if is_boolean else field.among(field.distinct[[field.counts.argmin()]])
    return field.quantity if field.is_number else None


class TermSet:
    """Some expressions with their values, and for each column those that are worth a try."""

    def __init__(self, expressions: Sequence[Expression], found: RuleFindings) -> None:
        self.expressions = expressions
        values = {name: own[:_FITTED_ROWS] for name, own in found.values.items()}
        self.terms = Terms.of(np.reshape([own(values) for own in expressions], (-1, min(found.rows, _FITTED_ROWS))))

    @cached_property
    def _closeness(self) -> np.ndarray:
        return self.terms.partial_correlations()

    def without(self, names: set[str], target: Expression) -> list[int]:
        allowed = [k for k, own in enumerate(self.expressions) if names.isdisjoint(own.columns)]
        if len(allowed) <= _MOST_TERMS or target not in self.expressions:
            return allowed
        closeness = self._closeness[self.expressions.index(target)]
        return sorted(sorted(allowed, key=lambda k: -closeness[k])[:_MOST_TERMS])


class FormulaSearch:
    def __init__(self, found: RuleFindings) -> None:
        self.found = found
        self._redundant: set[str] = set()  # operands that the other operands of a formula give
        self.own = {field.name: term for field in found.fields if (term := term_of(field))}
        self.sums = TermSet([*self.own.values(), *_durations(found.fields)], found)
        factors = [own for field in found.fields if field.is_number and not field.form for own in _factors(field)]
        self.logs = {own: call("log", own) for own in factors}
        self.products = TermSet(list(self.logs.values()), found)

    def run(self) -> None:
        """Of the columns that a relation can be solved for, it gives the one with the most decimals and values."""
        found = self.found
        each = {field: own for field in found.open_targets() if field.name in self.own and (own := self.of(field))}

        def priority(field: Field) -> tuple[float, float]:
            decimals = find_decimals(np.array([field.step])) if field.step else None
            entropy = entr(field.counts / field.counts.sum()).sum()
            return np.inf if decimals is None else decimals, entropy - 0.3 * each[field].subtractions

        for field in sorted(each, key=priority)[::-1]:
            operands = set(each[field].rules[0].operands)
            self._redundant = {rule.target for rule in found.rules if rule.target and {*rule.columns} <= operands}
            formula = each[field] if found.can_give(field.name, operands) and not self._redundant else self.of(field)
            for rule in formula.rules if formula else ():
                found.add(rule)
        self._redundant = set()

    def fit(
        self, field: Field, target: Expression, among: TermSet, most: int, rounds: int = _ROUNDS
    ) -> tuple[list[Expression], SparseFit] | None:
        allowed = among.without(self.found.following(field.name) | self._redundant, target)
        is_telling = field.codes[:_FITTED_ROWS] != field.counts.argmax()
        fit = robust_fit(among.terms.only(allowed), TermSet([target], self.found).terms, is_telling, most, rounds)
        return fit and ([among.expressions[allowed[k]] for k in fit.chosen], fit)

    def _place(self, term: Expression) -> list[int]:
        """To write terms in the table's order."""
        return [list(self.found.values).index(name) for name in term.columns]

    def of(self, field: Field) -> Formula | None:
        return next(filter(None, (self._formula(field, *own) for own in self._fits(field))), None)

    def _fits(self, field: Field) -> Iterator[tuple[list[Expression], np.ndarray]]:
        """Terms that may give a column, with the inliers: for a sum, for a product, and for a sum of products."""
        target = self.own[field.name]
        linear = self.fit(field, target, self.sums, _MOST_TERMS)
        if linear and self._misfit(field, *linear) <= _CLOSE:
            yield linear[0], linear[1].kept
        if not field.is_number or field.form:
            return
        if target in self.logs and (logs := self.fit(field, self.logs[target], self.products, _MOST_FACTORS)):
            powers = sorted(zip(logs[0], logs[1].coefficients, strict=False), key=lambda own: self._place(own[0]))
            yield from self._refitted(field, _product({own.arguments[0]: power for own, power in powers}))
        if linear and self._misfit(field, *linear) <= _PROMISING:
            yield from self._refitted(field, _expanded(sorted(linear[0][:_MOST_EXPANDED], key=self._place)))

    def _refitted(self, field: Field, terms: list[Expression]) -> Iterator[tuple[list[Expression], np.ndarray]]:
        fit = self.fit(field, self.own[field.name], TermSet(terms, self.found), _MOST_FACTORS)
        if fit and self._misfit(field, *fit) <= _CLOSE:
            yield fit[0], fit[1].kept

    def _misfit(self, field: Field, terms: list[Expression], fit: SparseFit) -> float:
        """The usual residual of the rows off its mode, beyond what rounding gives, over its spread."""
        y, *values = (own(self.found.values)[:_FITTED_ROWS] for own in (self.own[field.name], *terms))
        residuals = np.abs(y - fit.coefficients[:-1] @ values - fit.coefficients[-1])
        residuals = residuals[np.isfinite(residuals) & (field.codes[:_FITTED_ROWS] != field.counts.argmax())]
        rounding = 0.4 * field.step if len(field.distinct) > 2 else 0.1 * field.step
        return float((np.quantile(residuals, 0.7) - rounding) / field.spread)

    def _formula(self, field: Field, terms: list[Expression], kept: np.ndarray) -> Formula | None:
        """The plainest of those that fit best, among the ways to round."""
        values = self.found.values
        terms = sorted(terms, key=self._place)
        left = self.own[field.name]
        y, *design = (own(values)[:_FITTED_ROWS][kept] for own in (left, *terms))
        tolerances = field.equals(left).slack(y)
        candidates = []
        for rounding, shift in (None, 0.0), ("floor", field.step / 2), ("ceil", -field.step / 2):
            if rounding and not field.step:
                break
            coefficients = tidied(np.array(design), y + shift, tolerances)
            right = _rounded(as_sum(terms, coefficients), rounding, field.step)
            if field.form == CLOCK and (np.abs(right(values) - CLOCK_MINUTES / 2 + 0.5) > CLOCK_MINUTES / 2).any():
                right = call("%", right, CLOCK_MINUTES)
            rule = field.equals(right, left)
            candidates.append((np.sum(rule(values) == 1), rule, coefficients))
        most = max(count for count, *_ in candidates)
        _, rule, coefficients = min(
            (own for own in candidates if own[0] >= 0.998 * most), key=lambda own: sum(c.digits for c in own[2])
        )
        if len(rule.columns) < 2 or not is_evident(field, rule, self.found, len(self.sums.expressions)):
            return None
        *slopes, intercept = (own.value for own in coefficients)
        if set(slopes) == {-1} and intercept > 0:
            return Formula(self._constant_sum(field, [*terms, left], intercept), 0)
        has_labels = any(own.type.is_category for own in self.found.fields if own.name in rule.columns)
        if has_labels and not field.has_number:
            return None  # a lookup says that more plainly
        return Formula([Constraint(rule, field.name)], sum(slope < 0 for slope in slopes) + as_text(rule).count("/"))

    def _constant_sum(self, field: Field, terms: list[Expression], total: float) -> list[Constraint]:
        """If no part is negative, the first few may not already exceed it."""
        terms.sort(key=self._place)
        rule = field.equals(number(total), reduce(Expression.__add__, terms))
        so_far = reduce(Expression.__add__, [call("or_zero", own) for own in terms])
        bound = Constraint(compare("<=", so_far, total, *rule.data), is_listed=False)
        has_negatives = any((own(self.found.values) < 0).any() for own in terms)
        return [Constraint(rule, field.name)] + [bound] * (len(terms) > 2 and not has_negatives)


def _durations(fields: Sequence[Field]) -> Iterator[Expression]:
    """From each time to each later one."""
    times = [field for field in fields if field.is_dated][:_MOST_TIMES]
    times.sort(key=lambda field: float(np.nanmean(field.quantity({field.name: field.values}))))
    for start, end in combinations(times, 2):
        are_days = all(own.form or own.step >= DAY for own in (start, end))
        yield call("days" if are_days else "minutes", end.quantity - start.quantity)


def _factors(field: Field) -> list[Expression]:
    """A column, and if it may be a rate, what that takes off or adds."""
    low, high = field.distinct[[0, -1]]
    own = field.expression
    rates = [own] if low >= 0 and high <= 1 else [own / 100] if low >= 0 and high <= 100 else []
    rates = rates if len(field.distinct) > 2 or high != 1 else []
    has_logarithm = np.sum(field.values > 0) >= 0.2 * field.counts.sum()
    return [own] * bool(has_logarithm) + [call(sign, 1, rate) for rate in rates for sign in "-+"]


def _product(exponents: dict[Expression, float]) -> list[Expression]:
    """As one term, with plain exponents; or none, if they are all 0."""
    powers = {
        factor: round(own * 2) / 2 if abs(own * 2 - round(own * 2)) < 0.02 else round(own, 2)
        for factor, own in exponents.items()
    }

    def multiplied(sign: int) -> Expression | None:
        each = [
            own if power == sign else call("**", own, abs(power)) for own, power in powers.items() if power * sign > 0
        ]
        return reduce(Expression.__mul__, each) if each else None

    above, below = multiplied(1), multiplied(-1)
    return [(above or number(1)) / below] if below else [above] if above else []


def _expanded(terms: list[Expression]) -> list[Expression]:
    products = [call("**", a, 2) if a is b else a * b for a, b in combinations_with_replacement(terms, 2)]
    curves = [call(function, own) for own in terms for function in ("log", "sqrt", "exp", "abs")]
    return [*terms, *products, *(a / b for a, b in permutations(terms, 2)), *curves]


def _rounded(value: Expression, rounding: str | None, step: float) -> Expression:
    if not rounding:
        return value
    return call(rounding, value) if step == 1 else call(rounding, value / step) * step
