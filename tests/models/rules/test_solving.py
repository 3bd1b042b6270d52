import numpy as np
import pytest

from dopt.io.types import ColumnType
from dopt.models.rules.fields import Field
from dopt.models.rules.parsing import RuleParser
from dopt.models.rules.solving import is_solvable, roots

FIELDS = {name: Field(name, np.arange(9.0), ColumnType(), 0.01, 0.0, np.empty(0), True) for name in "xab"}


def parsed(text):
    return RuleParser(text, FIELDS, {}, {}).condition()


@pytest.mark.parametrize(
    "text",
    [
        "a = x + b",
        "a - x <= b",
        "a * x > b",
        "b = a / x",
        "x / a = b",
        "a = x ** 2",
        "a = 2 ** x",
        "a = floor(x / b)",
        "a <= ceil(x * b)",
        "round(x) = round(a)",
        "abs(x - a) < b",
        "log(x) + sqrt(a) >= b",
        "a = max(x, b)",
        "if a > 2 then x < b or exp(x) > 900",
    ],
)
def test_a_rule_turns_only_at_its_roots(text):
    rule = parsed(text)
    x = np.linspace(0.0005, 12, 24_001)
    turns = 0
    for a, b in np.random.default_rng(0).integers(2, 10, (8, 2)) / 2 + [0, 0.25]:
        values = {"a": np.array(a), "b": np.array(b)}
        found = np.array(roots(rule, "x", values), float)
        for turn in x[np.flatnonzero(np.diff(rule(values | {"x": x})))]:
            assert np.nanmin(np.abs(found - turn)) < 0.002
            turns += 1
    assert turns


def test_a_column_that_stands_twice_in_a_comparison_cannot_be_solved_for():
    assert not is_solvable(parsed("a = x * x + x"), "x")
    assert is_solvable(parsed("a = x * x + x"), "a")
    assert is_solvable(parsed("x > 0 and x < a"), "x")
