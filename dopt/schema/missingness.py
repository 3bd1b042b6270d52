"""Where a table has its missing values. For each column with any, a small tree gives their chance from the rest of the
row.

A tree asks about the values of any column, and about the missing values of the columns before its own. A region is cut
while that has more evidence than stopping, with a Beta(½, ½) chance in each.

A tree is plain data, as JSON holds it. A leaf is a chance. A cut is a dict with a `column`, with `yes` and `no`, and
with its question: whether the value is `below` a number, is `among` some levels, or with neither, is missing.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import betaln

MissingnessTree = Any

_BINS = 32
_DEEPEST = 8
_MARGIN = 2.0  # nats, beyond the cost of choosing the cut


def fit_missingness_trees(
    x: np.ndarray, is_missing: np.ndarray, weights: np.ndarray, is_category: Sequence[bool], fractions: np.ndarray
) -> list[tuple[int, MissingnessTree]]:
    """`x` has the shape (columns, rows), and is imputed. `fractions` are the missing ones of the whole table."""
    questions: list[dict[str, Any]] = []
    bins = []
    for j, column in enumerate(x):
        edges = np.unique(np.quantile(column, np.arange(1, _BINS) / _BINS))
        questions.append({"column": j} | ({"among": None} if is_category[j] else {"below": edges}))
        bins.append(np.rint(column).astype(np.int64) if is_category[j] else edges.searchsorted(column, "right"))
    trees = []
    for j in sorted(np.flatnonzero(fractions).tolist(), key=fractions.__getitem__):
        tree = _MissingnessGrower(questions, bins, is_missing[j], weights).grow(np.arange(x.shape[1]), 0)
        trees.append((j, tree if isinstance(tree, dict) else float(fractions[j])))
        questions.append({"column": j})
        bins.append(1 - is_missing[j])
    return trees


class _MissingnessGrower:
    def __init__(
        self, questions: list[dict[str, Any]], bins: list[np.ndarray], is_missing: np.ndarray, weights: np.ndarray
    ) -> None:
        self.questions = questions
        self.sizes = np.array([own.max() + 1 for own in bins])
        self.starts = np.r_[0, np.cumsum(self.sizes)]
        self.owner = np.repeat(np.arange(len(bins)), self.sizes)
        self.is_level = np.array(["among" in question for question in questions])[self.owner]
        self.bins = np.column_stack(bins) + self.starts[:-1]
        self.is_missing = is_missing
        self.weights = weights

    def grow(self, rows: np.ndarray, depth: int) -> MissingnessTree:
        is_missing_here = self.is_missing[rows]
        total = np.array([self.weights[rows[is_missing_here]].sum(), self.weights[rows[~is_missing_here]].sum()])
        chosen = self._best_cut(rows, total) if depth < _DEEPEST and total.all() else None
        if chosen is None:
            return float(total[0] / total.sum())
        feature = self.owner[chosen[0]]
        is_yes = np.isin(self.bins[rows, feature], chosen)
        question = dict(self.questions[feature])
        if "among" in question:
            question["among"] = sorted((chosen - self.starts[feature]).tolist())
        elif "below" in question:
            question["below"] = float(question["below"][len(chosen) - 1])
        return question | {"yes": self.grow(rows[is_yes], depth + 1), "no": self.grow(rows[~is_yes], depth + 1)}

    def _best_cut(self, rows: np.ndarray, total: np.ndarray) -> np.ndarray | None:
        """The bins on one side of it. Levels are put in the order of their missing fractions, which has a cost."""
        width = self.bins.shape[1]
        cells = 2 * self.bins[rows] + ~self.is_missing[rows, None]
        counts = np.bincount(cells.ravel(), np.repeat(self.weights[rows], width), 2 * len(self.owner)).reshape(-1, 2)
        seen = counts.sum(axis=1)
        fraction = (counts[:, 0] + 1e-9 * total[0] / total.sum()) / (seen + 1e-9)
        order = np.lexsort([np.where(self.is_level, fraction, 0), self.owner])
        below = (np.cumsum(counts[order], axis=0) - self.owner[:, None] * total).clip(0)
        above = (total - below).clip(0)
        gain = betaln(*(below.T + 0.5)) + betaln(*(above.T + 0.5)) - betaln(*(total + 0.5)) - np.log(np.pi)
        used = np.bincount(self.owner, seen > 0)[self.owner]
        gain -= np.log(width) + np.where(self.is_level, (used - 1) * np.log(2), np.log(used))
        best = int(gain.argmax())
        return order[self.starts[self.owner[best]] : best + 1] if gain[best] > _MARGIN else None


def draw_missingness(
    trees: Sequence[tuple[int, MissingnessTree]], x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Whether each cell of some whole rows is missing."""
    is_missing = np.zeros(x.shape, bool)
    for j, tree in trees:
        _draw(tree, np.arange(x.shape[1]), x, is_missing, j, rng)
    return is_missing


def likelier(tree: MissingnessTree) -> MissingnessTree:
    """With its chances scaled so that the highest is 1. The rows that it makes missing have the same distribution."""
    return _scaled(tree, _highest(tree) or 1.0)


def _highest(tree: MissingnessTree) -> float:
    return max(_highest(tree["yes"]), _highest(tree["no"])) if isinstance(tree, dict) else tree


def _scaled(tree: MissingnessTree, unit: float) -> MissingnessTree:
    return tree | {side: _scaled(tree[side], unit) for side in ("yes", "no")} if isinstance(tree, dict) else tree / unit


def _draw(
    tree: MissingnessTree, rows: np.ndarray, x: np.ndarray, is_missing: np.ndarray, j: int, rng: np.random.Generator
) -> None:
    if not isinstance(tree, dict):
        is_missing[j, rows] = rng.random(len(rows)) < tree
        return
    if "among" in tree:
        is_yes = np.isin(np.rint(x[tree["column"], rows]), tree["among"])
    elif "below" in tree:
        is_yes = x[tree["column"], rows] < tree["below"]
    else:
        is_yes = is_missing[tree["column"], rows]
    _draw(tree["yes"], rows[is_yes], x, is_missing, j, rng)
    _draw(tree["no"], rows[~is_yes], x, is_missing, j, rng)


def by_missing_pattern(u: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The axes that some points have, and those points' numbers."""
    patterns, own = np.unique(~np.isnan(u), axis=1, return_inverse=True)
    for k, has in enumerate(patterns.T):
        yield np.flatnonzero(has), np.flatnonzero(own.ravel() == k)
