"""The derived columns of a sample: the parts of its times, the lines that its numbers may lie on, and its residuals."""

from collections.abc import Iterator, Sequence

import numpy as np

from dopt.io.types import DAY
from dopt.models.chain.recorder import Recorder
from dopt.models.chain.structure import Structure
from dopt.models.conditional.columns import ModelColumn
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.layout import lay_out
from dopt.models.rules.expressions import Expression, Values, call, column
from dopt.models.rules.fields import Field
from dopt.models.rules.search.table import Exact
from dopt.tasks.estimate.structure.recording import NO_BOUNDS

_PARTS = {"hour": (24, 2 * DAY), "weekday": (7, 14 * DAY), "day": (32, 90 * DAY), "month": (13, 540 * DAY)}
"""Of a time, that are inputs. Each has its levels, and the seconds that the column must span."""


def derive(
    recorders: Sequence[Recorder],
    columns: Sequence[ModelColumn],
    fields: Sequence[Field],
    exact: Exact,
    weights: np.ndarray,
    seed: int,
) -> tuple[Structure, list[ModelColumn]]:
    values = {field.name: field.values for field in fields}
    places = {own.name: j for j, own in enumerate(recorders)}

    def of_differences(j: int, x: np.ndarray) -> ModelColumn:
        step, has = recorders[j].step, ~np.isnan(x)
        x = step * np.rint(x / step) if step else x
        axis = lay_out(recorders[j].name, x[has], weights[has], NO_BOUNDS, float(step) or "auto", seed)[0]
        return ModelColumn.of_values(axis, step, x, weights)

    features = {
        part: ModelColumn.of_values(Axis.of_levels(_PARTS[part.operation][0]), 0.0, part(values), weights)
        for part in _parts(fields, exact, values)
    }
    sources: dict[int, list[int]] = {}
    for name, lines in exact.lines.items():
        j = places[name]
        height = column(name) - lines[0].rise  # it tells later columns which line a row is on
        features[height] = of_differences(j, height(values))
        for line in lines:
            sources.setdefault(j, []).append(len(columns) + len(features))
            features[line.expression - recorders[j].origin] = columns[j]
    offsets = {places[name]: offset for name, offset in exact.offsets.items()}
    ends = {places[own.data]: column(name) for name, own in exact.offsets.items() if name in exact.zones}
    bounded = {places[field.name] for field in fields if field.is_bounded}
    starts = sorted(ends.keys() - offsets.keys() - bounded)
    offsets |= {j: ends[j] for j in starts}
    structure = Structure(recorders, exact.rules, list(features), offsets, len(columns), sources, starts)
    residuals = [
        of_differences(j, structure.derived(k, lambda i: values[recorders[i].name]))
        for j, k in structure.residuals.items()
    ]
    return structure, [*features.values(), *residuals]


def _parts(fields: Sequence[Field], exact: Exact, values: Values) -> Iterator[Expression]:
    """Those that vary, and are not already columns."""
    given = [rule.expression.arguments[1] for rule in exact.rules if rule.target]
    known = {(own.operation, own.columns) for own in given}
    times = [(own.quantity, exact.zones[own.name], list(_PARTS)) for own in fields if own.name in exact.zones]
    for time, zone, names in *times, *((date, None, ["weekday"]) for date in exact.dates):
        span = np.ptp(np.nanquantile(time(values), [0.01, 0.99]))
        for name in names:
            part = call(name, time, data=zone)
            if span >= _PARTS[name][1] and (name, time.columns) not in known and np.nanstd(part(values)) > 0:
                yield part
