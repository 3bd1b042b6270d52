"""What a user's ranges, values and labels pick out of a space."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dopt.errors import DataError, OptionError, listing, suggest, warn
from dopt.io.columns import by_column, loose
from dopt.io.types import TIME
from dopt.io.values.column_readers import reader_of
from dopt.io.values.origins import as_number
from dopt.transforms.space import Space


class Event(NamedTuple):
    """Any of some boxes in the cube, with each of some categories among its allowed levels."""

    boxes: np.ndarray
    allowed: dict[int, np.ndarray]
    unseen: dict[int, int]  # how many labels that are no level were named, by column


class Condition(NamedTuple):
    """What a query conditions on, by column: numbers, and sets of levels."""

    values: dict[int, float]  # counted from the origins
    allowed: dict[int, np.ndarray]
    named: dict[str, Any]  # as JSON holds it


def number(space: Space, j: int, value: Any) -> float:
    """A value of a column that is no category, counted from its origin."""
    type_ = space.types[j]
    if type_.kind == TIME and (isinstance(value, str) or type_.zone or type_.period_type):
        reader = reader_of(space.columns[j], type_, space.origins[j])
        assert reader
        try:
            return float(reader(np.array([value], None if isinstance(value, np.generic) else object))[0])
        except DataError:
            raise OptionError(f"{space.columns[j]!r} must be a time, such as '2024-01-31', not {value!r}.") from None
    return as_number(value, space.origins[j])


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
    _, grid, circle, _ = space.recorded[j]
    if circle:
        low, high = (circle.low if math.isinf(low) else low), (circle.high if math.isinf(high) else high)
        if high - low >= circle.period:
            return [circle.ends]
        high = low + (high - low) % circle.period
    if space.schema.is_whole:
        is_open = circle is not None and high == circle.high  # that value is `low` again
        low, high = grid.border(low, -1), grid.border(high, -1 if is_open else 1)
    if not circle:
        return [(low, high)]
    start = float(circle.opened(np.array(low)))
    stop = start + min(high - low, circle.period)
    return [(start, stop), (circle.cut, stop - circle.period)]


def _is_set(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes)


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


def given_values(space: Space, given: Mapping[Any, Any], option: str) -> Condition:
    if not hasattr(given, "keys"):
        raise OptionError(f"{option} takes values by column, such as {{{space.columns[0]!r}: 1.5}}.")
    condition = Condition({}, {}, {})
    for j, value in enumerate(by_column(option, dict(given), ..., space.columns, "the density")):
        name = space.columns[j]
        type_ = space.types[j]
        if value is ...:
            continue
        if not type_.is_category:
            condition.values[j] = _finite(space, j, value)
            condition.named[name] = condition.values[j] + space.origins[j]
            continue
        allowed = np.isin(np.arange(len(type_.levels)), list(_positions(space, j, value)))
        labels = [label for label, is_allowed in zip(type_.labels, allowed, strict=True) if is_allowed]
        if _is_set(value) and not len(value):
            raise OptionError(f"{option} has no label for {name!r}.")
        if not labels:
            warn(f"{name!r} was never {value!r}, so that tells nothing of the others. {suggest(value, type_.levels)}")
        condition.allowed[j] = allowed
        condition.named[name] = labels[0] if len(labels) == 1 else labels or str(value)
    return condition


def _finite(space: Space, j: int, value: Any) -> float:
    try:
        parsed = number(space, j, value)
    except OptionError:
        raise
    except (TypeError, ValueError, OverflowError):
        parsed = math.nan
    if not math.isfinite(parsed):
        raise OptionError(f"{space.columns[j]!r} must be a finite number, not {value!r}.")
    return parsed
