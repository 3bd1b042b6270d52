"""`dopt.estimate` with a target: that column's full conditional. Its stages are phases, its folds and cuts tasks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.runner import Runner
from dopt.cluster.tasks import run_jobs
from dopt.densities.chain.joint import Joint
from dopt.densities.chain.target import TargetModel
from dopt.errors import DataError
from dopt.models.chain.model import Chain
from dopt.models.chain.sample import ConditionalJob
from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.regression.fitting import Fitter
from dopt.models.regression.hyperparameters import Budget
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.totals import ROWS
from dopt.results.density import Density
from dopt.tasks.estimate.columns import describe_columns
from dopt.tasks.estimate.effort import Effort

_FEWEST_VALUES = 2
_MORE_ROWS = 2  # times the sample of a joint model


def estimate_target(dataset: Dataset, name: str, effort: Effort) -> Density:
    scanner = dataset.scanner
    if name in (constant := dataset.facts.get("constant", {})):
        raise DataError(f"The target {name!r} is always {constant[name]:g}, so there is nothing to predict.")
    if scanner.p == 1:
        raise DataError(f"There is no column from which to predict {name!r}.")
    target = scanner.selection.columns.index(name)
    rows = dataset.sample(_MORE_ROWS * effort.rows)
    if len(rows.weights) < _FEWEST_VALUES:
        raise DataError(f"The target {name!r} has {len(rows.weights)} value(s), and needs {_FEWEST_VALUES} or more.")
    described = describe_columns(dataset, rows)
    sample = described.rows
    budget = Budget(effort.folds, effort.rate_multiplier, scanner.options.seed, 2 * effort.cells)
    job = ConditionalJob(target, np.delete(range(sample.p), target).tolist(), budget, None, HYPER.max_target_inputs)
    fitter = Fitter(partial(_each, scanner.runner), budget)
    with one_blas_thread():
        full = replace(job, later=()).fit(sample, fitter)
        conditional, held_out = job.fit(sample, fitter) if sample.is_mostly_complete else full
    complete = {target: conditional} if sample.is_mostly_complete else {}
    order = np.arange(len(sample.columns))
    joint = Joint(Chain(sample.columns, sample.owners, order, {}, {target: full[0]}, {}, complete))
    kinds = "trees", "centred trees"
    weights = conditional.number.weights.tolist() if conditional.number else []
    facts = {
        "target": name,
        "held_out": held_out,
        "members": [{"kind": kind, "weight": weight} for kind, weight in zip(kinds, weights, strict=False) if weight],
        "sampled_rows": len(rows.weights),
        "seed": budget.seed,
    }
    known = dataset.observed - int(dataset.totals.missing[target, ROWS])
    return Density(described.space(dataset, joint.curves), TargetModel(joint), known, facts | dataset.facts)


def _each(runner: Runner, name: str, value: Any, jobs: Sequence[Callable[[Any, Any], Any]]) -> list[Any]:
    return run_jobs(runner, runner.share("sample", value), name, jobs)
