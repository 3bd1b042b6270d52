"""The density of `dopt.estimate`: a weighted average of members. The last one, the *floor*, has independent columns.

It gives heavy tails. The two kinds of ensemble differ only in how they answer queries.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from dopt.densities.cube import CachingCube
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.stacking import log_average
from dopt.support.prefixes import prefixed, unprefixed


class Member(Protocol):
    """A density on the cube."""

    def log_density(self, points: Points) -> np.ndarray: ...

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def arrays(self) -> dict[str, np.ndarray]: ...


M = TypeVar("M", bound=Member)


@dataclass(frozen=True)
class Ensemble(CachingCube, Generic[M]):
    members: Sequence[M]
    weights: np.ndarray

    @abstractmethod
    def _points(self, u: np.ndarray) -> Points:
        """As the members take them."""

    @abstractmethod
    def _mass(self, box: np.ndarray) -> float: ...

    def _logs(self, points: Points) -> np.ndarray:
        return np.array([member.log_density(points) for member in self.members])

    def log_density(self, points: Points) -> np.ndarray:
        return log_average(self._logs(points), self.weights)

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        return self.log_density(self._points(u))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(n, self.weights)
        draws = np.hstack([member.sample(count, rng) for member, count in zip(self.members, counts, strict=True)])
        return draws.take(rng.permutation(n), axis=1)

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        return np.array([self._mass(box) for box in boxes])

    @property
    def level_draws(self) -> int:
        return 1 << 16

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"shares": self.weights}
        for k, member in enumerate(self.members):
            arrays |= prefixed(f"member{k}_", member.arrays())
        return arrays


def stored_members(
    arrays: Mapping[str, np.ndarray], load: Callable[[Mapping[str, np.ndarray]], M]
) -> tuple[list[M], np.ndarray]:
    weights = arrays["shares"]
    if not (weights > 0).all() or abs(weights.sum() - 1) > 1e-9:
        raise ValueError("its members' weights do not add up to 1")
    return [load(unprefixed(f"member{k}_", arrays)) for k in range(len(weights))], weights
