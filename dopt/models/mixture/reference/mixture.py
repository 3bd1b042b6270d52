"""The *reference mixture* is a blurred picture of a table, for outliers.

A sharp density learns each clump of odd rows that it was fitted to, and point masses rule it. The reference mixture has
only a few Gaussians, in the data's own units. Its surprise is the mean over the mixtures of each size, down to a single
Gaussian.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dopt.models.mixture.conditioning import Regression
from dopt.models.mixture.growth import strict_stages
from dopt.models.mixture.kernels.moments import LOG_2PI
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.reference.tail_probability import TailProbability
from dopt.models.mixture.rows import Rows
from dopt.models.mixture.stacking import log_average
from dopt.models.regression.hidden import TermGaussian
from dopt.support.randomness import private_generator

_FITTED_ROWS = 2048  # of each half
_JUDGED_ROWS = 1 << 14
_COMPONENTS = 16
_BLUR = 0.1  # standard deviations
_WILD = 500  # one row in so many, at each end of a column, is pulled in before a fit


@dataclass(frozen=True)
class ReferenceMixture:
    """Points are in the data's units, with the shape (columns, rows)."""

    centre: np.ndarray
    scale: np.ndarray
    mixtures: Sequence[Mixture]
    tail_probability: TailProbability

    def surprise(self, x: np.ndarray) -> np.ndarray:
        """Each component fills a NaN with its own likeliest value.

        So a surprise depends on how many values are missing, and hardly on which.
        """
        return _surprise(self.mixtures, (x - self.centre[:, None]) / self.scale[:, None])

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "centre": self.centre,
            "scale": self.scale,
            "sizes": np.array(list(map(len, self.mixtures)), np.int64),
            "weights": np.concatenate([mixture.weight for mixture in self.mixtures]),
            "means": np.concatenate([mixture.mean for mixture in self.mixtures]),
            "covariances": np.concatenate([mixture.covariance for mixture in self.mixtures]),
            "rarity": np.array([self.tail_probability.surprises, self.tail_probability.scores]),
            "tail": np.array([self.tail_probability.usual, self.tail_probability.power]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        parts = (
            np.split(arrays[name], np.cumsum(arrays["sizes"])[:-1]) for name in ("weights", "means", "covariances")
        )
        return cls(
            arrays["centre"],
            arrays["scale"],
            list(map(Mixture, *parts)),
            TailProbability(*arrays["rarity"], *arrays["tail"]),
        )


def _surprise(mixtures: Sequence[Mixture], z: np.ndarray) -> np.ndarray:
    z = z.clip(-1e100, 1e100)
    is_whole = ~np.isnan(z).any(axis=0)
    total = np.zeros(z.shape[1])
    for mixture in mixtures:
        total[is_whole] += _log_sum(Regression(mixture, len(z)).log_joint(z[:, is_whole]))
        if not is_whole.all():
            total[~is_whole] += _log_sum(np.array(_log_joint_if_filled(mixture, z[:, ~is_whole])))
    return -total / len(mixtures)


def _log_sum(logs: np.ndarray) -> np.ndarray:
    return log_average(logs, np.ones(len(logs)))


def _log_joint_if_filled(mixture: Mixture, z: np.ndarray) -> list[np.ndarray]:
    logs = []
    for weight, mean, whitener in zip(mixture.weight, mixture.mean, mixture.whitener, strict=True):
        filled = np.array(z.T, order="C")
        TermGaussian(np.ascontiguousarray(mean), whitener.T @ whitener).fill(filled, np.zeros(len(z)))
        squares = np.sum(((filled - mean) @ whitener.T) ** 2, axis=1)
        logs.append(np.log(weight) + np.log(np.diagonal(whitener)).sum() - (squares + len(z) * LOG_2PI) / 2)
    return logs


def winsorized(x: np.ndarray, rows: float) -> np.ndarray:
    """With the wild values of each column pulled in."""
    n = x.shape[1]
    ordered = np.sort(x, axis=1)
    wild = min(int(max(n / _WILD, 2, 3 * n / rows)), n // 10)
    return x.clip(ordered[:, [wild]], ordered[:, [-1 - wild]])


def fit_reference(x: np.ndarray, weights: np.ndarray, seed: int, rows: float = np.inf) -> ReferenceMixture:
    """Each half of the rows has mixtures of its own, and shows how rare a surprise of the other half's is.

    Draws from a fit come with the number of its `rows`.
    """
    x = x[:, :_JUDGED_ROWS]
    weights = weights[:_JUDGED_ROWS]
    p, n = x.shape
    centre = np.sort(x, axis=1)[:, n // 2]
    tame = winsorized(x, rows) - centre[:, None]
    reach = np.ptp(tame, axis=1).clip(1e-300)
    scale = np.maximum(reach * np.std(tame / reach[:, None], axis=1), 1e-300)
    z = (x - centre[:, None]) / scale[:, None]
    surprises = np.empty(n)
    mixtures = []
    for half in range(2):
        own = slice(half, 2 * _FITTED_ROWS, 2)
        fitted = Rows.of(tame[:, own] / scale[:, None], weights[own])
        stages = strict_stages(fitted, _COMPONENTS, private_generator("outliers", seed, half))
        blurred = [Mixture(stage.weight, stage.mean, stage.covariance + _BLUR**2 * np.eye(p)) for stage in stages]
        surprises[1 - half :: 2] = _surprise(blurred, z[:, 1 - half :: 2])
        mixtures += blurred
    return ReferenceMixture(centre, scale, mixtures, TailProbability.of(surprises, weights))
