"""Boost trees for each fold, and average the folds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopt.models.regression.forest import BLOCK, Forest, add_tree
from dopt.models.regression.growing import (
    BinnedRows,
    GrowthWorkspace,
    best_cut,
    fill_histogram,
    grow,
    round_derivatives,
    uniform,
)
from dopt.models.regression.hyperparameters import HYPER, TreeHyperparameters
from dopt.models.regression.losses import LOCATION, derivatives, fill_derivatives, total_loss
from dopt.support.compiled import inline, kernel
from dopt.support.progress import Tick
from dopt.support.randomness import private_key

PROBE = -1  # in place of the fold of a row that no tree sees

_ROUND = 4  # trees between two looks at the held-out rows
_LEAST_PATIENCE = 3  # rounds


class BoostingProblem(NamedTuple):
    loss: int
    rows: BinnedRows
    observed: np.ndarray
    offsets: np.ndarray  # the outputs before any tree
    weights: np.ndarray
    folds: np.ndarray  # of each row


class Fold(NamedTuple):
    forest: Forest
    losses: np.ndarray  # of its held-out rows, in nats: before any tree, and after each round


class FoldAverage(NamedTuple):
    forest: Forest
    held_out: np.ndarray  # what each row gets from the fold that did not see it
    probed: np.ndarray  # (folds, probes): what each fold gives to the rows that none saw


def has_evidence(problem: BoostingProblem, params: TreeHyperparameters) -> bool:
    """Whether some single cut of all the rows gains more than the best of so many would by chance."""
    work = GrowthWorkspace.of(problem.rows, 0, 0)
    features, n = problem.rows.bins.shape
    work.order[:n] = np.arange(n)
    work.costs[:] = math.log(4 * features) + HYPER.gate_margin
    gradients, hessians = derivatives(problem.loss, problem.observed, problem.offsets)
    round_derivatives(work, n, gradients, hessians, problem.weights, problem.loss == LOCATION)
    total = fill_histogram(problem.rows.places, work.features, work.sums, work.order[:n], work.histograms[0])
    thorough = params._replace(node_fraction=1.0)
    return (
        best_cut(work, problem.rows.starts, work.features, work.histograms[0], total, thorough, np.empty(4, np.uint8))[
            0
        ]
        > 0
    )


def fit_fold(params: TreeHyperparameters, fold: int, seed: int, problem: BoostingProblem, heartbeat: Tick) -> Fold:
    """It goes on past its best, as the folds choose their number of trees together."""
    held = np.flatnonzero(problem.folds == fold).astype(np.uint32)
    fitted = np.flatnonzero((problem.folds != fold) & (problem.folds != PROBE)).astype(np.uint32)
    work = GrowthWorkspace.of(problem.rows, params.max_depth, int(private_key("fold", seed, fold)))
    most = params.max_trees << params.max_depth
    forest = Forest(
        np.empty((most, 4), np.uint8),
        np.empty(most, np.float32),
        np.empty(params.max_trees, np.uint8),
        np.full(params.max_trees, fold, np.uint8),
    )
    losses = np.empty(params.max_trees // _ROUND + 1)
    state = np.empty((3, len(problem.offsets)))
    tolerance = params.tolerance * problem.weights[held].sum()
    rounds = _boost(problem, fitted, held, params, tolerance, work, state, np.empty(BLOCK, np.uint8), forest, losses)
    heartbeat(0)
    return Fold(forest.first(rounds * _ROUND), losses[: rounds + 1].copy())


def margin(rows: int) -> float:
    """The nats that trees must gain on so many held-out rows. More rows let chance gain more, and miss it less."""
    return float(np.interp(rows, HYPER.margin_rows, HYPER.tree_margins))


def average_folds(problem: BoostingProblem, folds: Sequence[Fold]) -> FoldAverage | None:
    """With the number of trees that is best for all the held-out rows together, unless they gain too little."""
    losses = np.zeros(max(len(fold.losses) for fold in folds))
    for fold in folds:
        losses[: len(fold.losses)] += fold.losses
        losses[len(fold.losses) :] += fold.losses[-1]
    if losses.min() > losses[0] - margin(len(problem.folds)):
        return None
    forests = [fold.forest.first(int(losses.argmin()) * _ROUND) for fold in folds]
    outputs = np.empty(len(problem.folds))
    for number, forest in enumerate(forests):
        held = np.flatnonzero(problem.folds == number)
        outputs[held] = forest.predict(problem.rows.bins.take(held, axis=1))
    probes = np.flatnonzero(problem.folds == PROBE)
    probed = np.array([forest.predict(problem.rows.bins.take(probes, axis=1)) for forest in forests])
    outputs[probes] = probed[0]
    return FoldAverage(Forest.average(forests), outputs, probed)


@kernel
def _boost(
    problem: BoostingProblem,
    fitted: np.ndarray,
    held: np.ndarray,
    params: TreeHyperparameters,
    tolerance: float,
    work: GrowthWorkspace,
    state: np.ndarray,
    leaves: np.ndarray,
    forest: Forest,
    losses: np.ndarray,
) -> int:
    """Fill `forest` and `losses`, and return the number of rounds."""
    outputs, gradients, hessians = state[0], state[1], state[2]
    for row in range(len(outputs)):
        outputs[row] = problem.offsets[row]
    losses[0] = total_loss(problem.loss, problem.observed, outputs, problem.weights, held)
    first = rounds = 0
    while rounds + 1 < len(losses) and not _stops_early(losses[: rounds + 1], params.patience, tolerance):
        for tree in range(rounds * _ROUND, (rounds + 1) * _ROUND):
            count = _subsample(fitted, params.row_fraction, work)
            fill_derivatives(problem.loss, problem.observed, outputs, gradients, hessians)
            round_derivatives(work, count, gradients, hessians, problem.weights, problem.loss == LOCATION)
            values = forest.values[first + tree :]
            size = grow(problem.rows, work, count, params, forest.cuts[first:], values)
            for start in range(0, len(outputs), BLOCK):
                add_tree(forest.cuts[first : first + size], values, problem.rows.bins, start, leaves, outputs)
            forest.sizes[tree] = size
            first += size
        rounds += 1
        losses[rounds] = total_loss(problem.loss, problem.observed, outputs, problem.weights, held)
    return rounds


@inline
def _subsample(rows: np.ndarray, fraction: float, work: GrowthWorkspace) -> int:
    count = 0
    for row in rows:
        work.order[count] = row
        count += uniform(work.state) < fraction
    return count


@inline
def _stops_early(losses: np.ndarray, patience: float, tolerance: float) -> bool:
    earlier = len(losses) - max(int(patience * len(losses)), _LEAST_PATIENCE)
    before = since = np.inf
    for k in range(len(losses)):
        if k < earlier:
            before = min(before, losses[k])
        else:
            since = min(since, losses[k])
    return since > before - tolerance
