"""`dopt.estimate` with a target. Each stage of the conditional model is a phase, with a task for each fold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.runner import Runner
from dopt.conditional.fitting import Budget, fit_conditional
from dopt.density.density import Density
from dopt.density.targeted import Targeted
from dopt.errors import DataError
from dopt.phases.census import take_census
from dopt.phases.classes import whole_space
from dopt.phases.effort import Effort
from dopt.phases.prepare import Loaded
from dopt.phases.sample import run_jobs
from dopt.phases.table_sample import sample_table

_FEWEST_VALUES = 2
_MORE_ROWS = 2  # times the sample of a joint model


def estimate_target(loaded: Loaded, name: str, effort: Effort) -> Density:
    scanner, table, constant, _ = loaded
    chosen = scanner.selection.chosen
    if name in constant:
        raise DataError(f"The target {name!r} is always {constant[name]:g}, so there is nothing to predict.")
    if scanner.p == 1:
        raise DataError(f"There is no column from which to predict {name!r}.")
    target = scanner.selection.columns.index(name)
    census = take_census(scanner, table)
    known = 1 - census.gaps[target]
    sample, _ = sample_table(scanner, table, census, int(_MORE_ROWS * effort.rows / max(known, 1 / 8)))
    space = whole_space(scanner, table, census, sample, [])
    has = ~np.isnan(sample.x[target])
    if has.sum() < _FEWEST_VALUES:
        raise DataError(f"The target {name!r} has {has.sum()} value(s), and needs {_FEWEST_VALUES} or more.")
    sample = replace(sample, x=sample.x[:, has], weights=sample.weights[has])
    levels = [len(own.levels) for own in census.types]
    is_bounded = bool(np.isfinite(chosen[target].bounds).any() or chosen[target].circle)
    budget = Budget(effort.folds, effort.pace, scanner.options.seed)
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
        "sampled_rows": int(has.sum()),
        "seed": budget.seed,
    }
    return Density(
        loaded.with_constants(space), Targeted(model, target), round(census.rows * known), facts | loaded.facts
    )


def _each(runner: Runner, name: str, value: Any, jobs: Sequence[Callable[[Any, Any], Any]]) -> list[Any]:
    return run_jobs(runner, runner.share("sample", value), name, jobs)
