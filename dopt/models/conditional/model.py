"""The distribution of one column given others: a Pólya tree over its states, and in the last of those, its number."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from dopt.models.conditional.base import LocationScale
from dopt.models.conditional.copies import CopyModel, with_sources
from dopt.models.conditional.numbers import NumberModel
from dopt.models.conditional.polya import PolyaTree
from dopt.models.conditional.predictive import Predictive
from dopt.models.conditional.state_model import StateModel
from dopt.models.conditional.states import with_states
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.warps import Points
from dopt.models.regression.inputs import Inputs
from dopt.models.regression.regressor import Regressor
from dopt.support.prefixes import prefixed, unprefixed
from dopt.transforms.space import INNERMOST

_NO_VALUES = np.empty((0, 0))
_INSIDE = 1e-3  # of a cell's width: a draw keeps so far from its ends, so that rounding leaves it there


def log_within_states(axis: Axis, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log density of some values given their states, if their numbers were as in the marginal; and their shares."""
    state = axis.state(x)
    points = Points.from_data([axis.curve], x[None])
    logs = np.where(state == axis.elsewhere, points.log_slope[0], 0) - axis.log_widths[state]
    return logs, axis.fraction_of_rest(points.u[0])


@dataclass(frozen=True)
class Conditional:
    """Values are in the data's units. A method's `values` are those of the sources, if it has any."""

    axis: Axis
    inputs: tuple[int, ...]  # the columns that it sees
    states: StateModel
    number: NumberModel | None  # without one, a value outside the cells follows the marginal CDF
    sources: tuple[int, ...] = ()  # the columns that its number may copy
    copies: CopyModel | None = None

    def log_density(self, inputs: Inputs, x: np.ndarray, values: np.ndarray = _NO_VALUES) -> np.ndarray:
        inputs = with_sources(self.axis, inputs, values)
        state = self.axis.state(x)
        logs, share = log_within_states(self.axis, x)
        logs += self.states.log_masses(inputs, state)
        rows = np.flatnonzero(state == self.axis.elsewhere)
        if len(rows):
            inputs, share = inputs.subset(rows), share[rows]
            own = self.number.log_density(inputs, share) if self.number else np.zeros(len(rows))
            logs[rows] += self.copies.log_density(inputs, values[:, rows], share, own) if self.copies else own
        return logs

    def draw(self, inputs: Inputs, rng: np.random.Generator, values: np.ndarray = _NO_VALUES) -> np.ndarray:
        axis = self.axis
        inputs = with_sources(axis, inputs, values)
        state = self.states.draw(inputs, rng)
        x = np.empty(len(state))
        is_elsewhere = state == axis.elsewhere
        low, high = axis.cells[state[~is_elsewhere]].T
        x[~is_elsewhere] = low + (high - low) * rng.random(len(low)).clip(_INSIDE, 1 - _INSIDE)
        rows = np.flatnonzero(is_elsewhere)
        if len(rows):
            inputs = inputs.rows(rows)
            share = self.number.draw(inputs, rng) if self.number else rng.random(len(rows))
            share = self.copies.draw(inputs, values[:, rows], share, rng) if self.copies else share
            x[rows] = axis.curve.from_unit(axis.at_fraction_of_rest(share).clip(*INNERMOST))
        return x

    def predictive(self, inputs: Inputs, fineness: int = 1, values: np.ndarray = _NO_VALUES) -> Predictive:
        """On the axis's own marginal CDF."""
        inputs = with_sources(self.axis, inputs, values)
        numbers = self.number.predictive(inputs, fineness) if self.number else None
        if self.copies:
            numbers = self.copies.predictive(inputs, values, numbers or Predictive.even(inputs.count))
        return with_states(self.axis, self.states.masses(inputs), numbers)

    def drawn(self, rng: np.random.Generator) -> Self:
        """One that the rows might as well have given."""
        number, copies = self.number and self.number.drawn(rng), self.copies and self.copies.drawn(rng)
        return replace(self, states=self.states.drawn(rng), number=number, copies=copies)

    @property
    def _base(self) -> LocationScale | None:
        return self.number.base if self.number else self.states.latent

    @property
    def regressors(self) -> list[Regressor]:
        trees = [self.states.tree, *((self.number.fixed, self.number.shape) if self.number else ())]
        trees += [self.copies.states.tree] if self.copies else []
        of_trees = [regressor for tree in trees if tree for regressor in tree.regressors]
        return [self._base.location, self._base.log_scale, *of_trees] if self._base else of_trees

    def arrays(self) -> dict[str, np.ndarray]:
        """Each is flat, and is empty for a part that it lacks. They leave out its regressors."""
        number, copies = self.number, self.copies
        of_states = self.states.arrays()
        of_copies = copies.states.arrays() if copies else {name: own[:0] for name, own in of_states.items()}
        return {
            **prefixed("state_", of_states),
            **prefixed("copy_", of_copies),
            "inputs": np.array(self.inputs, int),
            "sources": np.array(self.sources, int),
            "step": copies.step if copies else np.empty(0),
            "base": self._base.array() if self._base else np.empty(0),
            "weights": number.weights if number else np.empty(0),
            "fixed_cuts": number.fixed.cuts.ravel() if number and number.fixed else np.empty(0, int),
            "shape_cuts": number.shape.cuts.ravel() if number and number.shape else np.empty(0, int),
        }

    @classmethod
    def from_arrays(cls, axis: Axis, arrays: Mapping[str, np.ndarray], regressors: Iterator[Regressor]) -> Self:
        """It takes as many regressors as it has."""

        def take(count: int, more_bins: int) -> Sequence[Regressor]:
            taken = list(islice(regressors, count))
            if len(taken) < count:
                raise ValueError("it lacks some regressions")
            for regressor in taken:
                regressor.check(len(arrays["inputs"]) + more_bins)
            return taken

        def tree(flat_cuts: np.ndarray, more_bins: int) -> PolyaTree:
            cuts = flat_cuts.reshape(-1, 3)
            return PolyaTree(cuts, take(len(cuts), more_bins))

        def state_model(prefix: str, count: int, latent: LocationScale | None) -> StateModel:
            own = unprefixed(prefix, arrays)
            if sorted(own["order"]) != list(range(count)):
                raise ValueError("its states do not fit its columns")
            return StateModel(own["order"], own["edges"], latent, tree(own["cuts"], 2 * bool(latent)), *own["floor"])

        base = LocationScale.from_array(axis, arrays["base"], *take(1, 0), *take(1, 2)) if len(arrays["base"]) else None
        weights = arrays["weights"]
        states = state_model("state_", axis.states, None if len(weights) else base)
        number = None
        if base and len(weights):
            fixed = tree(arrays["fixed_cuts"], 2) if weights[0] else None
            number = NumberModel(base, fixed, tree(arrays["shape_cuts"], 2) if weights[1] else None, weights)
        inputs, sources = (tuple(arrays[name].tolist()) for name in ("inputs", "sources"))
        copies = CopyModel(axis, arrays["step"], state_model("copy_", len(sources) + 1, None)) if sources else None
        return cls(axis, inputs, states, number, sources, copies)
