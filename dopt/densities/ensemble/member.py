"""A member for a table of numbers: a chain of maps of the cube, whose Jacobian is its density."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.densities.steps import Steps
from dopt.models.flow.flow import Flow
from dopt.models.flow.parting import Parting
from dopt.models.flow.storage import flows_from_arrays, flows_to_arrays, parting_from_arrays
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.members.base import BaseMeasure, Image, Transformed
from dopt.support.prefixes import prefixed, unprefixed
from dopt.transforms.space import Marginal


class TreeMember(NamedTuple):
    """Points go through the first map and then the flow. They end up uniform, or else follow the residual tree.

    With none of the three, it is the uniform density.
    """

    marginals: Sequence[Marginal]
    first: BaseMeasure | Parting | None = None
    flow: Flow | None = None
    residual_tree: Steps | None = None

    @property
    def base(self) -> BaseMeasure | None:
        return self.first if isinstance(self.first, BaseMeasure) else None

    def forward(self, points: Points, transformed: Transformed | None = None) -> Image:
        if isinstance(self.first, BaseMeasure):
            u, logs, log_untruncated = self.first.forward(points, transformed)
        else:
            u = np.array(points.u.T, order="C")
            logs = log_untruncated = np.zeros(len(u)) if self.first is None else self.first.carry(u)
        if self.flow is not None:
            logs = logs + self.flow.forward(u)
        if self.residual_tree is not None:
            logs = logs + self.residual_tree.logpdf(np.ascontiguousarray(u.T.clip(0, 1)))
        return Image(u, logs, log_untruncated)

    def log_density(self, points: Points) -> np.ndarray:
        return self.forward(points).log_density

    def moved(self, x: np.ndarray, first_row: int) -> np.ndarray:
        """Just the `u` of `forward`, for rows to fit in the data's units. They are dithered if that may matter."""
        if not isinstance(self.first, BaseMeasure) or self.first.is_thin:
            return self.forward(Points.from_data(self.marginals, x).dithered(self.marginals, first_row)).u
        u = self.first.moved(x)
        if self.flow is not None:
            self.flow.forward(u)
        return u

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        p = len(self.marginals)
        u = (
            rng.random((n, p))
            if self.residual_tree is None
            else np.array(self.residual_tree.sample(n, rng).T, order="C")
        )
        if self.flow is not None:
            self.flow.back(u)
        if isinstance(self.first, BaseMeasure):
            return self.first.back(u.clip(0, 1))
        if self.first is not None:
            self.first.carry(u, back=True)
        return u.T.clip(0, 1)

    def sizes(self) -> dict[str, int]:
        trees = 0 if self.flow is None else len(self.flow.moves.sizes)
        return {
            "components": len(self.base.mixture) if self.base else 0,
            "trees": trees + (self.residual_tree is not None),
        }

    def arrays(self) -> dict[str, np.ndarray]:
        flow = {} if self.flow is None else flows_to_arrays([self.flow])
        residual_tree = {} if self.residual_tree is None else prefixed("closing_", self.residual_tree.arrays())
        return ({} if self.first is None else self.first.arrays()) | flow | residual_tree

    @classmethod
    def from_arrays(cls, marginals: Sequence[Marginal], arrays: Mapping[str, np.ndarray]) -> Self:
        if not arrays:
            return cls(marginals)
        p = len(marginals)
        residual_tree = unprefixed("closing_", arrays)
        return cls(
            marginals,
            BaseMeasure.from_arrays(marginals, arrays) if "warps" in arrays else parting_from_arrays(p, arrays),
            flows_from_arrays(p, arrays)[0] if "trees" in arrays else None,
            Steps.from_arrays(p, residual_tree) if residual_tree else None,
        )
