"""What clocks still tell once their dates are left out: the time of day, the weekday, and the time between two.

Each *reading* becomes a further column of both tables.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from dopt.comparison.drift.clocks import Trace, Traces, as_seconds, is_part, local_seconds, tick_of
from dopt.io.types import CATEGORY, DAY, TIME, ColumnType
from dopt.models.calendar.parts import local
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.selection import ColumnSpec
from dopt.schema.calendar import weekdays
from dopt.support.hashing import fingerprints
from dopt.support.slabs import by_column

WEEK = 7 * DAY

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_TYPES = {
    "time of day": ColumnType(TIME, "time32[s]"),
    "weekday": ColumnType(CATEGORY, "string", _WEEKDAYS, is_ordered=True, is_categorical=True),
    "interval": ColumnType(TIME, "duration[us]"),
}


class ClockColumn(NamedTuple):
    name: str
    type: ColumnType
    origin: int
    tick: float | str

    def seconds(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        return as_seconds(columns[self.name], self.origin, self.tick)

    def shown(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        return local(self.seconds(columns), self.type.zone)


class Reading(NamedTuple):
    kind: str
    clocks: tuple[ClockColumn, ...]  # one, or the earlier and the later

    @property
    def name(self) -> str:
        first, last = self.clocks[0].name, self.clocks[-1].name
        return f"time from {first} to {last}" if self.kind == "interval" else f"{self.kind} of {first}"

    def values(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        if self.kind == "interval":
            return np.round(self.clocks[1].seconds(columns) - self.clocks[0].seconds(columns), 6)
        shown = self.clocks[0].shown(columns)
        return weekdays(shown) if self.kind == "weekday" else np.floor(shown % DAY)

    def facts(self) -> dict[str, Any]:
        return {"kind": self.kind, "clocks": [own._asdict() | {"type": own.type.facts()} for own in self.clocks]}

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> Self:
        clocks = (ClockColumn(**own | {"type": ColumnType.from_facts(own["type"])}) for own in facts["clocks"])
        return cls(facts["kind"], tuple(clocks))


@dataclass(frozen=True)
class _WholeCycles:
    """A month has five of some weekdays and four of the others, so only its whole weeks tell how rows spread over them.

    The table with more of its rows in those hides some at random, or else the number of hidden rows would differ.
    """

    clock: ClockColumn
    start: float
    stop: float
    kept: float = 1.0

    def holds(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        shown = self.clock.shown(columns)
        uniforms = (fingerprints(np.array([*columns.values()])) >> np.uint64(11)) / 2.0**53
        return (shown >= self.start) & (shown < self.stop) & (uniforms < self.kept)

    def share(self, table: Traces) -> float:
        """Of the rows that have a time."""
        return self.holds({name: trace.x for name, trace in table.items()}).sum() / len(table[self.clock.name].present)


def _span(trace: Trace) -> tuple[float, float]:
    """The time that a table covers, with the step of its last value and without stray times."""
    x = local_seconds(trace)
    x = np.unique(x[np.isfinite(x)])
    if len(x) < 2:
        return 0.0, 0.0
    low, high = np.quantile(x, [0.25, 0.75])
    x = x[(x >= 2 * low - high) & (x <= 2 * high - low)]
    return float(x[0]), float(x[-1] + np.diff(x).min()) if len(x) > 1 else float(x[0])


def with_readings(
    datasets: Sequence[Dataset], tables: Sequence[Traces], names: Sequence[str]
) -> tuple[list[Dataset], list[Reading]]:
    """The datasets with a column for each reading of these counters and clocks."""
    clocks = _clocks(tables, names)
    if not clocks:
        return list(datasets), []
    spans = [_span(table[clocks[0].name]) for table in tables]
    shortest = min(stop - start for start, stop in spans)
    readings = [Reading("time of day", (own,)) for own in clocks if shortest >= DAY and _tells_hours(tables, own.name)]
    readings += [Reading("weekday", (clocks[0],))] * (shortest >= WEEK)
    readings += [Reading("interval", pair) for pair in pairwise(clocks)]
    if not readings:
        return list(datasets), []
    period = WEEK if shortest >= WEEK else DAY
    cycles = [_WholeCycles(clocks[0], start, start + (stop - start) // period * period) for start, stop in spans]
    inside = [own.share(table) for own, table in zip(cycles, tables, strict=True)]
    cycles = [replace(own, kept=min(inside) / (share or 1)) for own, share in zip(cycles, inside, strict=True)]
    return [_extended(*pair, readings) for pair in zip(datasets, cycles, strict=True)], readings


def _clocks(tables: Sequence[Traces], names: Sequence[str]) -> list[ClockColumn]:
    """Those that tell the date, the earliest first."""
    clocks = {}
    for name in names:
        traces = [table[name] for table in tables]
        tick = tick_of(traces[0])
        if tick and all(len(own.present) and tick_of(own) == tick for own in traces):
            column = traces[0].column
            clocks[ClockColumn(name, column.type, column.origin, tick)] = np.nanmedian(local_seconds(traces[0]))
    return sorted(clocks, key=clocks.__getitem__)


def _tells_hours(tables: Sequence[Traces], name: str) -> bool:
    """Unless they are all midnight, or another column has the hour. That one also knows of summer time."""
    if not any(np.nansum(local_seconds(table[name]) % DAY) for table in tables):
        return False
    return not any(all(is_part(table[other], table[name], "hour") for table in tables) for other in tables[0])


def _extended(dataset: Dataset, cycles: _WholeCycles, readings: Sequence[Reading]) -> Dataset:
    added = [ColumnSpec(own.name, -1, 0, (-np.inf, np.inf), "auto", True, _TYPES[own.kind]) for own in readings]
    scanner = dataset.scanner.with_columns([*dataset.columns, *added])
    scanner = replace(scanner, options=scanner.options.model_copy(update={"missing": "keep"}))
    extend = partial(_with_values, dataset.scanner.selection.columns, cycles, readings)
    rows = dataset.scanner.whole(dataset.table)
    if isinstance(rows, np.ndarray):
        table = scanner.anew(extend(rows))
    else:
        layout = rows.chunks[0], (scanner.p,)
        table = scanner.anew(rows.map_blocks(extend, chunks=layout, meta=np.empty((0, 0)), token="clocks"))
    return replace(dataset, scanner=scanner, table=table, totals=table.summary.totals)


def _with_values(
    names: Sequence[str], cycles: _WholeCycles, readings: Sequence[Reading], block: np.ndarray
) -> np.ndarray:
    slab = by_column(block)[: len(names)]
    columns = dict(zip(names, slab, strict=True))
    is_inside = cycles.holds(columns)
    values = [np.where(is_inside | (own.kind == "interval"), own.values(columns), np.nan) for own in readings]
    return np.vstack([slab, *values]).T
