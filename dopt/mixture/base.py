"""A base measure: a Gaussian mixture in a view, with Rosenblatt's map of it in some order of the columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dopt.mixture.gaussians import Mixture
from dopt.mixture.rosenblatt import Rosenblatt
from dopt.mixture.warps import Points, View, Warp, seen
from dopt.space.space import Marginal

_THIN = 1e-4
_FARTHEST = 1e100  # whose square is still finite


class Mapped(NamedTuple):
    """Points after a base's map. Densities are on the cube that they came from."""

    u: np.ndarray  # (rows, columns)
    log_density: np.ndarray
    log_uncut: np.ndarray  # of the mixture itself, which is not cut off at any bound


@dataclass(frozen=True)
class Base:
    marginals: Sequence[Marginal]
    view: View
    mixture: Mixture
    order: np.ndarray

    @cached_property
    def ends(self) -> np.ndarray:
        """Where the faces of the cube lie in the view: a row of low ends, and a row of high ones."""
        faces = np.array([0.0, 1.0])
        return np.transpose(
            [warp.at(marginal, faces) for warp, marginal in zip(self.view, self.marginals, strict=True)]
        )

    @property
    def is_thin(self) -> bool:
        """Whether some component is nearly as thin as one can be."""
        return bool(np.diagonal(self.mixture.root, axis1=1, axis2=2).min() < _THIN)

    @cached_property
    def _map(self) -> Rosenblatt:
        low, high = self.ends[:, self.order]
        return Rosenblatt.of(self.mixture.columns(self.order), low, high)

    def forward(self, points: Points) -> Mapped:
        z, log_jacobian = seen(self.view, points)
        u, logs, lift = self._map.forward(z[self.order].clip(-_FARTHEST, _FARTHEST))
        return Mapped(u, logs + log_jacobian, logs + log_jacobian - lift)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Points in the view, from the data's units. This is cheaper than `seen`, as it needs no Jacobian."""
        z = np.empty((len(self.view), x.shape[1]))
        for j, (warp, marginal) in enumerate(zip(self.view, self.marginals, strict=True)):
            z[j] = warp.values(x[j], marginal.to_unit(x[j]) if warp.is_scores else x[j])
        return z.clip(-_FARTHEST, _FARTHEST, out=z)

    def moved(self, x: np.ndarray) -> np.ndarray:
        """Just the `u` of `forward`, from the data's units."""
        return self._map.forward(self.values(x)[self.order])[0]

    def back(self, u: np.ndarray) -> np.ndarray:
        """From points of shape (rows, columns) to those of (columns, rows) that the map takes there."""
        z = self._map.back(u)[np.argsort(self.order)]
        return np.array([self.to_cube(j, own) for j, own in enumerate(z)])

    def to_cube(self, column: int, z: np.ndarray) -> np.ndarray:
        return self.view[column].to_cube(self.marginals[column], z)

    def arrays(self) -> dict[str, np.ndarray]:
        mixture = self.mixture
        own = {"warps": np.array(self.view), "base_order": self.order}
        return own | {"weights": mixture.weight, "means": mixture.mean, "covariances": mixture.covariance}

    @classmethod
    def from_arrays(cls, marginals: Sequence[Marginal], arrays: Mapping[str, np.ndarray]) -> Self:
        mixture = Mixture(arrays["weights"], arrays["means"], arrays["covariances"])
        view = tuple(Warp(int(curve), *rest) for curve, *rest in arrays["warps"].tolist())
        p = len(marginals)
        shapes = mixture.mean.shape, mixture.root.shape, len(view), sorted(arrays["base_order"])
        if shapes != ((len(mixture), p), (len(mixture), p, p), p, list(range(p))):
            raise ValueError("its mixture does not fit its columns")
        return cls(marginals, view, mixture, arrays["base_order"])
