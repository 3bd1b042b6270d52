"""Fit a regression: the effects of levels, the linear model, and then the trees.

It also says what each row gets from a fit that has not seen it, so that a later stage learns from honest residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.models.regression.boosting import PROBE, BoostingProblem, average_folds, fit_fold, has_evidence, margin
from dopt.models.regression.fit_linear import Responses, fit_constant, fit_linear
from dopt.models.regression.forest import Forest
from dopt.models.regression.growing import BinnedRows
from dopt.models.regression.hyperparameters import HYPER, Budget, TreeHyperparameters
from dopt.models.regression.inputs import Inputs
from dopt.models.regression.levels import level_effects
from dopt.models.regression.losses import LOCATION, ODDS, total_loss
from dopt.models.regression.regressor import LinearOutputs, Regressor, effects_of, has_hidden, tree_features
from dopt.support.progress import Tick

Each = Callable[[str, Any, Sequence[Callable[[Any, Tick], Any]]], list[Any]]
"""Runs the jobs of a named phase, each on the same value."""

_MIN_ROWS = 6  # with fewer, a regression is a constant


def in_turn(heartbeat: Tick, _name: str, value: Any, jobs: Sequence[Callable[[Any, Tick], Any]]) -> list[Any]:
    """The `Each` of work that is itself a task."""
    return [job(value, heartbeat) for job in jobs]


class TrainingRows(NamedTuple):
    """Rows in random order, and then copies of some in which inputs are hidden."""

    inputs: Inputs
    weights: np.ndarray
    numbers: np.ndarray  # of each row, or of its original. They decide its folds
    originals: int  # how many are no copy
    unlabelled: Inputs | None = None  # rows with no response, which still show how the inputs go together

    def rows(self, chosen: np.ndarray) -> "TrainingRows":
        """By their rising places. The weights of the originals then add up to their effective number."""
        originals = int(chosen.searchsorted(self.originals))
        weights = self.weights[chosen]
        own = weights[:originals]
        unit = own.sum() / (own @ own) if originals else 1.0
        return TrainingRows(self.inputs.rows(chosen), weights * unit, self.numbers[chosen], originals, self.unlabelled)

    def beside(self, location: np.ndarray, log_scale: np.ndarray) -> "TrainingRows":
        return self._replace(inputs=self.inputs.beside(location, log_scale), unlabelled=None)


class RegressionFit(NamedTuple):
    regressor: Regressor
    held_out: np.ndarray  # each row's output from a fit that has not seen it, without its offset
    as_input: LinearOutputs  # the same with the linear model of all the rows, as leaving one out would give it away
    gain_of_averaging: float = 1.0  # the error of the folds' average, over that of one fold


class Fitter(NamedTuple):
    each: Each
    budget: Budget

    def regression(
        self,
        name: str,
        rows: TrainingRows,
        loss: int,
        observed: np.ndarray,
        offsets: np.ndarray,
        params: TreeHyperparameters,
        is_optional: bool = False,
    ) -> RegressionFit:
        """Optional trees start only if some single cut has evidence, which spares most of their time."""
        n = len(observed)
        responses = Responses(loss, observed, offsets, rows.weights)
        own = responses.first(rows.originals)
        intercept = fit_constant(own) if rows.originals else 0.0
        if rows.originals < _MIN_ROWS or not len(rows.inputs.bins) or not np.ptp(own.observed):
            outputs = LinearOutputs(np.full(n, intercept), np.zeros(n))
            return RegressionFit(Regressor.constant(loss, intercept), outputs.values, outputs)
        levels, tables, effects = _effects(rows, own, intercept)
        others = rows.unlabelled if rows.unlabelled and loss == LOCATION else rows.inputs.rows(np.arange(0))
        terms = np.vstack([rows.inputs.terms, effects])
        unlabelled = np.vstack([others.terms, effects_of(others, levels, tables)])
        linear, optimism = fit_linear(
            terms,
            unlabelled,
            responses,
            rows.originals,
            intercept,
            params.term_cost + self.budget.screening_cost,
            self.budget.seed,
        )
        outputs = linear.predict(rows.inputs.terms, effects)
        scales = _scales(tables, outputs)
        regressor = Regressor(levels, tables, linear, scales, Forest.bare())
        held_out = outputs.values.copy()
        held_out[: rows.originals] -= optimism
        fit = RegressionFit(regressor, held_out, outputs)
        if rows.originals >= HYPER.min_tree_rows:
            features = BinnedRows.of(tree_features(rows.inputs.bins, effects, outputs, scales))
            problem = BoostingProblem(
                loss, features, observed, offsets + held_out, rows.weights, self._folds(rows, loss)
            )
            if not is_optional or has_evidence(problem, params):
                fit = self._with_trees(name, fit, problem, self._suited(params, rows.originals))
        return fit._replace(regressor=Regressor.constant(loss, intercept)) if fit.regressor.is_constant else fit

    def _folds(self, rows: TrainingRows, loss: int) -> np.ndarray:
        folds = (rows.numbers % self.budget.folds).astype(np.int8)
        if loss == LOCATION and rows.originals >= HYPER.probed_rows:
            folds[rows.numbers % max(HYPER.probe_stride, rows.originals // HYPER.probed_rows) == 0] = PROBE
        return folds

    def _suited(self, params: TreeHyperparameters, rows: int) -> TreeHyperparameters:
        size_multiplier = min(max(rows / HYPER.base_rate_rows, 1) ** 0.5, HYPER.max_size_multiplier)
        multiplier = self.budget.rate_multiplier * size_multiplier
        return params._replace(
            learning_rate=min(params.learning_rate * multiplier, HYPER.max_learning_rate),
            feature_fraction=params.feature_fraction / size_multiplier**0.5,
            max_trees=int(params.max_trees / multiplier),
        )

    def _with_trees(
        self, name: str, fit: RegressionFit, problem: BoostingProblem, params: TreeHyperparameters
    ) -> RegressionFit:
        jobs = [partial(fit_fold, params, fold, self.budget.seed) for fold in range(self.budget.folds)]
        average = average_folds(problem, self.each(name, problem, jobs))
        if average is None:
            return fit
        errors = (problem.observed - problem.offsets)[problem.folds == PROBE] - average.probed
        corrects_complete = _complete_rows_gain(problem, average.held_out)
        added = average.held_out * (corrects_complete or has_hidden(problem.rows.bins))
        return RegressionFit(
            replace(fit.regressor, forest=average.forest, corrects_complete=corrects_complete),
            fit.held_out + added,
            fit.as_input._replace(values=fit.as_input.values + added),
            _gain_of_averaging(errors) if corrects_complete else 1.0,
        )


def _complete_rows_gain(problem: BoostingProblem, added: np.ndarray) -> bool:
    """Trees that only mend what hidden inputs do to the linear model would add noise to the other rows."""
    rows = np.flatnonzero(~has_hidden(problem.rows.bins)).astype(np.uint32)
    before, after = (
        total_loss(problem.loss, problem.observed, outputs, problem.weights, rows)
        for outputs in (problem.offsets, problem.offsets + added)
    )
    return len(rows) < HYPER.min_tree_rows or after < before - margin(len(rows))


def _effects(rows: TrainingRows, own: Responses, intercept: float) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The inputs whose levels have effects, their tables, and each row's effects from the other folds.

    One Newton step overshoots large log odds about exponentially, so those are drawn in.
    """
    working = own.working(intercept)
    folds = rows.numbers % HYPER.level_folds
    found = {k: level_effects(levels, working, own.weights, folds) for k, levels in enumerate(rows.inputs.levels)}
    kept = {k: effects for k, effects in found.items() if effects}
    bend = np.arcsinh if own.loss == ODDS else np.asarray
    tables = [bend(effects.table).astype(np.float32) for effects in kept.values()]
    out_of_fold = np.array([bend(effects.out_of_fold) for effects in kept.values()], np.float32)
    return np.array(list(kept), int), tables, out_of_fold.reshape(len(kept), len(folds))


def _scales(tables: list[np.ndarray], outputs: LinearOutputs) -> np.ndarray:
    centre = outputs.values.mean()
    scale = np.abs(outputs.values - centre).mean()
    scales = np.array([*(np.abs(table).mean() for table in tables), scale, scale])
    return np.array([[*np.zeros(len(tables)), centre, 0], np.where(scales > 1e-9, scales, 1)], np.float32)


def _gain_of_averaging(errors: np.ndarray) -> float:
    """From the errors of (folds, probes). Each probe counts alike, however large its errors are."""
    if not errors.size:
        return 1.0
    sizes = np.abs(errors).mean(axis=0)
    capped = np.minimum(1, 3 * np.median(sizes) / sizes.clip(1e-300))
    return float(np.clip(np.abs(errors.mean(axis=0)) @ capped / (sizes @ capped + 1e-300), 0.5, 1))
