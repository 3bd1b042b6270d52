"""One member of an average: a chain of maps of the cube, whose Jacobian is its density."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.boosting.flow import Flow
from dopt.boosting.parting import Parting
from dopt.boosting.storage import flows_from_arrays, flows_to_arrays, parting_from_arrays
from dopt.density.steps import Steps
from dopt.mixture.base import Base, Mapped
from dopt.mixture.warps import Points
from dopt.prefixes import prefixed, unprefixed
from dopt.space.space import Marginal


class Member(NamedTuple):
    """Points go through the first map and then the flow. They end up uniform, or else follow the closing tree."""

    first: Base | Parting
    flow: Flow | None
    closing: Steps | None = None

    @property
    def base(self) -> Base | None:
        return self.first if isinstance(self.first, Base) else None

    def forward(self, points: Points) -> Mapped:
        if isinstance(self.first, Base):
            u, logs, log_uncut = self.first.forward(points)
        else:
            u = np.array(points.u.T, order="C")
            logs = log_uncut = self.first.carry(u)
        if self.flow is not None:
            logs = logs + self.flow.forward(u)
        if self.closing is not None:
            logs = logs + self.closing.logpdf(np.ascontiguousarray(u.T.clip(0, 1)))
        return Mapped(u, logs, log_uncut)

    def moved(self, marginals: Sequence[Marginal], x: np.ndarray, first_row: int) -> np.ndarray:
        """Just the `u` of `forward`, for rows to fit in the data's units. They are dithered if that may matter."""
        if isinstance(self.first, Parting) or self.first.is_thin:
            return self.forward(Points.from_data(marginals, x).dithered(marginals, first_row)).u
        u = self.first.moved(x)
        if self.flow is not None:
            self.flow.forward(u)
        return u

    def sample(self, p: int, n: int, rng: np.random.Generator) -> np.ndarray:
        u = rng.random((n, p)) if self.closing is None else np.array(self.closing.sample(n, rng).T, order="C")
        if self.flow is not None:
            self.flow.back(u)
        if isinstance(self.first, Base):
            return self.first.back(u.clip(0, 1))
        self.first.carry(u, back=True)
        return u.T.clip(0, 1)

    def sizes(self) -> dict[str, int]:
        trees = 0 if self.flow is None else len(self.flow.moves.sizes)
        return {"components": len(self.base.mixture) if self.base else 0, "trees": trees + (self.closing is not None)}

    def arrays(self) -> dict[str, np.ndarray]:
        flow = {} if self.flow is None else flows_to_arrays([self.flow])
        closing = {} if self.closing is None else prefixed("closing_", self.closing.arrays())
        return self.first.arrays() | flow | closing

    @classmethod
    def from_arrays(cls, marginals: Sequence[Marginal], arrays: Mapping[str, np.ndarray]) -> Self:
        p = len(marginals)
        closing = unprefixed("closing_", arrays)
        return cls(
            Base.from_arrays(marginals, arrays) if "warps" in arrays else parting_from_arrays(p, arrays),
            flows_from_arrays(p, arrays)[0] if "trees" in arrays else None,
            Steps.from_arrays(p, closing) if closing else None,
        )


def stored_shares(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    shares = arrays["shares"]
    if not (shares > 0).all() or abs(shares.sum() - 1) > 1e-9:
        raise ValueError("its members' shares do not add up to 1")
    return shares
