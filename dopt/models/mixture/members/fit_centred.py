"""Fit members to numbers with none missing. Each holds out one fold, which stops its growth and later weighs it.

A *plain* member is a base that has only the components that the rows demand. A *centred* one has as many as help, and
boosted trees on top. An *uncentred* one has no base, and so is a model of `dopt.boost`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dopt.models.flow.flow import FOLDS, Flow, FlowHyperparameters, fit_flow_to_first
from dopt.models.flow.parting import Parting
from dopt.models.mixture import em, growth
from dopt.models.mixture.columns.warps import MarginalTransforms, Points, transform
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.kernels.moments import ROWS
from dopt.models.mixture.members.base import BaseMeasure
from dopt.models.mixture.model import Mixture, join
from dopt.models.mixture.rows import Rows, Statistics
from dopt.models.mixture.stacking import stack
from dopt.support.progress import Tick
from dopt.support.randomness import private_generator
from dopt.transforms.space import Marginal

PLAIN, CENTRED, UNCENTRED, COARSE = "mixture", "centred trees", "trees", "centred tree"

_TAILS = 2  # the last components of a base, which are broad
_FEW_COLUMNS = 6  # with which trees can afford to look further ahead


class CubeSample(NamedTuple):
    """Rows in random order. Their weights add up to the effective number of rows."""

    marginals: Sequence[Marginal]
    points: Points
    weights: np.ndarray

    def holding_out(self, fold: int) -> tuple["CubeSample", int]:
        """With the rows of a fold last, and the number of the others."""
        is_held = np.arange(len(self.weights)) % FOLDS == fold % FOLDS
        order = np.argsort(is_held, kind="stable")
        return CubeSample(self.marginals, self.points.rows(order), self.weights[order]), int(np.sum(~is_held))

    def rows(self, transforms: MarginalTransforms) -> Rows:
        return Rows.of(transform(transforms, self.points)[0], self.weights)

    @property
    def lookahead(self) -> int:
        return 3 if len(self.marginals) <= _FEW_COLUMNS else 2


class FoldFit(NamedTuple):
    kind: str
    fold: int
    base: BaseMeasure | None
    flow: Flow | None
    held_out: np.ndarray  # the log density of each row of its fold


def fit_uncentred(
    sample: CubeSample, parting: Parting, fold: int, learning_rate: float, rng: np.random.Generator, heartbeat: Tick
) -> FoldFit:
    sample, fitted = sample.holding_out(fold)
    u = np.ascontiguousarray(sample.points.u.T)
    logs = parting.carry(u)
    settings = FlowHyperparameters(h=sample.lookahead, learning_rate=learning_rate)
    flow = fit_flow_to_first(u, sample.weights, fitted, rng.permutation(u.shape[1]), fold, settings, heartbeat)
    return FoldFit(UNCENTRED, fold, None, flow, logs[fitted:] + flow.forward(u[fitted:]))


def fit_centred(
    sample: CubeSample, transforms: MarginalTransforms, fold: int, most: int, rng: np.random.Generator, heartbeat: Tick
) -> list[FoldFit]:
    """A centred member with at most so many components, and the plain one that it passes on its way, if any."""
    ordered, fitted = sample.holding_out(fold)
    every = ordered.rows(transforms)
    own, held = every[:fitted], every[fitted:]

    def grow(mixture: Mixture, rows: Rows, cost: float) -> Iterator[Mixture]:
        for stage in growth.grow(mixture, rows, most, rng, cost):
            heartbeat(0)
            yield stage

    def grown_strictly(mixture: Mixture, rows: Rows) -> Mixture:
        return [mixture, *grow(mixture, rows, growth.strict_cost(rows))][-1]

    single = growth.one_component(own)
    strict = grown_strictly(single, own)
    base = BaseMeasure(sample.marginals, transforms, single, rng.permutation(len(transforms)))
    members = []
    if len(strict) <= HYPER.max_plain_components:
        strict = em.refine(strict, own, HYPER.converged_steps)
        tested = replace(base, mixture=_with_tails(strict, single, own))
        logs = tested.forward(ordered.points.rows(slice(fitted, None))).log_density
        refitted = em.refine(strict, every, HYPER.converged_steps)
        if _has_outliers(strict, held):  # they need components of their own
            refitted = grown_strictly(refitted, every)
        members.append(FoldFit(PLAIN, fold, replace(base, mixture=_with_tails(refitted, single, every)), None, logs))
    stages = grow(strict, own, growth.lenient_cost(own))
    best = growth.stop_early(
        strict, stages, lambda stage: em.log_density(_with_tails(stage, single, own), held), held.weights
    )
    parts = [_predictive(em.refine(best, own, HYPER.final_steps), own.weights.sum()), *_tails(single)]
    pseudo_counts = np.r_[1, np.full(_TAILS, HYPER.tail_pseudo_count / FOLDS)]
    weights = stack(np.array([em.log_density(part, held) for part in parts]), held.weights, pseudo_counts)
    return [*members, fit_trees(replace(base, mixture=join(parts, weights)), fold, sample, heartbeat)]


def fit_coarse_base(transforms: MarginalTransforms, seed: int, sample: CubeSample, heartbeat: Tick) -> BaseMeasure:
    rng = private_generator("coarse", seed)
    rows = sample.rows(transforms)
    stages = growth.strict_stages(rows, HYPER.max_coarse_components, rng)
    mixture = _with_tails(em.refine(stages[-1], rows, HYPER.converged_steps), stages[0], rows)
    return BaseMeasure(sample.marginals, transforms, mixture, rng.permutation(len(transforms)))


def fit_trees(base: BaseMeasure, fold: int, sample: CubeSample, heartbeat: Tick) -> FoldFit:
    """Boost trees on the rows as the base's map leaves them. They stay only if their gain is more than chance."""
    sample, fitted = sample.holding_out(fold)
    u, logs, _ = base.forward(sample.points)
    settings = FlowHyperparameters(h=sample.lookahead, learning_rate=HYPER.learning_rate)
    flow = fit_flow_to_first(u, sample.weights, fitted, np.arange(u.shape[1]), fold, settings, heartbeat)
    gains = flow.forward(u[fitted:]) * sample.weights[fitted:]
    if gains.sum() <= HYPER.tree_margin * gains.std() * np.sqrt(len(gains)):
        return FoldFit(CENTRED, fold, base, None, logs[fitted:])
    return FoldFit(CENTRED, fold, base, flow, logs[fitted:] + gains / sample.weights[fitted:])


