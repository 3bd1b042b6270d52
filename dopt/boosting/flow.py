"""Fit one flow: grow a tree, move the rows a little towards uniform, and again, while held-out rows gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from dopt.boosting.moves import Moves, carry, join
from dopt.boosting.parting import Parting, fit_parting, of_rare_groups
from dopt.boosting.regression import bent_shear, straight_shear
from dopt.boosting.shear import Shear
from dopt.progress import Tick
from dopt.randomness import shuffled
from dopt.space.hashing import subsample
from dopt.space.linear import quantise
from dopt.space.slabs import by_column
from dopt.space.weights import Weights
from dopt.tree.evidence import make_prior
from dopt.tree.lookahead.cuts import Search
from dopt.tree.lookahead.subtree import grow
from dopt.tree.nodes import finish

FOLDS = 8  # a model holds one out
PATIENCE, NEGLIGIBLE = 15, 1e-3  # trees, and the nats a row that they must gain
_SHEARED = (0.75, 0.5, 0.9, 0.65)  # by turns, the r² from which a model shears: models that differ average better
_TRIAL_VALUES = 1 << 17  # on which partings are compared
_LEVEL = 0.05  # nats a row, within which the parting with more borders wins


@dataclass(frozen=True)
class Recipe:
    h: int = 2
    commit: int = 1
    deeper: bool = True
    rho: float = 0.3
    alpha: float = 2.0
    min_samples: int = 5
    max_depth: int = 1000
    step: float = 0.1
    trees: int = 1000


_TRIAL = Recipe(deeper=False, step=0.35, trees=16)


class Flow(NamedTuple):
    opening: Shear
    moves: Moves
    closing: Shear

    def forward(self, u: np.ndarray) -> np.ndarray:
        """Move points of shape (rows, columns) in place. Returns their log density."""
        return sum(self.opening.forward(u)) + carry(self.moves, u) + sum(self.closing.forward(u))

    def back(self, u: np.ndarray) -> None:
        self.closing.back(u)
        carry(self.moves, u, back=True)
        self.opening.back(u)


class Fitted(NamedTuple):
    flow: Flow
    held_out: float  # the gain on those rows, in nats a row
    gains: np.ndarray  # on the other rows, by column


class _Rows(NamedTuple):
    """Rows in the cube, of which the last are held out."""

    u: np.ndarray
    own: np.ndarray  # the weights of the first
    held: np.ndarray  # and of the last

    @property
    def fitted(self) -> np.ndarray:
        return self.u[: len(self.own)]

    def score(self, logs: np.ndarray) -> float:
        return float(np.average(logs[len(self.own) :], weights=self.held))

    def shear(self, shear: Shear) -> tuple[Shear, float, np.ndarray]:
        """Move the columns in which held-out rows gain. Returns that part of the shear, its score and its gains."""
        moved = self.u.copy()
        parts = shear.forward(moved)
        helps = np.array([self.score(part) > 0 for part in parts])
        self.u[:, helps] = moved[:, helps]
        parts[~helps] = 0
        involved = shear.predictors / shear.predictors.sum(axis=1, keepdims=True).clip(1) + np.eye(len(parts))
        gains = np.average(parts[:, : len(self.own)], 1, self.own) @ involved / 2
        return shear._replace(curves=shear.curves * helps[:, None, None, None]), self.score(parts.sum(axis=0)), gains


def choose_parting(rows: np.ndarray, weights: np.ndarray | None, borders: Sequence[np.ndarray]) -> Parting:
    """Cut at all the borders, or only at those of rare groups, or at none: a short trial of boosting decides.

    Cuts at borders can break a ridge that a shear would have followed, and part rows that trees learn better together.
    """
    choices = [borders, [of_rare_groups(places) for places in borders], [places[:0] for places in borders]]
    choices = list({sum(map(len, kept)): kept for kept in choices}.values())
    if len(choices) == 1:
        return fit_parting(rows, weights, borders)
    some = subsample(0, len(rows), max(rows.size / _TRIAL_VALUES, 1))
    trial = _hold_out(rows[some], np.ones(len(rows))[some] if weights is None else weights[some], 0, 0)
    gains = np.array([_trial_gain(trial, kept) for kept in choices])
    return fit_parting(rows, weights, choices[int(np.argmax(gains >= gains.max() - _LEVEL))])


def _trial_gain(rows: _Rows, borders: Sequence[np.ndarray]) -> float:
    parted = rows._replace(u=rows.u.copy())
    gain = parted.score(fit_parting(rows.fitted, rows.own, borders).carry(parted.u))
    return gain + _boost(parted, np.arange(rows.u.shape[1]), min(_SHEARED), _TRIAL, lambda _: None).held_out


def _hold_out(rows: np.ndarray, weights: np.ndarray, seed: int, model: int) -> _Rows:
    is_held = shuffled(len(rows), "folds", seed, model // FOLDS) % FOLDS == model % FOLDS
    return _Rows(np.concatenate([rows[~is_held], rows[is_held]]), weights[~is_held], weights[is_held])


def fit_flow(
    rows: np.ndarray, weights: np.ndarray | None, seed: int, model: int, recipe: Recipe, pulse: Tick
) -> Fitted:
    """`rows` are in the cube, with shape (rows, columns). Each `model` holds out other rows, and shears otherwise."""
    order = np.random.default_rng([seed, model, 1]).permutation(rows.shape[1])
    split = _hold_out(rows, np.ones(len(rows)) if weights is None else weights, seed, model)
    fitted = _boost(split, order, _SHEARED[model % len(_SHEARED)], recipe, pulse)
    pulse(1)
    return fitted


def fit_flow_to_first(
    rows: np.ndarray, weights: np.ndarray, fitted: int, order: np.ndarray, model: int, recipe: Recipe, pulse: Tick
) -> Flow:
    """As `fit_flow`, for a caller that has put the rows to hold out after the first `fitted`."""
    split = _Rows(rows.copy(), weights[:fitted], weights[fitted:])
    return _boost(split, order, _SHEARED[model % len(_SHEARED)], recipe, pulse).flow


def _boost(split: _Rows, order: np.ndarray, sheared: float, recipe: Recipe, pulse: Tick) -> Fitted:
    opening, score, gain = split.shear(bent_shear(split.fitted, split.own, order, sheared))
    trees = list[Moves]()
    scores = [score]
    gains = [gain]
    for moves, gain in islice(_trees(split, recipe, pulse), recipe.trees):
        trees.append(moves)
        scores.append(scores[-1] + split.score(carry(moves, split.u)))
        gains.append(gain)
        if len(trees) >= PATIENCE and scores[-1] <= scores[-1 - PATIENCE] + NEGLIGIBLE:
            break
    best = int(np.argmax(scores))
    carry(join(trees[best:]), split.u, back=True)
    closing, score, gain = split.shear(straight_shear(split.fitted, split.own, order))
    return Fitted(Flow(opening, join(trees[:best]), closing), scores[best] + score, sum(gains[: best + 1], gain))


def _trees(rows: _Rows, recipe: Recipe, pulse: Tick) -> Iterator[tuple[Moves, np.ndarray]]:
    """Shrunken trees, each for the rows as they then lie, and their gains by column. They end with the cuts."""
    n, p = rows.fitted.shape
    coded = Weights.of(rows.own.max(), n).codes(rows.own)[None] if np.ptp(rows.own) else np.empty((0, n), np.uint32)
    unit = coded.sum(dtype=np.float64) / np.sum(coded.astype(np.float64) ** 2) if len(coded) else 1.0
    prior = make_prior(p, recipe.rho, recipe.alpha, recipe.min_samples, recipe.max_depth, unit)
    looks = Search(p, n, recipe.h, recipe.commit, recipe.deeper).looks()
    while True:
        codes = np.empty((p + len(coded), n), np.uint32)
        quantise(by_column(rows.fitted).ravel(), 0.0, 1.0, codes[:p].ravel())
        codes[p:] = coded
        tree = finish(grow(codes, np.zeros(p, np.int64), looks, prior, lambda _: pulse(0)), p, unit)
        if len(tree.axis) == 1:
            return
        share = 0.5 + recipe.step * (tree.shares(recipe.alpha) - 0.5)
        gains = np.bincount(tree.axis[tree.parent[1:]], tree.weight[1:] * np.log(2 * share[1:]), p) / tree.weight[0]
        yield Moves(np.array([len(share)]), tree.axis, share), gains
