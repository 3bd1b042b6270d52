"""Decide which members to fit to a table of numbers, and their weights in the ensemble.

A *candidate* is a way to fit members: centred under some marginal transforms, or uncentred. Each is first tried on one
fold. Those that are not plainly beaten there go on to other folds.
"""

from typing import NamedTuple

import numpy as np

from dopt.models.flow.flow import FOLDS
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.members.fit_centred import CENTRED, PLAIN, UNCENTRED, CubeSample, FoldFit
from dopt.models.mixture.stacking import log_average, stack, stack_sparsely

_PROPOSAL_WEIGHT = 1e-3  # of a base that stays only to propose the draws of queries
_MARGINS = {PLAIN: HYPER.plain_margin, CENTRED: 0.0, UNCENTRED: HYPER.uncentred_margin}


class FoldModels(NamedTuple):
    """A candidate's members of one kind, one for each of the first folds."""

    candidate: int
    optimism: float  # the nats a row by which its transforms overrate even the held-out rows, having seen them
    fits: list[FoldFit]

    @property
    def kind(self) -> str:
        return self.fits[0].kind


def survivors(models: list[FoldModels], sample: CubeSample) -> list[tuple[FoldModels, float]]:
    """Those that are not plainly beaten on the first fold, with their weights there."""
    logs, rows = _held_out(models, sample)
    weights = stack(logs, sample.weights[rows])
    behind = (log_average(logs, weights) - logs) * sample.weights[rows]
    is_behind = behind.sum(axis=1) > HYPER.survival_margin * behind.std(axis=1) * np.sqrt(len(rows))
    return [(models[k], weights[k]) for k in np.flatnonzero((weights >= HYPER.min_weight) | ~is_behind)]


def folds_for(weighted: list[tuple[FoldModels, float]], sample: CubeSample, fits: int) -> dict[int, int]:
    """For each candidate, the folds that it is to have in all, if about so many more fits suit a large table.

    A small table with few columns gets more, since they are cheap and its held-out rows are few.
    """
    p, n = sample.points.x.shape
    cheapness = max(10 / p * min(1, 5000 / n), min(1, 6 / p))
    more = fits * float(np.clip(cheapness, 0.75, 6))
    wanted = dict.fromkeys((own.candidate for own, _ in weighted), 1.0)
    common = min(1 + more / len(wanted), HYPER.stacking_rows * FOLDS / n)
    for own, weight in weighted:
        wanted[own.candidate] += more * weight * (2 if own.kind == UNCENTRED else 1)  # those take half the time
    return {candidate: min(round(max(folds, common)), max(FOLDS, fits)) for candidate, folds in wanted.items()}


def weigh(
    models: list[FoldModels], first_tries: list[FoldModels], sample: CubeSample
) -> tuple[list[tuple[FoldModels, float]], float]:
    """Those that earn a weight, and the mean held-out log density in the data's units.

    If none has a base, a centred one of the first tries joins them.
    """
    logs, rows = _held_out(models, sample)
    weights = stack_sparsely(
        logs, sample.weights[rows], HYPER.min_weight, np.array([_MARGINS[own.kind] for own in models])
    )
    in_units = log_average(logs, weights) + sample.points.log_slope[:, rows].sum(axis=0)
    kept = [(_distinct(own), weight) for own, weight in zip(models, weights.tolist(), strict=True) if weight]
    if all(own.kind == UNCENTRED for own, _ in kept):
        kept = [(own, weight * (1 - _PROPOSAL_WEIGHT)) for own, weight in kept]
        kept.append((next(own for own in first_tries if own.kind == CENTRED), _PROPOSAL_WEIGHT))
    return kept, float(np.average(in_units, weights=sample.weights[rows]))


def _distinct(models: FoldModels) -> FoldModels:
    """Plain members are refitted to all the rows, so they often end up the same, and would only cost time."""
    if models.kind != PLAIN:
        return models
    kept: list[tuple[FoldFit, np.ndarray]] = []
    for fit in models.fits:
        assert fit.base is not None
        weights = np.sort(fit.base.mixture.weight)
        if not any(len(other) == len(weights) and np.allclose(other, weights, rtol=0.02) for _, other in kept):
            kept.append((fit, weights))
    return models._replace(fits=[fit for fit, _ in kept])


def _held_out(models: list[FoldModels], sample: CubeSample) -> tuple[np.ndarray, np.ndarray]:
    """The log densities of the folds that all the models have, and which rows of the sample those are."""
    folds = min(len(own.fits) for own in models)
    rows = np.concatenate([np.arange(fold % FOLDS, len(sample.weights), FOLDS) for fold in range(folds)])
    logs = [np.concatenate([fit.held_out for fit in own.fits[:folds]]) - own.optimism for own in models]
    return np.logaddexp(logs, np.log(HYPER.floor_pseudo_count / sample.weights.sum())), rows