def m_step_with_tails(mixture: Mixture, statistics: Statistics) -> Mixture:
    """Of a finished base. Its tails keep their shapes, and get the weights of their rows."""
    moments = statistics.moments
    rows = np.r_[moments[:-_TAILS, ROWS].sum(), moments[-_TAILS:, ROWS] + HYPER.tail_pseudo_count]
    body = em.m_step(mixture, Statistics(moments[:-_TAILS]))
    tails = [replace(mixture.components(np.array([k])), weight=np.ones(1)) for k in range(-_TAILS, 0)]
    return join([_predictive(body, rows[0]), *tails], rows / rows.sum())


def _predictive(mixture: Mixture, rows: float) -> Mixture:
    """With each component as much wider as suits new rows, given how few it was fitted to."""
    return mixture.widened((1 + (mixture.p + 3) / (rows * mixture.weight))[:, None, None])


def _has_outliers(mixture: Mixture, rows: Rows) -> bool:
    logs = em.log_density(mixture, rows)
    return bool(logs.min() < np.median(logs) - HYPER.outlier_nats - mixture.p)


def _tails(single: Mixture) -> list[Mixture]:
    """Wider ones would put absurd draws into a column that is seen through its logarithm."""
    return [single.widened(3), Mixture.standard(single.p).widened(2)]


def _with_tails(mixture: Mixture, single: Mixture, rows: Rows) -> Mixture:
    counts = np.r_[rows.weights.sum(), [HYPER.tail_pseudo_count] * _TAILS]
    return join([_predictive(mixture, counts[0]), *_tails(single)], counts / counts.sum())
