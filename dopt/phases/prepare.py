"""The first phases: from a user's data to chunks of independent rows, and the encoder that turns them into codes."""

from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any, NamedTuple, Self

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.data.types import ColumnType
from dopt.errors import listing, warn
from dopt.options import FitOptions
from dopt.phases.expand import as_frequency_table, expanded, total_count
from dopt.phases.marginals import fit_marginals
from dopt.phases.merge import without_copies
from dopt.phases.scan import Scanned, Scanner
from dopt.phases.selection import Chosen, Selection
from dopt.space.borders import with_borders_at_midpoints
from dopt.space.checks import check_column, check_rows, lacks_density
from dopt.space.encoding import Cleaner, Encoder
from dopt.space.grid import Grid
from dopt.space.hashing import subsample
from dopt.space.marginals import linear_space, make_cleaner
from dopt.space.recording import Recorded, Recording
from dopt.space.repeats import LEAST_COPIES, repeating_together
from dopt.space.space import Space
from dopt.space.summary import GLANCE_ROWS, SAMPLE_ROWS, Summary
from dopt.space.weights import negligible_weight


@dataclass(frozen=True)
class Prepared:
    """A table that is ready for a tree."""

    chunks: Any  # a Dask array, or a NumPy array that is one chunk
    in_memory: bool  # in the process that runs the tasks
    encoder: Encoder
    rows: int  # usable ones in the chunks
    task_rows: int
    unit: float  # the effective rows in a unit of coded weight
    heaviest: float  # weight, over the mean one
    borders: list[np.ndarray]  # of each column
    is_weighted: bool  # by the user, and unevenly
    observed: int  # the usable rows as the user counts them
    facts: dict[str, Any]  # for a density's `info`
    scouts: np.ndarray  # a sample from which to guess a crown, of shape (columns, rows). It may have no row

    def with_borders_at_midpoints(self) -> Self:
        space = with_borders_at_midpoints(self.encoder.space, self.borders)
        named = {name: places.tolist() for name, places in zip(space.columns, self.borders, strict=True) if len(places)}
        return replace(self, encoder=replace(self.encoder, space=space), facts=self.facts | {"borders": named})


class Loaded(NamedTuple):
    """A table that is read and checked, without its constant columns."""

    scanner: Scanner
    table: Scanned
    constant: dict[str, float]
    skipped: dict[int, ColumnType]  # the same columns, by their places among the chosen ones

    @property
    def facts(self) -> dict[str, Any]:
        return {"constant": self.constant} if self.constant else {}

    def with_constants(self, space: Space) -> Space:
        grids = [Grid(decimals=0 if value.is_integer() else None) for value in self.constant.values()]
        types = tuple(
            Recorded.of(own, grid, None, None).type for own, grid in zip(self.skipped.values(), grids, strict=True)
        )
        return replace(space, skipped=tuple(self.skipped), recording=replace(space.recording, constants=types))


def prepare(
    selection: Selection, options: FitOptions, runner: Runner, folder: Folder, space: Space | None = None
) -> Prepared:
    """Read the table, check it, and learn its ties, its weights and, unless it is given, its space."""
    return prepare_loaded(load(selection, options, runner, folder), space, GLANCE_ROWS)


def load(selection: Selection, options: FitOptions, runner: Runner, folder: Folder) -> Loaded:
    scanner, table = Scanner(selection, options, runner, folder, options.method == "lookahead").load()
    if options.missing == "keep":
        scanner = scanner.with_columns(
            [_as_mark(column, table.summary, j) for j, column in enumerate(scanner.selection.chosen)]
        )
    scanner, table, constant = _without_constants(scanner, table)
    _check(scanner, table.summary)
    skipped = {j: column.type for j, column in enumerate(selection.chosen) if column.name in constant}
    return Loaded(scanner, table, constant, skipped)


