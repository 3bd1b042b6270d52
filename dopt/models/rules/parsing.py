"""Read a rule that a user has stated. Python's parser gives its tree, and nothing is ever executed."""

import ast
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NoReturn
from zoneinfo import available_timezones

import numpy as np

from dopt.errors import OptionError, listing, suggest
from dopt.models.calendar.parts import PARTS, from_local
from dopt.models.rules.expressions import Expression, call, combined, compare, number
from dopt.models.rules.fields import Field
from dopt.models.rules.functions import COMPARISONS, FUNCTIONS
from dopt.models.rules.text import quoted

_LONGEST = 2000  # characters
_DEEPEST = 100
_TOKENS = re.compile(
    r"""(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|(?P<name>`(?:[^`]|``)+`|[^\W\d]\w*)"""
    r"|(?P<number>[\d.]+(?:[eE][-+]?\d+)?)|(?P<mark>->|[<>!=]=|\*\*|//|\S)"
)
_WORDS = "and", "or", "not", "in", "if", "then", "True", "False"
_MARKS = {"=": "==", "≤": "<=", "≥": ">=", "≠": "!=", "×": "*", "−": "-", "^": "**"}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"},
    **{ast.Eq: "=", ast.NotEq: "!=", ast.LtE: "<=", ast.Lt: "<", ast.GtE: ">=", ast.Gt: ">"},
}
_NAMED = sorted({*PARTS, *(name for name in FUNCTIONS if name.isidentifier())} - {"negative"})


