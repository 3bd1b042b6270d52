"""One column as rules see it, and how it is recorded once its rules and its calendar are known."""

import numpy as np

from dopt.io.types import DAY, TIME
from dopt.io.values.origins import EXACT_INTEGERS
from dopt.models.calendar.digits import calendar_of_digits, find_form
from dopt.models.calendar.times import calendar_of_times
from dopt.models.chain.recorder import Recorder
from dopt.models.conditional.columns import ModelColumn
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.layout import lay_out
from dopt.models.rules.expressions import Values
from dopt.models.rules.fields import Field
from dopt.models.rules.search.table import Exact
from dopt.preprocess.selection import ColumnSpec
from dopt.schema.grid import Grid
from dopt.schema.record import ColumnSchema
from dopt.support.randomness import private_generator
from dopt.transforms.calendar import Calendar

NO_BOUNDS = -np.inf, np.inf

_FEWEST_TIMES = 33  # distinct ones, for a calendar
_LISTED = 0.95  # of the rows: a column with so many on its popular times keeps to those
_FLOAT32 = 1e-6


def why_absent(spec: ColumnSpec) -> str | None:
    if spec.circle:
        return f"{spec.name!r} is periodic, and so can be in no rule."
    return f"The numbers of {spec.name!r} are too large for a rule." if abs(spec.origin) >= EXACT_INTEGERS / 8 else None


def field_of(spec: ColumnSpec, schema: ColumnSchema, axis: Axis, x: np.ndarray) -> Field:
    own, grid = schema.type, schema.grid
    seen = x[~np.isnan(x)]
    is_bounded = bool(np.isfinite(spec.bounds).any()) and not own.is_category
    may_have_form = own.kind != TIME and axis.has_number and grid.is_whole and not is_bounded
    form = find_form(seen + spec.origin) if may_have_form else None
    step = DAY if own.is_midnight else 1.0 if form or own.is_category else _common_step(grid, seen)
    precision = _FLOAT32 if own.storage == "float" else 10.0 ** (1 - len(grid.digits)) if grid.digits else 0.0
    states = np.unique(seen[axis.state(seen) != axis.elsewhere]) + spec.origin
    return Field(spec.name, x + spec.origin, own, step, precision, states, axis.has_number, form, is_bounded)


def _common_step(grid: Grid, values: np.ndarray) -> float:
    """A grid's own step lets a few rows stray."""
    steps = (values - grid.anchor) / (grid.step or 1)
    if grid.step and np.allclose(steps, np.rint(steps), 0, 1e-3):
        return grid.step
    return 0.0 if grid.decimals is None else 10.0**-grid.decimals


def recorder_of(
    spec: ColumnSpec, schema: ColumnSchema, field: Field | None, weights: np.ndarray, exact: Exact
) -> Recorder:
    own, grid, calendar = schema.type, schema.grid, None
    if field and not own.is_category:
        calendar = _calendar(field, grid, spec.origin, weights, exact)
        grid = _grid(field, grid, spec.origin, calendar, exact)
    return Recorder(spec.name, spec.origin, grid, own.is_category, own.zone if own.is_midnight else None, calendar)


def _calendar(field: Field, grid: Grid, origin: int, weights: np.ndarray, exact: Exact) -> Calendar | None:
    """From the rows off its point masses."""
    is_ordinary = (field.codes >= 0) & ~np.isin(field.values, field.states)
    values, weights = field.values[is_ordinary], weights[is_ordinary]
    is_level = field.name in exact.offsets
    calendar = None
    if field.form and len(values):
        calendar = calendar_of_digits(field.form, values, weights, is_level)
    elif field.type.is_dated and len(np.unique(values)) >= _FEWEST_TIMES and not field.is_bounded:
        is_listed = np.isin(values - origin, grid.popular[:, 1]).mean() >= _LISTED and not field.type.is_midnight
        if not is_listed and (field.step < 1 or DAY % field.step == 0):
            calendar = calendar_of_times(values, weights, field.step, exact.zones[field.name], is_level)
    return calendar and Calendar(calendar.knots - [origin, 0])


def is_worked_out(field: Field, exact: Exact) -> bool:
    """Whether a column is a number that a formula, an offset or a line may give to its last digit."""
    names = {*exact.offsets, *exact.lines, *(rule.target for rule in exact.rules if rule.is_formula)}
    return field.name in names and (field.has_number or field.name in exact.offsets)


def _grid(field: Field, grid: Grid, origin: int, calendar: Calendar | None, exact: Exact) -> Grid:
    """A rule and a synthetic table must round a draw in the same way, and leave the result of a formula as it is."""
    rules = [rule for rule in exact.rules if field.name in rule.columns]
    formulas = [rule for rule in rules if rule.is_formula]
    is_result = bool(calendar) or is_worked_out(field, exact)
    is_operand = formulas or any(field.name in own.columns for own in exact.offsets.values())
    if rules or is_result or is_operand:
        grid = grid._replace(digits=())
    if (is_result or is_operand) and field.step != grid.step and not field.type.is_midnight:
        states = np.setdiff1d(field.states - origin, grid.popular[:, 1])  # which the coarser step kept in place
        popular = np.vstack([grid.popular, states[:, None] + np.array([-0.5, 0, 0.5]) * grid.step])
        grid = grid._replace(step=field.step, anchor=0.0, popular=popular[popular[:, 1].argsort()])
    if calendar and field.type.is_midnight and grid.step != DAY:  # a coarser step would round some draws to another day
        grid = grid._replace(step=1.0, anchor=0.0)
    if is_result and (field.step or formulas):
        grid = grid._replace(popular=Grid().popular)
    if calendar and field.form:
        ends = np.r_[calendar.knots[[0, -1], 0] + [0.5, -0.5], field.distinct[[0, -1]] - origin]
        grid = grid._replace(low=max(grid.low, float(ends.min())), high=min(grid.high, float(ends.max())))
    return grid


def on_steps(recorder: Recorder, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Dequantized, and on the calendar."""
    return recorder.from_space(values + recorder.step * rng.uniform(-0.49, 0.49, len(values)))


def laid_out_again(
    recorder: Recorder, axis: Axis, values: np.ndarray, weights: np.ndarray, seed: int, place: int
) -> tuple[ModelColumn, np.ndarray]:
    """A column on its exact step and its calendar, with its values dequantized there. It keeps its point masses."""
    step, has = recorder.step, ~np.isnan(values)
    x = on_steps(recorder, values, private_generator("steps", seed, place))
    if not recorder.calendar:
        axis = lay_out(recorder.name, values[has], weights[has], NO_BOUNDS, float(step), seed)[0] if step else axis
        return ModelColumn.of_values(axis, step, values, weights), x
    cells = recorder.grid.nearest(axis.cells.mean(axis=1))[:, None] + [-step / 2, step / 2] if step else axis.cells
    curve = lay_out(recorder.name, x[has], weights[has], NO_BOUNDS, None, seed)[0].curve
    axis = Axis(curve, recorder.from_space(np.unique(cells, axis=0)), True)
    return ModelColumn.of_values(axis, 0.0, recorder.from_space(values), weights), x


def blank_zeros(field: Field, exact: Exact, values: Values) -> np.ndarray:
    """The rows in which a column is missing and a formula says that it is 0, as a blank in a spreadsheet's sum is."""
    is_zero = np.zeros(len(field.values), bool)
    for rule in exact.rules:
        if rule.is_formula and field.name in rule.columns and field.is_number and not field.is_bounded:
            is_zero |= np.isnan(field.values) & (rule.holds_at_zero(field.name, values) == 1)
    return is_zero
