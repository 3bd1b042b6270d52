"""`dopt.estimate` with a target: that column's full conditional. Its stages are phases, its folds and cuts tasks."""

from dataclasses import replace
from functools import partial

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.tasks import share_and_run
from dopt.densities.chain.joint import Joint
from dopt.densities.chain.target import TargetModel
from dopt.errors import DataError
from dopt.models.chain.sample import ConditionalJob
from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.regression.fitting import Fitter
from dopt.models.regression.hyperparameters import Budget
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.totals import ROWS
from dopt.results.density import Density
from dopt.support.options import Rules
from dopt.tasks.estimate.columns import describe_columns
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.refine import Fitted, refine
from dopt.tasks.estimate.structure.phase import with_structure

_FEWEST_VALUES = 2
_MORE_ROWS = 2  # times the sample of a joint model


def estimate_target(dataset: Dataset, name: str, effort: Effort, rules: Rules) -> Density:
    scanner = dataset.scanner
    if name in (constant := dataset.facts.get("constant", {})):
        raise DataError(f"The target {name!r} is always {constant[name]:g}, so there is nothing to predict.")
    if scanner.p == 1:
        raise DataError(f"There is no column from which to predict {name!r}.")
    target = scanner.selection.columns.index(name)
    rows = dataset.sample(_MORE_ROWS * effort.rows)
    if len(rows.weights) < _FEWEST_VALUES:
        raise DataError(f"The target {name!r} has {len(rows.weights)} value(s), and needs {_FEWEST_VALUES} or more.")
    described = with_structure(dataset, describe_columns(dataset, rows), rules)
    sample = described.rows
    budget = Budget(effort.folds, effort.rate_multiplier, scanner.options.seed, 2 * effort.cells)
    own = sample.structure.residuals.get(target, target)
    job = ConditionalJob(own, np.delete(range(sample.p), target).tolist(), budget, None, HYPER.max_target_inputs)
    fitter = Fitter(partial(share_and_run, scanner.runner), budget)
    jobs = [replace(job, target=j, later=()) for j in sorted({target, own})] + [job] * sample.is_mostly_complete
    with one_blas_thread():
        fitted = [Fitted(each, *each.fit(sample, fitter)) for each in jobs]
    fitted = refine(dataset, dataset.sampling_design(_MORE_ROWS * effort.rows), described, fitted, None, effort)
    conditional, held_out = fitted[-1].conditional, fitted[-1].held_out
    full = {each.job.target: each.conditional for each in fitted if each.job.later is not None}
    chain = sample.chain(np.arange(len(sample.owners)), {}, full)
    joint = Joint(replace(chain, complete={own: conditional} if sample.is_mostly_complete else {}))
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
    return Density(described.space(dataset, joint.marginals), TargetModel(joint), known, facts | dataset.facts)
