"""The distribution of a column's states: a Pólya tree with a cell for each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dopt.models.conditional.base import LocationScale, RowBases
from dopt.models.conditional.numbers import cell_of, smoothed_cdf
from dopt.models.conditional.polya import PolyaTree
from dopt.models.regression.inputs import Inputs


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

    def start(self, inputs: Inputs) -> tuple[Inputs, np.ndarray]:
        """What its tree sees, and its base."""
        if not self.latent:
            return inputs, self.edges[None]
        bases = self.latent.of(inputs)
        return inputs.beside(*bases.as_inputs), latent_cdf(bases, self.edges, self.order[0] > 0)

    def log_masses(self, inputs: Inputs, states: np.ndarray) -> np.ndarray:
        cells = np.argsort(self.order)[states]
        return self.over_floor(self.tree.log_masses(*self.start(inputs), cells), cells)

    def over_floor(self, logs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.log((1 - self.floor) * np.exp(logs) + self.floor * np.diff(self.edges)[cells])

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        cells = self.tree.draw(*self.start(inputs), rng)
        uniforms = rng.random(len(cells)) / self.floor
        return self.order[np.where(uniforms < 1, cell_of(self.edges, uniforms), cells)]

    def masses(self, inputs: Inputs) -> np.ndarray:
        masses = (1 - self.floor) * self.tree.masses(*self.start(inputs)) + self.floor * np.diff(self.edges)
        return masses[:, np.argsort(self.order)]

    def drawn(self, rng: np.random.Generator) -> Self:
        return replace(self, latent=self.latent and self.latent.drawn(rng), tree=self.tree.drawn(rng))

    def arrays(self) -> dict[str, np.ndarray]:
        """Each is flat. They leave out its base and its regressors."""
        return {
            "order": self.order,
            "edges": self.edges,
            "cuts": self.tree.cuts.ravel(),
            "floor": np.array([self.floor]),
        }
