"""A number may be an exact copy of another cell, as a payment is of the last bill: a point mass that moves by row.

The cells that it may copy are its *sources*. Their values have the shape (sources, rows), with NaN where hidden.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dopt.models.conditional.columns import normal_scores
from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.conditional.predictive import Predictive, joined_edges
from dopt.models.conditional.state_model import StateModel
from dopt.models.mixture.columns.axes import Axis
from dopt.models.regression.inputs import Inputs

OWN = 0  # the state of a number that is no copy. That of a copy is 1 more than its source's place

_NARROWEST = 1e-13  # share, that float64 resolves
INSIDE = 0.01  # of a cell's width: a draw keeps so far from its ends, so that rounding leaves it there


def find_sources(x: np.ndarray, step: float, candidates: np.ndarray) -> list[int]:
    """The candidates that a column often equals: far more often than it is a step away, or equals another row's."""
    is_left = np.ones(len(x), bool)
    sources: list[int] = []
    while len(sources) < HYPER.max_sources and len(candidates):
        steps = np.abs(candidates[:, is_left] - x[is_left]) / step
        equal = np.sum(steps < 0.5, axis=1)
        near = np.sum((steps >= 0.5) & (steps < 1.5), axis=1) / 2
        apart = np.sum(np.abs(candidates[:, is_left] - np.roll(x[is_left], 1)) < step / 2, axis=1)
        excess = equal - HYPER.copy_ratio * np.maximum(near, apart)
        if excess.max() < max(HYPER.min_copy_rows, HYPER.min_copy_fraction * len(x)):
            break
        sources.append(int(excess.argmax()))
        is_left &= ~(np.abs(candidates[sources[-1]] - x) < step / 2)
    return sources


def with_sources(axis: Axis, inputs: Inputs, values: np.ndarray) -> Inputs:
    """Sources are in the column's own units, so their normal scores on its marginal CDF are terms too."""
    if not len(values):
        return inputs
    share = axis.fraction_of_rest(axis.curve.to_unit(np.nan_to_num(values).ravel())).reshape(values.shape)
    scores = np.where(np.isnan(values), np.nan, normal_scores(share))
    return inputs._replace(terms=np.vstack([inputs.terms, scores], dtype=np.float32))


class SourceCells(NamedTuple):
    """The ends of each source's cell, as shares of the column. One that cannot be copied has no width."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, axis: Axis, step: np.ndarray, values: np.ndarray) -> Self:
        size, anchor = step
        middles = anchor + size * np.rint((np.nan_to_num(values) - anchor) / size)
        ends = np.array([middles - size / 2, middles + size / 2])
        low, high = axis.fraction_of_rest(axis.curve.to_unit(ends.ravel())).reshape(ends.shape)
        can_be_copied = (axis.state(values) == axis.elsewhere) & (high - low > _NARROWEST)
        return cls(low, np.where(can_be_copied, high, low))

    def holding(self, share: np.ndarray) -> np.ndarray:
        return (self.low <= share) & (share < self.high)

    def states(self, share: np.ndarray) -> np.ndarray:
        """Each number copies the first source that it equals."""
        holding = self.holding(share)
        return np.where(holding.any(axis=0), holding.argmax(axis=0) + 1, OWN)

    def log_densities(self, share: np.ndarray) -> np.ndarray:
        """If each number were a copy of each source."""
        return np.where(self.holding(share), -np.log((self.high - self.low).clip(_NARROWEST)), -np.inf)


@dataclass(frozen=True)
class CopyModel:
    """It adds the copies to a number's own distribution of shares."""

    axis: Axis
    step: np.ndarray  # of the column, and a value on it
    states: StateModel

    def _start(self, inputs: Inputs, values: np.ndarray) -> tuple[SourceCells, np.ndarray]:
        """The cells, and the probabilities of the states, with the shape (states, rows)."""
        cells = SourceCells.of(self.axis, self.step, values)
        masses = self.states.masses(inputs).T
        masses[1:] *= cells.low < cells.high
        return cells, masses / masses.sum(axis=0)

    def log_density(self, inputs: Inputs, values: np.ndarray, share: np.ndarray, own: np.ndarray) -> np.ndarray:
        cells, masses = self._start(inputs, values)
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(np.log(masses) + np.vstack([own, cells.log_densities(share)]))

    def draw(self, inputs: Inputs, values: np.ndarray, own: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        cells, masses = self._start(inputs, values)
        states = np.sum(np.cumsum(masses, axis=0)[:-1] < rng.random(len(own)), axis=0)
        copies = cells.low + (cells.high - cells.low) * rng.uniform(INSIDE, 1 - INSIDE, len(own))
        return np.vstack([own, copies])[states, np.arange(len(own))]

    def predictive(self, inputs: Inputs, values: np.ndarray, own: Predictive) -> Predictive:
        cells, masses = self._start(inputs, values)
        edges = joined_edges(own.edges, cells.low.T, cells.high.T)
        amounts = masses[OWN, :, None] * own.on(edges)
        for low, high, mass in zip(cells.low[:, :, None], cells.high[:, :, None], masses[1:, :, None], strict=True):
            amounts += mass * np.diff(edges.clip(low, high)) / (high - low).clip(_NARROWEST)
        return Predictive.of(edges, amounts)

    def drawn(self, rng: np.random.Generator) -> Self:
        return replace(self, states=self.states.drawn(rng))
