"""What every kind of density on the unit cube offers."""

from collections.abc import Sequence
from typing import ClassVar, Protocol

import numpy as np


class Cube(Protocol):
    """Points are arrays of shape (columns, rows)."""

    kind: ClassVar[str]

    def logpdf(self, u: np.ndarray) -> np.ndarray: ...

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """The mass of each cell of a grid over one or two axes."""

    def sizes(self) -> dict[str, int]:
        """What `dopt show` says of it."""

    def arrays(self) -> dict[str, np.ndarray]:
        """What is saved of it."""
