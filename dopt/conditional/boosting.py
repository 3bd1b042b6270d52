"""Boost conditional trees for one fold, and average the folds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.conditional.forest import ENTRY, NODE, Forest, find_leaves, joined
from dopt.conditional.growing import CURVATURE, NO_OUTPUT, REGION, SLOPE, Recipe, Work, grow, uniform
from dopt.progress import Tick
from dopt.randomness import private_generator

LOCATION, SCALE, ODDS, LABELS = range(4)
"""What the outputs are: a centre, the logarithm of a spread, the log odds of cuts, or the log weights of labels."""

_FREEDOM = 6.0  # of the Student distribution by which a spread is judged, so that no wild row rules it
_WILD = 4.0  # spreads from a centre, beyond which a row counts for less
_ROUND = 16  # trees between two looks at the held-out rows
_PATIENCE = 0.2  # of the trees so far
_NEGLIGIBLE = 5e-4  # nats a row


class Problem(NamedTuple):
    """Rows in random order."""

    loss: int
    features: np.ndarray  # (rows, features), float32
    outputs: np.ndarray  # (rows, few): those that each row touches
    observed: np.ndarray  # likewise: a value, a residual, or 1 for its label or for the high half of a cut
    weights: np.ndarray
    start: np.ndarray  # of each output

    def rows(self, chosen: np.ndarray | slice) -> "Problem":
        parts = self.features, self.outputs, self.observed, self.weights
        features, outputs, observed, weights = (np.ascontiguousarray(part[chosen]) for part in parts)
        return Problem(self.loss, features, outputs, observed, weights, self.start)


def of_values(loss: int, features: np.ndarray, values: np.ndarray, weights: np.ndarray, start: float) -> Problem:
    """With one output."""
    return Problem(loss, features, np.zeros((len(values), 1), np.int32), values[:, None], weights, np.array([start]))


class Fold(NamedTuple):
    forest: Forest
    losses: np.ndarray  # of its held-out rows, in nats: before any tree, and after each


class Averaged(NamedTuple):
    forest: Forest
    held_out: np.ndarray  # the outputs of each row, from the fold that did not see it
    folds: list[Forest]


def held_out(n: int, fold: int, folds: int) -> np.ndarray:
    return np.arange(n) % folds == fold


def fit_fold(problem: Problem, recipe: Recipe, most: int, fold: int, folds: int, seed: int, pulse: Tick) -> Fold:
    """It goes on past its best, as the folds choose their number of trees together."""
    is_held = held_out(len(problem.weights), fold, folds)
    problem = problem.rows(np.argsort(is_held, kind="stable"))
    fitted = int(np.sum(~is_held))
    work = _new_work(problem, fitted, recipe, private_generator("fold", seed, fold))
    current = problem.start[problem.outputs]
    leaves = len(work.regions) // 2 + 1
    room = Forest(
        problem.start,
        np.empty(_ROUND * len(work.regions), NODE),
        np.empty(_ROUND * min(leaves * len(problem.start), current.size), ENTRY),
        np.empty(_ROUND, np.int64),
        np.empty(_ROUND, np.int64),
    )
    rounds = []
    losses = np.empty(0)
    spread = np.array([np.inf])
    while not _is_done(losses / problem.weights[fitted:].sum(), most):
        found = np.empty(_ROUND + 1)
        _boost(problem, work, recipe, current, spread, np.empty(len(current), np.int64), room, found)
        rounds.append(room._replace(node_ends=room.node_ends.copy(), entry_ends=room.entry_ends.copy()).first(_ROUND))
        losses = np.r_[losses[:-1], found]
        pulse(0)
    return Fold(joined(rounds), losses)


def _is_done(losses: np.ndarray, most: int) -> bool:
    recent = max(int(_PATIENCE * len(losses)), _ROUND)
    return len(losses) > recent and (
        len(losses) > most or losses[-recent:].min() > losses[:-recent].min() - _NEGLIGIBLE
    )


def _new_work(problem: Problem, fitted: int, recipe: Recipe, rng: np.random.Generator) -> Work:
    outputs = len(problem.start)
    return Work(
        features=problem.features[:fitted].T.copy(),
        outputs=problem.outputs,
        derivatives=np.zeros((fitted, problem.outputs.shape[1], 2)),
        order=np.empty(fitted, np.uint32),
        regions=np.empty(2 ** (recipe.depth + 1), REGION),
        values=np.empty(fitted, np.float32),
        places=np.empty(fitted, np.uint8),
        sums=np.empty((recipe.slots, outputs, 2)),
        rows=np.empty(recipe.slots, np.int64),
        total=np.empty((outputs, 2)),
        below=np.empty((outputs, 2)),
        live=np.empty(outputs + 1, np.uint32),
        uses=np.full(problem.features.shape[1], 0.5),
        costs=np.empty(problem.features.shape[1]),
        state=rng.integers(1 << 63, size=1, dtype=np.uint64),
    )


def averaged(problem: Problem, folds: Sequence[Fold]) -> Averaged:
    """With the number of trees that is best for all the held-out rows together."""
    longest = max(len(fold.losses) for fold in folds)
    losses = np.sum([np.pad(fold.losses, (0, longest - len(fold.losses)), "edge") for fold in folds], axis=0)
    forests = [fold.forest.first(int(losses.argmin())) for fold in folds]
    outputs = np.empty((len(problem.weights), len(problem.start)), np.float32 if len(problem.start) > 1 else np.float64)
    for fold, forest in enumerate(forests):
        is_held = held_out(len(outputs), fold, len(folds))
        outputs[is_held] = forest.outputs(problem.features[is_held])
    return Averaged(joined(forests, 1 / len(forests)), outputs, forests)


@kernel
def _boost(
    problem: Problem,
    work: Work,
    recipe: Recipe,
    current: np.ndarray,
    spread: np.ndarray,
    leaves: np.ndarray,
    room: Forest,
    losses: np.ndarray,
) -> None:
    """Fill the room with trees. `current` has each row's outputs, and `spread` that of the residuals of a centre."""
    fitted = len(work.order)
    nodes = entries = 0
    losses[0] = _held_out_loss(problem, current, fitted)
    for tree in range(len(room.node_ends)):
        rows = 0
        for row in range(fitted):
            work.order[rows] = row
            rows += uniform(work.state) < recipe.row_share
        noise = _fill_derivatives(problem, current, work.order[:rows], spread, work.derivatives)
        more_nodes, more_entries = grow(work, rows, recipe, noise, room.nodes[nodes:], room.entries[entries:])
        for start in range(0, len(current), 256):
            find_leaves(room.nodes[nodes:], problem.features[start : start + 256], leaves[start:])
        _move(problem.outputs, room.nodes[nodes:], room.entries[entries:], leaves, current)
        nodes += more_nodes
        entries += more_entries
        room.node_ends[tree] = nodes
        room.entry_ends[tree] = entries
        losses[tree + 1] = _held_out_loss(problem, current, fitted)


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
    problem: Problem, current: np.ndarray, rows: np.ndarray, spread: np.ndarray, derivatives: np.ndarray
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
                curvature = 1.0 if abs(residual) <= _WILD * spread[0] else _WILD * spread[0] / abs(residual)
                slope = curvature * residual
                squares += weight * slope * slope
                total += weight
            elif problem.loss == SCALE:
                square = (observed * math.exp(-current[row, k])) ** 2
                slope = (_FREEDOM + 1) * square / (_FREEDOM + square) - 1
                curvature = 2 * _FREEDOM / (_FREEDOM + 3)
            else:
                high = math.exp(current[row, k] - log_total)
                high = high if problem.loss == LABELS else 1 - 1 / (1 + high)
                slope = observed - high
                curvature = max(high * (1 - high), 1e-12)
            derivatives[row, k, SLOPE] = weight * slope
            derivatives[row, k, CURVATURE] = weight * curvature
    spread[0] = math.sqrt(squares / total)
    return squares / total


@inline
def _log_total(logs: np.ndarray) -> float:
    total = 0.0
    for log in logs:
        total += math.exp(log)
    return math.log(total)


@inline
def _held_out_loss(problem: Problem, current: np.ndarray, fitted: int) -> float:
    """A centre is judged by a Laplace distribution with the best spread."""
    loss = total = 1e-30
    for row in range(fitted, len(current)):
        weight = problem.weights[row]
        total += weight
        for k in range(current.shape[1]):
            observed = problem.observed[row, k]
            output = current[row, k]
            if problem.loss == LOCATION:
                loss += weight * abs(observed - output)
            elif problem.loss == SCALE:
                square = (observed * math.exp(-output)) ** 2
                loss += weight * (output + (_FREEDOM + 1) / 2 * math.log1p(square / _FREEDOM))
            elif problem.loss == LABELS:
                loss += weight * (_log_total(current[row]) - output) if observed else 0.0
            elif problem.outputs[row, k] != NO_OUTPUT:
                loss += weight * math.log1p(math.exp(output * (1 - 2 * observed)))
    return total * math.log(loss / total) if problem.loss == LOCATION else loss
