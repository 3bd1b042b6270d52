"""What trees see of the given columns: the columns, what each label says of the target, and a few simple fits.

A *response* is a number that stands for the target, such as its logarithm, or 1 for one of its labels. Its
*linear fit* is least squares on the *terms*, which are numbers of the given columns. Its *quadratic fit* also
has products of terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dopt.densities.format2.axes import Axes
from dopt.densities.format2.copula import Copula
from dopt.models.mixture.columns.warps import Points, Warp

_FARTHEST = 1e6  # standard deviations
_FARTHEST_FACTOR = 4.0  # of a product, so that a fit goes on as a line beyond the rows


class ImputedPoints(NamedTuple):
    """Points of the given columns, with a likely value in each missing cell."""

    points: Points
    is_missing: np.ndarray


def impute(axes: Axes, copula: Copula, u: np.ndarray) -> ImputedPoints:
    is_missing = np.isnan(u)
    if is_missing.any():
        u = copula.completed(u, np.full((len(u), 1), 0.5))[:, :, 0]
    return ImputedPoints(axes.from_cube(u), is_missing)


class InputColumn(NamedTuple):
    """A number has two warps, and a category has means."""

    warps: tuple[Warp, ...]
    means: np.ndarray  # (responses, levels + 1): the last is for a missing value
    has_missing: bool  # so many missing values that trees have learnt what they mean


@dataclass(frozen=True)
class FeatureMap:
    columns: Sequence[InputColumn]
    pairs: np.ndarray  # (products, 2): the terms whose product is one more term
    slopes: np.ndarray  # (fits, terms and then products)

    @property
    def count(self) -> int:
        return len(self.slopes) + sum(1 + column.has_missing + len(column.means) for column in self.columns)

    def of(self, given: ImputedPoints) -> tuple[np.ndarray, np.ndarray]:
        """The features, with the shape (rows, features), and the fits."""
        means: list = [
            column.means[:, _level(given, j, column.means.shape[1] - 1)] if column.means.size else []
            for j, column in enumerate(self.columns)
        ]
        fits = self.slopes @ _with_products(_terms(self.columns, given, means), self.pairs)
        features = [*fits]
        for column, u, is_missing, mean in zip(self.columns, given.points.u, given.is_missing, means, strict=True):
            features += [u, *mean, *[is_missing] * column.has_missing]
        return np.array(np.transpose(features), np.float32, order="C"), fits

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "pairs": self.pairs,
            "slopes": self.slopes,
            "has_gaps": np.array([column.has_missing for column in self.columns], np.int8),
        }
        for j, column in enumerate(self.columns):
            arrays |= {f"warps{j}": np.array(column.warps)} if column.warps else {f"means{j}": column.means}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        columns = []
        for j, has_missing in enumerate(arrays["has_gaps"].tolist()):
            warps = tuple(Warp(int(curve), *rest) for curve, *rest in np.array(arrays.get(f"warps{j}", [])).tolist())
            columns.append(InputColumn(warps, np.empty((0, 0)) if warps else arrays[f"means{j}"], bool(has_missing)))
        return cls(columns, arrays["pairs"], arrays["slopes"])


def _level(given: ImputedPoints, j: int, levels: int) -> np.ndarray:
    return np.where(given.is_missing[j], levels, np.rint(given.points.x[j]).clip(0, levels - 1)).astype(np.int64)


def _terms(columns: Sequence[InputColumn], given: ImputedPoints, means: Sequence) -> np.ndarray:
    """What a linear fit may use, with the shape (terms, rows). The first is 1."""
    terms = [np.ones(given.is_missing.shape[1])]
    for column, x, u, is_missing, mean in zip(
        columns, given.points.x, given.points.u, given.is_missing, means, strict=True
    ):
        terms += [warp.values(x, u).clip(-_FARTHEST, _FARTHEST) for warp in column.warps]
        terms += [*mean, *[is_missing] * column.has_missing]
    return np.array(terms)


def _with_products(terms: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    first, second = terms[pairs.T].clip(-_FARTHEST_FACTOR, _FARTHEST_FACTOR)
    return np.vstack([terms, first * second])
