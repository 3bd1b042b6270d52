"""What a user's ranges, values and labels pick out of a space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dopt.densities.cube import Cube
from dopt.errors import DataError, OptionError, listing, suggest, warn
from dopt.io.columns import by_column, find_name, loose
from dopt.io.types import TIME, ColumnType
from dopt.io.values.column_readers import reader_of
from dopt.io.values.origins import as_number, split_origin
from dopt.queries import spans
from dopt.transforms.space import Space


class Event(NamedTuple):
    """Any of some boxes in the cube, with each of some categories among its allowed levels."""

    boxes: np.ndarray
    allowed: dict[int, np.ndarray]
    unseen: dict[int, int]  # how many labels that are no level were named, by column


@dataclass(frozen=True)
class Condition:
    """What a query conditions on, by column. Numbers count from the origins."""

    values: dict[int, float] = field(default_factory=dict)
    allowed: dict[int, np.ndarray] = field(default_factory=dict)  # levels
    named: dict[str, Any] = field(default_factory=dict)  # all of it, as JSON holds it
    spans: dict[int, np.ndarray] = field(default_factory=dict)  # the ends of a range, or of each listed number
    missing: list[int] = field(default_factory=list)


class _NumberColumn(NamedTuple):
    """A column that is no category. It may be a constant, which is in no space."""

    name: str
    type: ColumnType
    origin: int

    @classmethod
    def of(cls, space: Space, j: int) -> "_NumberColumn":
        return cls(space.columns[j], space.types[j], space.origins[j])

    def number(self, value: Any) -> float:
        if self.type.kind == TIME and (isinstance(value, str) or self.type.zone or self.type.period_type):
            reader = reader_of(*self)
            assert reader
            try:
                return float(reader(np.array([value], None if isinstance(value, np.generic) else object))[0])
            except DataError:
                raise OptionError(f"{self.name!r} must be a time, such as '2024-01-31', not {value!r}.") from None
        if self.type.amount and isinstance(value, str) and (amounts := reader_of(*self)):
            return float(amounts(np.array([value], object))[0])
        return as_number(value, self.origin)

    def _number_or_nan(self, value: Any) -> float:
        try:
            return self.number(value)
        except OptionError:
            raise
        except (TypeError, ValueError, OverflowError):
            return math.nan

    def finite(self, value: Any) -> float:
        parsed = self._number_or_nan(value)
        if not math.isfinite(parsed):
            raise OptionError(f"{self.name!r} must be a finite number, not {value!r}.")
        return parsed

    def ends(self, range_: slice) -> tuple[float, float]:
        low = -math.inf if range_.start is None else self._number_or_nan(range_.start)
        high = math.inf if range_.stop is None else self._number_or_nan(range_.stop)
        if not (low < math.inf and high > -math.inf):
            raise OptionError(f"Each end of a range of {self.name!r} must be a number or None, but it is {range_}.")
        return low, high


def number(space: Space, j: int, value: Any) -> float:
    """A value of a column that is no category, counted from its origin."""
    return _NumberColumn.of(space, j).number(value)


def corners(space: Space, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box, counted from the space's origins. A category is left open.

    Each is given as a value for all columns, one for each, or values by name; None is open.
    """
    lows = _corner(space, "lower", lower, -np.inf)
    highs = _corner(space, "upper", upper, np.inf)
    for j, (column, origin, low, high) in enumerate(zip(space.columns, space.origins, lows, highs, strict=True)):
        if not (low <= high or (space.recorded[j].circle and np.isfinite(low - high))):
            counted = f", counted from {origin}" if origin else ""
            raise OptionError(f"lower must be at most upper, but column {column!r} has {low:g} and {high:g}{counted}.")
    return lows, highs


def _each_column(space: Space, name: str, given: Any) -> list[Any]:
    if sorted(map(loose, getattr(given, "_fields", ()))) == sorted(map(loose, space.columns)):
        given = given._asdict()
    if hasattr(given, "keys"):
        return by_column(name, dict(given), None, space.columns, "the density")
    if not isinstance(given, list | tuple):  # as objects, NumPy's own times would become bare integers
        given = list(np.atleast_1d(given))
    if len(space.columns) == 1 and space.types[0].is_category and len(given) > 1:
        return [given]
    return list(given) * len(space.columns) if len(given) == 1 else list(given)


