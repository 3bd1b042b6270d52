"""`dopt.estimate` for a whole table. Each conditional of each column is a task.

1. The phase `conditionals` fits each column's full conditional, to the rows that have it.
2. Those draw the missing values, since a link may not see the column on which a value's absence depends.
3. The phase `trial` tries the numbers both as links and as one block, on a few rows.
4. The phase `links` fits the chain.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.tasks import run_jobs
from dopt.densities.chain.density import ChainDensity
from dopt.densities.chain.joint import Joint
from dopt.models.chain.cells import Cells
from dopt.models.chain.model import Chain
from dopt.models.chain.ordering import chain_order, link_jobs
from dopt.models.chain.sample import ChainSample, ConditionalJob
from dopt.preprocess.dataset import Dataset
from dopt.results.density import Density
from dopt.schema.record import Schema
from dopt.support.randomness import private_generator
from dopt.tasks.estimate.block import estimate_block
from dopt.tasks.estimate.columns import describe_columns
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.trial import block_pays
from dopt.transforms.space import Space


def estimate_joint(dataset: Dataset, effort: Effort, space: Space | None) -> Density:
    """The block takes the marginal CDFs of the space, if one is given."""
    runner = dataset.scanner.runner
    seed = dataset.scanner.options.seed
    described = describe_columns(dataset, dataset.sample(effort.rows))
    sample = described.rows
    columns = range(sample.p)
    budget = effort.budget(len(sample.weights), seed)
    shared = runner.share("sample", sample)

    order = chain_order(sample)
    later = {j: order[k + 1 :].tolist() for k, j in enumerate(order.tolist())}
    jobs = [ConditionalJob(j, sample.others(j), budget, later[j]) for j in columns]
    full = {j: own for j, (own, _) in enumerate(run_jobs(runner, shared, "conditionals", jobs))}
    chain = Chain(sample.columns, sample.owners, order, {}, full, {})
    if len(sample.columns) > sample.p:
        (sample,) = run_jobs(runner, shared, "fill", [partial(_filled, chain, described.schema, seed)])
        shared = runner.share("sample", sample)

    numbers = [j for j in columns if not dataset.types[j].is_category]
    block, facts = (
        None,
        {"held_out": 0.0, "members": [{"kind": "conditional trees", "weight": 1.0, "fits": budget.folds}]},
    )
    if block_pays(sample, numbers, described.ties, runner, seed):
        block, facts = estimate_block(dataset, sample, numbers, effort, space)
        order = chain_order(sample, numbers)
    jobs = link_jobs(sample, order, block.p if block else 0, budget)
    fits = run_jobs(runner, shared, "links", [*jobs, *(ConditionalJob(j, (), budget) for j in columns)])
    links = {job.target: own for job, (own, _) in zip(jobs, fits, strict=False)}
    marginals = {j: own for j, (own, _) in enumerate(fits[len(jobs) :])}
    facts["held_out"] += sum(own for job, (_, own) in zip(jobs, fits, strict=False) if job.target < sample.p)

    joint = Joint(replace(chain, order=order, links=links, marginals=marginals), block)
    cube = ChainDensity(joint, np.arange(sample.p))
    return Density(
        described.space(dataset, joint.curves), cube, dataset.observed, facts | {"seed": seed} | dataset.facts
    )


def _filled(chain: Chain, schema: Schema, seed: int, sample: ChainSample, heartbeat: Heartbeat) -> ChainSample:
    """Each draw is also recorded as the table would have it."""
    rng = private_generator("fill", seed)
    cells = Cells(sample.columns, sample.x.copy())
    chain.fill(cells, range(sample.p), rng)
    recorded = sample.recorded.copy()
    for j in chain.indicators:
        rows = np.isnan(recorded[j])
        drawn = sample.columns[j].recorded(cells.x[j, rows])
        recorded[j, rows] = schema.columns[j].grid.snapped(drawn, rng)
    return ChainSample.of(sample.columns, sample.owners, cells.x, recorded, sample.weights)
