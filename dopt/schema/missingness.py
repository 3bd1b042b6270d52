"""Where the table of a model of format 2 had its missing values.

For each column with any, a small tree gives their chance. It asks about the values of any column, and about the missing
values of the columns before its own.

A tree is plain data, as JSON holds it. A leaf is a chance. A cut is a dict with a `column`, with `yes` and `no`, and
with its question: whether the value is `below` a number, is `among` some levels, or with neither, is missing.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

MissingnessTree = Any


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