def _corner(space: Space, name: str, given: Any, far: float) -> np.ndarray:
    values = _each_column(space, name, given)
    try:
        columns = enumerate(zip(values, space.types, strict=True))
        ends = [far if value is None or type_.is_category else number(space, j, value) for j, (value, type_) in columns]
        return np.array(ends, np.float64)
    except OptionError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise OptionError(f"{name} must have a number for each of {listing(space.columns)}.") from error


def event(space: Space, lower: Any, upper: Any) -> Event:
    lows, highs = corners(space, lower, upper)
    ranges = [_intervals(space, j, low, high) for j, (low, high) in enumerate(zip(lows, highs, strict=True))]
    boxes = [space.to_unit(np.array(intervals)).T for intervals in product(*ranges)]
    result = Event(np.array([box for box in boxes if (box[0] < box[1]).all()]), {}, {})
    ends = zip(_each_column(space, "lower", lower), _each_column(space, "upper", upper), strict=True)
    for j, (low, high) in enumerate(ends):
        if space.types[j].is_category and not (low is None and high is None):
            result.allowed[j], result.unseen[j] = _levels_between(space, j, low, high)
    return result


def _intervals(space: Space, j: int, low: float, high: float) -> list[tuple[float, float]]:
    """One, or two for an arc that passes over the cut of its circle."""
    column = space.recorded[j]
    if column.circle:
        low, high = spans.arc(column.circle, low, high)
        if high >= low + column.circle.period:
            return [column.circle.ends]
    if space.schema.is_whole:
        low, high = spans.whole_cells(column, low, high)
    return spans.opened(column.circle, low, high)


