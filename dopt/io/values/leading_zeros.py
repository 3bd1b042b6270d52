"""Tell codes with leading zeros, such as the postcode 02134, from numbers that are padded, such as the month 07."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from dopt.io.types import CLOCK_DIGITS, MAX_LEVELS

PADDED = "^0[0-9]+$"  # a pattern for a whole number with a leading zero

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
        return False
    padded = sum(is_padded(word) and len(word) > CLOCK_DIGITS for word in counts)
    if not padded or not padded_width(counts):
        return padded > _STRAYS * len(counts)
    return not (are_mostly_unique(counts) or len(counts) > MAX_LEVELS // 5 or _fill_a_scale(counts))


def _fill_a_scale(words: Collection[str]) -> bool:
    """Whether they take most of the even steps between their ends, as days of the year and bearings do."""
    if len(words) <= _SHORT_RUN or max(map(len, words)) > _MOST_DIGITS:
        return False
    steps = np.diff(sorted(map(int, words)))
    return bool(2 * len(steps) * np.gcd.reduce(steps) > steps.sum())
