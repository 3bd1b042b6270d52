"""The two models of a target's number, which are averaged. Both are Pólya trees whose log odds come from forests.

They work on the number's *share*: the part of its marginal mass, outside any point masses, that lies below it.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtr

from dopt.densities.format2.forest import MultiForest
from dopt.densities.format2.polya import cell_masses
from dopt.models.conditional.base import unwarped
from dopt.models.conditional.predictive import Predictive
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.warps import Warp
from dopt.support.prefixes import prefixed, unprefixed

CELLS = 32  # of a centred Pólya tree
_PARTS = 4  # of a cell in a predictive distribution, so that it follows the slope of the base
_FAR = 6.0 * 1.25 ** np.arange(1, 13)
_INNER = 1.2 * np.sinh(np.linspace(-2.25, 2.25, (CELLS - 2) * _PARTS + 1))
RESIDUALS = np.r_[-np.inf, -_FAR[::-1], _INNER, _FAR, np.inf]
"""The edges of a centred predictive distribution, in scales from its location."""
CELL_EDGES = np.r_[-np.inf, _INNER[::_PARTS], np.inf]
_CELL_OF_PART = CELL_EDGES.searchsorted(RESIDUALS[:-1], "right") - 1

PLAIN_EDGES = np.r_[0, 0.002, 0.006, np.linspace(0, 1, 61)[1:-1], 0.994, 0.998, 1]
"""Of the cells of an uncentred Pólya tree."""

_BODY = 4.0  # scales from a location, within which a predictive distribution is left as it is


def base_masses(df: float, edges: np.ndarray) -> np.ndarray:
    """Of Student's distribution. The edges lie alike on both sides of 0, which is one of them."""
    low_half = np.diff(stdtr(df, edges[: len(edges) // 2 + 1]))
    return np.r_[low_half, low_half[::-1]]


@cache
def _within_cells(df: float) -> np.ndarray:
    return base_masses(df, RESIDUALS) / base_masses(df, CELL_EDGES)[_CELL_OF_PART]


def beside(features: np.ndarray, *more: np.ndarray) -> np.ndarray:
    """Later forests also see what earlier ones have found."""
    return np.column_stack([features, *more]).astype(np.float32)


class Located(NamedTuple):
    """Where the rows' numbers lie, on the scale of a warp."""

    location: np.ndarray
    scale: np.ndarray
    log_odds: np.ndarray  # (rows, cuts)


class CentredModel(NamedTuple):
    """Its base is Student's distribution, with a location and a scale for each row."""

    warp: Warp
    fit: int  # the one that the location starts from, or −1
    df: float  # degrees of freedom
    seen: np.ndarray  # the least and the greatest number of the fitted rows
    reach: np.ndarray  # and those that a location may have
    location: MultiForest
    log_scale: MultiForest
    shape: MultiForest

    def locate(self, features: np.ndarray, fits: np.ndarray) -> Located:
        location = self.location.outputs(features)[:, 0] + (fits[self.fit] if self.fit >= 0 else 0)
        location = location.clip(*self.reach)
        log_scale = self.log_scale.outputs(beside(features, location))[:, 0]
        return Located(location, np.exp(log_scale), self.shape.outputs(beside(features, location, log_scale)))

    def predictive(self, axis: Axis, located: Located) -> Predictive:
        """Far beyond the fitted rows a tail follows the marginal CDF, as a bent warp would carry it without end."""
        location, scale = located.location[:, None], located.scale[:, None]
        z = location + scale * RESIDUALS
        is_low = (z < self.seen[0]) & (RESIDUALS < -_BODY)
        is_high = (z > self.seen[1]) & (RESIDUALS > _BODY)
        masses = cell_masses(located.log_odds)[:, _CELL_OF_PART] * _within_cells(self.df)
        edges = np.where(is_low, 0, np.where(is_high, 1, unwarped(axis, self.warp, z)))
        edges = np.maximum.accumulate(edges, axis=1)
        rows = np.arange(len(z))
        masses[rows, np.sum(edges == 0, axis=1) - 1] += masses.sum(axis=1, where=edges[:, 1:] == 0)
        masses[rows, -np.sum(edges == 1, axis=1)] += masses.sum(axis=1, where=edges[:, :-1] == 1)
        return Predictive.of(edges, masses)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"warp": np.array(self.warp), "base": np.array([self.fit, self.df])}
        arrays |= {"seen": self.seen, "reach": self.reach}
        for prefix, forest in ("centre_", self.location), ("log_scale_", self.log_scale), ("shape_", self.shape):
            arrays |= prefixed(prefix, forest.arrays())
        return arrays

    @classmethod
    def from_arrays(cls, features: int, arrays: Mapping[str, np.ndarray]) -> Self:
        curve, *rest = arrays["warp"].tolist()
        fit, df = arrays["base"].tolist()
        forests = [
            MultiForest.from_arrays(features + more, outputs, unprefixed(name, arrays))
            for more, (name, outputs) in enumerate([("centre_", 1), ("log_scale_", 1), ("shape_", CELLS - 1)])
        ]
        return cls(Warp(int(curve), *rest), int(fit), df, arrays["seen"], arrays["reach"], *forests)


def plain_predictive(log_odds: np.ndarray) -> Predictive:
    """Of the uncentred Pólya tree, whose base is the column's marginal distribution."""
    return Predictive.of(PLAIN_EDGES, cell_masses(log_odds))
