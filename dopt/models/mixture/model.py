"""A Gaussian mixture. A marginal just leaves numbers out, and a conditional is again such a mixture."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Mixture:
    weight: np.ndarray  # (components,)
    mean: np.ndarray  # (components, numbers)
    covariance: np.ndarray  # (components, numbers, numbers)

    @classmethod
    def standard(cls, p: int) -> Self:
        """One component, whose p numbers are independent standard normals."""
        return cls(np.ones(1), np.zeros((1, p)), np.eye(p)[None])

    def __len__(self) -> int:
        return len(self.weight)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Without what it has cached."""
        return type(self), (self.weight, self.mean, self.covariance)

    @property
    def p(self) -> int:
        return self.mean.shape[1]

    @cached_property
    def root(self) -> np.ndarray:
        """Each component's lower Cholesky factor."""
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def whitener(self) -> np.ndarray:
        """The root's inverse. Its row j gives number j's standardised residual, given the numbers before it."""
        return np.tril(np.linalg.inv(self.root))

    def columns(self, kept: Sequence[int] | np.ndarray) -> Self:
        """The marginal mixture of some numbers, in their given order."""
        kept = np.asarray(kept, np.int64)
        return replace(self, mean=self.mean[:, kept], covariance=self.covariance[:, kept[:, None], kept])

    def components(self, kept: np.ndarray) -> Self:
        return type(self)(self.weight[kept], self.mean[kept], self.covariance[kept])

    def positive(self) -> Self:
        """Mended, if rounding has left a covariance so nearly singular that it has no root."""
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(self.root).all():
                return self
        values = np.linalg.eigvalsh(self.covariance)
        ridge = 2 * (1e-13 * values[:, -1] - values[:, 0]).clip(0)
        return replace(self, covariance=self.covariance + ridge[:, None, None] * np.eye(self.p))

    def widened(self, factor: float | np.ndarray) -> Self:
        return replace(self, covariance=self.covariance * factor)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self.weight, "means": self.mean, "covariances": self.covariance}

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        count = len(arrays["weights"])
        mixture = cls(arrays["weights"], arrays["means"], arrays["covariances"])
        if (mixture.mean.shape, mixture.root.shape) != ((count, p), (count, p, p)):
            raise ValueError("its mixture does not fit its columns")
        return mixture


def join(mixtures: Sequence[Mixture], weights: Sequence[float] | np.ndarray) -> Mixture:
    """The mixture of some Gaussian mixtures."""
    return Mixture(
        np.concatenate([weight * mixture.weight for weight, mixture in zip(weights, mixtures, strict=True)]),
        np.concatenate([mixture.mean for mixture in mixtures]),
        np.concatenate([mixture.covariance for mixture in mixtures]),
    )
