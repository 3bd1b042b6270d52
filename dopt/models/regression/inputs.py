"""What a regression sees of its input columns. Each array has the shape (any, rows)."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.support.compiled import kernel

HIDDEN_BIN = 0
HIDDEN_LEVEL = -1


class Inputs(NamedTuple):
    bins: np.ndarray  # uint8, for trees to cut
    terms: np.ndarray  # float32, for the linear model. NaN where they are hidden
    levels: np.ndarray  # int32: each level may have an effect

    @classmethod
    def joined(cls, parts: Sequence[Self], rows: int) -> Self:
        """Several columns of the same rows."""
        none = np.empty((0, rows), np.uint8), np.empty((0, rows), np.float32), np.empty((0, rows), np.int32)
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.bins.shape[1]

    def rows(self, chosen: np.ndarray) -> Self:
        """Some rows, by their numbers."""
        return type(self)(*(part.take(chosen, axis=1) for part in self))

    def stretch(self, rows: slice) -> Self:
        return type(self)(*(part[:, rows] for part in self))

    def subset(self, rising: np.ndarray) -> Self:
        """As `rows`, for numbers that rise. If they are all there, nothing is copied."""
        return self if len(rising) == self.count else self.rows(rising)

    def hiding(self, is_hidden: np.ndarray) -> Self:
        if not is_hidden.any():
            return self
        return type(self)(
            np.where(is_hidden, np.uint8(HIDDEN_BIN), self.bins),
            np.where(is_hidden, np.float32(np.nan), self.terms),
            np.where(is_hidden, np.int32(HIDDEN_LEVEL), self.levels),
        )

    def beside(self, location: np.ndarray, log_scale: np.ndarray) -> Self:
        """With what earlier regressions have found, each of about unit size.

        The scale is for trees alone. Hidden inputs take it far from where the linear model would have seen it.
        """
        more = np.array([location, log_scale], np.float32)
        return type(self)(np.vstack([self.bins, binned(more)]), np.vstack([self.terms, more[:1]]), self.levels)


def binned(values: np.ndarray) -> np.ndarray:
    """Bins that need no edges, for numbers of about unit size. They widen away from 0."""
    bins = np.empty(values.shape, np.uint8)
    _bin(np.ascontiguousarray(values, np.float32).ravel(), bins.ravel())
    return bins


@kernel
def _bin(values: np.ndarray, bins: np.ndarray) -> None:
    for k in range(len(values)):
        value = values[k]
        place = np.float32(128.5) + np.float32(127) * value / (np.float32(1.5) + abs(value))
        bins[k] = np.uint8(place if place >= 1 else np.float32(HIDDEN_BIN))
