"""The paper's map of a column to [0, 1]."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dopt.support.compiled import kernel


@dataclass(frozen=True)
class Linear:
    """Scales [low, high] to [0, 1]. The density is zero outside."""

    low: float
    high: float

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        u = x - self.low
        u /= self.high - self.low
        return u.clip(0, 1, out=u)

    def encode(self, x: np.ndarray, codes: np.ndarray) -> None:
        quantise(x, self.low, self.high - self.low, codes)

    def place(self, x: np.ndarray, total: np.ndarray) -> None:
        _place(x, self.low, self.high, total)

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return np.where(u < 1, self.low + u * (self.high - self.low), self.high).clip(self.low, self.high)

    def table(self) -> np.ndarray:
        return np.array([[self.low], [self.high]])

    @classmethod
    def from_table(cls, table: np.ndarray) -> Self:
        (low,), (high,) = table.tolist()
        return cls(low, high)


@kernel
def quantise(x: np.ndarray, low: float, width: float, codes: np.ndarray) -> None:
    """The first 32 bits of (x − low)/width, with 1 in the last cell."""
    for i in range(len(codes)):
        scaled = (x[i] - low) / width * 2.0**32
        scaled = scaled if scaled > 0 else 0.0
        whole = np.floor(scaled if scaled < 2.0**32 - 1 else 2.0**32 - 1)
        codes[i] = np.uint32(np.float64(whole + 2.0**52).view(np.uint64))  # AVX2 has no conversion to unsigned


@kernel
def _place(x: np.ndarray, low: float, high: float, total: np.ndarray) -> None:
    """As `Marginal.place` says. Every comparison with a NaN fails, so it gets a total of NaN and a u of 0."""
    log_slope = -math.log(high - low)
    for i in range(len(x)):
        value = x[i]
        is_inside = (value >= low) & (value <= high)
        log_outside = -np.inf if value == value else np.nan
        total[i] += log_slope if is_inside else log_outside
        u = (value - low) / (high - low)
        u = u if u > 0 else 0.0
        x[i] = u if u < 1 else 1.0
