"""A region in which two tables differ."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from dopt.comparison.result.columns import BinnedColumn, value_in_words
from dopt.errors import in_words

_NAMED_LEVELS = 6


@dataclass(frozen=True, repr=False)
class Region:
    """A box in which two tables have different fractions of their rows. It prints as a sentence.

    Attributes
    ----------
    lower, upper : dict
        By column: the rows inside are at least `lower`, and below `upper`.
    levels : dict
        By category, the labels inside.
    missing : dict
        By column: True if its missing values are inside, and False if all but those are.
    share_a, share_b : float
        The fraction of each table's rows that lies inside.
    probability : float
        That the fractions truly differ, by more than the stronger regions explain.
    where : str
        The bounds in words.
    """

    lower: dict[str, Any]
    upper: dict[str, Any]
    levels: dict[str, list[Any]]
    missing: dict[str, bool]
    share_a: float
    share_b: float
    probability: float
    where: str = field(compare=False)

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any], columns: Sequence[BinnedColumn]) -> Self:
        lower: dict[str, Any] = {}
        upper: dict[str, Any] = {}
        levels: dict[str, list[Any]] = {}
        missing: dict[str, bool] = {}
        clauses = []
        for bound in facts["bounds"]:
            column = columns[bound["column"]]
            low, high = (None if bound.get(key) is None else column.value(bound[key]) for key in ("lower", "upper"))
            lower |= {} if low is None else {column.name: low}
            upper |= {} if high is None else {column.name: high}
            levels |= {column.name: bound["levels"]} if bound.get("levels") else {}
            missing |= {column.name: bound["missing"]} if "missing" in bound else {}
            clauses.append(f"{in_words(column.name)} is {_in_words(column, bound, low, high)}")
        where = (", and " if any(re.search(" (n?or|and) ", clause) for clause in clauses) else " and ").join(clauses)
        share_a, share_b = facts["shares"]
        return cls(lower, upper, levels, missing, share_a, share_b, facts["probability"], where)

    @property
    def columns(self) -> list[str]:
        """The columns that it bounds."""
        return list(self.lower | self.upper | self.levels | self.missing)

    @property
    def size(self) -> float:
        """The fraction of the rows that would have to move into it, or out of it."""
        return abs(self.share_b - self.share_a)

    def __repr__(self) -> str:
        share_a, share_b = as_percentages(self.share_a, self.share_b)
        return f"Rows where {self.where} are {share_a} of a and {share_b} of b."


def as_percentage(value: float) -> str:
    return as_percentages(value, 0)[0]


def as_percentages(a: float, b: float) -> tuple[str, str]:
    """With the digits that tell them apart."""
    for digits in range(2, 9):
        words = [f"{float(f'{100 * value:.{digits}g}'):.10f}".rstrip("0").rstrip(".") + "%" for value in (a, b)]
        if (abs(a - b) > 3 * max(a, b) * 10.0 ** (1 - digits) / 5 and ("100%" not in words or 1 in (a, b))) or a == b:
            break
    return words[0], words[1]


def _in_words(column: BinnedColumn, bound: Mapping[str, Any], low: Any, high: Any) -> str:
    if bound.get("missing") is False:
        return "not missing"
    if "levels" in bound:
        inside = [*map(repr, bound["levels"]), *["missing"] * ("missing" in bound)]
        outside = [
            *map(repr, bound["others"]),
            *["missing"] * (column.bin_edges.has_missing and "missing" not in bound),
        ]
        if bound["others"] and len(inside) > max(len(outside), 3):
            return f"not {outside[0]}" if len(outside) == 1 else f"neither {_either(outside, 'nor')}"
        return _either(inside)
    if bound.get("missing"):
        return "missing"
    if "only" in bound:
        return value_in_words(column.value(bound["only"]))
    words = ("from", "before") if column.type.is_dated else ("at least", "below")
    return " and ".join(
        f"{word} {value_in_words(end)}" for word, end in zip(words, (low, high), strict=True) if end is not None
    )


def _either(words: Sequence[str], last: str = "or") -> str:
    if len(words) > _NAMED_LEVELS + 1:
        words = [*words[:_NAMED_LEVELS], f"one of {len(words) - _NAMED_LEVELS:,} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else words[0]
