"""The functions that a rule may use, and their inverses. A truth value is 1, 0, or NaN if it cannot be told."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from dopt.io.types import DAY
from dopt.models.calendar import parts

Inverse = Callable[..., Sequence[np.ndarray]]
"""From a result and the other argument, if there is one: the arguments at which that result starts or ends."""

SECONDS = {"days": DAY, "hours": parts.HOUR, "minutes": 60}
_SLACK = 1e-9  # so that 0.29 * 100 is not rounded down to 28


class Function(NamedTuple):
    apply: Callable[..., np.ndarray]
    inverses: tuple[Inverse | None, ...]  # for each argument


def _all(*truths: np.ndarray) -> np.ndarray:
    return reduce(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), truths)


def _any(*truths: np.ndarray) -> np.ndarray:
    return 1 - _all(*(1 - truth for truth in truths))


def _unwrapped(y: np.ndarray, period: np.ndarray) -> list[np.ndarray]:
    """In the nearest turns."""
    return [y - period, y, y + period]


def _clocks(minutes: np.ndarray) -> list[np.ndarray]:
    whole = np.rint(minutes) % parts.CLOCK_MINUTES
    return [parts.to_clock(whole), np.where(whole == 0, 2400.0, np.nan)]


def _in_units(seconds: float) -> Function:
    return Function(lambda a: a / seconds, (lambda y: [y * seconds],))


FUNCTIONS: dict[str, Function] = {
    "+": Function(np.add, (lambda y, b: [y - b], lambda y, a: [y - a])),
    "-": Function(np.subtract, (lambda y, b: [y + b], lambda y, a: [a - y])),
    "*": Function(np.multiply, (lambda y, b: [y / b], lambda y, a: [y / a])),
    "/": Function(np.divide, (lambda y, b: [y * b], lambda y, a: [a / y, 0 * y])),
    "**": Function(np.power, (lambda y, b: [y ** (1 / b), -(y ** (1 / b))], lambda y, a: [np.log(y) / np.log(a)])),
    "%": Function(np.mod, (_unwrapped, None)),
    "negative": Function(np.negative, (lambda y: [-y],)),
    "abs": Function(np.abs, (lambda y: [-y, y],)),
    "sqrt": Function(np.sqrt, (lambda y: [y**2],)),
    "log": Function(np.log, (lambda y: [np.exp(y)],)),
    "exp": Function(np.exp, (lambda y: [np.log(y)],)),
    "floor": Function(lambda a: np.floor(a + _SLACK), (lambda y: [np.ceil(y)],)),
    "ceil": Function(lambda a: np.ceil(a - _SLACK), (lambda y: [np.floor(y)],)),
    "round": Function(lambda a: np.floor(a + 0.5 + _SLACK), (lambda y: [np.ceil(y) - 0.5],)),
    "min": Function(np.minimum, (lambda y, b: [y], lambda y, a: [y])),
    "max": Function(np.maximum, (lambda y, b: [y], lambda y, a: [y])),
    "or_zero": Function(np.nan_to_num, (lambda y: [y],)),
    "clock": Function(parts.from_clock, (_clocks,)),
    "from_digits": Function(parts.from_digits, (lambda y: [parts.to_digits(y + DAY / 2)],)),
    "date": Function(parts.date, (None, None, None)),
    "days_in_month": Function(parts.days_in_month, (None, None)),
    **{name: _in_units(seconds) for name, seconds in SECONDS.items()},
}

LOGIC: dict[str, Callable[..., np.ndarray]] = {
    "and": _all,
    "or": _any,
    "not": lambda a: 1 - a,
    "if": lambda a, b: _any(1 - a, b),
}

COMPARISONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "=": lambda excess, slack: np.abs(excess) <= slack,
    "!=": lambda excess, slack: np.abs(excess) > slack,
    "<=": lambda excess, slack: excess <= slack,
    "<": lambda excess, slack: excess < -slack,
    ">=": lambda excess, slack: excess >= -slack,
    ">": lambda excess, slack: excess > slack,
}
"""From how far the left side exceeds the right, and the tolerance."""
