"""What a model and its synthetic rows give away of the rows that it was fitted to."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.stats import rankdata

from dopt.support.hashing import fingerprints
from dopt.support.randomness import private_generator
from dopt.support.slabs import by_column
from dopt.transforms.space import Space

RARE_ROWS = 5  # a label with fewer is rare

_LONE = 5  # times the next largest value
_OF_SUM = 0.05
_ONE_HOT = 24  # the most levels that get an axis each
_AT_ONCE = 256  # synthetic rows
_TIED = 1e-9


def closer_to_fitted(
    synthetic: np.ndarray, fitted: np.ndarray, unseen: np.ndarray, are_labels: Sequence[bool]
) -> float:
    """The fraction of synthetic rows whose nearest real row is a fitted one, as if the two kinds were equally many."""
    drawn, real = np.split(_embedded(np.vstack([synthetic, fitted, unseen]), are_labels), [len(synthetic)])
    lengths = np.sum(real**2, axis=1)
    shares = []
    for start in range(0, len(drawn), _AT_ONCE):
        distances = lengths - 2 * drawn[start : start + _AT_ONCE] @ real.T
        is_nearest = distances <= distances.min(axis=1, keepdims=True) + _TIED
        shares += (is_nearest[:, : len(fitted)].sum(axis=1) / is_nearest.sum(axis=1)).tolist()
    share = float(np.mean(shares))
    return share / len(fitted) / (share / len(fitted) + (1 - share) / len(unseen))


def _embedded(rows: np.ndarray, are_labels: Sequence[bool]) -> np.ndarray:
    """Two labels are as far apart as the least number and the greatest, and so is a missing value from any other."""
    parts = []
    for x, is_labels in zip(rows.T, are_labels, strict=True):
        is_missing = np.isnan(x)
        if is_labels:
            values, places = np.unique(np.nan_to_num(x, nan=-1), return_inverse=True)
            points = np.eye(len(values))
            if len(values) > _ONE_HOT:
                points = private_generator("labels").choice([-1, 1], (len(values), _ONE_HOT)) / np.sqrt(_ONE_HOT)
            parts.append(points[places] / np.sqrt(2))
        else:
            parts.append(np.where(is_missing, 0.5, rankdata(np.nan_to_num(x)) / len(x))[:, None])
            parts += [is_missing[:, None]] * bool(is_missing.any())
    return np.hstack(parts, dtype=float)


class Census:
    """Goes through a whole table, for the synthetic rows that it has and for the rows of each label."""

    def __init__(self, space: Space, synthetic: np.ndarray) -> None:
        self._hashes = fingerprints(by_column(synthetic))
        self._is_copy = np.zeros(len(synthetic), bool)
        self._counts = {j: np.zeros(len(own.levels), int) for j, own in enumerate(space.types) if own.is_category}
        self._names = space.columns

    def watching(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for batch in batches:
            self._is_copy |= np.isin(self._hashes, fingerprints(by_column(batch)))
            for j, counts in self._counts.items():
                codes = batch[:, j]
                counts += np.bincount(codes[codes < len(counts)].astype(int), minlength=len(counts))
            yield batch

    @property
    def copied(self) -> float:
        return float(self._is_copy.mean())

    @property
    def rare_labels(self) -> dict[str, int]:
        """By column, for those that have any."""
        rare = {self._names[j]: int(np.sum((own > 0) & (own < RARE_ROWS))) for j, own in self._counts.items()}
        return {name: count for name, count in rare.items() if count}


def lone_extremes_in_words(space: Space, rows: np.ndarray) -> str:
    """A caution if one value stands far above the rest of its column, and weighs in its sum. Otherwise ""."""
    found = []
    for name, own, origin, values in zip(space.columns, space.types, space.origins, rows.T, strict=True):
        if own.has_numbers and not own.is_category:
            sizes = np.sort(np.nan_to_num(np.abs(values + float(origin))))
            if sizes[-1] > _LONE * sizes[-2] > 0 and sizes[-1] > _OF_SUM * sizes.sum():
                found.append(f"{name!r} ({sizes[-1]:,.6g})")
    if not found:
        return ""
    return (
        f"One real value of {', '.join(found[:6])} is far larger than all the others. Synthetic rows may show its "
        "size, and their sums will vary with how often they do. If it is an error or a secret, delete its row from the "
        "table and fit again."
    )
