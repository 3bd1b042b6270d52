"""The rules that a user states, from their text."""

from collections.abc import Mapping, Sequence

from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression
from dopt.models.rules.fields import Field
from dopt.models.rules.parsing import RuleParser
from dopt.models.rules.search.findings import RuleFindings
from dopt.models.rules.search.lookups import lookup
from dopt.models.rules.solving import is_solvable


def add_stated(
    text: str, fields: Sequence[Field], constants: Mapping[str, float], absent: Mapping[str, str], found: RuleFindings
) -> None:
    by_name = {field.name: field for field in fields}
    parser = RuleParser(text, by_name, constants, absent)
    if dependence := parser.dependence():
        rules = lookup(*dependence, found) or parser.refuse("No row has all of its columns.")
    else:
        condition = parser.condition()
        rules = [Constraint(condition, _target(condition, by_name, found))]
        if condition.operation == "=" and not any(_can_meet(condition, by_name[name]) for name in condition.columns):
            parser.refuse("It cannot be solved for any of its columns. Put one of them alone on the left.")
    for rule in rules:
        found.add(rule._replace(is_stated=rule.is_listed))


def _can_meet(equation: Expression, field: Field) -> bool:
    return not field.has_number or is_solvable(equation, field.name)


def _target(condition: Expression, fields: Mapping[str, Field], found: RuleFindings) -> str | None:
    """A column that stands alone on a side of an equation, or else the last that it can be solved for."""
    if condition.operation != "=":
        return None
    lone = [side.data for side in condition.arguments if side.operation == "column"]
    for name in *lone, *condition.columns[::-1]:
        if _can_meet(condition, fields[name]) and found.can_give(name, set(condition.columns) - {name}):
            return name
    return None
