"""Search a sample for all that is exact in it. Each step heeds what those before it have found."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression
from dopt.models.rules.search.curves import find_curves
from dopt.models.rules.search.dates import find_parts, find_spread_dates, find_zones
from dopt.models.rules.search.findings import RuleFindings
from dopt.models.rules.search.formulas import FormulaSearch
from dopt.models.rules.search.lines import Line, find_lines
from dopt.models.rules.search.lookups import find_lookups
from dopt.models.rules.search.offsets import find_fixed_durations, offsets_of_sums, offsets_of_times
from dopt.models.rules.search.orders import find_orders
from dopt.models.rules.search.regions import find_regions


class Exact(NamedTuple):
    rules: Sequence[Constraint]
    offsets: dict[str, Expression]
    zones: dict[str, str | None]  # of each column of times
    dates: Sequence[Expression] = ()  # that are spread over several columns
    lines: Mapping[str, Sequence[Line]] = {}


def search(found: RuleFindings, finds_rules: bool) -> Exact:
    """Times keep their calendars and their offsets even if no rule is to be found."""
    zones = find_zones(found)
    if not finds_rules:
        return Exact(found.rules, offsets_of_times(found), zones)
    find_parts(found, zones)
    offsets = offsets_of_times(found)
    find_fixed_durations(found, offsets)
    formulas = FormulaSearch(found)
    formulas.run()
    find_curves(found)
    find_lookups(found)
    offsets |= offsets_of_sums(formulas)
    dates = find_spread_dates(found)
    find_orders(found)
    find_regions(found)
    return Exact(found.rules, offsets, zones, dates, find_lines(formulas, offsets))
