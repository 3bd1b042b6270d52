"""The phase `pilots`: whether a table's numbers are better as one block than as links of the chain.

Both are fitted quickly to a few rows, with the links of the other columns, and scored on some more.
"""

from collections.abc import Sequence

import numpy as np

from dopt.cluster.runner import Runner
from dopt.cluster.tasks import share_and_run
from dopt.densities.chain.joint import Joint
from dopt.densities.ensemble.numeric import TreeEnsemble
from dopt.models.chain.cells import ChainCells
from dopt.models.chain.ordering import chain_order, link_jobs
from dopt.models.chain.sample import ChainSample
from dopt.schema.ties import Ties
from dopt.tasks.estimate.effort import EFFORTS
from dopt.tasks.estimate.numeric import FEWEST_ROWS, estimate_sample
from dopt.tasks.estimate.sample import SharedSample

_FITTED_ROWS = 3072
_SCORED_ROWS = 2048
_SCORED_FRACTION = 0.25  # or more
_CHAIN_MARGIN = 0.03  # nats a row that the chain must gain, if the block would need nothing beside it
_BLOCK_MARGIN = 0.01  # that the block must gain otherwise
_SMALL_ERROR = 0.02  # a standard error beyond which the chain must gain more, as the block is the safer on few rows


def block_pays(sample: ChainSample, numbers: list[int], ties: Sequence[Ties | None], runner: Runner, seed: int) -> bool:
    fitted = min(_FITTED_ROWS, int(len(sample.weights) * (1 - _SCORED_FRACTION)))
    if fitted < FEWEST_ROWS or not numbers:
        return False
    some = sample.rows(np.arange(fitted))
    scored = slice(fitted, fitted + _SCORED_ROWS)
    cells = sample.cells(scored)
    curves = [sample.columns[j].axis.curve for j in numbers]
    shared = SharedSample.of_values(curves, some.x[numbers], some.weights, runner)
    block = estimate_sample(shared, list(filter(None, (ties[j] for j in numbers))), EFFORTS["quick"], seed)
    as_block, as_links = (_log_densities(some, numbers, own, cells, runner, seed) for own in (block, None))
    gains = as_links - as_block
    shares = sample.weights[scored] / sample.weights[scored].sum()
    gain = shares @ gains
    error = np.linalg.norm(shares * (gains - gain))
    is_enough = len(numbers) == len(sample.owners)
    return bool(gain < (_CHAIN_MARGIN if is_enough else -_BLOCK_MARGIN) + 3 * max(error - _SMALL_ERROR, 0))


def _log_densities(
    sample: ChainSample, numbers: list[int], block: TreeEnsemble | None, cells: ChainCells, runner: Runner, seed: int
) -> np.ndarray:
    first = numbers if block else []
    order = chain_order(sample, first)
    jobs = link_jobs(sample, order[: sample.p], len(first), EFFORTS["quick"].budget(len(sample.weights), seed))
    fits = share_and_run(runner, "pilots", sample, jobs)
    links = {job.target: own for job, (own, _) in zip(jobs, fits, strict=True)}
    joint = Joint(sample.chain(order, links, {}), block)
    return joint.log_links(cells, order[: sample.p].tolist())
