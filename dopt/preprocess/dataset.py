"""The `Dataset` that every estimator and comparison starts from.

Its columns, levels, weights, counts and duplicates are decided here, and nowhere else.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.errors import DataError, listing, warn
from dopt.io.types import ColumnType
from dopt.io.values.origins import EXACT_INTEGERS, as_number
from dopt.preprocess.checks import check_column, check_rows, lacks_density
from dopt.preprocess.duplicates.counts import as_frequency_table, expanded
from dopt.preprocess.duplicates.merge import DuplicateRule, without_duplicates
from dopt.preprocess.levels import with_levels
from dopt.preprocess.sampling import RowSample, SamplingDesign, rates_of_rare_levels
from dopt.preprocess.scan import ChunkedTable, Scanner
from dopt.preprocess.selection import ColumnSpec, Selection
from dopt.preprocess.summary import Summary
from dopt.preprocess.totals import ROWS, WEIGHT, Totals
from dopt.preprocess.weights import negligible_weight
from dopt.schema.grid import Grid
from dopt.schema.record import ColumnSchema
from dopt.support.options import FitOptions
from dopt.transforms.space import Space


@dataclass(frozen=True)
class Dataset:
    """A table of independent observations. Its chunks have the chosen columns, and then at most a weight."""

    scanner: Scanner
    table: ChunkedTable
    totals: Totals  # of the table as the user gave it
    is_weighted: bool  # by the user, and unevenly
    constants: dict[int, tuple[ColumnSpec, float]] = field(default_factory=dict)  # left out, by their former places
    facts: dict[str, Any] = field(default_factory=dict)  # for a density's `info`

    @property
    def columns(self) -> tuple[ColumnSpec, ...]:
        return self.scanner.selection.chosen

    @property
    def types(self) -> list[ColumnType]:
        return [column.type for column in self.columns]

    @property
    def summary(self) -> Summary:
        return self.table.summary

    @property
    def rows(self) -> int:
        return self.summary.rows

    @property
    def observed(self) -> int:
        """The usable rows as the user counts them."""
        return int(self.totals.counts.sum())

    @property
    def missing_fractions(self) -> np.ndarray:
        return self.totals.missing[:, WEIGHT] / self.totals.whole[WEIGHT]

    def level_fractions(self, j: int) -> np.ndarray:
        """Of all the weight. With the column's missing fraction, they add up to 1."""
        codes, sums = self.totals.levels[j]
        weights = np.bincount(codes.astype(np.int64), sums[:, WEIGHT], len(self.columns[j].type.levels))
        return weights / self.totals.whole[WEIGHT]

    def sampling_design(self, most: int) -> SamplingDesign:
        """For about so many rows, and some more that are rare or heavy. With a target, only rows that have it."""
        totals = self.summary.totals
        target = self.scanner.selection.target_place
        weights = self.summary.weights(self.scanner.p)
        sampled = weights.codes(self.summary.sample[-1]) if weights else np.empty(0)
        rows = self.rows - (0 if target is None else totals.missing[target, ROWS])
        rate = most / max(rows, most)
        return SamplingDesign(
            p=self.scanner.p,
            starts=self.summary.starts,
            weights=weights,
            seed=self.scanner.options.seed,
            rate=rate,
            keeps_missing=self.scanner.keeps_missing,
            level_rates=rates_of_rare_levels(totals.levels | totals.values, rate, most / 2),
            target=target,
            mean_weight=float(np.mean(sampled)) if len(sampled) else np.inf,
        )

    def sample(self, most: int) -> RowSample:
        """The phase `sample`."""
        design = self.sampling_design(most)
        return RowSample.of(
            self.scanner.runner.reduce("sample", self.table.chunks, design.draw, np.hstack), design.seed
        )

    def without_last(self) -> Self:
        """Without its last column. It must have no weights."""
        scanner = self.scanner.with_columns(self.columns[:-1])
        table = scanner.anew(self.scanner.whole(self.table)[:, :-1])
        return replace(self, scanner=scanner, table=table, totals=table.summary.totals)

    def with_constants(self, space: Space) -> Space:
        types = tuple(_constant_type(column, value) for column, value in self.constants.values())
        return replace(space, skipped=tuple(self.constants), schema=replace(space.schema, constants=types))

    @classmethod
    def as_given(cls, scanner: Scanner, table: ChunkedTable) -> Self:
        """Of a table that has been scanned, if its rows are sound. They stay in their places, with any counts."""
        selection = scanner.selection
        label = selection.source.label
        summary = table.summary
        roles = {
            key: selection.source.names[place] if isinstance(place, int) else key
            for key, place in selection.per_row.items()
        }
        check_rows(summary, label, selection.columns, selection.bounds, roles, scanner.options.missing)
        if summary.totals.fractional_count is not None:
            raise DataError(
                f"counts must be whole numbers, and {label} has a count of {summary.totals.fractional_count!r}. "
                "Round them, or pass them as `weights`."
            )
        scanner, table = with_levels(scanner, table)
        is_weighted = "weights" in roles and bool(summary.low[scanner.p] < summary.high[scanner.p])
        return cls(scanner, table, table.summary.totals, is_weighted)

    def with_independent_rows(self, rule: DuplicateRule) -> Self:
        """Counts are expanded, rows of negligible weight are dropped, and duplicates are merged."""
        scanner = self.scanner
        table = self.table
        if table.has_counts:
            table = expanded(scanner, scanner.whole(table), self.observed, self.totals.counts)
        elif self.is_weighted and scanner.repeats == "auto" and (cells := as_frequency_table(scanner, table)):
            return replace(self, table=cells, facts=self.facts | {"repeats": scanner.repeats})
        if self.is_weighted:
            summary = table.summary
            floor = negligible_weight(summary.sample[-1], float(summary.high[-1]), summary.rows)
            if summary.low[-1] < floor:
                rows = scanner.whole(table)
                table = scanner.anew(np.where(rows[:, -1:] < floor, 0, rows))
        if merged := without_duplicates(scanner, table, rule):
            facts = {"repeats": scanner.repeats, "merged_rows": merged.summary.rows}
            return replace(self, table=merged, facts=self.facts | facts)
        return replace(self, table=table)


