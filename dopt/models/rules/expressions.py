"""A rule, or a part of one, as a tree of operations on named columns.

A column's values are the table's own numbers: a time is in seconds since 1970, and a label is its position among the
levels. They are arrays that broadcast, with NaN for a value that is missing or hidden.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dopt.models.calendar.parts import PARTS, local
from dopt.models.rules.functions import COMPARISONS, FUNCTIONS, LOGIC

Values = Mapping[str, np.ndarray]

ROUNDING = 1e-12  # of a value: what float64 may lose in a formula
TABLES = "lookup", "ranges", "curve"


@dataclass(frozen=True, eq=False)
class Expression:
    """`data` is as JSON holds it, and depends on the operation.

    | column | its name |
    | number | its value, and its text if that is not its digits |
    | a comparison | the absolute and the relative tolerance |
    | a part of a time | the zone |
    | relabel | a list of the number that stands for each level |
    | lookup | a list for each key, and then that of the values |
    | ranges | where each range after the first starts, and the value of each |
    | curve | the knots, and the values there |
    """

    operation: str
    arguments: tuple["Expression", ...] = ()
    data: Any = None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        if self.operation == "column":
            return (self.data,)
        return tuple(dict.fromkeys(name for argument in self.arguments for name in argument.columns))

    @cached_property
    def table(self) -> list[np.ndarray]:
        return [np.array(part, float) for part in self.data]

    def __call__(self, values: Values) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._of([argument(values) for argument in self.arguments], values)

    def _of(self, arguments: list[np.ndarray], values: Values) -> np.ndarray:
        operation = self.operation
        if operation == "column":
            return values[self.data]
        if operation == "number":
            return np.array(self.data[0], float)
        if operation in FUNCTIONS:
            return FUNCTIONS[operation].apply(*arguments)
        if operation in LOGIC:
            return LOGIC[operation](*arguments)
        if operation in PARTS:
            return PARTS[operation](local(arguments[0], self.data))
        if operation in COMPARISONS:
            left, right = arguments
            excess = left - right
            slack = self.slack(np.minimum(np.abs(left), np.abs(right)))
            return np.where(np.isnan(excess), np.nan, COMPARISONS[operation](excess, slack))
        if operation == "ranges":
            return self.table[1][self.table[0].searchsorted(arguments[0], "right")] + 0 * arguments[0]
        if operation == "relabel":
            return np.r_[self.table[0], np.nan][
                np.nan_to_num(arguments[0], nan=-1).clip(-1, len(self.data[0])).astype(int)
            ]
        if operation == "curve":
            return np.interp(arguments[0], self.table[0], self.table[1], left=np.nan, right=np.nan)
        if operation == "lookup":
            return self._looked_up(arguments)
        if operation == "listed":  # whether a lookup has its keys
            keys = sum(key(values) for key in self.arguments[0].arguments)
            return np.where(np.isnan(keys), np.nan, ~np.isnan(arguments[0]))
        raise ValueError(f"it has a rule with the unknown operation {operation!r}")

    def slack(self, size: np.ndarray) -> np.ndarray:
        """The tolerance of a comparison, at values of this size."""
        return self.data[0] + self.data[1] * np.abs(size)

    @cached_property
    def _index(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Of a lookup: the distinct values of each key, the rising codes of its entries, and their values."""
        distinct = [np.unique(keys) for keys in self.table[:-1]]
        codes = _codes(distinct, self.table[:-1])
        rising = np.argsort(codes)
        return distinct, codes[rising], self.table[-1][rising]

    def _looked_up(self, keys: list[np.ndarray]) -> np.ndarray:
        distinct, codes, values = self._index
        wanted = _codes(distinct, keys)
        places = codes.searchsorted(wanted).clip(max=len(codes) - 1)
        return np.where(codes[places] == wanted, values[places], np.nan)

    def __add__(self, other: "Expression | float") -> "Expression":
        return call("+", self, other)

    def __sub__(self, other: "Expression | float") -> "Expression":
        return call("-", self, other)

    def __mul__(self, other: "Expression | float") -> "Expression":
        return call("*", self, other)

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return call("/", self, other)

    def facts(self) -> list[Any]:
        """As JSON holds it."""
        return [self.operation, self.data, *(argument.facts() for argument in self.arguments)]

    @classmethod
    def from_facts(cls, facts: Sequence[Any]) -> "Expression":
        operation, data, *arguments = facts
        return cls(operation, tuple(map(cls.from_facts, arguments)), data)


def _codes(distinct: Sequence[np.ndarray], keys: Sequence[np.ndarray]) -> np.ndarray:
    """One number for the keys of each row, or NaN if one is not among its distinct values."""
    codes = np.zeros(())
    for known, own in zip(distinct, keys, strict=True):
        places = (known[:-1] + np.diff(known) / 2).searchsorted(own)
        is_known = np.abs(known[places] - own) <= ROUNDING * np.abs(own)
        codes = codes * len(known) + np.where(is_known, places, np.nan)
    return codes


def column(name: str) -> Expression:
    return Expression("column", (), name)


def number(value: float, text: str | None = None) -> Expression:
    return Expression("number", (), [float(value), text])


def call(operation: str, *arguments: Expression | float, data: Any = None) -> Expression:
    return Expression(operation, tuple(own if isinstance(own, Expression) else number(own) for own in arguments), data)


def combined(word: str, truths: Sequence[Expression]) -> Expression:
    """With "and" or "or" between them."""
    return truths[0] if len(truths) == 1 else call(word, *truths)


def compare(
    operation: str, left: Expression, right: Expression | float, absolute: float = 0.0, relative: float = ROUNDING
) -> Expression:
    return call(operation, left, right, data=[float(absolute), float(relative)])


def tabulated(operation: str, keys: Sequence[Expression], *table: np.ndarray) -> Expression:
    return Expression(operation, tuple(keys), [part.tolist() for part in table])
