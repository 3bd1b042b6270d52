"""Fit the members of an average. Each holds out one *fold* of the rows, which stops its growth and later weighs it.

A *plain* member is a base that has only the components that the rows demand. A *centred* one has as many as help, and
boosted trees on top. An *uncentred* one has no base, and so is a model of `dopt.boost`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dopt.boosting.flow import FOLDS, Flow, FlowHyperparameters, fit_flow_to_first
from dopt.boosting.parting import Parting
from dopt.mixture import em
from dopt.mixture.base import Base
from dopt.mixture.gaussians import Mixture, joined
from dopt.mixture.growth import grow, lenient_cost, one_gaussian, strict_cost
from dopt.mixture.moments import ROWS
from dopt.mixture.stacking import stack
from dopt.mixture.warps import Points, View, seen
from dopt.progress import Tick
from dopt.space.space import Marginal

PLAIN, CENTRED, UNCENTRED, COARSE = "mixture", "centred trees", "trees", "centred tree"
TAILS = 2  # the last components of a base, which are broad

_TREES = FlowHyperparameters(learning_rate=0.15, deeper=True)
_FEW_COLUMNS = 6
_MOST_PLAIN = 48  # components: a table that demands more is no mixture of a few Gaussians
_MOST_COARSE = 24
_WILD = 15  # nats below a typical row, and one more for each column
_TAIL_ROWS = 0.03  # the imagined rows of each tail
_CHANCE = 0.5  # standard errors: trees that gain less on the held-out rows are left out
_WIDER = 1.3  # the factor on the covariances of an earlier stage
_LADDER = 4  # a centred base has one of its earlier stages for each such factor in size


class Sample(NamedTuple):
    """Rows in random order. Their weights add up to the effective number of rows."""

    marginals: Sequence[Marginal]
    points: Points
    weights: np.ndarray

    def holding_out(self, fold: int) -> tuple["Sample", int]:
        """With the rows of a fold last, and the number of the others."""
        is_held = np.arange(len(self.weights)) % FOLDS == fold % FOLDS
        order = np.argsort(is_held, kind="stable")
        return Sample(self.marginals, self.points.rows(order), self.weights[order]), int(np.sum(~is_held))


class Fitted(NamedTuple):
    kind: str
    fold: int
    base: Base | None
    flow: Flow | None
    held_out: np.ndarray  # the log density of each row of its fold


def fit_uncentred(
    sample: Sample, parting: Parting, fold: int, step: float, rng: np.random.Generator, pulse: Tick
) -> Fitted:
    sample, fitted = sample.holding_out(fold)
    u = np.ascontiguousarray(sample.points.u.T)
    logs = parting.carry(u)
    order = rng.permutation(u.shape[1])
    flow = fit_flow_to_first(
        u, sample.weights, fitted, order, fold, FlowHyperparameters(h=_lookahead(sample), learning_rate=step), pulse
    )
    return Fitted(UNCENTRED, fold, None, flow, logs[fitted:] + flow.forward(u[fitted:]))


def fit_centred(
    sample: Sample, view: View, fold: int, most: int, rng: np.random.Generator, pulse: Tick
) -> list[Fitted]:
    """A centred member with at most so many components, and the plain one that it passes on its way, if any."""
    ordered, fitted = sample.holding_out(fold)
    every = em.Rows(seen(view, ordered.points)[0], ordered.weights)
    own = every.first(fitted)
    held = em.Rows(np.ascontiguousarray(every.z[:, fitted:]), every.weights[fitted:])
    stages = [one_gaussian(own)]
    for stage in grow(stages[0], own, strict_cost(own), most, rng):
        stages.append(stage)
        pulse(0)
    tails = _tails(stages[0])
    base = Base(sample.marginals, view, stages[0], rng.permutation(len(view)))
    members = []
    if len(stages[-1]) <= _MOST_PLAIN:
        stages[-1] = em.refine(stages[-1], own, 30)
        tested = replace(base, mixture=_with_tails(stages[-1], tails, own))
        logs = tested.forward(ordered.points.rows(slice(fitted, None))).log_density
        refitted = em.refine(stages[-1], every, 30)
        if _has_wild_rows(stages[-1], held):
            *_, refitted = refitted, *grow(refitted, every, strict_cost(every), most, rng)
        final = replace(base, mixture=_with_tails(refitted, tails, every))
        members.append(Fitted(PLAIN, fold, final, None, logs))
    stages += _further_stages(stages[-1], tails, own, held, most, rng, pulse)
    base = replace(base, mixture=_ladder(stages, tails, own, held))
    return [*members, centre_trees(sample, base, fold, pulse)]


def coarse_base(sample: Sample, view: View, rng: np.random.Generator) -> Base:
    """One with so few components that its map is cheap enough for any number of rows."""
    rows = em.Rows(seen(view, sample.points)[0], sample.weights)
    first = one_gaussian(rows)
    *_, last = first, *grow(first, rows, strict_cost(rows), _MOST_COARSE, rng)
    mixture = _with_tails(em.refine(last, rows, 20), _tails(first), rows)
    return Base(sample.marginals, view, mixture, rng.permutation(len(view)))


def centre_trees(sample: Sample, base: Base, fold: int, pulse: Tick) -> Fitted:
    """Boost trees on the rows as the base's map leaves them. They stay only if their gain is more than chance."""
    sample, fitted = sample.holding_out(fold)
    u, logs, _ = base.forward(sample.points)
    flow = fit_flow_to_first(
        u, sample.weights, fitted, np.arange(u.shape[1]), fold, replace(_TREES, h=_lookahead(sample)), pulse
    )
    gains = flow.forward(u[fitted:]) * sample.weights[fitted:]
    if gains.sum() <= _CHANCE * gains.std() * np.sqrt(len(gains)):
        return Fitted(CENTRED, fold, base, None, logs[fitted:])
    return Fitted(CENTRED, fold, base, flow, logs[fitted:] + gains / sample.weights[fitted:])


