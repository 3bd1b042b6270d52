"""Tell codes with leading zeros, such as the postcode 02134, from numbers that are padded, such as the month 07."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from dopt.io.types import CLOCK_DIGITS, MAX_LEVELS
from dopt.io.values.origins import EXACT_INTEGERS

PADDED = "^0[0-9]+$"  # a pattern for a whole number with a leading zero
CODE = r"^(0[0-9]{2,}(\.[0-9]+)?|\+[0-9]{7,})$"  # a pattern for 042, 038.9 or +4412345, which no number gives back

_LONG_WHOLE = re.compile("-?[0-9]{1,40}")
_GREATEST = 2**63 - 1, 2**64 - 1
_MOST_DIGITS = 18  # that int64 always holds
_SHORT_RUN = 24  # values, which may be consecutive without being a scale
_STRAYS = 0.05  # of the different values: so few with a leading zero are slips among numbers


def are_digits(words: Collection[str]) -> bool:
    return bool(words) and all(word.isascii() and word.isdigit() for word in words)


def is_padded(word: str) -> bool:
    return len(word) > 1 and word[0] == "0"


def padded_width(words: Collection[str]) -> int:
    """The digits to which zeros fill these whole numbers. 0 if none is padded, or not all are padded alike."""
    width = next((len(word) for word in words if is_padded(word)), 0)
    if not 0 < width <= _MOST_DIGITS or not are_digits(words):
        return 0
    return width if all(word == (word.lstrip("0") or "0").zfill(width) for word in words) else 0


def are_mostly_unique(counts: Counter[str]) -> bool:
    return 2 * sum(count == 1 for count in counts.values()) > counts.total()


def are_labels(counts: Counter[str]) -> bool:
    """Whether these cells are codes that make a category. Other codes keep their zeros by their `padded_width`."""
    if not are_digits(counts):
        are_codes = sum(bool(re.match(CODE, word)) for word in counts) > _STRAYS * len(counts)
        decimals = {len(word.partition(".")[2]) for word in counts}
        are_measured = len(counts) > _SHORT_RUN and len(decimals) == 1 and any(decimals)  # in a fixed format
        return are_codes and not are_measured and recur(counts)
    padded = sum(is_padded(word) and len(word) > CLOCK_DIGITS for word in counts)
    if not padded or not padded_width(counts):
        return padded > _STRAYS * len(counts)
    return recur(counts) and not _fill_a_scale(counts)


def recur(counts: Counter[str]) -> bool:
    """Whether the values are few enough, and come often enough, to be levels."""
    return not are_mostly_unique(counts) and len(counts) <= MAX_LEVELS // 5


def too_long(words: Collection[str]) -> list[str]:
    """Those of some whole numbers that float64 would change, from any one origin.

    Not among them are the greatest integers of a type, which come back as they were, nor round ones such as times.
    """
    if max(map(len, words), default=0) < len(str(EXACT_INTEGERS)) or not all(map(_LONG_WHOLE.fullmatch, words)):
        return []
    values = {int(word): word for word in words}
    if max(values) - min(values) <= EXACT_INTEGERS:
        return []
    return [word for value, word in values.items() if float(value) != value and value % 1000 and value not in _GREATEST]


def _fill_a_scale(words: Collection[str]) -> bool:
    """Whether they take most of the even steps between their ends, as days of the year and bearings do."""
    if len(words) <= _SHORT_RUN or max(map(len, words)) > _MOST_DIGITS:
        return False
    steps = np.diff(sorted(map(int, words)))
    return bool(2 * len(steps) * np.gcd.reduce(steps) > steps.sum())