def prepare_loaded(loaded: Loaded, space: Space | None, recorded_rows: int = SAMPLE_ROWS) -> Prepared:
    """For a table of numbers, whose rows with gaps are dropped. So many rows show how its columns were recorded."""
    scanner, table, _, _ = loaded
    selection = scanner.selection
    options = scanner.options
    runner = scanner.runner
    facts = loaded.facts
    is_weighted = "weights" in selection.per_row and table.summary.low[scanner.p] < table.summary.high[scanner.p]
    observed = total_count(scanner, table) if "counts" in selection.per_row else table.summary.rows
    table = independent_rows(scanner, table, observed, facts)
    chunks = table.chunks
    summary = table.summary
    cleaner = make_cleaner(summary, selection.bounds, [column.step for column in selection.chosen], options.seed)
    if scanner.repeats == "auto":
        _warn_of_partial_copies(selection, summary, cleaner)
    unit = 1.0
    heaviest = 1.0
    effective = float(summary.rows)
    if cleaner.weights:
        total, squares = runner.reduce("weigh", chunks, cleaner.weigh, sum)
        unit = total / squares
        heaviest = 2**cleaner.weights.bits * summary.rows / total
        effective = total**2 / squares
    borders = [np.empty(0)] * scanner.p
    if space is None and options.transform == "copula":
        space, borders = fit_marginals(scanner, table, cleaner, unit, effective)
    space = space or linear_space(summary, selection.columns, cleaner)
    sampled = summary.sample.shape[1]
    glance = (
        summary.sample[:, subsample(0, sampled, sampled / recorded_rows)] if sampled > recorded_rows else summary.sample
    )
    each = zip(selection.chosen, glance, cleaner.ties, summary.low, summary.high, strict=False)
    recording = Recording(tuple(starmap(Chosen.recorded, each)))
    encoder = Encoder(cleaner, loaded.with_constants(replace(space, origins=selection.origins, recording=recording)))
    return Prepared(
        chunks,
        table.in_memory,
        encoder,
        summary.rows,
        table.task_rows,
        unit,
        heaviest,
        borders,
        is_weighted,
        observed,
        facts,
        summary.scouts,
    )


def _as_mark(column: Chosen, summary: Summary, j: int) -> Chosen:
    """One value beside gaps is a mark, and not a constant. It gets a step, so that it has a density."""
    value = float(summary.low[j])
    if summary.gaps[j] and column.step == "auto" and value == summary.high[j]:
        return column._replace(step=1.0 if value.is_integer() else abs(value) / 1000)
    return column


def _without_constants(scanner: Scanner, table: Scanned) -> tuple[Scanner, Scanned, dict[str, float]]:
    """Leave out the constant columns that the user did not name, unless no other is left. Returns their values."""
    selection = scanner.selection
    summary = table.summary
    constant = [
        j
        for j, column in enumerate(selection.chosen)
        if summary.rows
        and not (column.is_named or column.type.is_category)
        and lacks_density(summary, j, column.bounds, column.step)
    ]
    if len(constant) in (0, scanner.p):
        return scanner, table, {}
    values = {selection.columns[j]: float(summary.low[j]) + selection.origins[j] for j in constant}
    warn(f"Left out, as constant: {listing(values)}.")
    kept = [j for j in range(table.chunks.shape[1]) if j not in constant]
    rows = scanner.whole(table)[:, kept]
    scanner = replace(scanner, selection=selection.only(kept[: scanner.p - len(constant)]))
    return scanner, scanner.anew(rows), values


def _check(scanner: Scanner, summary: Summary) -> None:
    selection = scanner.selection
    roles = {
        key: selection.source.names[place] if isinstance(place, int) else key
        for key, place in selection.per_row.items()
    }
    check_rows(summary, selection.source.label, selection.columns, selection.bounds, roles, scanner.options.missing)
    for j, column in enumerate(selection.chosen):
        check_column(summary, j, column.name, column.bounds, 1.0 if column.type.is_category else column.step)


def _warn_of_partial_copies(selection: Selection, summary: Summary, cleaner: Cleaner) -> None:
    together = repeating_together(summary.sample, [j for j, ties in enumerate(cleaner.ties) if ties.is_copied])
    if 0 < len(together) < len(selection.columns):
        warn(
            f"The columns {listing([selection.columns[j] for j in together])} repeat together while others do not, "
            "as in a join or in a chain with an iteration number. The density will be too bumpy in them. Fit them by "
            "themselves with `columns`, or keep one row of each group; repeats='keep' ends this warning."
        )


def independent_rows(
    scanner: Scanner, table: Scanned, observed: int, facts: dict[str, Any], least_copies: float = LEAST_COPIES
) -> Scanned:
    """The table with one row for each observation that matters, and at most a weight beside it."""
    per_row = scanner.selection.per_row
    summary = table.summary
    if "counts" in per_row:
        table = expanded(scanner, scanner.whole(table), observed)
    elif "weights" in per_row and summary.low[-1] < summary.high[-1]:
        if scanner.repeats == "auto" and (cells := as_frequency_table(scanner, table)):
            facts["repeats"] = scanner.repeats
            return cells
        floor = negligible_weight(summary.sample[-1], float(summary.high[-1]), summary.rows)
        if summary.low[-1] < floor:
            rows = scanner.whole(table)
            table = scanner.anew(np.where(rows[:, -1:] < floor, 0, rows))
    if merged := without_copies(scanner, table, least_copies):
        facts["repeats"] = scanner.repeats
        facts["merged_rows"] = merged.summary.rows
    return merged or table
