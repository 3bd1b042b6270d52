"""Mixtures of normals in one dimension, with other weights, means and standard deviations for each row."""

from typing import NamedTuple

import numpy as np

from dopt.support.compiled import kernel
from dopt.support.vector import bell, normal_below


class UnivariateMixtures(NamedTuple):
    """Arrays of the shape (rows, components). A component of weight 0 is not read."""

    weights: np.ndarray
    means: np.ndarray
    stds: np.ndarray

    def below(self, z: np.ndarray) -> np.ndarray:
        """The weight below each row's values, which have the shape (rows, any)."""
        totals = np.zeros(z.shape)
        _add_below(self, np.ascontiguousarray(z.clip(-1e100, 1e100)), totals)
        return totals

    def drawn(self, picks: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """A row's picks rise, and choose components by the running sum of the weights. Past its ends they give NaN."""
        z = np.full(picks.shape, np.nan)
        _draw(self, picks, noise, z)
        return z


@kernel
def _add_below(mixtures: UnivariateMixtures, z: np.ndarray, totals: np.ndarray) -> None:
    for row in range(len(z)):
        values = z[row]
        total = totals[row]
        for k in range(mixtures.weights.shape[1]):
            weight = mixtures.weights[row, k]
            if weight > 0:
                mean = mixtures.means[row, k]
                inverse = 1 / mixtures.stds[row, k]
                for i in range(len(values)):
                    residual = (values[i] - mean) * inverse
                    total[i] += weight * normal_below(residual, bell(residual))


@kernel
def _draw(mixtures: UnivariateMixtures, picks: np.ndarray, noise: np.ndarray, z: np.ndarray) -> None:
    for row in range(len(z)):
        running = 0.0
        i = np.searchsorted(picks[row], 0.0)
        for k in range(mixtures.weights.shape[1]):
            running += mixtures.weights[row, k]
            while i < len(noise) and picks[row, i] < running:
                z[row, i] = mixtures.means[row, k] + mixtures.stds[row, k] * noise[i]
                i += 1
