"""What trees see of the given columns: the columns, what each label says of the target, and a few straight fits.

A *response* is a number that stands for the target, such as its logarithm, or 1 for one of its labels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dopt.mixture.views import LINE, LOGARITHM, candidates
from dopt.mixture.warps import Points, Warp

MOST_RESPONSES = 4

_KNOWN_GAPS = 50  # rows, from which trees learn what a gap in a column means
_GAP_PLACES = -0.1, 1.1  # on either side of the cube, so that a cut can put the gaps with either half
_WARP_ROWS = 4096
_LABEL_FOLDS = 10
_IMAGINED_ROWS = 5.0  # of each label, at the mean of all
_FARTHEST = 1e6  # standard deviations


class Column(NamedTuple):
    """A number has two warps, and a category has means."""

    warps: tuple[Warp, ...]
    means: np.ndarray  # of each response, for each level and last for a gap
    has_gaps: bool  # so many that they stay gaps

    def level(self, x: np.ndarray) -> np.ndarray:
        return np.rint(np.nan_to_num(x, nan=len(self.means) - 1)).astype(np.int64)


@dataclass(frozen=True)
class Features:
    columns: Sequence[Column]
    slopes: np.ndarray  # (terms, responses)

    @property
    def count(self) -> int:
        return self.slopes.shape[1] + sum(1 + own.has_gaps + own.means.shape[1] for own in self.columns)

    def of(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The features, and the straight fit of each response. A gap is a NaN in `points.x`."""
        means: list = [
            own.means[own.level(x)].T if len(own.means) else [] for own, x in zip(self.columns, points.x, strict=True)
        ]
        return self._with_means(points, means, _terms(self.columns, points, means))

    def _with_means(self, points: Points, means: Sequence, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fits = self.slopes.T @ terms
        features = [*fits]
        for own, x, u, mean in zip(self.columns, points.x, points.u, means, strict=True):
            features += [np.where(np.isnan(x), place, u) for place in _GAP_PLACES[: 1 + own.has_gaps]]
            features += list(mean)
        return np.array(np.transpose(features), np.float32, order="C"), fits

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"slopes": self.slopes, "has_gaps": np.array([own.has_gaps for own in self.columns], np.int8)}
        for j, own in enumerate(self.columns):
            arrays |= {f"warps{j}": np.array(own.warps)} if own.warps else {f"means{j}": own.means}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        columns = []
        for j, has_gaps in enumerate(arrays["has_gaps"].tolist()):
            warps = tuple(Warp(int(curve), *rest) for curve, *rest in np.array(arrays.get(f"warps{j}", [])).tolist())
            columns.append(Column(warps, np.empty((0, 0)) if warps else arrays[f"means{j}"], bool(has_gaps)))
        return cls(columns, arrays["slopes"])


def knows_gaps(x: np.ndarray) -> np.ndarray:
    """For each column, whether it has enough gaps for trees to learn what they mean."""
    return np.isnan(x).sum(axis=1) >= _KNOWN_GAPS


def learn_features(
    points: Points, levels: Sequence[int], responses: np.ndarray, weights: np.ndarray
) -> tuple[Features, np.ndarray, np.ndarray]:
    """With what `Features.of` gives for these rows, except that no row's own target is in the means of its labels.

    `levels` counts those of each column, and is 0 for a number. A response is NaN in a row that does not have it.
    """
    columns = []
    means: list = []
    for x, count, has_gaps in zip(points.x, levels, knows_gaps(points.x).tolist(), strict=True):
        if count:
            column = Column((), np.empty((count + 1, 0)), has_gaps)
            table, own = zip(*(_label_means(column.level(x), count + 1, y, weights) for y in responses), strict=True)
            columns.append(column._replace(means=np.transpose(table)))
        else:
            some = np.flatnonzero(~np.isnan(x))[:_WARP_ROWS]
            warps = candidates(x[some], weights[some], np.nanmin(x), np.nanmax(x)) if len(some) else [Warp()] * 2
            columns.append(Column((warps[LINE], warps[LOGARITHM]), np.empty((0, 0)), has_gaps))
        means.append(own if count else [])
    terms = _terms(columns, points, means)
    features = Features(columns, np.transpose([_slopes(terms, y, weights) for y in responses]))
    return features, *features._with_means(points, means, terms)


def _label_means(level: np.ndarray, count: int, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each level; and for each row, from the rows of other folds. Both count from the mean of all."""
    weights = np.where(np.isnan(y), 0, weights)
    y = np.nan_to_num(y)
    fold = np.arange(len(y)) % _LABEL_FOLDS
    parts = weights, weights * (y - np.average(y, weights=weights))
    rows, sums = (np.bincount(fold * count + level, part, _LABEL_FOLDS * count).reshape(-1, count) for part in parts)
    others = (sums.sum(axis=0) - sums) / (rows.sum(axis=0) - rows + _IMAGINED_ROWS)
    return sums.sum(axis=0) / (rows.sum(axis=0) + _IMAGINED_ROWS), others[fold, level]


def _terms(columns: Sequence[Column], points: Points, means: Sequence) -> np.ndarray:
    """What a straight fit may use, with the shape (terms, rows). The first is 1."""
    terms = [np.ones(points.x.shape[1])]
    for own, x, u, mean in zip(columns, points.x, points.u, means, strict=True):
        terms += [np.nan_to_num(warp.values(x, u)).clip(-_FARTHEST, _FARTHEST) for warp in own.warps]
        terms += [*mean, *[np.isnan(x)] * own.has_gaps]
    return np.array(terms)


def _slopes(terms: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Least squares on the terms that earn their place, taken one at a time. The others get 0."""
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
    slopes = np.zeros(len(terms))
    slopes[chosen] = np.linalg.solve(products[np.ix_(chosen, chosen)], products[chosen, -1])
    return slopes
