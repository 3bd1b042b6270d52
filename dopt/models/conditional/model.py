"""The distribution of one column given others: a Pólya tree over its states, and in the last of those, its number."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from dopt.models.conditional.base import LocationScale, RowBases
from dopt.models.conditional.numbers import NumberModel, cell_of, smoothed_cdf
from dopt.models.conditional.polya import PolyaTree
from dopt.models.conditional.predictive import Predictive
from dopt.models.conditional.states import with_states
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.warps import Points
from dopt.models.regression.inputs import Inputs
from dopt.models.regression.regressor import Regressor

_INSIDE = 1e-3  # of a cell's width: a draw keeps so far from its ends, so that rounding leaves it there


def latent_cdf(bases: RowBases, edges: np.ndarray, has_elsewhere: bool) -> np.ndarray:
    """Of ordered states, which are a latent number rounded. A first one for all other values has no part in that."""
    if not has_elsewhere:
        return smoothed_cdf(bases, edges)
    rest = smoothed_cdf(bases, (edges[1:] - edges[1]) / (1 - edges[1]))
    return np.hstack([np.zeros((len(rest), 1)), edges[1] + (1 - edges[1]) * rest])


@dataclass(frozen=True)
class StateModel:
    order: np.ndarray  # the state in each cell of the tree
    edges: np.ndarray  # the marginal CDF at the edges of those cells
    latent: LocationScale | None  # the base of ordered states. Otherwise it is their marginal distribution
    tree: PolyaTree
    floor: float  # the weight of the marginal distribution in each row's

    def _start(self, inputs: Inputs) -> tuple[Inputs, np.ndarray]:
        if not self.latent:
            return inputs, self.edges[None]
        bases = self.latent.of(inputs)
        return inputs.beside(*bases.as_inputs), latent_cdf(bases, self.edges, self.order[0] > 0)

    def log_masses(self, inputs: Inputs, states: np.ndarray) -> np.ndarray:
        cells = np.argsort(self.order)[states]
        return self.over_floor(self.tree.log_masses(*self._start(inputs), cells), cells)

    def over_floor(self, logs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.log((1 - self.floor) * np.exp(logs) + self.floor * np.diff(self.edges)[cells])

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        cells = self.tree.draw(*self._start(inputs), rng)
        uniforms = rng.random(len(cells)) / self.floor
        return self.order[np.where(uniforms < 1, cell_of(self.edges, uniforms), cells)]

    def masses(self, inputs: Inputs) -> np.ndarray:
        masses = (1 - self.floor) * self.tree.masses(*self._start(inputs)) + self.floor * np.diff(self.edges)
        return masses[:, np.argsort(self.order)]

    def drawn(self, rng: np.random.Generator) -> Self:
        return replace(self, latent=self.latent and self.latent.drawn(rng), tree=self.tree.drawn(rng))


def log_within_states(axis: Axis, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log density of some values given their states, if their numbers were as in the marginal; and their shares."""
    state = axis.state(x)
    points = Points.from_data([axis.curve], x[None])
    widths = np.r_[np.diff(axis.cells)[:, 0], axis.rest or 1.0]
    logs = np.where(state == axis.elsewhere, points.log_slope[0], 0) - np.log(widths[state])
    return logs, axis.fraction_of_rest(points.u[0])


@dataclass(frozen=True)
class Conditional:
    """Values are in the data's units."""

    axis: Axis
    inputs: tuple[int, ...]  # the columns that it sees
    states: StateModel
    number: NumberModel | None  # without one, a value outside the cells follows the marginal CDF

    def log_density(self, inputs: Inputs, x: np.ndarray) -> np.ndarray:
        state = self.axis.state(x)
        logs, share = log_within_states(self.axis, x)
        logs += self.states.log_masses(inputs, state)
        rows = np.flatnonzero(state == self.axis.elsewhere)
        if self.number and len(rows):
            logs[rows] += self.number.log_density(inputs.rows(rows), share[rows])
        return logs

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        axis = self.axis
        state = self.states.draw(inputs, rng)
        x = np.empty(len(state))
        is_elsewhere = state == axis.elsewhere
        low, high = axis.cells[state[~is_elsewhere]].T
        x[~is_elsewhere] = low + (high - low) * rng.random(len(low)).clip(_INSIDE, 1 - _INSIDE)
        rows = np.flatnonzero(is_elsewhere)
        if len(rows):
            share = self.number.draw(inputs.rows(rows), rng) if self.number else rng.random(len(rows))
            x[rows] = axis.curve.from_unit(axis.at_fraction_of_rest(share).clip(2.0**-100, 1 - 2.0**-53))
        return x

    def predictive(self, inputs: Inputs, fineness: int = 1) -> Predictive:
        """On the axis's own marginal CDF."""
        numbers = self.number.predictive(inputs, fineness) if self.number else None
        return with_states(self.axis, self.states.masses(inputs), numbers)

    def drawn(self, rng: np.random.Generator) -> Self:
        """One that the rows might as well have given."""
        return replace(self, states=self.states.drawn(rng), number=self.number and self.number.drawn(rng))

    def _parts(self) -> tuple[LocationScale | None, list[PolyaTree | None]]:
        if self.number:
            return self.number.base, [self.states.tree, self.number.fixed, self.number.shape]
        return self.states.latent, [self.states.tree, None, None]

    @property
    def regressors(self) -> list[Regressor]:
        base, trees = self._parts()
        of_trees = [regressor for tree in trees if tree for regressor in tree.regressors]
        return [base.location, base.log_scale, *of_trees] if base else of_trees

    def arrays(self) -> dict[str, np.ndarray]:
        """Each is flat. They leave out its regressors."""
        base, trees = self._parts()
        cuts = [tree.cuts.ravel() if tree else np.empty(0, int) for tree in trees]
        return dict(zip(("state_cuts", "fixed_cuts", "shape_cuts"), cuts, strict=True)) | {
            "inputs": np.array(self.inputs, int),
            "order": self.states.order,
            "edges": self.states.edges,
            "floor": np.array([self.states.floor]),
            "weights": self.number.weights if self.number else np.empty(0),
            "base": base.array() if base else np.empty(0),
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

        def tree(name: str, more_bins: int) -> PolyaTree:
            cuts = arrays[name].reshape(-1, 3)
            return PolyaTree(cuts, take(len(cuts), more_bins))

        base = LocationScale.from_array(axis, arrays["base"], *take(1, 0), *take(1, 2)) if len(arrays["base"]) else None
        weights = arrays["weights"]
        latent = None if len(weights) else base
        states = StateModel(
            arrays["order"], arrays["edges"], latent, tree("state_cuts", 2 * bool(latent)), *arrays["floor"]
        )
        if sorted(states.order) != list(range(axis.states)):
            raise ValueError("its states do not fit its columns")
        number = None
        if base and len(weights):
            fixed = tree("fixed_cuts", 2) if weights[0] else None
            number = NumberModel(base, fixed, tree("shape_cuts", 2) if weights[1] else None, weights)
        return cls(axis, tuple(arrays["inputs"].tolist()), states, number)
