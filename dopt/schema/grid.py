"""The values that a column can be recorded as. A density dequantizes each over a cell, and this takes a draw back."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from dopt.io.types import DAY
from dopt.io.values.origins import EXACT_INTEGERS
from dopt.schema.point_masses import find_point_masses
from dopt.schema.rounding import distinct, even_step
from dopt.schema.ties import Ties

_SCALES = 10.0 ** np.arange(16)[:, None]
_MOST_DIGITS = 2.0**46  # past this, a multiple of a decimal step cannot be told from any other float
_POPULAR = 3  # rows of one value
_MOST_POPULAR = 512
_FEW_VALUES = 32
_STRAYS = 0.02  # of the rows, which may lie off a column's steps
_FAR = 2.0**32  # times the spread of the other values: the cube has no finer places
_ALL_DIGITS = 16
_EDGE_ROWS = 10
_SIGN_ROWS = 5  # of one sign, from which a column is taken to have no other


class Grid(NamedTuple):
    step: float = 0.0
    anchor: float = 0.0  # a value that lies on the steps
    decimals: int | None = None
    digits: tuple[float, ...] = ()  # the fraction of values with 1, 2, … significant ones, if they differ
    popular: np.ndarray = np.empty((0, 3))  # the low end of a cell, its value, and its high end; rising
    low: float = -math.inf  # where the values end abruptly
    high: float = math.inf

    @property
    def is_whole(self) -> bool:
        return self.decimals == 0

    def snapped(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        values = self.anchor + self.step * np.rint((x - self.anchor) / self.step) if self.step else x
        if self.digits:
            values = _rounded(values, 1 + rng.choice(len(self.digits), len(x), p=self.digits))
        if len(self.popular):
            low, value, high = self.popular[(self.popular[:, 0].searchsorted(x, "right") - 1).clip(0)].T
            values = np.where((low <= x) & (x <= high), value, values)
        return values if self.decimals is None else np.round(values, self.decimals) + 0.0

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """As `snapped`, but it leaves nothing to chance, and keeps the order of the values."""
        with np.errstate(invalid="ignore", over="ignore"):
            values = self._replace(digits=()).snapped(x, np.random.default_rng(0))
        if len(self.popular):
            around = np.r_[-np.inf, self.popular[:, 1], np.inf]
            between = self.popular[:, 2].searchsorted(x)
            values = values.clip(around[between], around[between + 1])
        return np.where(np.isfinite(values), values, x)

    def tops(self, x: np.ndarray) -> np.ndarray:
        """`border(x, 1)` for an array."""
        tops = x
        if self.step:
            tops = self.anchor + self.step * (np.floor((x - self.anchor) / self.step + 1e-6) + 0.5)
        if len(self.popular):
            low, value, high = self.popular[(self.popular[:, 0].searchsorted(x, "right") - 1).clip(0)].T
            tops = np.where((low <= x) & (x <= high), np.where(x >= value, high, low), tops)
        return tops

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
        facts = self._asdict() | {"popular": self.popular.tolist(), "digits": list(self.digits)}
        return {key: value for key, value in facts.items() if value not in (None, [], -math.inf, math.inf)}

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        return cls(**facts)._replace(
            popular=np.reshape(facts.get("popular", []), (-1, 3)), digits=tuple(facts.get("digits", ()))
        )


def find_grid(sample: np.ndarray, ties: Ties, least: float, most: float, storage: str = "double") -> Grid:
    """From a sample of a column's observed values, the ends of the whole column, and Arrow's name for its type."""
    if not len(sample):
        return Grid()
    ordered = np.sort(sample)
    is_float32 = storage == "float"
    decimals = 0 if "int" in storage and not (ordered % 1).any() else find_decimals(ordered, is_float32)
    grid = Grid(step=0.0 if decimals is None else 10.0**-decimals, decimals=decimals)
    if ties.exist:
        values, counts = distinct(ordered)
        grid = _with_far_marks(_of_tied(grid, values, counts, ties, is_float32), values, counts, ties)
    else:
        grid = _on_common_step(grid, ordered) or grid
    return grid._replace(low=-_end(-ordered[::-1], -least, grid.step), high=_end(ordered, most, grid.step))


def _of_tied(grid: Grid, values: np.ndarray, counts: np.ndarray, ties: Ties, is_float32: bool) -> Grid:
    """With the step that nearly all the rows are on, or else with their usual digits; and with the popular values."""
    point_masses = find_point_masses(counts)
    anchor = float(values[len(values) // 2])
    step = even_step(values) if len(values) > 1 else 0.0
    if step and grid.decimals is not None:
        step = round(step, grid.decimals)
    elif step:
        step = float(np.ptp(values) / round(np.ptp(values) / step))
    slack = min(step / 100, grid.step / 2 or np.inf)
    is_off = np.abs((values - anchor + step / 2) % step - step / 2) > slack if step else np.ones(len(values), bool)
    is_regular = (
        step and not ties.is_uneven and np.delete(counts * is_off, point_masses).sum() <= _STRAYS * counts.sum()
    )
    are_few = len(values) <= _FEW_VALUES and counts.sum() >= 4 * len(values)
    is_popular = (
        np.isin(np.arange(len(values)), point_masses) if ties.is_duplicated else counts >= (1 if are_few else _POPULAR)
    )
    # Unless the steps are exact, only the values themselves give every bit.
    is_exact = is_regular and grid.decimals is not None and np.ptp(values) <= EXACT_INTEGERS
    places = np.flatnonzero(is_popular & (is_off | (not is_exact)))
    popular = values[np.sort(places[np.argsort(-counts[places], kind="stable")[:_MOST_POPULAR]])]
    low, high = ties.cells(popular).T
    grid = grid._replace(popular=np.column_stack([low, popular, high])[low < high])
    if is_regular:
        return grid._replace(step=step, anchor=anchor)
    if stepped := _on_common_step(grid, values):
        return stepped
    return grid if is_float32 else grid._replace(digits=_digits(np.setdiff1d(values, popular)))


def _with_far_marks(grid: Grid, values: np.ndarray, counts: np.ndarray, ties: Ties) -> Grid:
    """A value such as the greatest int64 or 1e20, beside small ones, gets all the draws that lie far out on its side.

    Its own cell is too narrow for a density to resolve.
    """
    if len(values) < 3:
        return grid
    for end, neighbour, other in (0, 1, -2), (-1, -2, 1):
        mark = values[end]
        distance = mark - values[neighbour]
        cell = np.ptp(ties.zones.cell(values[neighbour]))
        spread = max(abs(values[neighbour] - values[other]), abs(values[neighbour]), cell)
        if counts[end] >= _POPULAR and 0 < spread < abs(distance) / _FAR:
            beyond = np.nan_to_num(float(mark) + float(distance))
            low, high = sorted([values[neighbour] + np.sign(distance) * spread, beyond])
            apart = grid.popular[(grid.popular[:, 2] <= low) | (grid.popular[:, 0] >= high)]
            popular = np.vstack([apart, [low, mark, high]])
            grid = grid._replace(popular=popular[popular[:, 1].argsort()])
    return grid


def _on_common_step(grid: Grid, values: np.ndarray) -> Grid | None:
    """If all the values are whole steps apart. A few may be so by chance, unless the step is a day."""
    if grid.decimals is None or np.ptp(values) >= 2.0**63 * grid.step:
        return None
    anchor = float(values[len(values) // 2])
    step = float(np.gcd.reduce(np.rint((values - anchor) / grid.step).astype(np.int64)) * grid.step)
    if len(values) < _EDGE_ROWS:
        step = 0.0 if step % DAY else min(step, DAY)
    return grid._replace(step=step, anchor=anchor) if step > grid.step else None


def _digits(values: np.ndarray) -> tuple[float, ...]:
    """The fraction of values that have 1, 2, … significant digits, if they were written with very different numbers."""
    values = values[values != 0][:: len(values) // 1000 + 1]
    if len(values) < 3 * _EDGE_ROWS:
        return ()
    needed = 1 + (_rounded(values, np.arange(1, _ALL_DIGITS)[:, None]) != values).sum(axis=0)
    decimals = needed - np.floor(np.log10(np.abs(values)))
    are_mixed = np.median(decimals) < decimals.max() - 1 and np.median(needed) < _ALL_DIGITS - 2
    return tuple((np.bincount(needed)[1:] / len(needed)).tolist()) if are_mixed else ()


def _rounded(x: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """To so many significant digits. A power of ten up to 1e22 is exact, and so then is the result."""
    decimals = digits - 1 - np.floor(np.log10(np.abs(x) + (x == 0)))
    scale = 10.0 ** np.abs(decimals).clip(max=22)
    return np.where(
        np.abs(decimals) > 22, x, np.where(decimals > 0, np.rint(x * scale) / scale, np.rint(x / scale) * scale)
    )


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
