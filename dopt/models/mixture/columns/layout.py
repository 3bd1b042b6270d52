"""From a sample of a column to its axis: its marginal CDF, and the values that are states of their own."""

import numpy as np

from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.hyperparameters import HYPER
from dopt.preprocess.encoding.marginals import fit_marginal_cdf
from dopt.schema.grid import find_decimals
from dopt.schema.point_masses import FEW_VALUES, ROWS_OF_EACH, find_point_masses
from dopt.schema.rounding import distinct
from dopt.schema.ties import Ties
from dopt.support.options import Step
from dopt.transforms.softening import softened

_FEW_OTHERS = 0.2  # of a column's rows
_MOST_CODES = 128
_LONE_ROWS = 5


def lay_out(
    name: str, values: np.ndarray, weights: np.ndarray, bounds: tuple[float, float], step: Step, seed: int
) -> tuple[Axis, Ties]:
    """No value is missing."""
    found, counts = distinct(np.sort(values))
    are_few = len(found) <= FEW_VALUES and len(values) >= ROWS_OF_EACH * len(found)
    if step == "auto" and find_decimals(found) == 0 and np.abs(found).max() < 2**40:
        common = np.gcd.reduce(np.diff(found).astype(np.int64))
        step = (
            1.0 if are_few or (common == 1 and counts.max() > 1) else step
        )  # so a point mass's density is its probability
    curve, ties = fit_marginal_cdf(name, values, weights, bounds, step, seed)
    cells = ties.cells(found if are_few else found[_point_masses(found, counts, ties.step)])
    cells = np.maximum.accumulate(cells.ravel()).reshape(-1, 2)
    cells = cells[cells[:, 0] < cells[:, 1]]
    if len(cells):
        axis = Axis(curve, cells, True)
        has_number = np.sum(axis.state(values) == axis.elsewhere) >= ROWS_OF_EACH and axis.states > len(cells)
        return Axis(curve, cells, bool(has_number)), ties
    curve = softened(curve, ties.step) if ties.is_regular else curve
    return Axis(curve, cells, True), ties


def _point_masses(values: np.ndarray, counts: np.ndarray, step: float) -> np.ndarray:
    """Their places among the values: the heavy ones, and any at an end.

    A state has no place in the order of the values, so a heap on a round number is better left among them. But if a
    column is nearly all heavy point masses, and its other rows bunch on a few lone values, those are codes.
    """
    masses = find_point_masses(counts)
    masses = masses[
        (counts[masses] >= HYPER.state_point_mass * counts.sum()) | (masses == 0) | (masses == len(counts) - 1)
    ]
    is_apart = np.r_[True, np.diff(values) > 1.5 * step, True]
    others = np.where(np.isin(np.arange(len(counts)), masses), 0, counts)
    lone = np.flatnonzero(is_apart[:-1] & is_apart[1:] & (others >= _LONE_ROWS))
    if others.sum() > _FEW_OTHERS * counts.sum() or 2 * others[lone].sum() < others.sum():
        return masses
    return np.union1d(masses, lone[np.argsort(-counts[lone], kind="stable")[:_MOST_CODES]])
