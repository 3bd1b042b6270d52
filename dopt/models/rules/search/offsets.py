"""Find the columns that are best modelled from an offset: an end from its start, a total from its parts."""

from functools import reduce

import numpy as np

from dopt.io.types import DAY
from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression, call, compare
from dopt.models.rules.fields import Field, spread_of
from dopt.models.rules.functions import SECONDS
from dopt.models.rules.search.findings import RuleFindings
from dopt.models.rules.search.formulas import FormulaSearch

_FEWEST_ROWS = 20
_NARROWER = 0.9  # a duration's spread, over that of its end
_CONSTANT = 0.95  # of the rows
_MOST_PARTS = 8
_SPIKES = 8
_SPIKED = 0.5  # of the rows


def offsets_of_times(found: RuleFindings) -> dict[str, Expression]:
    """A time counts from the earlier one that it stays closest to. If it stays exactly as far, that is a rule."""
    times = [own for own in found.fields if own.is_dated]
    means = {own: float(np.nanmean(own.quantity(found.values))) for own in times}
    offsets = {}
    for end in sorted(times, key=means.__getitem__):
        starts = [own for own in times if own.form == end.form and (means[own] <= means[end] or found.only)]
        starts = [own for own in starts if found.can_give(end.name, [own.name])]
        durations = {own: (end.quantity - own.quantity)(found.values) for own in starts}
        durations = {own: values for own, values in durations.items() if np.sum(~np.isnan(values)) >= _FEWEST_ROWS}
        start = min(durations, key=lambda own: spread_of(durations[own]), default=None)
        if start is None or end.is_bounded or not found.is_wanted(end):
            continue
        if spread_of(durations[start]) < _NARROWER * spread_of(end.quantity(found.values)):
            offsets[end.name] = start.expression
            found.parents[end.name] = [start.name]
    return offsets


def find_fixed_durations(found: RuleFindings, offsets: dict[str, Expression]) -> None:
    fields = {own.name: own for own in found.fields}
    for name, offset in offsets.items():
        end, start = fields[name], fields[offset.columns[0]]
        durations = (end.quantity - start.quantity)(found.values)
        values, counts = np.unique(durations[~np.isnan(durations)], return_counts=True)
        if counts.max() >= _CONSTANT * counts.sum():
            seconds = values[counts.argmax()]
            unit = "minutes" if seconds % DAY else "days"
            duration = call(unit, end.quantity - start.quantity)
            rule = compare("=", duration, seconds / SECONDS[unit], max(end.step, 1e-3) / 2 / SECONDS[unit])
            if not found.is_implied(rule):
                found.add(Constraint(rule))


def offsets_of_sums(search: FormulaSearch) -> dict[str, Expression]:
    """Where a column less the sum of some others is mostly one of a few values."""
    found = search.found
    offsets = {}
    candidates = [own for own in found.open_targets() if own.is_number and own.has_number and own.step]
    for field in sorted(candidates, key=lambda own: -np.nanmean(np.abs(own.values))):
        fit = search.fit(field, field.expression, search.sums, _MOST_PARTS, 1)
        if not fit or field.form or field.is_bounded:
            continue
        signs = np.rint(fit[1].coefficients[:-1])
        added, taken = (
            [term for term, own in zip(fit[0], signs, strict=True) if own == sign and term.operation == "column"]
            for sign in (1, -1)
        )
        if added and len(added + taken) > 1:
            offset = reduce(Expression.__sub__, taken, reduce(Expression.__add__, added))
            if _is_spiked(field, field.values - offset(found.values)):
                offsets[field.name] = offset
                found.parents[field.name] = list(offset.columns)
    return offsets


def _is_spiked(field: Field, residuals: np.ndarray) -> bool:
    counts = np.sort(np.unique(np.rint(residuals[~np.isnan(residuals)] / field.step), return_counts=True)[1])[::-1]
    on, after = counts[:_SPIKES].sum(), counts[_SPIKES : 2 * _SPIKES].sum()
    own_spikes = np.sort(field.counts)[-_SPIKES:].sum() / field.counts.sum()
    return bool(on >= max(max(_SPIKED, 2 * own_spikes) * counts.sum(), 10 * after, 5 * _FEWEST_ROWS))