class RuleParser:
    """Of one rule. `absent` says, for some names, why a rule cannot have them."""

    def __init__(
        self, text: str, fields: Mapping[str, Field], constants: Mapping[str, float], absent: Mapping[str, str]
    ) -> None:
        self._text = text
        self._fields = fields
        self._constants = constants
        self._absent = absent
        self._names: list[str] = []
        if len(text) > _LONGEST:
            self.refuse(f"It is longer than {_LONGEST:,} characters.")
        self._tokens = [self._token(match) for match in _TOKENS.finditer(text)]

    def refuse(self, cause: str) -> NoReturn:
        raise OptionError(f"The rule {self._text[:200]!r} cannot be used. {cause}")

    def _token(self, match: re.Match[str]) -> str:
        word = match.group()
        if match.lastgroup != "name" or word in _WORDS:
            return _MARKS.get(word, word) if word != "#" else "?"
        self._names.append(word[1:-1].replace("``", "`") if word.startswith("`") else word)
        return f"_{len(self._names) - 1}"

    def _tree(self, tokens: list[str]) -> ast.expr:
        try:
            tree = ast.parse(" ".join(tokens), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            self.refuse("Write it as 'end >= start', 'total = net + tax' or 'city -> country', with any name that has "
                        "spaces in backticks.")  # fmt: skip
        if _depth(tree) > _DEEPEST:
            self.refuse(f"It is nested more than {_DEEPEST} deep.")
        return tree

    def dependence(self) -> tuple[list[Expression], Field] | None:
        """The keys and the column that they give, if it has an arrow."""
        if "->" not in self._tokens:
            return None
        arrow = self._tokens.index("->")
        left, right = self._tree(self._tokens[:arrow]), self._tree(self._tokens[arrow + 1 :])
        target = self._field(right) or self.refuse("After the arrow comes one column.")
        nodes = left.elts if isinstance(left, ast.Tuple) else [left]
        keys = [field.expression if (field := self._field(node)) else self._number(node) for node in nodes]
        if not keys or not all(key.columns and target.name not in key.columns for key in keys):
            self.refuse("Before the arrow come other columns, with commas between them.")
        return keys, target

    def condition(self) -> Expression:
        tokens = self._tokens
        if tokens[:1] == ["if"] and "then" in tokens:
            middle = tokens.index("then")
            rule = call("if", self._truth(self._tree(tokens[1:middle])), self._truth(self._tree(tokens[middle + 1 :])))
        else:
            rule = self._truth(self._tree(tokens))
        return rule if rule.columns else self.refuse("It has no column that varies.")

    def _name(self, node: ast.expr) -> str | None:
        return self._names[int(node.id[1:])] if isinstance(node, ast.Name) else None

    def _field(self, node: ast.expr) -> Field | None:
        name = self._name(node)
        if name is None or name in self._constants:
            return None
        if name not in self._fields:
            self.refuse(self._absent.get(name) or f"The model has no column {name!r}. {suggest(name, self._fields)}")
        return self._fields[name]

    def _truth(self, node: ast.expr) -> Expression:
        if isinstance(node, ast.BoolOp):
            return call("and" if isinstance(node.op, ast.And) else "or", *map(self._truth, node.values))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return call("not", self._truth(node.operand))
        if isinstance(node, ast.Compare):
            sides = pairwise([node.left, *node.comparators])
            each = [self._comparison(operator, *pair) for operator, pair in zip(node.ops, sides, strict=True)]
            return combined("and", each)
        if (field := self._field(node)) and field.type.storage == "bool":
            return compare("=", self._number(node), number(1, "True"))
        self.refuse(f"It must compare things, with one of {listing([*COMPARISONS, 'in', '->'])}.")

    def _comparison(self, operator: ast.cmpop, left: ast.expr, right: ast.expr) -> Expression:
        if isinstance(operator, ast.In | ast.NotIn):
            members = right.elts if isinstance(right, ast.Tuple | ast.List) else [right]
            word, each = ("or", ast.Eq()) if isinstance(operator, ast.In) else ("and", ast.NotEq())
            parts = [self._comparison(each, left, member) for member in members] or self.refuse("A list is empty.")
            return combined(word, parts)
        operation = _OPERATORS.get(type(operator)) or self.refuse("It has an unknown comparison.")
        first, second = self._side(left, right, operation), self._side(right, left, operation, is_right=True)
        fields = [self._fields[name] for name in first.columns + second.columns]
        lone = self._field(left) or self._field(right)
        if operation in ("=", "!=") and fields and not (lone and lone.type.is_category):
            tolerances = (lone or min(fields, key=lambda field: field.step)).equals(second).data
            return compare(operation, first, second, *tolerances)
        return compare(operation, first, second)

    def _side(self, node: ast.expr, other: ast.expr, operation: str, is_right: bool = False) -> Expression:
        """A label or a time is read as a value of the column on the other side."""
        own, facing = self._field(node), self._field(other)
        is_literal = isinstance(node, ast.Constant)
        category = next((field for field in (own, facing) if field and field.type.is_category), None)
        are_labels = category and all(
            isinstance(side, ast.Constant) or (field and field.type.is_category)
            for side, field in ((node, own), (other, facing))
        )
        if category and are_labels and (operation in ("=", "!=") or category.type.is_ordered):
            if own and facing and is_right:
                places = {label: k for k, label in enumerate(facing.type.levels)}
                return call("relabel", own.expression, data=[[places.get(label, -1) for label in own.type.levels]])
            return own.expression if own else self._label(category, ast.literal_eval(node))
        if is_literal and facing and facing.type.is_dated:
            return self._time(facing, ast.literal_eval(node))
        return self._number(node)

    def _label(self, field: Field, label: object) -> Expression:
        for k, (own, level) in enumerate(zip(field.type.labels, field.type.levels, strict=True)):
            if label in (own, level):
                return field.constant(k)
        self.refuse(f"{field.name!r} has no label {label!r}. {suggest(label, field.type.levels)}")

    def _time(self, field: Field, text: object) -> Expression:
        if not (isinstance(text, str) and re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+Z?)?", text)):
            self.refuse(f"Write a time of {field.name!r} as '2024-01-31' or '2024-01-31 09:00'.")
        try:
            seconds = np.array(np.datetime64(text.removesuffix("Z"), "us").astype(np.int64) / 1e6)
        except ValueError:
            self.refuse(f"There is no time {text!r}.")
        return number(float(seconds if text.endswith("Z") else from_local(seconds, field.type.zone)), repr(text))

    def _number(self, node: ast.expr) -> Expression:
        if field := self._field(node):
            if not field.type.is_category:
                return field.expression
            if not (field.type.has_numbers or field.type.storage == "bool"):
                self.refuse(f"{field.name!r} holds labels, so it can only be equal or unequal to a label in quotes.")
            return call("relabel", field.expression, data=[list(map(float, field.type.labels))])
        if name := self._name(node):
            return number(self._constants[name], quoted(name))
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and abs(node.value) < 1e308:
            return number(node.value)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            inner = self._number(node.operand)
            return number(-inner.data[0]) if isinstance(node.operand, ast.Constant) else call("negative", inner)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv):
            return call("floor", self._number(node.left) / self._number(node.right))
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return call(_OPERATORS[type(node.op)], self._number(node.left), self._number(node.right))
        if isinstance(node, ast.Call) and (name := self._name(node.func)) and not node.keywords:
            return self._call(name, node.args)
        if isinstance(node, ast.Compare | ast.BoolOp):
            return self._truth(node)
        self.refuse("It has a part that is no column, number, sum, product or function.")

    def _call(self, name: str, nodes: list[ast.expr]) -> Expression:
        if name not in _NAMED:
            self.refuse(f"There is no function {name!r}. {suggest(name, _NAMED)}")
        if name not in PARTS:
            if len(nodes) != len(FUNCTIONS[name].inverses):
                self.refuse(f"{name} takes {len(FUNCTIONS[name].inverses)} argument(s).")
            return call(name, *map(self._number, nodes))
        zones = [node.value if isinstance(node, ast.Constant) else None for node in nodes[1:]]
        if not nodes or zones[1:] or (zones and zones[0] not in available_timezones()):
            self.refuse(f"{name} takes a time, and may take a zone such as 'Europe/Berlin'.")
        time = self._number(nodes[0])
        own = (self._fields[column].type.zone for column in time.columns)
        return call(name, time, data=zones[0] if zones else next(own, None))


def _depth(node: ast.AST) -> int:
    depth, level = 0, [node]
    while level := [child for parent in level for child in ast.iter_child_nodes(parent)]:
        depth += 1
    return depth
