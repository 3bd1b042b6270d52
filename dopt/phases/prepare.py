"""The phase `marginals`: learn the map from a dataset of complete numbers to the unit cube, where trees are grown."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import Any, Self

import numpy as np

from dopt.cluster.runner import Reduction, add_each
from dopt.errors import listing, warn
from dopt.phases.dataset import Dataset
from dopt.phases.selection import Chosen
from dopt.space.borders import find_borders, with_borders_at_midpoints
from dopt.space.encoding import Cleaner, Encoder
from dopt.space.hashing import subsample
from dopt.space.histogram import count_cells, guide_to
from dopt.space.marginals import copula_space, histogram_edges, linear_space, make_cleaner
from dopt.space.recording import Recording
from dopt.space.repeats import repeating_together
from dopt.space.sampling import RowSample
from dopt.space.space import Space
from dopt.space.summary import GLANCE_ROWS, SAMPLE_ROWS, Summary
from dopt.space.weights import evenly_weighted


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
    sample: RowSample | None  # if one was asked for

    def with_borders_at_midpoints(self) -> Self:
        space = with_borders_at_midpoints(self.encoder.space, self.borders)
        named = {name: places.tolist() for name, places in zip(space.columns, self.borders, strict=True) if len(places)}
        return replace(self, encoder=replace(self.encoder, space=space), facts=self.facts | {"borders": named})


def to_cube(dataset: Dataset, space: Space | None = None, sample_rows: int = 0) -> Prepared:
    """Learn the table's ties, its weights and, unless it is given, its space. The same pass takes any sample."""
    scanner = dataset.scanner
    selection = scanner.selection
    options = scanner.options
    table = dataset.table
    summary = table.summary
    cleaner = make_cleaner(summary, selection.bounds, [column.step for column in dataset.columns], options.seed)
    if scanner.repeats == "auto":
        _warn_of_partial_copies(selection.columns, summary, cleaner)
    copula = (
        _Copula.of(summary, selection.columns, cleaner) if space is None and options.transform == "copula" else None
    )
    moments, counts, sampled = scanner.runner.reduce_together(
        "marginals",
        table.chunks,
        Reduction(cleaner.weigh, sum) if cleaner.weights else None,
        Reduction(partial(count_cells, copula.guides, cleaner), add_each) if copula else None,
        Reduction(dataset.sampling_design(sample_rows).draw, np.hstack) if sample_rows else None,
    )
    total, squares = moments if cleaner.weights else (summary.rows, summary.rows)
    borders = [np.empty(0)] * scanner.p
    if copula:
        space = copula_space(summary, selection.columns, cleaner, copula.edges, counts, total / squares)
        if scanner.p > 1 and options.max_depth != 0:
            borders = copula.borders(space, summary, cleaner, total**2 / squares)
    space = space or linear_space(summary, selection.columns, cleaner)
    recording = _recording(dataset, cleaner, SAMPLE_ROWS if sample_rows else GLANCE_ROWS)
    return Prepared(
        chunks=table.chunks,
        in_memory=table.in_memory,
        encoder=Encoder(
            cleaner, dataset.with_constants(replace(space, origins=selection.origins, recording=recording))
        ),
        rows=summary.rows,
        task_rows=table.task_rows,
        unit=total / squares,
        heaviest=2**cleaner.weights.bits * summary.rows / total if cleaner.weights else 1.0,
        borders=borders,
        is_weighted=dataset.is_weighted,
        observed=dataset.observed,
        facts=dataset.facts,
        scouts=summary.scouts,
        sample=RowSample.of(sampled, options.seed) if sample_rows else None,
    )


@dataclass(frozen=True)
class _Copula:
    """The histograms from which each column's marginal CDF is fitted."""

    edges: list[np.ndarray]
    guides: list[Any]
    typical: np.ndarray  # some rows that weigh alike

    @classmethod
    def of(cls, summary: Summary, columns: tuple[str, ...], cleaner: Cleaner) -> Self:
        sample = cleaner.spread_copy(summary.sample)
        typical = (evenly_weighted(sample) if cleaner.weights else sample)[: len(columns)]
        edges = histogram_edges(summary, columns, cleaner, [sample, typical] if cleaner.weights else [sample])
        return cls(edges, list(map(guide_to, edges, sample)), typical)

    def borders(self, space: Space, summary: Summary, cleaner: Cleaner, effective_rows: float) -> list[np.ndarray]:
        each = list(zip(cleaner.ties, summary.low, summary.high, strict=False))
        jumps = [ties.edges(low, high) for ties, low, high in each]
        is_discrete = all(ties.has_few_steps(low, high) for ties, low, high in each)
        return find_borders(space, self.edges, jumps, self.typical, effective_rows, is_discrete)


def _recording(dataset: Dataset, cleaner: Cleaner, rows: int) -> Recording:
    """How the columns were written down, as so many rows show it."""
    summary = dataset.summary
    sampled = summary.sample.shape[1]
    some = summary.sample[:, subsample(0, sampled, sampled / rows)] if sampled > rows else summary.sample
    each = zip(dataset.columns, some, cleaner.ties, summary.low, summary.high, strict=False)
    return Recording(tuple(starmap(Chosen.recorded, each)))


def _warn_of_partial_copies(columns: tuple[str, ...], summary: Summary, cleaner: Cleaner) -> None:
    together = repeating_together(summary.sample, [j for j, ties in enumerate(cleaner.ties) if ties.is_copied])
    if 0 < len(together) < len(columns):
        warn(
            f"The columns {listing([columns[j] for j in together])} repeat together while others do not, "
            "as in a join or in a chain with an iteration number. The density will be too bumpy in them. Fit them by "
            "themselves with `columns`, or keep one row of each group; repeats='keep' ends this warning."
        )
