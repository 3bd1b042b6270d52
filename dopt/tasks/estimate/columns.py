"""The phase `marginals` of `dopt.estimate`: each column's axis and inputs, from the sample."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.models.chain.sample import ChainSample
from dopt.models.chain.structure import Structure
from dopt.models.conditional.columns import ModelColumn
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.layout import lay_out
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.facts import per_row_facts, tie_facts
from dopt.preprocess.sampling import RowSample
from dopt.preprocess.selection import ColumnSpec
from dopt.schema.record import ColumnSchema, Schema
from dopt.schema.ties import Ties
from dopt.transforms.space import Marginal, Space

_UNSEEN_ROWS = 0.5  # that a label gets if it is no level


class DescribedColumn(NamedTuple):
    column: ModelColumn
    schema: ColumnSchema
    ties: Ties | None
    dequantized: np.ndarray


class DescribedSample(NamedTuple):
    rows: ChainSample
    schema: Schema
    ties: list[Ties | None]
    on_steps: frozenset[int] = frozenset()  # the columns that are dequantized on their exact steps, and not by those

    def space(self, dataset: Dataset, curves: list[Marginal]) -> Space:
        selection = dataset.scanner.selection
        space = Space("copula", selection.columns, tuple(curves), selection.origins, schema=self.schema)
        return dataset.with_constants(space)

    def facts(self, dataset: Dataset) -> dict[str, Any]:
        """For a density's `info`."""
        options = dataset.scanner.options
        ties = {spec.name: own for spec, own in zip(dataset.columns, self.ties, strict=True) if own}
        return {"seed": options.seed} | per_row_facts(options, dataset.is_weighted) | tie_facts(ties) | dataset.facts


def describe_columns(dataset: Dataset, rows: RowSample) -> DescribedSample:
    runner = dataset.scanner.runner
    summary = dataset.summary
    jobs = [
        (spec, rows.x[j], rows.weights, (summary.low[j], summary.high[j]), dataset.scanner.options.seed, j)
        for j, spec in enumerate(dataset.columns)
    ]
    with runner.phase("marginals", len(jobs)) as heartbeat:
        work = partial(runner.hold, "marginals", _describe, jobs, heartbeat)
        found: list[DescribedColumn] = runner.once("marginals", lambda: runner.fetch(work()))
    fractions = dataset.missing_fractions.tolist()
    recorded = [own.schema._replace(missing_fraction=fraction) for own, fraction in zip(found, fractions, strict=True)]
    lacking = np.flatnonzero(np.isnan(rows.x).any(axis=1))
    lacking = lacking[np.argsort(dataset.missing_fractions[lacking], kind="stable")]
    flags = np.isnan(rows.x[lacking]).astype(float)
    sample = ChainSample.of(
        [*(own.column for own in found), *(ModelColumn.of_labels(2, own) for own in flags)],
        np.r_[np.arange(len(found)), lacking],
        Structure(),
        np.vstack([*(own.dequantized for own in found), flags]),
        np.vstack([rows.x, flags]),
        rows.weights,
    )
    schema = Schema(tuple(recorded), True, _UNSEEN_ROWS / (dataset.observed + 1))
    return DescribedSample(sample, schema, [own.ties for own in found])


def _describe(
    spec: ColumnSpec, x: np.ndarray, weights: np.ndarray, ends: tuple[float, float], seed: int, place: int
) -> DescribedColumn:
    """The ends of the whole column join the sample, so that the marginal CDF reaches them."""
    if spec.type.is_category:
        count = len(spec.type.levels)
        column = (
            ModelColumn.of_values(Axis.of_levels(count), 0.0, x, weights)
            if spec.type.is_ordered
            else ModelColumn.of_labels(count, x)
        )
        return DescribedColumn(column, ColumnSchema(spec.type), None, x)
    has = ~np.isnan(x)
    more = np.setdiff1d(ends, x[has])
    with_ends = np.r_[x[has], more], np.r_[weights[has], np.full(len(more), weights.min())]
    axis, ties = lay_out(spec.name, *with_ends, spec.bounds, spec.step, seed)
    column = ModelColumn.of_values(axis, ties.step * ties.is_regular, x, weights)
    return DescribedColumn(column, spec.recorded(x[has], ties, *ends), ties, dequantized(x, axis, ties, seed, place, 0))


def dequantized(x: np.ndarray, axis: Axis, ties: Ties, seed: int, place: int, first_row: int) -> np.ndarray:
    """No value leaves its state."""
    moved = x.copy()
    if ties.exist:
        ties.dequantize(moved, seed, place, first_row)
    return np.where(~np.isnan(x) & (axis.state(moved) == axis.state(x)), moved, x)
