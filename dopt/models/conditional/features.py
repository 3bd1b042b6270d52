"""What trees see of the given columns: the columns, what each label says of the target, and a few simple fits.

A *response* is a number that stands for the target, such as its logarithm, or 1 for one of its labels. Its
*linear fit* is least squares on the *terms*, which are numbers of the given columns. Its *quadratic fit* also
has products of terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np

from dopt.models.conditional.copula import Copula
from dopt.models.mixture.columns.axes import Axes
from dopt.models.mixture.columns.choice import LINE, LOGARITHM, candidates
from dopt.models.mixture.columns.warps import Points, Warp

MAX_RESPONSES = 4

_MIN_MISSING = 50  # rows, from which trees learn what a missing value in a column means
_WARP_ROWS = 4096
_LABEL_FOLDS = 10
_PSEUDO_COUNT = 5.0  # of each label, at the mean of all
_FARTHEST = 1e6  # standard deviations
_FARTHEST_FACTOR = 4.0  # of a product, so that a fit goes on as a line beyond the rows
_PAIRED = 10  # the most terms that are multiplied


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
        return self.with_means(given, means)

    def with_means(self, given: ImputedPoints, means: Sequence) -> tuple[np.ndarray, np.ndarray]:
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


def models_missing(is_missing: np.ndarray) -> np.ndarray:
    """For each column, whether it has enough missing values for trees to learn what they mean."""
    return is_missing.sum(axis=1) >= _MIN_MISSING


def learn_features(
    given: ImputedPoints, levels: Sequence[int], responses: np.ndarray, curved: int, weights: np.ndarray
) -> tuple[FeatureMap, np.ndarray, np.ndarray]:
    """With what `FeatureMap.of` gives for these rows, except that no row's own target is in the means of its labels.

    `levels` counts those of each column, and is 0 for a number. A response is NaN in a row that does not have it.
    The fits are a linear one for each response, and then a quadratic one for each of the first `curved`.
    """
    columns = []
    means: list = []
    for j, (count, has_missing) in enumerate(zip(levels, models_missing(given.is_missing).tolist(), strict=True)):
        if count:
            table, out_of_fold = zip(
                *(_label_means(_level(given, j, count), count + 1, y, weights) for y in responses), strict=True
            )
            columns.append(InputColumn((), np.array(table), has_missing))
        else:
            x = given.points.x[j]
            warps = candidates(x[:_WARP_ROWS], weights[:_WARP_ROWS], x.min(), x.max())
            columns.append(InputColumn((warps[LINE], warps[LOGARITHM]), np.empty((0, 0)), has_missing))
        means.append(out_of_fold if count else [])
    terms = _terms(columns, given, means)
    fits = [_forward_selection(terms, y, weights) for y in responses]
    useful = fits[0][0][1 : 1 + _PAIRED * bool(curved)]
    pairs = np.array([*combinations_with_replacement(useful, 2)], np.int64).reshape(-1, 2)
    terms = _with_products(terms, pairs)
    fits += [_forward_selection(terms, y, weights) for y in responses[:curved]]
    slopes = np.zeros((len(fits), len(terms)))
    for row, (chosen, coefficients) in zip(slopes, fits, strict=True):
        row[chosen] = coefficients
    features = FeatureMap(columns, pairs, slopes)
    return features, *features.with_means(given, means)


def _label_means(level: np.ndarray, count: int, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each level; and for each row, from the rows of other folds. Both count from the mean of all."""
    weights = np.where(np.isnan(y), 0, weights)
    y = np.nan_to_num(y)
    fold = np.arange(len(y)) % _LABEL_FOLDS
    parts = weights, weights * (y - np.average(y, weights=weights))
    rows, sums = (np.bincount(fold * count + level, part, _LABEL_FOLDS * count).reshape(-1, count) for part in parts)
    others = (sums.sum(axis=0) - sums) / (rows.sum(axis=0) - rows + _PSEUDO_COUNT)
    return sums.sum(axis=0) / (rows.sum(axis=0) + _PSEUDO_COUNT), others[fold, level]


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


def _forward_selection(terms: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Forward selection: the terms that earn their place, and their slopes by least squares."""
    has = ~np.isnan(y)
    both = np.vstack([terms[:, has], y[has]]) * np.sqrt(weights[has])
    products = both @ both.T
    left = products.copy()  # of what the chosen terms leave
    rows = weights[has].sum()
    cost = 2 * np.log(len(terms)) + 2  # above what the best of so many useless terms gains
    chosen = []
    best = 0
    while True:
        chosen.append(best)
        left -= np.outer(left[best], left[best]) / left[best, best]
        is_new = np.diagonal(left)[:-1] > 1e-9 * np.diagonal(products)[:-1]
        gains = np.where(is_new, left[-1, :-1] ** 2 / np.diagonal(left)[:-1].clip(1e-300), 0)
        best = int(gains.argmax())
        noise = max(left[-1, -1] - gains[best], 1e-12 * products[-1, -1]) / max(rows - len(chosen) - 1, 1e-9)
        if gains[best] <= cost * noise:
            break
    return chosen, np.linalg.solve(products[np.ix_(chosen, chosen)], products[chosen, -1])
