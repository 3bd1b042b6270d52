"""Find the lines on which a part of the rows lie exactly, as many tips are a fifth of the fare.

They are no rules. A column may copy each, and its conditional learns when it does.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from dopt.models.rules.expressions import Expression, column, number
from dopt.models.rules.fields import Field
from dopt.models.rules.search.findings import RuleFindings
from dopt.models.rules.search.formulas import FormulaSearch

_SEARCHED_ROWS = 4096
_LAGS = 4  # pairs for each row, whose slopes are counted
_SLOPES = 8
_MOST_TERMS = 3
_MOST_LINES = 12
_LEAST_SHARE = 0.005
_FEWEST_ROWS = 20
_FEWEST_POINTS = 8  # distinct ones on a line
_TOTAL_SHARE = 0.1
_CHANCE_RATIO = 4.0
_MOVES = np.array([-9, -6, -3, 3, 6, 9]) / 100  # along the CDF of a term, to see how many rows a line has by chance
_ALIKE = 0.03  # between two slopes


class Line(NamedTuple):
    rows: int
    rise: Expression  # a slope times a term
    intercept: float

    @property
    def expression(self) -> Expression:
        return self.rise + self.intercept if self.intercept else self.rise


def find_lines(search: FormulaSearch, offsets: Mapping[str, Expression]) -> dict[str, list[Line]]:
    """By column. That is the one with the finer step, or else the later."""
    found = search.found
    steps = {own.name: own.step for own in found.fields if own.is_number and not own.form}
    lines = {}
    for field in found.open_targets()[::-1]:
        if not (field.has_number and steps.get(field.name) and field.spread > 10 * field.step) or field.is_bounded:
            continue
        each = [
            own
            for term in _terms(field, search, offsets)
            if all(steps.get(name, -1) >= field.step for name in term.columns) and (own := _lines(field, term, found))
        ]
        if each:
            lines[field.name] = max(each, key=lambda own: sum(line.rows for line in own))
            found.parents[field.name] = list(lines[field.name][0].rise.columns)
    return lines


def _terms(field: Field, search: FormulaSearch, offsets: Mapping[str, Expression]) -> Iterator[Expression]:
    """The columns that tell most of it, and the rest of any sum that it is a part of."""
    fit = search.fit(field, field.expression, search.sums, _MOST_TERMS, 1)
    yield from (term for term in (fit[0] if fit else ()) if term.operation == "column")
    for offset in offsets.values():
        others = [name for name in offset.columns if name != field.name]
        if 1 < len(others) < len(offset.columns) and search.found.can_give(field.name, others):
            yield reduce(Expression.__add__, map(column, others))


def _lines(field: Field, term: Expression, found: RuleFindings) -> list[Line]:
    """The fullest first. Each must have enough rows that are on none before it."""
    running = np.cumsum(found.weights[:_SEARCHED_ROWS])  # rows on a line often repeat, and may have been merged
    rows = running.searchsorted((np.arange(len(running)) + 0.5) * running[-1] / len(running))
    x, y = term(found.values)[rows], field.values[rows]
    is_free = ~np.isnan(x + y) & ~np.isin(y, field.states)
    x, y = x[is_free].round(9), y[is_free] / field.step
    least = max(_FEWEST_ROWS, _LEAST_SHARE * len(x))
    if len(np.unique(x)) < _FEWEST_POINTS or len(x) < 2 * _FEWEST_ROWS:
        return []
    moved = np.sort(x).take(x.argsort().argsort() + (_MOVES[:, None] * len(x)).astype(int), mode="clip")
    moved[moved == x] = np.nan
    scales = 1 / np.mean(~np.isnan(moved), axis=1).clip(0.1)
    candidates = []
    for slope in _common_slopes(x, y * field.step):
        heights = np.rint(y - slope / field.step * x)
        intercepts, counts = np.unique(heights, return_counts=True)
        fullest = np.argsort(-counts)[:_MOST_LINES]
        for intercept in intercepts[fullest[counts[fullest] >= least]].tolist():
            is_on = heights == intercept
            most = is_on.sum() / _CHANCE_RATIO
            if counts[np.abs(intercepts - intercept) == 2].sum() / 2 <= most:
                by_chance = np.abs(y - intercept - slope / field.step * moved) < 0.5
                if np.median(scales * by_chance.sum(axis=1)) <= most:
                    candidates.append((is_on, slope, round(intercept * field.step, 12)))
    lines, is_left = [], np.ones(len(x), bool)
    for is_on, slope, intercept in sorted(candidates, key=lambda own: -own[0].sum()):
        points = np.sort(np.unique(x[is_on & is_left], return_counts=True)[1])
        if len(points) >= _FEWEST_POINTS and points[:-2].sum() >= least:
            is_left &= ~is_on
            lines += [Line(int(points.sum()), number(slope) * term, intercept)] * (slope != 1 or intercept != 0)
    return lines[:_MOST_LINES] if sum(line.rows for line in lines) >= _TOTAL_SHARE * len(x) else []


def _common_slopes(x: np.ndarray, y: np.ndarray) -> list[float]:
    """Between pairs of rows, to three digits."""
    across, up = (np.concatenate([own - np.roll(own, lag + 1) for lag in range(_LAGS)]) for own in (x, y))
    is_apart = (np.abs(across) >= np.median(np.abs(across))) & (across != 0) & (up != 0)
    slopes = up[is_apart] / across[is_apart]
    units = 10 ** (np.floor(np.log10(np.abs(slopes))) - 2)
    values, counts = np.unique(np.rint(slopes / units) * units, return_counts=True)
    common: list[float] = []
    for slope in values[np.argsort(-counts, kind="stable")[: 2 * _SLOPES]].tolist():
        common += [float(f"{slope:.3g}")] * all(abs(slope / own - 1) > _ALIKE for own in common)
    return common[:_SLOPES]
