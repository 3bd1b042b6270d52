"""A mixture of Gaussians, and its closed forms. Points are arrays of shape (columns, rows)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True)
class Mixture:
    weight: np.ndarray  # (components,)
    mean: np.ndarray  # (components, columns)
    covariance: np.ndarray  # (components, columns, columns)

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def p(self) -> int:
        return self.mean.shape[1]

    @cached_property
    def root(self) -> np.ndarray:
        """Each component's lower Cholesky factor."""
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def whitener(self) -> np.ndarray:
        """The root's inverse. Its row j gives column j's standardised residual, given the columns before it."""
        return np.tril(np.linalg.inv(self.root))

    @cached_property
    def log_scale(self) -> np.ndarray:
        """Half the log determinant of each covariance."""
        return np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)

    def columns(self, kept: Sequence[int] | np.ndarray) -> Self:
        """The marginal mixture of some columns, in their given order."""
        kept = np.asarray(kept, np.int64)
        return type(self)(self.weight, self.mean[:, kept], self.covariance[:, kept[:, None], kept])

    def components(self, kept: np.ndarray) -> Self:
        return type(self)(self.weight[kept], self.mean[kept], self.covariance[kept])

    def positive(self) -> Self:
        """Mended, if rounding has left a covariance so nearly singular that it has no root."""
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(self.root).all():
                return self
        values = np.linalg.eigvalsh(self.covariance)
        lift = 2 * (1e-13 * values[:, -1] - values[:, 0]).clip(0)
        return type(self)(self.weight, self.mean, self.covariance + lift[:, None, None] * np.eye(self.p))

    def widened(self, factor: float | np.ndarray) -> Self:
        return type(self)(self.weight, self.mean, self.covariance * factor)

    def residuals(self, z: np.ndarray) -> np.ndarray:
        """For points that have only the first columns: their standardised residuals, (components, columns, rows)."""
        known = len(z)
        return self.whitener[:, :known, :known] @ (z - self.mean[:, :known, None])

    def log_parts(self, residuals: np.ndarray) -> np.ndarray:
        """Each component's weight times its density in those first columns, as logarithms: (components, rows)."""
        known = residuals.shape[1]
        log_scale = np.log(np.diagonal(self.root, axis1=1, axis2=2)[:, :known]).sum(axis=1)
        peak = np.log(self.weight) - log_scale - known * LOG_2PI / 2
        return peak[:, None] - np.einsum("kjn,kjn->kn", residuals, residuals) / 2


def joined(mixtures: Sequence[Mixture], shares: Sequence[float] | np.ndarray) -> Mixture:
    """The mixture of some mixtures."""
    return Mixture(
        np.concatenate([share * mixture.weight for share, mixture in zip(shares, mixtures, strict=True)]),
        np.concatenate([mixture.mean for mixture in mixtures]),
        np.concatenate([mixture.covariance for mixture in mixtures]),
    )
