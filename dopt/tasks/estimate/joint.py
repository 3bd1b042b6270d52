"""`dopt.estimate` for a whole table. Each conditional of each column is a task.

1. The phase `rules` finds what is exact in the table.
2. The phase `conditionals` fits each column's full conditional, to the rows that have it.
3. Those draw the missing values, since a link may not see the column on which a value's absence depends.
4. The phase `pilots` tries the numbers both as links and as one block, on a few rows.
5. The phase `links` fits the chain.
6. The phases `refine` and `grids` teach the conditionals what the rows beyond the sample show.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.runner import Runner
from dopt.cluster.tasks import run_jobs, share_and_run
from dopt.densities.chain.calibration import with_calibrated_indicators
from dopt.densities.chain.density import ChainDensity
from dopt.densities.chain.joint import Joint
from dopt.models.chain.model import Chain
from dopt.models.chain.ordering import block_columns, chain_order, link_jobs
from dopt.models.chain.sample import ChainSample, ConditionalJob
from dopt.models.conditional.model import Conditional
from dopt.models.conditional.screening import Screen
from dopt.models.mixture.reference.mixture import ReferenceMixture, fit_reference
from dopt.models.regression.hyperparameters import Budget
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.encoding.cube_table import to_cube
from dopt.preprocess.levels import is_discrete
from dopt.preprocess.sampling import RowSample
from dopt.results.density import Density
from dopt.support.options import Rules
from dopt.support.randomness import private_generator
from dopt.tasks.estimate.block import estimate_block, of_numbers
from dopt.tasks.estimate.columns import describe_columns
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.refine import Fitted, refine
from dopt.tasks.estimate.structure.phase import with_structure
from dopt.tasks.estimate.trial import block_pays
from dopt.transforms.space import Space

_REFERENCE_COLUMNS = 3  # with fewer, a clump of rows is plain to see, and is no outlier
_REFERENCE_ROWS = 50
_GAIN_ROWS = 4096


def estimate_joint(dataset: Dataset, effort: Effort, rules: Rules, space: Space | None) -> Density:
    """The block takes the marginal CDFs of the space, if one is given."""
    runner = dataset.scanner.runner
    seed = dataset.scanner.options.seed
    is_plain = not (dataset.missing_fractions.any() or is_discrete(dataset.scanner.selection, dataset.summary))
    table = to_cube(dataset, space, effort.rows) if is_plain else None  # so that a block takes no pass of its own
    described = describe_columns(dataset, table.sample if table and table.sample else dataset.sample(effort.rows))
    described = with_structure(dataset, described, rules)
    sample = described.rows
    budget = effort.budget(len(sample.weights), seed)
    full = filler = None
    if sample.has_indicators:
        full = _full_conditionals(sample, budget, runner)
        filler = _without_links(sample, full)
        job = partial(_filled, filler, seed)
        (sample,) = share_and_run(runner, "fill", sample, [job])

    reference = _reference(dataset, sample, runner)
    numbers = block_columns(sample)
    block = None
    facts: dict[str, Any] = {
        "held_out": 0.0,
        "members": [{"kind": "conditional trees", "weight": 1.0, "fits": budget.folds}],
    }
    if block_pays(sample, numbers, described.ties, runner, seed):
        own = of_numbers(dataset, sample, numbers)
        if table is None or own is not dataset:
            table = to_cube(own, space and space.select(numbers), effort.rows)
        block, of_block, facts = estimate_block(own, table, effort)
        if len(numbers) == len(sample.owners) and not sample.structure.rules:
            return Density(of_block, replace(block, reference=reference), dataset.observed, facts)

    full = full or _full_conditionals(sample, budget, runner)
    in_block = numbers if block else []
    order = chain_order(sample, in_block)
    links, of_indicators, marginals = _links(sample, order, len(in_block), budget, runner)
    refined = refine(dataset, dataset.sampling_design(effort.rows), described, [*full, *links], filler, effort)
    full, links = refined[: len(full)], refined[len(full) :]
    chain = sample.chain(order, _by_target([*of_indicators, *links]), _by_target(full))
    chain = replace(chain, marginals=_by_target(marginals))
    held_out = sum(own.held_out for own in links)
    held_out += _gain_of_structure(chain, sample, order[len(in_block) : sample.p].tolist())
    joint = Joint(chain, block, reference)
    if chain.indicators:
        (joint,) = run_jobs(runner, runner.share("chain", joint), "links", [partial(_calibrated, seed)])
    facts |= {"held_out": facts["held_out"] + held_out} | described.facts(dataset)
    cube = ChainDensity(joint, np.arange(sample.p))
    return Density(described.space(dataset, joint.marginals), cube, dataset.observed, facts)


def estimate_conditionals(
    dataset: Dataset, rows: RowSample, effort: Effort, rules: Rules
) -> tuple[Space, ChainDensity]:
    """The full conditionals alone, from some rows of the table. They predict, and give no density of a row."""
    described = with_structure(dataset, describe_columns(dataset, rows), rules)
    budget = effort.budget(len(rows.weights), dataset.scanner.options.seed)
    joint = Joint(_without_links(described.rows, _full_conditionals(described.rows, budget, dataset.scanner.runner)))
    return described.space(dataset, joint.marginals), ChainDensity(joint, np.arange(described.rows.p))


def _reference(dataset: Dataset, sample: ChainSample, runner: Runner) -> ReferenceMixture | None:
    """For the outlier scores of a table of numbers."""
    has_numbers = any(column.axis.has_number for column in sample.columns[: sample.p])
    is_enough = sample.p >= _REFERENCE_COLUMNS and len(sample.weights) >= _REFERENCE_ROWS
    if not (has_numbers and is_enough) or any(own.is_category for own in dataset.types):
        return None
    x = np.array([own.to_space(row) for own, row in zip(sample.structure.recorders, sample.x, strict=False)])
    job = partial(_fit_reference, dataset.scanner.options.seed)
    return share_and_run(runner, "members", (x, sample.weights), [job])[0]


def _fit_reference(seed: int, rows: tuple[np.ndarray, np.ndarray], heartbeat: Heartbeat) -> ReferenceMixture:
    return fit_reference(*rows, seed)


def _full_conditionals(sample: ChainSample, budget: Budget, runner: Runner) -> list[Fitted]:
    columns = chain_order(sample)[: sample.p].tolist()
    budget = budget._replace(max_cells=budget.max_cells // 2)  # their detail matters less than a link's
    jobs = [
        ConditionalJob(target, np.delete(range(sample.p), j).tolist(), budget, columns[k + 1 :])
        for k, j in enumerate(columns)
        for target in sorted({j, sample.structure.residuals.get(j, j)})
    ][::-1]
    fits = share_and_run(runner, "conditionals", sample, jobs)
    return [Fitted(job, *fit)._replace(stops_early=True) for job, fit in zip(jobs, fits, strict=True)]


def _without_links(sample: ChainSample, full: Sequence[Fitted]) -> Chain:
    return sample.chain(chain_order(sample), {}, _by_target(full))


def _by_target(fitted: Sequence[Fitted]) -> dict[int, Conditional]:
    return {own.job.target: own.conditional for own in fitted}


def _links(
    sample: ChainSample, order: np.ndarray, start: int, budget: Budget, runner: Runner
) -> tuple[list[Fitted], list[Fitted], list[Fitted]]:
    """From a place in the order on: those of the columns, those of the indicators, and the marginals."""
    jobs = link_jobs(sample, order, start, budget)
    alone = [ConditionalJob(j, (), budget) for j in range(sample.p)]
    fits = share_and_run(runner, "links", sample, [*jobs, *alone])
    fitted = [Fitted(job, *fit)._replace(is_link=True) for job, fit in zip([*jobs, *alone], fits, strict=True)]
    linked, marginals = fitted[: len(jobs)], fitted[len(jobs) :]
    indicators = range(sample.p, len(sample.owners))
    of_columns = [own for own in linked if own.job.target not in indicators]
    return of_columns, [own for own in linked if own.job.target in indicators], marginals


def _gain_of_structure(chain: Chain, sample: ChainSample, columns: list[int]) -> float:
    """What rules and calendars add to the mean log density of some links. With so few parameters, seen rows serve."""
    rows = slice(_GAIN_ROWS)
    cells = sample.cells(rows)
    gains = np.zeros(len(cells))
    for j in columns:
        if j in chain.structure.imposed:
            link = chain.link(j, cells)
            gains += link.log_density(cells.x[j]) - link.log_unruled(cells.x[j])
        if calendar := chain.structure.recorders[j].calendar:
            gains += calendar.log_slope(calendar.backward(cells.x[j]))
    return float(np.average(gains, weights=sample.weights[rows]))


def _calibrated(seed: int, joint: Joint, heartbeat: Heartbeat) -> Joint:
    return with_calibrated_indicators(joint, private_generator("indicators", seed))


def _filled(chain: Chain, seed: int, sample: ChainSample, heartbeat: Heartbeat) -> ChainSample:
    filled = sample.filled(chain, private_generator("fill", seed))
    return replace(filled, screen=Screen.of(filled.inputs))
