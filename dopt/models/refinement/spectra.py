"""Tell signal from noise in the sums of a grid, by their cosine transform.

Let G and H be the sums of the first two derivatives of the log likelihood in a cell. If the regression is right there,
G/√H is white noise, however the rows are spread, and so is its transform. What a regression has missed gathers in a few
coefficients, or in a few *bands*: an octave of frequencies along each axis.

Arrays here have one more axis in front, so that many grids of one shape go together.
"""

from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import scipy

_FIT_MARGIN = 2.0  # nats against chance, for a band to be kept
_RIDGE = 0.5  # of the Hessian of one ordinary row, so that a cell with few rows takes no wild value


class Spectra(NamedTuple):
    coefficients: np.ndarray  # those of noise have variance 1
    filled: np.ndarray  # of each grid, the fraction of its cells that have rows

    @classmethod
    def of(cls, gradients: np.ndarray, hessians: np.ndarray, dispersion: float) -> Self:
        """Only what needs all of a grid's axes. Whatever fewer would explain is left to their own grid."""
        axes = tuple(range(1, gradients.ndim))
        for axis in axes:
            totals = hessians.sum(axis, keepdims=True)
            gradients = gradients - hessians * (gradients.sum(axis, keepdims=True) / totals.clip(1e-30))
        filled = np.mean(hessians > 0, axis=axes, keepdims=True, dtype=gradients.dtype).clip(1e-30)
        scores = gradients / np.sqrt(hessians * (dispersion * filled)).clip(1e-15)
        return cls(scipy.fft.dctn(scores, axes=axes, norm="ortho") if axes else scores, filled)

    def _band_sizes(self) -> np.ndarray:
        sizes = [np.diff(_band_starts(size), append=size) for size in self.coefficients.shape[1:]]
        return reduce(np.multiply.outer, sizes, np.ones(1))

    def band_signals(self, squares: np.ndarray, margin: float) -> np.ndarray:
        """The mean square of each band less that of noise, or 0 if chance gives as much once in e^margin times.

        The bound is that of Laurent and Massart (2000). Empty cells leave fewer independent coefficients.
        """
        for axis, size in enumerate(squares.shape[1:], 1):
            squares = np.add.reduceat(squares, _band_starts(size), axis)
        sizes = self._band_sizes()
        signals = squares / sizes - 1
        margins = margin / np.maximum(sizes * self.filled, 1)
        return np.where(signals > 2 * np.sqrt(margins) + 2 * margins, signals, 0)

    def band_gains(self, margin: float, more_rows: float) -> np.ndarray:
        """The nats that these rows would gain from each band, if so many times as many were to fit it."""
        signals = self.band_signals(self.coefficients**2, margin)
        return self._band_sizes() * self.filled * signals / 2 * (1 - 1 / (1 + more_rows * signals))


def _band_starts(size: int) -> np.ndarray:
    return np.r_[0, 2 ** np.arange((size - 1).bit_length())].astype(int)


def newton_step(gradients: np.ndarray, hessians: np.ndarray, dispersion: float, of_a_row: float) -> np.ndarray:
    """The value of each cell of one grid. A coefficient is shrunk by the noise in its band, unless it stands out."""
    spectra = Spectra.of(gradients[None], hessians[None], dispersion)
    squares = spectra.coefficients**2
    outstanding = 2 * np.log(squares.size) + 2
    signals = spectra.band_signals(np.minimum(squares, outstanding), _FIT_MARGIN)
    for axis, size in enumerate(squares.shape[1:], 1):
        signals = signals.repeat(np.diff(_band_starts(size), append=size), axis)
    kept = spectra.coefficients * np.maximum(signals / (1 + signals), 1 - outstanding / squares.clip(outstanding))
    scores = scipy.fft.idctn(kept[0], norm="ortho") if gradients.ndim else kept[0]
    return scores * np.sqrt(hessians * dispersion * spectra.filled[0]) / (hessians + _RIDGE * of_a_row)
