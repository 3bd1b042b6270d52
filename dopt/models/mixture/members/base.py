"""A base measure: a Gaussian mixture of transformed columns, with its Rosenblatt map in some order of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dopt.models.mixture.columns.warps import MarginalTransforms, Points, stored_warps, transform
from dopt.models.mixture.kernels.rosenblatt import Rosenblatt
from dopt.models.mixture.model import Mixture
from dopt.transforms.space import Marginal

_THIN = 1e-4
_FARTHEST = 1e100  # whose square is still finite

Transformed = Mapping[MarginalTransforms, tuple[np.ndarray, np.ndarray]]
"""What `transform` gives for some points, under each of several transforms that bases share."""


class Image(NamedTuple):
    """Points after a base's map. Densities are on the cube that they came from."""

    u: np.ndarray  # (rows, columns)
    log_density: np.ndarray
    log_untruncated: np.ndarray  # of the mixture itself, which is not cut off at any bound


@dataclass(frozen=True)
class BaseMeasure:
    marginals: Sequence[Marginal]
    transforms: MarginalTransforms
    mixture: Mixture
    order: np.ndarray

    @cached_property
    def ends(self) -> np.ndarray:
        """Where the faces of the cube lie once transformed: a row of low ends, and a row of high ones."""
        faces = np.array([0.0, 1.0])
        return np.transpose(
            [warp.at(marginal, faces) for warp, marginal in zip(self.transforms, self.marginals, strict=True)]
        )

    @property
    def is_thin(self) -> bool:
        """Whether some component is nearly as thin as one can be."""
        return bool(np.diagonal(self.mixture.root, axis1=1, axis2=2).min() < _THIN)

    @cached_property
    def _map(self) -> Rosenblatt:
        low, high = self.ends[:, self.order]
        return Rosenblatt.of(self.mixture.columns(self.order), low, high)

    def forward(self, points: Points, transformed: Transformed | None = None) -> Image:
        z, log_jacobian = transformed[self.transforms] if transformed else transform(self.transforms, points)
        u, logs, log_truncation = self._map.forward(z[self.order].clip(-_FARTHEST, _FARTHEST))
        return Image(u, logs + log_jacobian, logs + log_jacobian - log_truncation)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Transformed points, from the data's units. This is cheaper than `transform`, as it needs no Jacobian."""
        z = np.empty((len(self.transforms), x.shape[1]))
        for j, (warp, marginal) in enumerate(zip(self.transforms, self.marginals, strict=True)):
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
        return self.transforms[column].to_cube(self.marginals[column], z)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.mixture.arrays() | {"warps": np.array(self.transforms), "base_order": self.order}

    @classmethod
    def from_arrays(cls, marginals: Sequence[Marginal], arrays: Mapping[str, np.ndarray]) -> Self:
        p = len(marginals)
        if sorted(arrays["base_order"]) != list(range(p)):
            raise ValueError("its mixture does not fit its columns")
        return cls(marginals, stored_warps(p, arrays), Mixture.from_arrays(p, arrays), arrays["base_order"])
