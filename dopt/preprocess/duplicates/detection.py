"""Tell duplicates of a row from true repeats.

A Markov chain, a bootstrap or a file that was joined twice has *duplicates*: one observation, written several times.
Rounded rows also repeat by chance, but then rows one step apart are just as common. That tells the two apart.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dopt.preprocess.duplicates.distinct import DistinctRows
from dopt.schema.rounding import distinct, even_step, like_the_next
from dopt.schema.ties import FEW_ROWS
from dopt.support.hashing import fingerprints

LEAST_DUPLICATES = 0.09  # of the rows: fewer do no harm to a density
_OVERSAMPLED_ROWS = 32  # so many heavy rows with much the same count are duplicates, and not point masses
_MANY_VALUES = 16
_FAR = 4  # steps: values so far apart share no coarser cell


class Multiplicity(NamedTuple):
    """How often a table's rows were duplicated."""

    mean: float
    most: float  # a row that occurs more often is a point mass
    most_missing: float = np.inf  # a row that lacks more values may repeat by chance, unless it has a continuous one
    continuous: tuple[int, ...] = ()  # such columns

    def are_merged(self, tally: DistinctRows) -> np.ndarray:
        has_continuous = ~np.isnan(tally.rows[list(self.continuous)]).all(axis=0)
        return (tally.times <= self.most) & (has_continuous | (_missing_counts(tally) <= self.most_missing))

    def merge(self, tally: DistinctRows) -> tuple[np.ndarray, np.ndarray]:
        """For each distinct row, how many observations it stands for, and the weight of each."""
        seen = np.where(self.are_merged(tally), 1, np.rint(tally.times / self.mean).clip(1))
        return seen, tally.weight / seen


def _missing_counts(tally: DistinctRows) -> np.ndarray:
    return np.isnan(tally.rows).sum(axis=0)


def may_have_duplicates(prints: np.ndarray) -> bool:
    """From the fingerprints of a summary. If hardly any of them differ, the table has too few distinct rows."""
    ordered = np.sort(prints)
    return len(prints) / 20 < 1 + int(np.sum(ordered[1:] != ordered[:-1])) < len(prints)


def usual_multiplicity(times: np.ndarray) -> Multiplicity:
    """From the counts of some distinct rows. The longest stay of a chain is some 15 times its mean one."""
    mean = float(np.median(times))
    for _ in range(4):
        mean = float(times[times <= 8 + 20 * (mean - 1)].mean())
    most = 8 + 20 * (mean - 1)
    heavy = times[times > most]
    if len(heavy) >= _OVERSAMPLED_ROWS:
        usual = float(np.median(heavy))
        if np.mean(np.abs(np.log2(heavy / usual)) <= 1) >= 0.9:
            most = 3 * usual
    return Multiplicity(mean, most)


def find_duplicates(sample: DistinctRows, least_fraction: float = LEAST_DUPLICATES) -> Multiplicity | None:
    """None if the rows repeat little, or truly."""
    missing = _missing_counts(sample)
    typical = float(np.median(missing))
    is_partial = (missing > typical).any()
    continuous = tuple(j for j, x in enumerate(sample.rows) if is_partial and is_continuous(x[~np.isnan(x)]))
    multiplicity = usual_multiplicity(sample.times[missing <= typical])
    multiplicity = multiplicity._replace(most_missing=typical, continuous=continuous)
    plain = sample.take(multiplicity.are_merged(sample))
    duplicate_fraction = 1 - len(plain.times) / plain.times.sum()
    if duplicate_fraction < least_fraction or len(sample.times) / sample.fraction <= FEW_ROWS * multiplicity.mean:
        return None
    twins = float(plain.times @ (plain.times - 1.0)) / 2
    places = np.array([_places(column, plain.times) for column in plain.rows])
    chance = max(_neighbours(places, plain.times), _extrapolated(places, plain.times)) / sample.fraction
    return multiplicity if twins > 2 * chance + 4 * multiplicity.mean * np.sqrt(chance + 1) else None


