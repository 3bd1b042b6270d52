"""Predictive distributions of a column that has states: levels, point masses or a few steps."""

import numpy as np

from dopt.models.conditional.predictive import COMMON_EDGES, Predictive, joined_edges
from dopt.models.mixture.columns.axes import Axis


def with_states(axis: Axis, probabilities: np.ndarray, numbers: Predictive | None) -> Predictive:
    """From each state's probability, and the distributions of the number outside the states' cells."""
    if not len(axis.cells):
        return numbers or Predictive.even(len(probabilities))
    ends = axis.curve.to_unit(axis.cells.ravel())
    if axis.states == len(axis.cells) and (ends[1:-1:2] == ends[2::2]).all():
        return Predictive.of(np.r_[0, ends[1:-1:2], 1], probabilities)
    number_edges = COMMON_EDGES[None] if numbers is None else axis.at_fraction_of_rest(numbers.edges).clip(0, 1)
    edges = joined_edges(number_edges, ends, np.array([0.0, 1.0]))
    share = axis.fraction_of_rest(edges)
    rest = np.diff(share if numbers is None else numbers.below(share))
    middles = edges[:, :-1] + np.diff(edges) / 2
    cell, is_inside = np.divmod(ends.searchsorted(middles), 2)
    cell = np.broadcast_to(cell.clip(max=len(axis.cells) - 1), (len(probabilities), cell.shape[1]))
    heights = probabilities[:, : len(axis.cells)] / np.diff(ends)[::2].clip(1e-300)
    in_cells = np.take_along_axis(heights, cell, 1) * np.diff(edges)
    elsewhere = probabilities[:, len(axis.cells) :].sum(axis=1, keepdims=True)
    return Predictive.of(edges, np.where(is_inside, in_cells, elsewhere * rest))
