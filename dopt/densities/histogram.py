"""A picture's grid of masses, from draws of a density that has no closed form for it."""

from collections.abc import Sequence

import numpy as np

_STEADY_DRAWS = 150  # within a blur, for it to show no speckle
_QUANTILES = np.r_[2.0 ** np.arange(-12, -5), np.arange(1, 32) / 32, 1 - 2.0 ** np.arange(-6, -13, -1)]


def blurred_histogram(u: np.ndarray, edges: Sequence[np.ndarray], detail: int) -> np.ndarray:
    """A `raster` from draws, blurred over a fraction 1/detail of each axis.

    A density of one column is smoothed in the cube instead, where a point mass is wide and so is not smeared.
    """
    from scipy.interpolate import PchipInterpolator
    from scipy.ndimage import gaussian_filter

    if len(edges) == 1:
        places, first = np.unique(np.r_[0, np.quantile(u[0], _QUANTILES), 1], return_index=True)
        return np.diff(PchipInterpolator(places, np.r_[0, _QUANTILES, 1][first])(edges[0])).clip(0)
    return gaussian_filter(np.histogramdd(u.T, list(edges))[0] / u.shape[1], len(edges[0]) / detail)


def adaptively_blurred(counts: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Draws are blurred up to four times as widely where they are few, by so many cells along each axis."""
    from scipy.ndimage import gaussian_filter

    blurred = np.zeros(counts.shape)
    for blur in (least, 2 * least):
        near = gaussian_filter(counts, blur) * np.prod(np.sqrt(4 * np.pi * blur**2 + 1))
        steady = counts * (near / _STEADY_DRAWS).clip(max=1) ** 2
        blurred += gaussian_filter(steady, blur)
        counts = counts - steady
    return blurred + gaussian_filter(counts, 4 * least)
