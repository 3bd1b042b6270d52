"""Find the columns that are parts of a time, and the dates that are spread over several columns."""

from collections.abc import Iterator
from itertools import product
from zoneinfo import available_timezones

import numpy as np

from dopt.models.calendar.parts import PARTS, local
from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression, call, combined, compare, number
from dopt.models.rules.fields import Field
from dopt.models.rules.search.findings import RuleFindings
from dopt.models.rules.search.lookups import is_lookup, lookup

_LEAST_SHARE = 0.95
_TELLING_ROWS = 15
_IMPOSSIBLE_DATES = 7.0  # that chance would have made
_LEAP_YEAR = 2000
_ZONE_ROWS = 256
# Many zones keep the same time. These give their names first.
_KNOWN_ZONES = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Sao_Paulo"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Asia/Kolkata", "Asia/Shanghai", "Asia/Tokyo"),
    "Australia/Sydney",
)


def find_zones(found: RuleFindings) -> dict[str, str | None]:
    """Of each column of times: its own, or for one in UTC, the zone in which another column has its hour."""
    hours = [own for own in found.fields if own.is_number and len(own.distinct) > 3 and _is_within(own, 0, 23)]
    zones = {}
    for time in (own for own in found.fields if own.is_dated):
        matches = (_zone_of(time, own) for own in hours if time.type.zone == "UTC")
        zones[time.name] = next(filter(None, matches), time.type.zone)
    return zones


def _zone_of(time: Field, hour: Field) -> str | None:
    has = ~np.isnan(time.values + hour.values)
    seconds, hours = time.values[has][:_ZONE_ROWS], hour.values[has][:_ZONE_ROWS]
    shifts = np.bincount(((hours - PARTS["hour"](seconds)) % 24).astype(int), minlength=24)
    if len(hours) < 2 * _TELLING_ROWS or np.sort(shifts)[-2:].sum() < _LEAST_SHARE * len(hours):
        return None
    best = "UTC", 0
    for zone in "UTC", *_KNOWN_ZONES, *sorted(available_timezones()):
        try:
            best = max(best, (zone, int(np.sum(PARTS["hour"](local(seconds, zone)) == hours))), key=lambda own: own[1])
        except ValueError:  # Arrow may know fewer zones than Python
            continue
        if best[1] == len(hours):
            break
    return best[0] if best[1] >= _LEAST_SHARE * len(hours) else None


def _is_within(field: Field, low: int, high: int) -> bool:
    return bool(field.step >= 1 and low <= field.distinct[0] and field.distinct[-1] <= high)


def find_parts(found: RuleFindings, zones: dict[str, str | None]) -> None:
    for time in (own for own in found.fields if own.is_dated):
        for name in PARTS:
            part = call(name, time.quantity, data=zones[time.name])
            values = part(found.values)
            for field in found.open_targets():
                is_possible = not field.type.is_category and field is not time
                if is_possible and _equals(field, values, found) and found.can_give(field.name, [time.name]):
                    found.add(Constraint(field.equals(part, field.quantity), field.name))
        for name in "weekday", "quarter", "month", "hour":
            part = call(name, time.quantity, data=zones[time.name])
            values = part(found.values)
            count, rising = len(np.unique(values)), np.argsort(values, kind="stable")
            for field in found.open_targets():
                changes = int(np.sum(np.abs(np.diff(field.values[rising])) > 0))
                is_possible = len(field.distinct) <= count and changes <= count + 0.15 * found.rows
                if is_possible and found.can_give(field.name, [time.name]) and is_lookup([part], field, found):
                    found.add(lookup([part], field, found)[0])


def _equals(field: Field, right: np.ndarray, found: RuleFindings) -> bool:
    left = field.quantity(found.values)
    has = ~np.isnan(left - right)
    each = has, has & (field.codes != field.counts.argmax())
    return all(np.sum((left == right) & own) >= max(_LEAST_SHARE * own.sum(), _TELLING_ROWS) for own in each)


def find_spread_dates(found: RuleFindings) -> list[Expression]:
    """Each gets the rule that its day exists, and one for any day of the week that it never falls on."""
    dates = []
    for year, month, day in _spread_dates(found):
        exists = compare("<=", day.expression, call("days_in_month", year, month.expression))
        shuffled = found.values | {day.name: np.roll(day.values, 1)}
        by_chance = np.sum(exists(shuffled) == 0)
        if by_chance >= _IMPOSSIBLE_DATES and np.sum(exists(found.values) == 0) <= by_chance / 20:
            if not found.is_implied(exists):
                found.add(Constraint(exists))
            dates += [call("date", year, month.expression, day.expression)] * bool(year.columns)
    for date in dates:
        weekday = call("weekday", date)
        days = np.unique(date(found.values))
        counts = np.bincount(PARTS["weekday"](days[~np.isnan(days)]).astype(int), minlength=7)
        if counts.max() >= _TELLING_ROWS and not counts.all():
            each = [compare("!=", weekday, own) for own in np.flatnonzero(counts == 0).tolist()]
            found.add(Constraint(combined("and", each)))
    return dates


def _spread_dates(found: RuleFindings) -> Iterator[tuple[Expression, Field, Field]]:
    """Each day goes with the nearest column of months, and the nearest of years."""
    numbers = [own for own in found.fields if own.is_number]
    days = [own for own in numbers if _is_within(own, 1, 31) and len(own.distinct) > 24 and own.distinct[-1] == 31]
    months = [own for own in numbers if _is_within(own, 1, 12)]
    years = [own for own in numbers if _is_within(own, 1800, 2200)]
    for day, month in product(days, months):
        if abs(numbers.index(day) - numbers.index(month)) <= 2:
            year = min(years, key=lambda own: abs(numbers.index(own) - numbers.index(month)), default=None)
            yield year.expression if year else number(_LEAP_YEAR), month, day
