"""Boost conditional trees for one fold, and average the folds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopt.models.conditional.forest import ENTRY, NODE, Forest, find_leaves, joined
from dopt.models.conditional.growing import (
    GRADIENT,
    HESSIAN,
    NO_OUTPUT,
    REGION,
    GrowthWorkspace,
    TreeHyperparameters,
    grow,
    uniform,
)
from dopt.support.compiled import inline, kernel
from dopt.support.progress import Tick
from dopt.support.randomness import private_generator

LOCATION, SCALE, ODDS, LABELS = range(4)
"""What the outputs are: a location, a log scale, the log odds of cuts, or the log weights of labels."""

_DF = 6.0  # of the Student distribution in the loss of a scale, so that no outlier rules it
_HUBER_DELTA = 4.0  # scales from a location, beyond which a residual is downweighted
_ROUND = 16  # trees between two looks at the held-out rows


class BoostingProblem(NamedTuple):
    """Rows in random order."""

    loss: int
    features: np.ndarray  # (rows, features), float32
    outputs: np.ndarray  # (rows, few): those that each row touches
    observed: np.ndarray  # likewise: a value, a residual, or 1 for its label or for the high half of a cut
    weights: np.ndarray
    start: np.ndarray  # of each output

    def rows(self, chosen: np.ndarray | slice) -> "BoostingProblem":
        parts = self.features, self.outputs, self.observed, self.weights
        features, outputs, observed, weights = (np.ascontiguousarray(part[chosen]) for part in parts)
        return BoostingProblem(self.loss, features, outputs, observed, weights, self.start)


def of_values(
    loss: int, features: np.ndarray, values: np.ndarray, weights: np.ndarray, start: float
) -> BoostingProblem:
    """With one output."""
    return BoostingProblem(
        loss, features, np.zeros((len(values), 1), np.int32), values[:, None], weights, np.array([start])
    )


class Fold(NamedTuple):
    forest: Forest
    losses: np.ndarray  # of its held-out rows, in nats: before any tree, and after each


class FoldAverage(NamedTuple):
    forest: Forest
    held_out: np.ndarray  # the outputs of each row, from the fold that did not see it
    folds: list[Forest]


def held_out(n: int, fold: int, folds: int) -> np.ndarray:
    return np.arange(n) % folds == fold


def fit_fold(
    problem: BoostingProblem, params: TreeHyperparameters, fold: int, folds: int, seed: int, heartbeat: Tick
) -> Fold:
    """It goes on past its best, as the folds choose their number of trees together."""
    is_held = held_out(len(problem.weights), fold, folds)
    problem = problem.rows(np.argsort(is_held, kind="stable"))
    n_train = int(np.sum(~is_held))
    work = _new_work(problem, n_train, params, private_generator("fold", seed, fold))
    current = problem.start[problem.outputs]
    leaves = len(work.regions) // 2 + 1
    batch = Forest(
        problem.start,
        np.empty(_ROUND * len(work.regions), NODE),
        np.empty(_ROUND * min(leaves * len(problem.start), current.size), ENTRY),
        np.empty(_ROUND, np.int64),
        np.empty(_ROUND, np.int64),
    )
    rounds = []
    losses = np.empty(0)
    residual_scale = np.array([np.inf])
    while not _stops_early(losses / problem.weights[n_train:].sum(), params):
        new_losses = np.empty(_ROUND + 1)
        _boost(problem, work, params, current, residual_scale, np.empty(len(current), np.int64), batch, new_losses)
        rounds.append(
            batch._replace(node_ends=batch.node_ends.copy(), entry_ends=batch.entry_ends.copy()).first(_ROUND)
        )
        losses = np.r_[losses[:-1], new_losses]
        heartbeat(0)
    return Fold(joined(rounds), losses)


def _stops_early(losses: np.ndarray, params: TreeHyperparameters) -> bool:
    recent = max(int(params.patience * len(losses)), _ROUND)
    return len(losses) > recent and (
        len(losses) > params.max_trees or losses[-recent:].min() > losses[:-recent].min() - params.tolerance
    )


def _new_work(
    problem: BoostingProblem, n_train: int, params: TreeHyperparameters, rng: np.random.Generator
) -> GrowthWorkspace:
    outputs = len(problem.start)
    return GrowthWorkspace(
        features=problem.features[:n_train].T.copy(),
        outputs=problem.outputs,
        derivatives=np.zeros((n_train, problem.outputs.shape[1], 2)),
        order=np.empty(n_train, np.uint32),
        regions=np.empty(2 ** (params.max_depth + 1), REGION),
        values=np.empty(n_train, np.float32),
        places=np.empty(n_train, np.uint8),
        sums=np.empty((params.n_bins, outputs, 2)),
        rows=np.empty(params.n_bins, np.int64),
        total=np.empty((outputs, 2)),
        below=np.empty((outputs, 2)),
        live=np.empty(outputs + 1, np.uint32),
        uses=np.full(problem.features.shape[1], 0.5),
        costs=np.empty(problem.features.shape[1]),
        state=rng.integers(1 << 63, size=1, dtype=np.uint64),
    )


def average_folds(problem: BoostingProblem, folds: Sequence[Fold]) -> FoldAverage:
    """With the number of trees that is best for all the held-out rows together."""
    longest = max(len(fold.losses) for fold in folds)
    losses = np.sum([np.pad(fold.losses, (0, longest - len(fold.losses)), "edge") for fold in folds], axis=0)
    forests = [fold.forest.first(int(losses.argmin())) for fold in folds]
    outputs = np.empty((len(problem.weights), len(problem.start)), np.float32 if len(problem.start) > 1 else np.float64)
    for fold, forest in enumerate(forests):
        is_held = held_out(len(outputs), fold, len(folds))
        outputs[is_held] = forest.outputs(problem.features[is_held])
    return FoldAverage(joined(forests, 1 / len(forests)), outputs, forests)


@kernel
def _boost(
    problem: BoostingProblem,
    work: GrowthWorkspace,
    params: TreeHyperparameters,
    current: np.ndarray,
    residual_scale: np.ndarray,
    leaves: np.ndarray,
    batch: Forest,
    losses: np.ndarray,
) -> None:
    """Fill `batch` with trees. `current` has each row's outputs. `residual_scale` serves the loss of a location."""
    n_train = len(work.order)
    nodes = entries = 0
    losses[0] = _held_out_loss(problem, current, n_train)
    for tree in range(len(batch.node_ends)):
        rows = 0
        for row in range(n_train):
            work.order[rows] = row
            rows += uniform(work.state) < params.row_fraction
        noise = _fill_derivatives(problem, current, work.order[:rows], residual_scale, work.derivatives)
        more_nodes, more_entries = grow(work, rows, params, noise, batch.nodes[nodes:], batch.entries[entries:])
        for start in range(0, len(current), 256):
            find_leaves(batch.nodes[nodes:], problem.features[start : start + 256], leaves[start:])
        _move(problem.outputs, batch.nodes[nodes:], batch.entries[entries:], leaves, current)
        nodes += more_nodes
        entries += more_entries
        batch.node_ends[tree] = nodes
        batch.entry_ends[tree] = entries
        losses[tree + 1] = _held_out_loss(problem, current, n_train)


