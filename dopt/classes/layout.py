"""From a sample of a column to its axis: its curve, and the values that are states of their own."""

from typing import NamedTuple

import numpy as np

from dopt.classes.axes import Axis
from dopt.mixture.views import LINE, LOGARITHM, candidates
from dopt.mixture.warps import Points, Warp
from dopt.options import Step
from dopt.space.grid import find_decimals
from dopt.space.marginals import fit_curve
from dopt.space.piles import FEW_VALUES, ROWS_OF_EACH, find_piles
from dopt.space.rounding import distinct
from dopt.space.softening import softened
from dopt.space.ties import Ties

_HEAVY = 0.05  # the share of a pile that is always a state
_FEW_OTHERS = 0.2  # of a column's rows
_MOST_PILES = 128
_LONE_ROWS = 5
_CAUTION = 1.0  # nats that a logarithm must gain over a line


class Laid(NamedTuple):
    axis: Axis
    ties: Ties
    warp: Warp  # the straight or logarithmic one that suits it, or scores if no other can serve


def lay_out(
    name: str, values: np.ndarray, weights: np.ndarray, bounds: tuple[float, float], step: Step, seed: int
) -> Laid:
    """The values have no gaps."""
    found, counts = distinct(np.sort(values))
    are_few = len(found) <= FEW_VALUES and len(values) >= ROWS_OF_EACH * len(found)
    if step == "auto" and find_decimals(found) == 0 and np.abs(found).max() < 2**40:
        common = np.gcd.reduce(np.diff(found).astype(np.int64))
        step = 1.0 if are_few or (common == 1 and counts.max() > 1) else step  # so a pile's density is its probability
    curve, ties = fit_curve(name, values, weights, bounds, step, seed)
    cells = ties.cells(found if are_few else found[_piles(found, counts, ties.step)])
    cells = np.maximum.accumulate(cells.ravel()).reshape(-1, 2)
    cells = cells[cells[:, 0] < cells[:, 1]]
    if len(cells):
        axis = Axis(curve, cells, True)
        has_number = np.sum(axis.state(values) == axis.elsewhere) >= ROWS_OF_EACH and axis.states > len(cells)
        return Laid(Axis(curve, cells, bool(has_number)), ties, Warp())
    curve = softened(curve, ties.step) if ties.is_regular else curve
    is_bounded = np.isfinite(bounds).any()
    return Laid(
        Axis(curve, cells, True),
        ties,
        Warp() if is_bounded else _warp(Points.from_data([curve], values[None]), weights),
    )


def _piles(values: np.ndarray, counts: np.ndarray, step: float) -> np.ndarray:
    """Their places among the values: the heavy ones, and any at an end.

    A state has no place in the order of the values, so a heap on a round number is better left among them. But if a
    column is nearly all heavy piles, and its other rows bunch on a few lone values, those are codes of some kind.
    """
    piles = find_piles(counts)
    piles = piles[(counts[piles] >= _HEAVY * counts.sum()) | (piles == 0) | (piles == len(counts) - 1)]
    is_apart = np.r_[True, np.diff(values) > 1.5 * step, True]
    others = np.where(np.isin(np.arange(len(counts)), piles), 0, counts)
    lone = np.flatnonzero(is_apart[:-1] & is_apart[1:] & (others >= _LONE_ROWS))
    if others.sum() > _FEW_OTHERS * counts.sum() or 2 * others[lone].sum() < others.sum():
        return piles
    return np.union1d(piles, lone[np.argsort(-counts[lone], kind="stable")[:_MOST_PILES]])


def _warp(points: Points, weights: np.ndarray) -> Warp:
    x = points.x[0]
    warps = candidates(x, weights, float(x.min()), float(x.max()))
    line, logarithm = (warps[kind].apply(points, 0)[1] @ weights for kind in (LINE, LOGARITHM))
    return warps[LOGARITHM if logarithm > line + _CAUTION else LINE]
