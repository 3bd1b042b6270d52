"""What every kind of density on the unit cube offers. `Density` asks only these questions.

To add a kind, write a subclass of `Cube` in a file of its own, and list it in `kinds.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from dopt.densities.ensemble.importance import ImportanceSampler
from dopt.densities.ensemble.importance_predictive import ImportanceProfiles, fit_sampler
from dopt.models.conditional.predictive import Predictive
from dopt.models.mixture.reference.mixture import ReferenceMixture
from dopt.models.opt.nodes import Tree
from dopt.models.rules.constraint import Constraint

_STAND_IN_DRAWS = 1 << 14


class Leaves(NamedTuple):
    """The leaves of a tree, a row for each."""

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    mass: np.ndarray


class Simplices(NamedTuple):
    """A function that is linear on each simplex of a mesh."""

    vertices: np.ndarray
    simplices: np.ndarray  # rows of `vertices`
    values: np.ndarray  # at the vertices


class Slice(Protocol):
    """A density along a box that is flat on some axes. It is not normalised."""

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def level(self, mass: float) -> float: ...


class Cube(ABC):
    """A density on the unit cube. Points are arrays of shape (columns, rows)."""

    kind: ClassVar[str]  # its name in a saved model
    in_words: ClassVar[str]  # finishes the sentence "this density is …"
    restrict: ClassVar[Callable[..., tuple["Cube", float]]]  # set by `restricted.py`, whose kind subclasses this one

    @abstractmethod
    def logpdf(self, u: np.ndarray) -> np.ndarray:
        """Only a kind that `dopt.estimate` makes meets a NaN, which is a missing value to integrate out."""

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        """The mass of each of the (boxes, 2, columns). Along an axis where a box is flat, it is a density."""

    @abstractmethod
    def view(self, kept: Sequence[int], given: np.ndarray) -> "Cube":
        """The density of some axes. `given` has a value for each axis that is fixed, and NaN for each other."""

    @abstractmethod
    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """The mass of each cell of a grid over one or two axes."""

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """What `dopt show` says of it."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """What is saved of it."""

    @property
    def reference(self) -> ReferenceMixture | None:
        """The reference mixture for outlier scores: a smoother fit to the same rows."""
        return None

    @property
    def rules(self) -> list[Constraint]:
        """Those among its own columns."""
        return []

    # These have a general answer, which a kind replaces if it has a better one.

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        """For each point, the distribution of one axis given the others. It has a NaN there; any other is missing.

        Where they are not exact, `fineness` multiplies their cells.
        """
        return self._importance_predictive.predictive(u, axis, fineness)

    def filled(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The points, with a joint draw for their missing values."""
        return self._importance_predictive.completed(u, rng)

    def plausible(self, rng: np.random.Generator) -> "Cube":
        """One that the fitted rows might as well have given, so that draws from several show the doubt about it."""
        return self

    def sample_with_missing(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws, and which of their values the table would lack."""
        u = self.sample(n, rng)
        return u, np.zeros(u.shape, bool)

    def within(self, ranges: Mapping[int, np.ndarray]) -> tuple["Cube", float]:
        """On the same axes, given that some are each in one of their intervals; and the probability of that.

        An axis's intervals have the shape (k, 2), and are disjoint and rising.
        """
        return Cube.restrict(self, ranges)

    def sample_inside(self, box: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """For the general `within`: draws in a box, however rare it is."""
        return self.sampler.sample(box, n, rng)

    def integrate_rare(self, boxes: np.ndarray) -> np.ndarray:
        """For the general `within`: as `integrate`, with an error that is small beside the mass."""
        return self.integrate(boxes)

    @property
    def has_exact_integrals(self) -> bool:
        """For the general `within`: whether `integrate` is exact, and cheap enough to be asked for each score."""
        return False

    @cached_property
    def sampler(self) -> ImportanceSampler:
        return fit_sampler(self.sample(_STAND_IN_DRAWS, np.random.default_rng(0)), self.logpdf)

    @cached_property
    def _importance_predictive(self) -> ImportanceProfiles:
        return ImportanceProfiles(self.sampler, len(self.sample(0, np.random.default_rng(0))))

    # A kind answers the rest only if it can.

    def level(self, mass: float) -> float | None:
        """The greatest height whose upper level set holds this mass, if that has a closed form."""
        return None

    @property
    def level_draws(self) -> int:
        """The draws that stand in for that closed form: fewer where a score costs more."""
        return 1 << 19

    def tree_masses(self) -> tuple[Tree, np.ndarray] | None:
        """The one tree that it was made from, with the mass of each node before any smoothing."""
        return None

    def leaves(self) -> Leaves | None:
        """The leaves of that tree, with the mass that it gives to each."""
        return None

    def jumps(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The lower and upper corners of the faces across which it jumps, a row for each."""
        return None

    def simplices(self) -> Simplices | None:
        """Its mesh, with its values."""
        return None

    def among(self, allowed: Mapping[int, np.ndarray]) -> tuple["Cube", float]:
        """Given that some categories are among their allowed levels; and the probability of that."""
        return self, 1.0

    def lacking(self, axes: Sequence[int]) -> tuple["Cube", float]:
        """On the same axes, given that the table has missing values on these; and the probability of that."""
        return self, 1.0

    def slice(self, box: np.ndarray) -> Slice:
        """A kind needs this if its conditional densities are `View`s."""
        raise NotImplementedError(f"A density of the kind {self.kind!r} has no slices.")


@dataclass(frozen=True)
class CachingCube(Cube):
    """One that travels to a worker without what it has cached, which may be large."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