@inline
def _move(outputs: np.ndarray, nodes: np.ndarray, entries: np.ndarray, leaves: np.ndarray, current: np.ndarray) -> None:
    """A leaf's entries and a row's outputs both rise."""
    for row in range(len(current)):
        leaf = nodes[leaves[row]]
        place = leaf.first
        stop = leaf.first + leaf.count
        for k in range(outputs.shape[1]):
            while place < stop and entries[place].output < outputs[row, k]:
                place += 1
            if place < stop and entries[place].output == outputs[row, k]:
                current[row, k] += entries[place].amount


@inline
def _fill_derivatives(
    problem: BoostingProblem, current: np.ndarray, rows: np.ndarray, residual_scale: np.ndarray, derivatives: np.ndarray
) -> float:
    """Returns the variance by which the log likelihood must still be divided."""
    squares = total = 1e-30
    for row in rows:
        weight = problem.weights[row]
        log_total = _log_total(current[row]) if problem.loss == LABELS else 0.0
        for k in range(current.shape[1]):
            observed = problem.observed[row, k]
            if problem.loss == LOCATION:
                residual = observed - current[row, k]
                hessian = (
                    1.0
                    if abs(residual) <= _HUBER_DELTA * residual_scale[0]
                    else _HUBER_DELTA * residual_scale[0] / abs(residual)
                )
                gradient = hessian * residual
                squares += weight * gradient * gradient
                total += weight
            elif problem.loss == SCALE:
                square = (observed * math.exp(-current[row, k])) ** 2
                gradient = (_DF + 1) * square / (_DF + square) - 1
                hessian = 2 * _DF / (_DF + 3)
            else:
                high = math.exp(current[row, k] - log_total)
                high = high if problem.loss == LABELS else 1 - 1 / (1 + high)
                gradient = observed - high
                hessian = max(high * (1 - high), 1e-12)
            derivatives[row, k, GRADIENT] = weight * gradient
            derivatives[row, k, HESSIAN] = weight * hessian
    residual_scale[0] = math.sqrt(squares / total)
    return squares / total


@inline
def _log_total(logs: np.ndarray) -> float:
    total = 0.0
    for log in logs:
        total += math.exp(log)
    return math.log(total)


@inline
def _held_out_loss(problem: BoostingProblem, current: np.ndarray, n_train: int) -> float:
    """A location's loss is that of a Laplace distribution with the best scale."""
    loss = total = 1e-30
    for row in range(n_train, len(current)):
        weight = problem.weights[row]
        total += weight
        for k in range(current.shape[1]):
            observed = problem.observed[row, k]
            output = current[row, k]
            if problem.loss == LOCATION:
                loss += weight * abs(observed - output)
            elif problem.loss == SCALE:
                square = (observed * math.exp(-output)) ** 2
                loss += weight * (output + (_DF + 1) / 2 * math.log1p(square / _DF))
            elif problem.loss == LABELS:
                loss += weight * (_log_total(current[row]) - output) if observed else 0.0
            elif problem.outputs[row, k] != NO_OUTPUT:
                loss += weight * math.log1p(math.exp(output * (1 - 2 * observed)))
    return total * math.log(loss / total) if problem.loss == LOCATION else loss
