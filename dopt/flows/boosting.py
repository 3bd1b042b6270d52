"""Fit one flow: grow a tree, move the rows a little towards uniform, and again, while held-out rows gain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopt.flows.moves import Moves, carry, join
from dopt.flows.shear import Shear
from dopt.space.linear import quantise
from dopt.space.slabs import by_column
from dopt.space.weights import Weights
from dopt.tree.evidence import make_prior
from dopt.tree.lookahead import Pulse, grow
from dopt.tree.looking import Search
from dopt.tree.nodes import Tree, finish

FOLDS = 8  # a model holds one out
PATIENCE, NEGLIGIBLE = 15, 1e-3  # trees, and the nats a row that they must gain
_SHEARED = (0.75, 0.5, 0.9, 0.65)  # by turns, the r² from which a model shears: models that differ average better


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


class Flow(NamedTuple):
    shear: Shear
    moves: Moves

    def forward(self, u: np.ndarray) -> np.ndarray:
        """Move points of shape (rows, columns) in place. Returns their log density."""
        return self.shear.forward(u).sum(axis=1) + carry(self.moves, u)

    def back(self, u: np.ndarray) -> None:
        carry(self.moves, u, back=True)
        self.shear.back(u)


class Fitted(NamedTuple):
    flow: Flow
    held_out: float  # the gain on those rows, in nats a row
    gains: np.ndarray  # on the other rows, by column


def fit_flow(
    rows: np.ndarray, weights: np.ndarray | None, seed: int, model: int, recipe: Recipe, pulse: Pulse
) -> Fitted:
    """`rows` are in the cube, with shape (rows, columns). Each `model` holds out other rows, and shears otherwise."""
    is_held = np.random.default_rng([seed, model // FOLDS]).permutation(len(rows)) % FOLDS == model % FOLDS
    order = np.random.default_rng([seed, model, 1]).permutation(rows.shape[1])
    u, n, p = np.concatenate([rows[~is_held], rows[is_held]]), int(np.sum(~is_held)), rows.shape[1]
    own, held = (np.ones(len(rows))[part] if weights is None else weights[part] for part in (~is_held, is_held))
    coded = Weights.of(own.max(), n).codes(own)[None] if np.ptp(own) else np.empty((0, n), np.uint32)
    unit = coded.sum(dtype=np.float64) / np.sum(coded.astype(np.float64) ** 2) if len(coded) else 1.0
    prior = make_prior(p, recipe.rho, recipe.alpha, recipe.min_samples, recipe.max_depth, unit)
    looks, shear = (
        Search(p, n, recipe.h, recipe.commit, recipe.deeper).looks(),
        Shear.fit(u[:n], own, order, _SHEARED[model % len(_SHEARED)]),
    )
    parts, gains = shear.forward(u), [np.zeros(p)]
    involved = np.abs(shear.matrix[shear.columns])
    gains[0] += np.average(parts[:n], 0, own) @ (involved / involved.sum(axis=1, keepdims=True))
    trees, scores = list[Moves](), [float(np.average(parts[n:].sum(axis=1), weights=held))]
    while len(trees) < recipe.trees and (len(trees) < PATIENCE or scores[-1] > scores[-1 - PATIENCE] + NEGLIGIBLE):
        codes = np.empty((p + len(coded), n), np.uint32)
        quantise(by_column(u[:n]).ravel(), 0.0, 1.0, codes[:p].ravel())
        codes[p:] = coded
        tree = finish(grow(codes, np.zeros(p, np.int64), looks, prior, lambda _: pulse(0)), p, unit)
        if len(tree.axis) == 1:
            break
        trees.append(moves := _shrunken(tree, recipe))
        scores.append(scores[-1] + float(np.average(carry(moves, u)[n:], weights=held)))
        gains.append(
            np.bincount(tree.axis[tree.parent[1:]], tree.weight[1:] * np.log(2 * moves.share[1:]), p) / tree.weight[0]
        )
    pulse(1)
    best = int(np.argmax(scores))
    return Fitted(Flow(shear, join(trees[:best])), scores[best], np.sum(gains[: best + 1], axis=0))


def _shrunken(tree: Tree, recipe: Recipe) -> Moves:
    share = (tree.weight + recipe.alpha) / (tree.weight[tree.parent] + 2 * recipe.alpha)
    return Moves(np.array([len(share)]), tree.axis, 0.5 + recipe.step * (share - 0.5))
