"""The phase `marginals`: learn the map from a dataset of complete numbers to the unit cube, where trees are grown."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import Any, Self

import numpy as np

from dopt.cluster.runner import Reduction, add_each
from dopt.errors import listing, warn
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.duplicates.detection import repeating_together
from dopt.preprocess.encoding.dependence import all_depend
from dopt.preprocess.encoding.encoder import Dequantizer, Encoder
from dopt.preprocess.encoding.histogram import count_cells, index_for
from dopt.preprocess.encoding.marginals import copula_space, histogram_edges, linear_space, make_dequantizer
from dopt.preprocess.sampling import RowSample
from dopt.preprocess.selection import ColumnSpec
from dopt.preprocess.summary import SAMPLE_ROWS, SCHEMA_ROWS, Summary
from dopt.preprocess.weights import evenly_weighted
from dopt.schema.record import Schema
from dopt.support.hashing import subsample
from dopt.transforms.borders import find_borders, with_borders_at_midpoints
from dopt.transforms.space import Space


@dataclass(frozen=True)
class CubeTable:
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
    pilot_rows: np.ndarray  # a sample from which to guess a crown, of shape (columns, rows). It may have no row
    is_piloted: bool  # whether that chooses the crown
    sample: RowSample | None  # if one was asked for

    def with_borders_at_midpoints(self) -> Self:
        space = with_borders_at_midpoints(self.encoder.space, self.borders)
        named = {name: places.tolist() for name, places in zip(space.columns, self.borders, strict=True) if len(places)}
        return replace(self, encoder=replace(self.encoder, space=space), facts=self.facts | {"borders": named})


def to_cube(dataset: Dataset, space: Space | None = None, sample_rows: int = 0) -> CubeTable:
    """Learn the table's ties, its weights and, unless it is given, its space. The same pass takes any sample."""
    scanner = dataset.scanner
    selection = scanner.selection
    options = scanner.options
    table = dataset.table
    summary = table.summary
    dequantizer = make_dequantizer(summary, selection.bounds, [column.step for column in dataset.columns], options.seed)
    if scanner.repeats == "auto":
        _warn_of_partial_duplicates(selection.columns, summary, dequantizer)
    histograms = (
        _Histograms.of(summary, selection.columns, dequantizer)
        if space is None and options.transform == "copula"
        else None
    )
    pilot_serves = table.is_piloted and histograms and not dequantizer.weights and all_depend(histograms.typical)
    moments, counts, sampled = scanner.runner.reduce_together(
        "marginals",
        table.chunks,
        Reduction(dequantizer.weigh, sum) if dequantizer.weights else None,
        Reduction(partial(count_cells, histograms.indexes, dequantizer), add_each)
        if histograms and not pilot_serves
        else None,
        Reduction(dataset.sampling_design(sample_rows).draw, np.hstack) if sample_rows else None,
    )
    total, squares = moments if dequantizer.weights else (summary.rows, summary.rows)
    borders = [np.empty(0)] * scanner.p
    if histograms:
        counts = histograms.of_pilot(summary, dequantizer) if pilot_serves else counts
        space = copula_space(summary, selection.columns, dequantizer, histograms.edges, counts, total / squares)
        if scanner.p > 1 and options.max_depth != 0:
            borders = histograms.borders(space, summary, dequantizer, total**2 / squares)
    space = space or linear_space(summary, selection.columns, dequantizer)
    schema = _schema(dataset, dequantizer, SAMPLE_ROWS if sample_rows else SCHEMA_ROWS)
    return CubeTable(
        chunks=table.chunks,
        in_memory=table.in_memory,
        encoder=Encoder(dequantizer, dataset.with_constants(replace(space, origins=selection.origins, schema=schema))),
        rows=summary.rows,
        task_rows=table.task_rows,
        unit=total / squares,
        heaviest=2**dequantizer.weights.bits * summary.rows / total if dequantizer.weights else 1.0,
        borders=borders,
        is_weighted=dataset.is_weighted,
        observed=dataset.observed,
        facts=dataset.facts,
        pilot_rows=summary.pilot_rows,
        is_piloted=table.is_piloted,
        sample=RowSample.of(sampled, options.seed) if sample_rows else None,
    )


@dataclass(frozen=True)
class _Histograms:
    """The histograms from which each column's marginal CDF is fitted."""

    edges: list[np.ndarray]
    indexes: list[Any]
    typical: np.ndarray  # some rows that weigh alike

    @classmethod
    def of(cls, summary: Summary, columns: tuple[str, ...], dequantizer: Dequantizer) -> Self:
        sample = dequantizer.dequantized(summary.sample)
        typical = (evenly_weighted(sample) if dequantizer.weights else sample)[: len(columns)]
        edges = histogram_edges(summary, columns, dequantizer, [sample, typical] if dequantizer.weights else [sample])
        return cls(edges, list(map(index_for, edges, sample)), typical)

    def of_pilot(self, summary: Summary, dequantizer: Dequantizer) -> list[np.ndarray]:
        """The counts of the pilot, of the rows that gave the edges, and of the extremes."""
        p = len(self.edges)
        rows = np.hstack([summary.pilot_rows[:p], summary.sample[:p], summary.low[:p, None], summary.high[:p, None]]).T
        return count_cells(self.indexes, replace(dequantizer, starts=np.array([0, len(rows)])), rows, 0)

    def borders(
        self, space: Space, summary: Summary, dequantizer: Dequantizer, effective_rows: float
    ) -> list[np.ndarray]:
        each = list(zip(dequantizer.ties, summary.low, summary.high, strict=False))
        jumps = [ties.edges(low, high) for ties, low, high in each]
        is_discrete = all(ties.has_few_steps(low, high) for ties, low, high in each)
        return find_borders(space, self.edges, jumps, self.typical, effective_rows, is_discrete)


def _schema(dataset: Dataset, dequantizer: Dequantizer, rows: int) -> Schema:
    """How the columns were written down, as so many rows show it."""
    summary = dataset.summary
    sampled = summary.sample.shape[1]
    some = summary.sample[:, subsample(0, sampled, sampled / rows)] if sampled > rows else summary.sample
    each = zip(dataset.columns, some, dequantizer.ties, summary.low, summary.high, strict=False)
    return Schema(tuple(starmap(ColumnSpec.recorded, each)))


def _warn_of_partial_duplicates(columns: tuple[str, ...], summary: Summary, dequantizer: Dequantizer) -> None:
    together = repeating_together(summary.sample, [j for j, ties in enumerate(dequantizer.ties) if ties.is_duplicated])
    if 0 < len(together) < len(columns):
        warn(
            f"The columns {listing([columns[j] for j in together])} repeat together while others do not, "
            "as in a join or in a chain with an iteration number. The density will be too bumpy in them. Fit them by "
            "themselves with `columns`, or keep one row of each group; repeats='keep' ends this warning."
        )