def _lookahead(sample: Sample) -> int:
    return 3 if len(sample.marginals) <= _FEW_COLUMNS else 2


def repolished(mixture: Mixture, sums: np.ndarray) -> Mixture:
    """The M-step of a finished base. Its tails keep their shapes, and get the weights of their rows."""
    body = sums[:-TAILS]
    rows = np.r_[body[:, ROWS].sum(), sums[-TAILS:, ROWS] + _TAIL_ROWS]
    tails = [replace(mixture.components(np.array([k])), weight=np.ones(1)) for k in range(-TAILS, 0)]
    return joined([predictive(em.maximise(body, mixture.p), rows[0]), *tails], rows / rows.sum())


def predictive(mixture: Mixture, rows: float) -> Mixture:
    """With each component as much wider as suits new rows, given how few it was fitted to."""
    return mixture.widened((1 + (mixture.p + 3) / (rows * mixture.weight))[:, None, None])


def _has_wild_rows(mixture: Mixture, rows: em.Rows) -> bool:
    """Whether some are so far out that they would spoil a component, unless they got one of their own."""
    logs = em.log_density(mixture, rows.z)
    return bool(logs.min() < np.median(logs) - _WILD - mixture.p)


def _tails(whole: Mixture) -> list[Mixture]:
    """Wider ones would put wild draws into a column that is seen through its logarithm."""
    return [whole.widened(3), Mixture(np.ones(1), np.zeros((1, whole.p)), 2 * np.eye(whole.p)[None])]


def _with_tails(mixture: Mixture, tails: list[Mixture], rows: em.Rows) -> Mixture:
    n = rows.weights.sum()
    return joined([predictive(mixture, n), *tails], np.r_[n, [_TAIL_ROWS] * TAILS] / (n + TAILS * _TAIL_ROWS))


def _further_stages(
    mixture: Mixture,
    tails: list[Mixture],
    own: em.Rows,
    held: em.Rows,
    most: int,
    rng: np.random.Generator,
    pulse: Tick,
) -> list[Mixture]:
    """Lenient ones, while held-out rows gain."""

    def score(stage: Mixture) -> float:
        return float(em.log_density(_with_tails(stage, tails, own), held.z) @ held.weights)

    stages = []
    best = score(mixture)
    for stage in grow(mixture, own, lenient_cost(own), most, rng):
        pulse(0)
        gain = score(stage) - best
        if gain <= 0:
            break
        best += gain
        stages.append(stage)
    return stages


def _ladder(stages: list[Mixture], tails: list[Mixture], own: em.Rows, held: em.Rows) -> Mixture:
    """The last stage, with as much of some coarser ones and of the tails as held-out rows ask for."""
    n = own.weights.sum()
    parts = [predictive(em.refine(stages[-1], own, 3), n)]
    for stage in reversed(stages[:-1]):
        if _LADDER * len(stage) <= len(parts[-1]):
            parts.append(predictive(stage, n).widened(_WIDER))
    imagined = np.r_[1, np.zeros(len(parts) - 1), np.full(TAILS, _TAIL_ROWS / FOLDS)]
    parts += tails
    shares = stack(np.array([em.log_density(part, held.z) for part in parts]), held.weights, imagined)
    kept = np.flatnonzero((shares > 2e-3) | (imagined > 0))
    return joined([parts[k] for k in kept], shares[kept] / shares[kept].sum())
