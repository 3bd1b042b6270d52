"""The phase `rules`: a sample's rules, calendars and offsets, and the sample as a chain then sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.tasks import run_jobs
from dopt.io.types import DAY
from dopt.io.values.origins import EXACT_INTEGERS
from dopt.models.calendar.digits import calendar_of_digits, find_form
from dopt.models.calendar.times import calendar_of_times
from dopt.models.chain.recorder import Recorder
from dopt.models.chain.sample import ChainSample
from dopt.models.chain.structure import Structure
from dopt.models.conditional.columns import ModelColumn
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.layout import lay_out
from dopt.models.rules.expressions import TABLES, Expression, call
from dopt.models.rules.fields import Field
from dopt.models.rules.search.findings import Findings
from dopt.models.rules.search.table import Exact, search
from dopt.models.rules.stated import add_stated
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.selection import ColumnSpec
from dopt.schema.grid import Grid
from dopt.schema.record import ColumnSchema
from dopt.support.options import Rules
from dopt.support.randomness import private_generator
from dopt.tasks.estimate.columns import DescribedSample
from dopt.tasks.estimate.exceptions import with_shares
from dopt.transforms.calendar import Calendar

_FEATURES = ("hour", 24, 2 * DAY), ("weekday", 7, 14 * DAY), ("day", 32, 90 * DAY), ("month", 13, 540 * DAY)
"""Each part of a time that is an input, with its levels, and the seconds that the column must span."""
_FEWEST_TIMES = 33  # distinct ones, for a calendar
_NO_BOUNDS = -np.inf, np.inf
_FLOAT32 = 1e-6


@dataclass(frozen=True)
class StructureJob:
    specs: Sequence[ColumnSpec]
    constants: Mapping[str, float]
    stated: Sequence[str] | None  # or None, to find no rule either
    target: str | None
    seed: int

    def __call__(self, described: DescribedSample, heartbeat: Heartbeat) -> DescribedSample:
        sample = described.rows
        absent = {spec.name: cause for spec in self.specs if (cause := _why_absent(spec))}
        fields = {
            j: _field(spec, described.schema.columns[j], sample.columns[j].axis, sample.recorded[j])
            for j, spec in enumerate(self.specs)
            if spec.name not in absent
        }
        found = Findings(list(fields.values()), len(sample.weights), self.target)
        for text in self.stated or ():
            add_stated(text, list(fields.values()), self.constants, absent, found)
        with np.errstate(all="ignore"):
            exact = search(found, self.stated is not None)
        exact = exact._replace(rules=[rule.measured(found.sample, sample.weights) for rule in exact.rules])
        return self._with_structure(described, fields, exact)

    def _with_structure(self, described: DescribedSample, fields: Mapping[int, Field], exact: Exact) -> DescribedSample:
        sample = described.rows
        columns, schemas = list(sample.columns), list(described.schema.columns)
        x, recorded = sample.x.copy(), sample.recorded.copy()
        recorders = []
        for j, spec in enumerate(self.specs):
            calendar = (
                _calendar(fields[j], schemas[j].grid, spec.origin, sample.weights, exact) if j in fields else None
            )
            if j in fields:
                schemas[j] = schemas[j]._replace(grid=_grid(fields[j], schemas[j].grid, spec.origin, calendar, exact))
            own = schemas[j].type
            recorder = Recorder(
                spec.name,
                spec.origin,
                schemas[j].grid,
                own.is_category,
                own.zone if own.is_midnight else None,
                calendar,
            )
            if calendar:
                columns[j], x[j] = self._on_calendar(j, recorder, columns[j].axis, recorded[j], sample.weights)
                recorded[j] = calendar.forward(recorded[j])
            recorders.append(recorder)
        values = {field.name: field.values for field in fields.values()}
        features = _features(list(fields.values()), exact, values)
        offsets = {j: exact.offsets[spec.name] for j, spec in enumerate(self.specs) if spec.name in exact.offsets}
        structure = Structure(recorders, exact.rules, list(features), offsets, len(columns))
        if structure.rules or structure.operands or any(own.calendar for own in recorders):
            columns += [
                ModelColumn.of_values(Axis.of_levels(count), 0.0, own(values), sample.weights)
                for own, count in features.items()
            ]
            for j, k in structure.residuals.items():
                residuals = structure.derived(k, lambda i: fields[i].values)
                columns.append(self._of_residuals(recorders[j], residuals, sample.weights))
            sample = ChainSample.of(columns, sample.owners, structure, x, recorded, sample.weights)
        schema = replace(described.schema, columns=tuple(schemas))
        return described._replace(rows=replace(sample, structure=structure), schema=schema)

    def _on_calendar(
        self, j: int, recorder: Recorder, axis: Axis, values: np.ndarray, weights: np.ndarray
    ) -> tuple[ModelColumn, np.ndarray]:
        """The column in operational time, and its values dequantized there. It keeps its point masses."""
        cells = axis.cells
        noise = recorder.step * private_generator("calendar", self.seed, j).uniform(-0.49, 0.49, len(values))
        if recorder.step:
            cells = recorder.grid.nearest(cells.mean(axis=1))[:, None] + recorder.step * np.array([-0.5, 0.5])
        times, has = recorder.from_space(values + noise), ~np.isnan(values)
        curve = lay_out(recorder.name, times[has], weights[has], _NO_BOUNDS, None, self.seed)[0].curve
        axis = Axis(curve, recorder.from_space(np.unique(cells, axis=0)), True)
        return ModelColumn.of_values(axis, 0.0, recorder.from_space(values), weights), times

    def _of_residuals(self, recorder: Recorder, residuals: np.ndarray, weights: np.ndarray) -> ModelColumn:
        step = recorder.step
        residuals = step * np.rint(residuals / step) if step else residuals
        has = ~np.isnan(residuals)
        axis = lay_out(recorder.name, residuals[has], weights[has], _NO_BOUNDS, float(step) or "auto", self.seed)[0]
        return ModelColumn.of_values(axis, step, residuals, weights)


def with_structure(dataset: Dataset, described: DescribedSample, rules: Rules) -> DescribedSample:
    scanner = dataset.scanner
    stated = [] if rules == "auto" else rules
    job = StructureJob(
        dataset.columns, dataset.facts.get("constant", {}), stated, scanner.selection.target, scanner.options.seed
    )
    (described,) = run_jobs(scanner.runner, scanner.runner.share("sample", described), "rules", [job])
    structure = described.rows.structure
    structure = replace(structure, rules=with_shares(dataset, structure.rules))
    return described._replace(rows=replace(described.rows, structure=structure))


def _why_absent(spec: ColumnSpec) -> str | None:
    if spec.circle:
        return f"{spec.name!r} is periodic, and so can be in no rule."
    return f"The numbers of {spec.name!r} are too large for a rule." if abs(spec.origin) >= EXACT_INTEGERS / 8 else None


def _field(spec: ColumnSpec, schema: ColumnSchema, axis: Axis, x: np.ndarray) -> Field:
    own, grid = schema.type, schema.grid
    seen = x[~np.isnan(x)]
    finest = 0.0 if grid.decimals is None else 10.0**-grid.decimals
    steps = (seen - grid.anchor) / (grid.step or 1)
    step = (
        1.0 if own.is_category else grid.step if grid.step and np.allclose(steps, np.rint(steps), 0, 1e-3) else finest
    )
    precision = _FLOAT32 if own.storage == "float" else 10.0 ** (1 - len(grid.digits)) if grid.digits else 0.0
    states = np.unique(seen[axis.state(seen) != axis.elsewhere]) + spec.origin
    is_bounded = bool(np.isfinite(spec.bounds).any()) and not own.is_category
    may_have_form = own.kind != "time" and axis.has_number and grid.is_whole and not is_bounded
    form = find_form(seen + spec.origin) if may_have_form else None
    step = DAY if own.is_midnight else 1.0 if form else step
    return Field(spec.name, x + spec.origin, own, step, precision, states, axis.has_number, form, is_bounded)


def _calendar(field: Field, grid: Grid, origin: int, weights: np.ndarray, exact: Exact) -> Calendar | None:
    """From the rows off its point masses. A column that keeps to a list of popular times needs none."""
    is_ordinary = (field.codes >= 0) & ~np.isin(field.values, field.states)
    values, weights = field.values[is_ordinary], weights[is_ordinary]
    is_level = field.name in exact.offsets
    calendar = None
    if field.form and len(values):
        calendar = calendar_of_digits(field.form, values, weights, is_level)
    elif field.type.is_dated and len(np.unique(values)) >= _FEWEST_TIMES and not field.is_bounded:
        is_listed = np.isin(values - origin, grid.popular[:, 1]).mean() >= 0.95 and not field.type.is_midnight
        if not is_listed and (
            not field.step or abs(DAY / field.step - round(DAY / field.step)) < 1e-3 < DAY / field.step
        ):
            calendar = calendar_of_times(values, weights, field.step, exact.zones[field.name], is_level)
    return calendar and Calendar(calendar.knots - [origin, 0])


def _grid(field: Field, grid: Grid, origin: int, calendar: Calendar | None, exact: Exact) -> Grid:
    """A rule and a synthetic table must round a draw in the same way, and the result of a formula as it is."""
    rules = [rule for rule in exact.rules if field.name in rule.columns]
    formulas = [
        rule
        for rule in rules
        if rule.expression.operation == "=" and not any(own.operation in TABLES for own in rule.expression.arguments)
    ]
    is_result = field.name in exact.offsets or any(rule.target == field.name for rule in formulas)
    is_operand = formulas or any(field.name in own.columns for own in exact.offsets.values())
    if field.type.is_category or not (rules or calendar or is_result or is_operand):
        return grid
    grid = grid._replace(digits=())
    if (calendar or is_result or is_operand) and not field.type.is_midnight and field.step != grid.step:
        grid = grid._replace(step=field.step, anchor=0.0)
    if (calendar or is_result) and (field.step or not calendar):
        grid = grid._replace(popular=Grid().popular)
    if calendar and field.form:
        ends = calendar.knots[[0, -1], 0] + [0.5, -0.5]
        seen = field.distinct[[0, -1]] - origin
        grid = grid._replace(low=max(grid.low, min(ends[0], seen[0])), high=min(grid.high, max(ends[1], seen[1])))
    return grid


def _features(fields: Sequence[Field], exact: Exact, values: Mapping[str, np.ndarray]) -> dict[Expression, int]:
    """With the levels of each. One that is already a column is left out."""
    times = [(own.quantity, exact.zones[own.name]) for own in fields if own.name in exact.zones]
    parts = {
        (side.operation, side.columns) for rule in exact.rules for side in rule.expression.arguments if rule.target
    }
    features = {}
    for time, zone in [*times, *((date, None) for date in exact.dates)]:
        seconds = time(values)
        span = np.ptp(np.nanquantile(seconds, [0.01, 0.99]))
        for name, count, least in _FEATURES[1:2] if len(time.columns) > 1 else _FEATURES:
            feature = call(name, time, data=zone)
            if span >= least and (name, time.columns) not in parts and np.nanstd(feature(values)) > 0:
                features[feature] = count
    return features