def _is_set(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def _positions(space: Space, j: int, labels: Any) -> set[int]:
    """Labels that are no level come after those that are, each with a position of its own."""
    from dopt.io.values.labels import LevelFinder, label_text

    levels = space.types[j].levels
    finder = LevelFinder(space.columns[j], space.types[j])
    positions = {label_text(label): finder.position(label) for label in (labels if _is_set(labels) else [labels])}
    if any(map(math.isnan, positions.values())):
        raise OptionError(f"{space.columns[j]!r} must be a label, and not a missing value. {suggest('', levels)}")
    return {int(position) + k * (position == len(levels)) for k, position in enumerate(positions.values())}


def _levels_between(space: Space, j: int, low: Any, high: Any) -> tuple[np.ndarray, int]:
    """Which levels are allowed, and how many other labels. Only single labels of an ordered category are ends."""
    type_ = space.types[j]
    levels = np.arange(len(type_.levels))
    ends = [end for end in (low, high) if end is not None]
    chosen = [_positions(space, j, end) for end in ends]
    if type_.is_ordered and not any(map(_is_set, ends)):
        for end, (position,) in zip(ends, chosen, strict=True):
            if position >= len(levels):
                raise OptionError(
                    f"{end!r} has no place in the order of {space.columns[j]!r}. {suggest(end, type_.levels)}"
                )
        first = 0 if low is None else min(chosen[0])
        last = len(levels) if high is None else min(chosen[-1])
        if first > last:
            raise OptionError(f"lower must be at most upper, but column {space.columns[j]!r} has {low!r} and {high!r}.")
        return (first <= levels) & (levels <= last), 0
    if chosen[0] != chosen[-1]:
        raise OptionError(
            f"{space.columns[j]!r} has no range from {low!r} to {high!r}. Give a list of labels, or set `types`."
        )
    labels = ends[0] if _is_set(ends[0]) else ends[:1]
    if unseen := [label for label in labels if min(_positions(space, j, label)) >= len(levels)]:
        warn(
            f"{space.columns[j]!r} was never {listing(map(str, unseen), 5)}, so that gets the small probability of a "
            f"new label. {suggest(unseen[0], type_.levels)}"
        )
    return np.isin(levels, list(chosen[0])), sum(position >= len(levels) for position in chosen[0])


def given_values(space: Space, given: Mapping[Any, Any], option: str, constants: Mapping[str, float]) -> Condition:
    """Each column has a value, a list of them, a slice or None. `constants` are the columns that the space skipped."""
    if not hasattr(given, "keys"):
        raise OptionError(f"{option} takes values by column, such as {{{space.columns[0]!r}: 1.5}}.")
    for key, value in dict(given).items():
        _check_form(option, key, value)
    of_space = _without_constants(space, dict(given), constants)
    condition = Condition()
    for j, value in enumerate(by_column(option, of_space, ..., space.columns, "the density")):
        if value is not ...:
            add = _add_missing if value is None else _add_labels if space.types[j].is_category else _add_numbers
            condition.named[space.columns[j]] = add(condition, space, j, value)
    return condition


def _check_form(option: str, column: Any, value: Any) -> None:
    if isinstance(value, slice) and (value.step is not None or _is_set(value.start) or _is_set(value.stop)):
        raise OptionError(f"A range of {column!r} is slice(low, high), with single values and no step, not {value}.")
    if not _is_set(value):
        return
    if not len(value):
        raise OptionError(f"{option} has no label or value for {column!r}: its list is empty.")
    if any(item is None or isinstance(item, slice) for item in value):
        raise OptionError(f"A list for {column!r} takes only values. Give a range or a missing value by itself.")


def _without_constants(space: Space, given: dict[Any, Any], constants: Mapping[str, float]) -> dict[Any, Any]:
    """A condition on a constant column holds for every row, or else it is an error."""
    names = [*constants, *space.columns]
    others = {}
    for key, value in given.items():
        k = find_name(key, names, "the density") if constants and isinstance(key, str) else None
        if k is None or k >= len(constants):
            others[key] = value
            continue
        origin, constant = split_origin(constants[names[k]])
        type_ = space.schema.constants[k] if space.schema.constants else ColumnType()
        if not _allows(_NumberColumn(names[k], type_, origin), value, constant):
            always = "the same time" if type_.kind == TIME else f"{constants[names[k]]:.15g}"
            raise OptionError(f"{names[k]!r} was always {always}, so it cannot be given {value!r}.")
    return others


def _allows(column: _NumberColumn, value: Any, constant: float) -> bool:
    if value is None:
        return False
    items = value if _is_set(value) else [value]
    ends = [column.ends(value)] if isinstance(value, slice) else [(column.finite(item),) * 2 for item in items]
    slack = abs(constant) * 2.0**-23 * (column.type.storage == "float")  # 0.1 is not quite the float32 0.1
    return any(low - slack <= constant <= high + slack for low, high in ends)


# Each of these adds one column to a condition, and returns what it added as JSON holds it.


def _add_missing(condition: Condition, space: Space, j: int, _: None) -> None:
    if not space.recorded[j].missing_fraction:
        warn(f"{space.columns[j]!r} was never missing in the fitted rows, so that tells nothing of the others.")
    condition.missing.append(j)


def _add_labels(condition: Condition, space: Space, j: int, value: Any) -> Any:
    name = space.columns[j]
    type_ = space.types[j]
    if isinstance(value, slice):
        allowed = _levels_in_range(space, j, value)
    else:
        allowed = np.isin(np.arange(len(type_.levels)), list(_positions(space, j, value)))
    labels = [label for label, is_allowed in zip(type_.labels, allowed, strict=True) if is_allowed]
    if not labels:
        warn(f"{name!r} was never {value!r}, so that tells nothing of the others. {suggest(value, type_.levels)}")
    condition.allowed[j] = allowed
    return labels[0] if len(labels) == 1 else labels or str(value)


def _levels_in_range(space: Space, j: int, range_: slice) -> np.ndarray:
    if range_.start is None and range_.stop is None:
        return np.ones(len(space.types[j].levels), bool)
    if not space.types[j].is_ordered:
        raise OptionError(f"{space.columns[j]!r} has no order, so it takes no range. Give a list, or set `types`.")
    return _levels_between(space, j, range_.start, range_.stop)[0]


def _add_numbers(condition: Condition, space: Space, j: int, value: Any) -> Any:
    if isinstance(value, slice):
        return _add_range(condition, space, j, value)
    column = _NumberColumn.of(space, j)
    items = {column.finite(item): item for item in (value if _is_set(value) else [value])}
    if len(items) == 1:
        (condition.values[j],) = items
        return condition.values[j] + column.origin
    for parsed, item in items.items():
        _check_recorded(space, j, parsed, parsed, repr(item))
    circle = space.recorded[j].circle
    values = np.unique(circle.closed(np.array([*items])) if circle else [*items])
    condition.spans[j] = np.column_stack([values, values])
    return [parsed + column.origin for parsed in sorted(items)]


def _add_range(condition: Condition, space: Space, j: int, range_: slice) -> dict[str, float]:
    column = _NumberColumn.of(space, j)
    ends = low, high = column.ends(range_)
    if circle := space.recorded[j].circle:
        low, high = spans.arc(circle, low, high)
    if low > high:
        raise OptionError(f"A range of {column.name!r} must rise, and not go from {range_.start!r} to {range_.stop!r}.")
    _check_recorded(space, j, low, high, f"from {range_.start!r} to {range_.stop!r}")
    condition.spans[j] = np.array([[low, high]])
    return {key: end + column.origin for key, end in zip(("from", "to"), ends, strict=True) if math.isfinite(end)}


def _check_recorded(space: Space, j: int, low: float, high: float, wanted: str) -> None:
    column = space.recorded[j]
    start, stop = spans.whole_cells(column, low, high)
    if column.grid.step and start >= stop:
        step = f"{column.grid.step:g}" + " seconds" * (column.type.kind == TIME)
        raise OptionError(f"{space.columns[j]!r} is recorded in steps of {step}, so it is never {wanted}.")


def conditioned(space: Space, cube: Cube, given: Condition, kept: list[int]) -> Cube:
    """The density of some axes under a condition. Those that are given one number cannot be among them."""
    cube = _restricted(space, cube, given)
    in_cube = np.full(len(space.columns), np.nan)
    if given.values:
        fixed = space.select(list(given.values))
        x = fixed.opened(np.array([*given.values.values()])[:, None])
        in_cube[list(given.values)] = fixed.to_unit(x).ravel()
        flat_box = np.where(np.isnan(in_cube), [[[0.0], [1.0]]], in_cube)
        _check_possible(given, np.isfinite(fixed.log_jacobian(x)[0]) and cube.integrate(flat_box)[0] > 0)
    return cube.view(kept, in_cube)


def _restricted(space: Space, cube: Cube, given: Condition) -> Cube:
    """On all the axes, given all but the single numbers."""
    cube, mass = cube.among({j: levels for j, levels in given.allowed.items() if levels.any()})
    _check_possible(given, mass > 0)
    if missing := [j for j in given.missing if space.recorded[j].missing_fraction]:
        cube, mass = cube.lacking(missing)
        _check_possible(given, mass > 0)
    if ranges := {j: spans.in_cube(space, j, own) for j, own in given.spans.items()}:
        _check_possible(given, all(map(len, ranges.values())))
        cube, mass = cube.within(ranges)
        _check_possible(given, mass > 0)
    return cube


def warn_of_unheeded(space: Space, cube: Cube, given: Condition) -> None:
    """Some kinds leave missing values to the trees of the schema, which only synthesis asks."""
    telling = [j for j, tree in space.schema.missingness_trees if j in given.missing and isinstance(tree, dict)]
    if telling and cube.lacking(telling)[0] is cube:
        names = listing(space.columns[j] for j in telling)
        warn(f"This model knows where {names} is missing only in `synthesize`. Here that tells nothing of the others.")


def _check_possible(given: Condition, is_possible: bool) -> None:
    if not is_possible:
        raise OptionError(f"The density is 0 wherever {given.named} holds, so there is no conditional density.")
