"""The block of a table's numbers: an ensemble of mixtures and trees, fitted to those columns alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from dopt.densities.ensemble.numeric import TreeEnsemble
from dopt.models.chain.sample import ChainSample
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.schema.record import Schema
from dopt.support.options import NOT_FOR_ESTIMATE
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.numeric import estimate_table, with_soft_steps
from dopt.tasks.opt.lookahead import Grower
from dopt.tasks.opt.plan import make_plan
from dopt.transforms.space import Space


def estimate_block(dataset: Dataset, table: CubeTable, effort: Effort) -> tuple[TreeEnsemble, Space, dict[str, Any]]:
    """The density, its space, and facts about it."""
    scanner = dataset.scanner
    table = with_soft_steps(table)
    plan = make_plan(scanner.options, scanner.p).suited_to(table)
    block, facts = estimate_table(Grower(table, scanner.runner, scanner.folder), plan, effort)
    left_out = *NOT_FOR_ESTIMATE, "deeper_look"
    facts |= {key: value for key, value in plan.describe(table).items() if key not in left_out}
    space = table.encoder.space
    return block, dataset.with_constants(replace(space, schema=Schema(space.recorded, is_whole=True))), facts


def of_numbers(dataset: Dataset, sample: ChainSample, numbers: list[int]) -> Dataset:
    """With all the table's rows if they have every number, and otherwise with the sample's, which has been filled."""
    table = dataset.table
    p = dataset.scanner.p
    lacking = np.flatnonzero(table.summary.missing_counts[:p])
    if len(numbers) == p and not dataset.missing_fractions.any():
        return dataset
    scanner = replace(dataset.scanner, selection=dataset.scanner.selection.only(numbers))
    if not len(lacking) or (scanner.keeps_missing and not np.isin(lacking, numbers).any()):
        rows = scanner.whole(table)[:, [*numbers, *range(p, table.chunks.shape[1])]]
    else:
        values = list(sample.recorded[numbers])
        rows = np.column_stack([*values, sample.weights] if np.ptp(sample.weights) else values)
    table = scanner.anew(rows)
    return replace(dataset, scanner=scanner, table=table, totals=table.summary.totals, constants={})
