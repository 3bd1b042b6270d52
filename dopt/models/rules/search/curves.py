"""Find the columns that are functions of one number, with no formula: in ranges, as a grade is, or on a curve."""

import numpy as np

from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import compare, tabulated
from dopt.models.rules.fields import Field
from dopt.models.rules.search.findings import RuleFindings, is_void, threshold

_FEWEST_ROWS = 200  # with fewer, a steep slope looks like a step
_SCREENED_ROWS = 2048
_MOST_RANGES = 24
_RANGE_ROWS = 5
_DIRTY = 0.02
_BESIDE = 15  # rows on each side of a step, of which at most one may be wrong
_MOST_KNOTS = 1024
_CURVED = 2.5  # how much an error grows between neighbours twice as far: 4 for a curve, and 1 for noise


def find_curves(found: RuleFindings) -> None:
    targets = found.open_targets()
    if found.rows < _FEWEST_ROWS or not targets:
        return
    ranks = np.array([np.where(own.codes < 0, np.nan, own.codes / len(own.distinct)) for own in targets], np.float32)
    ranks = ranks[:, :_SCREENED_ROWS].T.copy()
    by_chance = np.nansum(np.abs(np.diff(ranks, axis=0)), axis=0)
    for key in (own for own in found.fields if not own.type.is_category and len(own.distinct) > 2 * _RANGE_ROWS):
        roughness = np.nansum(np.abs(np.diff(ranks[key.rising[key.rising < _SCREENED_ROWS]], axis=0)), axis=0)
        for k in np.flatnonzero(roughness < 0.15 * by_chance).tolist():
            field = targets[k]
            rows = key.rising[~np.isnan(field.values[key.rising])]
            if found.can_give(field.name, [key.name]) and len(rows) >= _FEWEST_ROWS:
                find = _ranges if len(field.distinct) <= _MOST_RANGES else _curve
                rule = find(key, field, key.values[rows], field.values[rows])
                if rule and not found.is_implied(rule.expression):
                    found.add(rule)


def _ranges(key: Field, field: Field, x: np.ndarray, y: np.ndarray) -> Constraint | None:
    """The rows are in the order of the key. Runs of a few rows are dirt."""
    runs = np.r_[0, np.cumsum(np.diff(y) != 0)]
    clean = np.flatnonzero(np.bincount(runs)[runs] >= _RANGE_ROWS)
    changes = np.flatnonzero(np.diff(y[clean]) != 0)
    before, after = clean[changes], clean[changes + 1]
    if not 0 < len(changes) < min(_MOST_RANGES, len(key.distinct) / 3) or (x[before] == x[after]).any():
        return None
    if any(is_void(x, cut, key.step) for cut in after.tolist()):
        return None
    starts = np.array([threshold(*ends, key.step) for ends in zip(x[before], x[after], strict=True)])
    table = tabulated("ranges", [key.expression], starts, y[np.r_[clean[0], after]])
    is_wrong = table({key.name: x}) != y
    beside = np.array([is_wrong[max(cut - _BESIDE, 0) : cut + _BESIDE].sum() for cut in after.tolist()])
    is_telling = y != field.distinct[field.counts.argmax()]
    if is_wrong.sum() > _DIRTY * is_telling.sum() or beside.max() > 1 or is_telling.sum() < 4 * _BESIDE:
        return None
    unsure = np.sum(x[after] - x[before] > 1.5 * key.step)  # a new row may fall between two ranges
    return Constraint(field.equals(table), field.name, exceptions=float((is_wrong.sum() + unsure) / len(x)))


def _curve(key: Field, field: Field, x: np.ndarray, y: np.ndarray) -> Constraint | None:
    """Half the distinct rows are knots, and the others test them."""
    if field.type.is_category or key.is_dated or field.is_dated or len(key.distinct) < _FEWEST_ROWS:
        return None
    first = np.unique(x, return_index=True)[1]
    stride = max(2, -(-len(first) // _MOST_KNOTS))
    knots, fewer = (np.union1d(first[::own], first[-1:]) for own in (stride, 2 * stride))
    tested = np.setdiff1d(np.arange(len(x)), knots)
    errors, coarser = (np.abs(np.interp(x[tested], x[own], y[own]) - y[tested]) for own in (knots, fewer))
    tolerance = max(1.01 * field.step, np.quantile(errors, 1 - _DIRTY / 2))
    is_rounded = np.quantile(errors, 0.9) <= 0.75 * field.step and field.spread >= 20 * field.step
    is_curved = np.median(coarser) >= _CURVED * np.median(errors) > 0
    if not (is_rounded or is_curved) or tolerance > _DIRTY * field.spread + field.step:
        return None
    rule = compare("=", field.expression, tabulated("curve", [key.expression], x[knots], y[knots]), tolerance)
    return Constraint(rule, field.name, exceptions=float(np.mean(errors > tolerance)))
