"""`dopt.estimate` with a target. Each stage of the conditional model is a phase, with a task for each fold."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.runner import Runner
from dopt.cluster.tasks import run_jobs
from dopt.densities.target_model import TargetModel
from dopt.errors import DataError
from dopt.models.conditional.fitting import Budget, fit_conditional
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.totals import ROWS
from dopt.results.density import Density
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.mixed import mixed_space
from dopt.tasks.estimate.mixed_sample import sample_table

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
    sample, _ = sample_table(dataset, rows)
    levels = [len(own.levels) for own in dataset.types]
    is_bounded = bool(np.isfinite(dataset.columns[target].bounds).any() or dataset.columns[target].circle)
    budget = Budget(effort.folds, effort.rate_multiplier, scanner.options.seed)
    with one_blas_thread():
        model, held_out = fit_conditional(sample, target, levels, is_bounded, budget, partial(_each, scanner.runner))
    kinds = ["centred trees", "trees"] if model.centred else []
    listed = [
        {"kind": kind, "weight": share} for kind, share in zip(kinds, model.shares.tolist(), strict=False) if share
    ]
    facts = {
        "target": name,
        "held_out": held_out,
        "members": listed,
        "sampled_rows": len(rows.weights),
        "seed": budget.seed,
    }
    known = dataset.observed - int(dataset.totals.missing[target, ROWS])
    return Density(mixed_space(dataset, sample, []), TargetModel(model, target), known, facts | dataset.facts)


def _each(runner: Runner, name: str, value: Any, jobs: Sequence[Callable[[Any, Any], Any]]) -> list[Any]:
    return run_jobs(runner, runner.share("sample", value), name, jobs)