def prepare(
    selection: Selection,
    options: FitOptions,
    runner: Runner,
    folder: Folder,
    rule: DuplicateRule = DuplicateRule(),  # noqa: B008 (it is frozen)
    takes_pilot: bool = False,
) -> Dataset:
    """The dataset of an estimator, in which every column has a density."""
    scanner, table = Scanner(selection, options, runner, folder, takes_pilot).load()
    if scanner.keeps_missing:
        scanner = scanner.with_columns(
            [_as_mark(own, table.summary, j) for j, own in enumerate(scanner.selection.chosen)]
        )
    scanner, table, constants = _without_constants(scanner, table)
    dataset = Dataset.as_given(scanner, table)
    for j, column in enumerate(dataset.columns):
        check_column(dataset.summary, j, column.name, column.bounds, 1.0 if column.type.is_category else column.step)
    facts = {"constant": {column.name: value for column, value in constants.values()}} if constants else {}
    return replace(dataset, constants=constants, facts=facts).with_independent_rows(rule)


def _as_mark(column: ColumnSpec, summary: Summary, j: int) -> ColumnSpec:
    """One value beside missing ones is a mark, and not a constant. It gets a step, so that it has a density."""
    value = float(summary.low[j])
    if summary.missing_counts[j] and column.step == "auto" and value == summary.high[j]:
        return column._replace(step=1.0 if value.is_integer() else abs(value) / 1000)
    return column


def _absolute(distance: float, origin: int) -> float:
    """A whole number that float64 would round is an `int`."""
    return int(distance) + origin if abs(origin) >= EXACT_INTEGERS and distance.is_integer() else distance + origin


def _constant_type(column: ColumnSpec, value: float) -> ColumnType:
    recorded = ColumnSchema.of(column.type, Grid(decimals=0 if float(value).is_integer() else None), None, None)
    distance = as_number(value, column.origin)
    return recorded.holding(distance, distance, column.origin).type


def _without_constants(
    scanner: Scanner, table: ChunkedTable
) -> tuple[Scanner, ChunkedTable, dict[int, tuple[ColumnSpec, float]]]:
    """Leave out the constant columns that the user did not name, unless no other is left."""
    selection = scanner.selection
    summary = table.summary
    constants = {
        j: (column, _absolute(float(summary.low[j]), column.origin))
        for j, column in enumerate(selection.chosen)
        if summary.rows
        and not (column.is_named or column.type.is_category)
        and lacks_density(summary, j, column.bounds, column.step)
    }
    if len(constants) in (0, scanner.p):
        return scanner, table, {}
    warn(f"Left out, as constant: {listing(column.name for column, _ in constants.values())}.")
    kept = [j for j in range(table.chunks.shape[1]) if j not in constants]
    scanner = replace(scanner, selection=selection.only(kept[: scanner.p - len(constants)]))
    table = replace(table, chunks=table.chunks[:, kept])
    if any(summary.missing_counts[j] or summary.low[j] < summary.high[j] for j in constants) or summary.first_outside:
        return scanner, scanner.anew(scanner.whole(table), table.has_counts), constants
    return scanner, replace(table, summary=summary.only(kept)), constants