def is_continuous(column: np.ndarray) -> bool:
    """Whether a column of some distinct rows is too finely recorded for two rows to share a value by chance."""
    values = np.unique(column[np.isfinite(column)])
    spacings = np.diff(values)
    return len(values) >= max(0.8 * len(column), 30) and np.median(spacings) > 3 * spacings.min()


def may_be_popular(sample: DistinctRows, multiplicity: Multiplicity) -> bool:
    """Whether a row that will be merged is so common that it may rather be a popular place or product."""
    heaviest = sample.times[multiplicity.are_merged(sample)].max()
    return bool(heaviest >= max(0.01 * sample.times.sum() / sample.fraction, 20 * np.median(sample.times)))


def repeating_together(sample: np.ndarray, duplicated: Sequence[int]) -> list[int]:
    """Those of some columns with duplicated values in which another of them is duplicated along."""
    sizes = {j: len(np.unique(sample[j])) for j in duplicated}
    together: set[int] = set()
    for i, j in combinations(duplicated, 2):
        if len(np.unique(fingerprints(sample[[i, j]]))) <= 1.2 * max(sizes[i], sizes[j]):
            together |= {i, j}
    return sorted(together)


def is_frequency_table(rows: np.ndarray) -> bool:
    """Whether no row of a sample repeats, though many lie one step apart. Then someone has counted them already."""
    once = np.ones(rows.shape[1], np.int64)
    if len(once) < 3 or _pairs(rows, once):
        return False
    places = []
    for column in rows:
        places.append(_places(column, once))
        if np.mean(np.diff(np.sort(places[-1])) >= _FAR) > 0.98:  # a column with no step
            return False
    return _neighbours(np.array(places), once) >= min(16, len(once) / 4)


def _places(column: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each value's place in steps. A missing value is far, and so is a distance not known to be a step or two."""
    has = np.isfinite(column)
    if not has.all():
        places = np.full(len(column), -2.0 * _FAR)
        places[has] = _places(column[has], times[has]) if has.any() else 0
        return places
    values = distinct(np.sort(np.repeat(column, np.minimum(times, 4))))[0]
    spacings = np.diff(values)
    nearest = np.searchsorted(values[:-1] + spacings / 2, column)
    step = even_step(values) if len(spacings) else 0
    steps = np.rint(spacings / step).clip(1, _FAR) if step else np.full(len(spacings), _FAR)
    is_even, is_shared = like_the_next(spacings), np.bincount(nearest, minlength=len(values)) > 1
    steps[1:-1][is_even[1:] & is_even[:-1]] = 1
    steps[is_shared[1:] & is_shared[:-1]] = 1
    return np.r_[0.0, np.cumsum(steps)][nearest]


def _pairs(cells: np.ndarray, times: np.ndarray) -> float:
    """The pairs of different rows that share a cell, each row counted so many times."""
    keys = fingerprints(cells)
    order = np.argsort(keys)
    totals = np.add.reduceat(times[order], np.flatnonzero(np.r_[True, np.diff(keys[order]) > 0])).astype(float)
    return float(totals @ totals - times @ times.astype(float)) / 2


def _coarser(places: np.ndarray, columns: np.ndarray | list[int], factor: int) -> np.ndarray:
    cells = places.copy()
    cells[columns] //= factor
    return cells


def _neighbours(places: np.ndarray, times: np.ndarray) -> float:
    """The pairs in two cells side by side: as many as chance puts in one cell."""
    if not _pairs(places // 2, times):
        return 0.0
    return max(_pairs(_coarser(places, [j], 2), times) for j in range(len(places)))


def _extrapolated(places: np.ndarray, times: np.ndarray) -> float:
    """The same where columns move together, from how the pairs grow in cells two and four times as wide.

    If doubling multiplies all the pairs by r, those of different rows are r − 1 and r² − 1 times the ones sought.
    """
    many = np.flatnonzero([len(np.unique(column)) >= _MANY_VALUES for column in places])
    near, wider = _pairs(_coarser(places, many, 2), times), _pairs(_coarser(places, many, 4), times)
    return near / max(wider / near - 2, 1) if near else 0.0
