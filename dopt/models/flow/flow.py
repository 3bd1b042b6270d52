"""Fit one flow: grow a tree, move the rows a little towards uniform, and again, while held-out rows gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from dopt.models.flow.coupling import CouplingLayer
from dopt.models.flow.fit_coupling import fit_linear_layer, fit_nonlinear_layer
from dopt.models.flow.moves import Moves, carry, join
from dopt.models.flow.parting import Parting, fit_parting, of_rare_groups
from dopt.models.opt.evidence import make_prior
from dopt.models.opt.lookahead.cuts import Search
from dopt.models.opt.lookahead.subtree import grow
from dopt.models.opt.nodes import finish
from dopt.preprocess.weights import Weights
from dopt.support.hashing import subsample
from dopt.support.progress import Tick
from dopt.support.randomness import shuffled
from dopt.support.slabs import by_column
from dopt.transforms.linear import quantise

FOLDS = 8  # a model holds one out


@dataclass(frozen=True)
class FlowHyperparameters:
    """The first seven are those of each LL-OPT tree, as for `dopt.fit`."""

    h: int = 2  # the lookahead
    commit: int = 1  # q, the levels of a look that are kept
    deeper: bool = True  # whether a large region gets a deeper look before it stops
    rho: float = 0.3  # the prior probability that a region stops
    alpha: float = 2.0  # the pseudo-count of each half of a cut
    min_samples: int = 5  # a region with no more rows is terminal
    max_depth: int = 1000
    learning_rate: float = 0.1  # the fraction of the way from uniform to its own density that a tree moves the rows
    max_trees: int = 1000
    patience: int = 15  # early stopping: so many trees together must gain `tolerance` on the held-out rows
    tolerance: float = 1e-3  # nats a row
    # The r² from which a column gets a nonlinear coupling. Models take turns, as those that differ average better.
    min_r2: tuple[float, ...] = (0.75, 0.5, 0.9, 0.65)


_PILOT = FlowHyperparameters(deeper=False, learning_rate=0.35, max_trees=16, min_r2=(0.5,))
_PILOT_VALUES = 1 << 17  # on which partings are compared
_PILOT_MARGIN = 0.05  # nats a row, within which the parting with more borders wins


class Flow(NamedTuple):
    """A normalising flow: a nonlinear coupling layer, boosted trees, and a linear coupling layer."""

    opening: CouplingLayer
    moves: Moves
    closing: CouplingLayer

    def forward(self, u: np.ndarray) -> np.ndarray:
        """Move points of shape (rows, columns) in place. Returns their log density."""
        return self.opening.forward(u).sum(axis=0) + carry(self.moves, u) + self.closing.forward(u).sum(axis=0)

    def back(self, u: np.ndarray) -> None:
        self.closing.back(u)
        carry(self.moves, u, back=True)
        self.opening.back(u)


class FlowFit(NamedTuple):
    flow: Flow
    held_out_gain: float  # in nats a row
    gains: np.ndarray  # on the training rows, by column


class _Split(NamedTuple):
    """Rows in the cube, of which the last are held out."""

    u: np.ndarray
    train_weights: np.ndarray  # of the first
    held_weights: np.ndarray  # of the last

    @property
    def train(self) -> np.ndarray:
        return self.u[: len(self.train_weights)]

    def score(self, log_densities: np.ndarray) -> float:
        return float(np.average(log_densities[len(self.train_weights) :], weights=self.held_weights))

    def couple(self, layer: CouplingLayer) -> tuple[CouplingLayer, float, np.ndarray]:
        """Move the columns in which held-out rows gain. Returns that part of the layer, its score and its gains."""
        moved = self.u.copy()
        parts = layer.forward(moved)
        helps = np.array([self.score(part) > 0 for part in parts])
        self.u[:, helps] = moved[:, helps]
        parts[~helps] = 0
        involved = layer.predictors / layer.predictors.sum(axis=1, keepdims=True).clip(1) + np.eye(len(parts))
        gains = np.average(parts[:, : len(self.train_weights)], 1, self.train_weights) @ involved / 2
        return layer._replace(curves=layer.curves * helps[:, None, None, None]), self.score(parts.sum(axis=0)), gains


def choose_parting(rows: np.ndarray, weights: np.ndarray | None, borders: Sequence[np.ndarray]) -> Parting:
    """Cut at all the borders, or only at those of rare groups, or at none: a short pilot fit decides.

    Cuts at borders can break a ridge that a coupling layer would follow, and part rows that trees learn best together.
    """
    choices = [borders, [of_rare_groups(places) for places in borders], [places[:0] for places in borders]]
    choices = list({sum(map(len, kept)): kept for kept in choices}.values())
    if len(choices) == 1:
        return fit_parting(rows, weights, borders)
    sampled = subsample(0, len(rows), max(rows.size / _PILOT_VALUES, 1))
    pilot = _hold_out(rows[sampled], np.ones(len(rows))[sampled] if weights is None else weights[sampled], 0, 0)
    gains = np.array([_pilot_gain(pilot, kept) for kept in choices])
    return fit_parting(rows, weights, choices[int(np.argmax(gains >= gains.max() - _PILOT_MARGIN))])


def _pilot_gain(rows: _Split, borders: Sequence[np.ndarray]) -> float:
    parted = rows._replace(u=rows.u.copy())
    gain = parted.score(fit_parting(rows.train, rows.train_weights, borders).carry(parted.u))
    return gain + _boost(parted, np.arange(rows.u.shape[1]), 0, _PILOT, lambda _: None).held_out_gain


def _hold_out(rows: np.ndarray, weights: np.ndarray, seed: int, model: int) -> _Split:
    is_held = shuffled(len(rows), "folds", seed, model // FOLDS) % FOLDS == model % FOLDS
    return _Split(np.concatenate([rows[~is_held], rows[is_held]]), weights[~is_held], weights[is_held])


def fit_flow(
    rows: np.ndarray, weights: np.ndarray | None, seed: int, model: int, params: FlowHyperparameters, heartbeat: Tick
) -> FlowFit:
    """`rows` are in the cube, with shape (rows, columns). Each `model` holds out other rows, and reorders columns."""
    order = np.random.default_rng([seed, model, 1]).permutation(rows.shape[1])
    split = _hold_out(rows, np.ones(len(rows)) if weights is None else weights, seed, model)
    fit = _boost(split, order, model, params, heartbeat)
    heartbeat(1)
    return fit


def fit_flow_to_first(
    rows: np.ndarray,
    weights: np.ndarray,
    n_train: int,
    order: np.ndarray,
    model: int,
    params: FlowHyperparameters,
    heartbeat: Tick,
) -> Flow:
    """As `fit_flow`, for a caller that has put the rows to hold out after the first `n_train`."""
    split = _Split(rows.copy(), weights[:n_train], weights[n_train:])
    return _boost(split, order, model, params, heartbeat).flow


def _boost(split: _Split, order: np.ndarray, model: int, params: FlowHyperparameters, heartbeat: Tick) -> FlowFit:
    min_r2 = params.min_r2[model % len(params.min_r2)]
    opening, score, gain = split.couple(fit_nonlinear_layer(split.train, split.train_weights, order, min_r2))
    trees = list[Moves]()
    scores = [score]
    gains = [gain]
    for moves, gain in islice(_trees(split, params, heartbeat), params.max_trees):
        trees.append(moves)
        scores.append(scores[-1] + split.score(carry(moves, split.u)))
        gains.append(gain)
        if len(trees) >= params.patience and scores[-1] <= scores[-1 - params.patience] + params.tolerance:
            break
    best = int(np.argmax(scores))
    carry(join(trees[best:]), split.u, back=True)
    closing, score, gain = split.couple(fit_linear_layer(split.train, split.train_weights, order))
    return FlowFit(Flow(opening, join(trees[:best]), closing), scores[best] + score, sum(gains[: best + 1], gain))


def _trees(rows: _Split, params: FlowHyperparameters, heartbeat: Tick) -> Iterator[tuple[Moves, np.ndarray]]:
    """Shrunken trees, each for the rows as they then lie, and their gains by column. They end with the cuts."""
    n, p = rows.train.shape
    weights = rows.train_weights
    coded = Weights.of(weights.max(), n).codes(weights)[None] if np.ptp(weights) else np.empty((0, n), np.uint32)
    unit = coded.sum(dtype=np.float64) / np.sum(coded.astype(np.float64) ** 2) if len(coded) else 1.0
    prior = make_prior(p, params.rho, params.alpha, params.min_samples, params.max_depth, unit)
    looks = Search(p, n, params.h, params.commit, params.deeper).looks()
    while True:
        codes = np.empty((p + len(coded), n), np.uint32)
        quantise(by_column(rows.train).ravel(), 0.0, 1.0, codes[:p].ravel())
        codes[p:] = coded
        tree = finish(grow(codes, np.zeros(p, np.int64), looks, prior, lambda _: heartbeat(0)), p, unit)
        if len(tree.axis) == 1:
            return
        share = 0.5 + params.learning_rate * (tree.shares(params.alpha) - 0.5)
        gains = np.bincount(tree.axis[tree.parent[1:]], tree.weight[1:] * np.log(2 * share[1:]), p) / tree.weight[0]
        yield Moves(np.array([len(share)]), tree.axis, share), gains
