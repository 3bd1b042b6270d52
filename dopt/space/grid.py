"""The values that a column can be recorded as. A density spreads each over a cell, and this takes a draw back."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from dopt.space.piles import find_piles
from dopt.space.rounding import distinct
from dopt.space.ties import Ties

_SCALES = 10.0 ** np.arange(16)[:, None]
_MOST_DIGITS = 2.0**46  # past this, a multiple of a decimal step cannot be told from any other float
_POPULAR = 3  # rows of one value
_MOST_POPULAR = 512
_EDGE_ROWS = 10
_SIGN_ROWS = 100  # of one sign, which show that the column has no other


class Grid(NamedTuple):
    step: float = 0.0
    anchor: float = 0.0  # a value that lies on the steps
    decimals: int | None = None
    popular: np.ndarray = np.empty((0, 3))  # the low end of a cell, its value, and its high end; rising
    low: float = -math.inf  # where the values end abruptly
    high: float = math.inf

    @property
    def is_whole(self) -> bool:
        return self.decimals == 0

    def snapped(self, x: np.ndarray) -> np.ndarray:
        values = self.anchor + self.step * np.rint((x - self.anchor) / self.step) if self.step else x
        if len(self.popular):
            low, value, high = self.popular[(self.popular[:, 0].searchsorted(x, "right") - 1).clip(0)].T
            values = np.where((low <= x) & (x <= high), value, values)
        return values if self.decimals is None else np.round(values, self.decimals) + 0.0

    def border(self, x: float, outward: int) -> float:
        """An end of a range, moved so that the range has the whole cell of each value in it, and no part of another."""
        if not math.isfinite(x):
            return x
        for low, value, high in self.popular[(self.popular[:, 0] <= x) & (x <= self.popular[:, 2])].tolist():
            return high if (x >= value if outward > 0 else x > value) else low
        if not self.step:
            return x
        steps = math.floor(outward * (x - self.anchor) / self.step + 1e-6)
        return self.anchor + outward * self.step * (steps + 0.5)

    def facts(self) -> dict[str, Any]:
        """As JSON holds it."""
        facts = self._asdict() | {"popular": self.popular.tolist()}
        return {key: value for key, value in facts.items() if value not in (None, [], -math.inf, math.inf)}

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        return cls(**facts)._replace(popular=np.reshape(facts.get("popular", []), (-1, 3)))


def find_grid(sample: np.ndarray, ties: Ties, least: float, most: float, is_float32: bool = False) -> Grid:
    """From a sample of a column that has no gaps, and the ends of the whole column."""
    if not len(sample):
        return Grid()
    ordered = np.sort(sample)
    decimals = find_decimals(ordered, is_float32)
    anchor = float(ordered[len(ordered) // 2])
    step = 0.0
    if decimals is not None:
        anchor = round(anchor, decimals)
        step = float(np.gcd.reduce(np.rint((ordered - anchor) * 10.0**decimals).astype(np.int64))) / 10.0**decimals
        step = step if ties.exist and step else 10.0**-decimals  # with no ties, a common divisor may be chance
    if ties.is_regular and ties.step > 1.5 * step:
        span = float(ordered[-1] - ordered[0])
        step = span / round(span / ties.step) if span else ties.step
    has_popular = ties.exist and not (ties.is_regular and ties.step <= 1.5 * step)
    popular = _popular(ordered, ties) if has_popular else Grid().popular
    return Grid(step, anchor, decimals, popular, -_end(-ordered[::-1], -least, step), _end(ordered, most, step))


def find_decimals(values: np.ndarray, is_float32: bool = False) -> int | None:
    """The fewest decimal places that hold all the values, if there are so few."""
    size = max(-values.min(), values.max())
    if size > 2.0**62:
        return None
    slack = 2.0**-23 if is_float32 else 2.0**-50

    def fit(some: np.ndarray, scales: np.ndarray) -> np.ndarray:
        scaled = some * scales
        return (np.abs(scaled - np.rint(scaled)) <= slack * np.abs(scaled) * (scales > 1)).all(axis=-1)

    most_digits = 2.0**20 if is_float32 else _MOST_DIGITS
    for decimals in np.flatnonzero(fit(values[:: len(values) // 32 + 1], _SCALES)).tolist():
        if decimals and size * 10.0**decimals > most_digits:
            break
        if fit(values, _SCALES[decimals]):
            return decimals
    return None


def _popular(ordered: np.ndarray, ties: Ties) -> np.ndarray:
    values, counts = distinct(ordered)
    least = 1 if len(values) <= 32 and len(ordered) >= 4 * len(values) else _POPULAR
    places = find_piles(counts) if ties.is_copied else np.flatnonzero(counts >= least)
    values = values[np.sort(places[np.argsort(-counts[places], kind="stable")[:_MOST_POPULAR]])]
    low, high = ties.cells(values).T
    return np.column_stack([low, values, high])[low < high]


def _end(ordered: np.ndarray, most: float, step: float) -> float:
    """The upper limit. Rows have one if they crowd up to their greatest value, or are many and all negative."""
    n = len(ordered)
    limit = 0.0 if most <= 0 and n >= _SIGN_ROWS else math.inf
    if n < 3 * _EDGE_ROWS:
        return limit
    reach = float(most - ordered[-_EDGE_ROWS])
    usual = (ordered[n - 1 - n // 20] - ordered[n // 20]) * _EDGE_ROWS / n
    if reach > 3 * usual and ordered[-4] < most:
        return limit
    margin = reach / _EDGE_ROWS if ordered[-2] < most else 0.0
    return min(limit, most + (margin if margin > step else 0.0))
