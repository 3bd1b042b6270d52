"""Find the *borders* in the columns: the places where one group of rows ends and an unlike one begins.

The copula hides them. It closes a valley between two clusters, and leaves a rare group a sliver of the cube that many
cuts in a row would have to find. So a tree gets a cube in which each border is a midpoint, and boosting cuts
there first.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dopt.support.hashing import subsample
from dopt.transforms.space import Marginal, Space
from dopt.transforms.spline import Spline

_DEPTH = 4  # a valley is this many times lower than the peaks on both sides
_FEWEST_ROWS = 6  # on each side of a border
_COMPARED_ROWS = (64, 192)  # the fewest and the most, on each side
_BINS = 8
_BUDGET_ROWS = 4096  # these tell how many groups the borders make
_UNLIKE = 0.35  # the total variation distance between the sides, in some other column
_CERTAIN = 36  # Pearson's statistic for that: chance passes it once in 100,000 times
_MOST_BORDERS, _MOST_GROUPS, _GROUP_ROWS = 64, 128, 30


def find_borders(
    space: Space,
    edges: Sequence[np.ndarray],
    jumps: Sequence[np.ndarray],
    sample: np.ndarray,
    rows: float,
    is_discrete: bool,
) -> list[np.ndarray]:
    """The borders of each column, in its own units, among its histogram's valleys and its known `jumps`.

    `sample` has dequantized rows of equal weight, and the whole table has so many effective `rows`.
    It `is_discrete` if every column has few values.
    """
    candidates = [
        _apart(marginal, np.r_[_valleys(marginal, along, column, rows), known], rows)
        for marginal, along, known, column in zip(space.marginals, edges, jumps, sample, strict=True)
    ]
    if not any(map(len, candidates)):
        return candidates
    found = []
    for j, places in enumerate(candidates):
        if len(places):
            smaller_side, is_border = _compare_sides(sample, j, places)
            found += [(size, j, place) for size, place in zip(smaller_side[is_border], places[is_border], strict=True)]
    some = sample[:, subsample(0, sample.shape[1], max(sample.shape[1] / _BUDGET_ROWS, 1))]
    everyone = [(0.0, j, place) for j, places in enumerate(candidates) for place in places]
    if found and is_discrete and len(everyone) <= _MOST_BORDERS:  # a table of few cells is best cut into them all
        borders = _affordable(everyone, some, rows)
        if sum(map(len, borders)) == len(everyone):
            return borders
    return _affordable(sorted(found)[:_MOST_BORDERS], some, rows)


def _apart(marginal: Marginal, places: np.ndarray, rows: float) -> np.ndarray:
    """Those of some places that have enough rows between them."""
    places = np.unique(places[(places > marginal.table()[0, 0]) & (places < marginal.table()[-1, 0])])
    if not len(places):
        return places
    kept, last = [], 0.0
    for place, below in zip(places.tolist(), (marginal.to_unit(places) * rows).tolist(), strict=True):
        if min(below - last, rows - below) >= _FEWEST_ROWS:
            kept.append(place)
            last = below
    return np.array(kept)


def _valleys(marginal: Marginal, edges: np.ndarray, column: np.ndarray, rows: float) -> list[float]:
    """The deepest valley, and then those on either side of it. Each is at the widest spacing near its floor.

    Heights are hazards: the density over the mass that is left. So a small cluster on a falling tail makes a valley.
    """
    below, widths = marginal.to_unit(edges) * rows, np.diff(edges)
    density = np.diff(below) / widths + 1e-300
    found, stretches, ordered = [], [(0, len(widths))], column[:0]
    while stretches:
        first, last = stretches.pop()
        before, after = below[first + 1 : last + 1] - below[first], below[last] - below[first:last]
        depth = np.minimum(*(_depth(density[first:last] / (left + 3)) for left in (before, after)))
        is_deep = (depth * _DEPTH < 1) & (np.minimum(before, after) >= _FEWEST_ROWS)
        if not is_deep.any():
            continue
        floor = first + int(np.where(is_deep, depth, 1).argmin())
        ordered = ordered if len(ordered) else np.sort(column)
        place = _widest_spacing(ordered[slice(*ordered.searchsorted(edges[[first, last]]))], edges[floor])
        edge = int(np.clip(edges.searchsorted(place), first + 1, last - 1))
        found.append(place)
        stretches += [(first, edge), (edge, last)]
    return found


def _widest_spacing(ordered: np.ndarray, near: float) -> float:
    """The middle of the widest spacing that leaves about as many values on its smaller side as a place does."""
    below = int(ordered.searchsorted(near))
    smaller = min(below, len(ordered) - below)
    reach = smaller // 2 + _FEWEST_ROWS
    first, last = max(below - reach, smaller // 2, 1), min(below + reach, len(ordered) - max(smaller // 2, 1))
    if first > last:
        return near
    counts = np.arange(first, last + 1)
    beyond = np.minimum(np.minimum(counts, len(ordered) - counts), smaller + _FEWEST_ROWS)
    widest = first + int((np.diff(ordered[first - 1 : last + 1]) * beyond).argmax())
    return float(ordered[widest - 1] + ordered[widest]) / 2


def _depth(height: np.ndarray) -> np.ndarray:
    """Each height over the lower of the highest ones on its two sides."""
    return height / np.minimum(np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1])


def _compare_sides(sample: np.ndarray, column: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place: the sampled rows on its smaller side, and whether its sides are unlike in another column.

    Only the rows nearest to the place are compared, in their own octiles.
    Far rows differ wherever two columns are related at all.
    """
    values = sample[column]
    ordered = np.r_[np.sort(values), np.inf]
    ends = np.r_[0, ordered.searchsorted(places), len(values)]
    sizes = np.diff(ends)
    smaller_side = np.minimum(sizes[1:], sizes[:-1])
    counts = np.zeros((2, len(places), len(sample), _BINS))
    for k, middle in enumerate(ends[1:-1]):
        reach = np.clip(4 * smaller_side[k], *_COMPARED_ROWS)
        low, high = ordered[max(middle - reach, ends[k])], ordered[min(middle + reach, ends[k + 2])]
        near = sample.take(np.flatnonzero((low <= values) & (values < high)), axis=1)
        if near.size:
            counts[:, k] = _count_by_octile(near, near[column] >= places[k])
    counts = np.delete(counts, column, axis=2)
    totals = counts.sum(axis=3, keepdims=True).clip(1)
    change = counts[1] / totals[1] - counts[0] / totals[0]
    pooled = counts.sum(axis=0) / totals.sum(axis=0)
    pearson = (change**2 / pooled.clip(1e-9) / (1 / totals).sum(axis=0)).sum(axis=2)
    is_unlike = (np.abs(change).sum(axis=2) / 2 >= _UNLIKE) & (pearson >= _CERTAIN)
    return smaller_side, is_unlike.any(axis=1)


def _count_by_octile(rows: np.ndarray, is_high: np.ndarray) -> np.ndarray:
    """The rows on each side in each octile of each column, with shape (2, columns, octiles)."""
    p, n = rows.shape
    octiles = np.sort(rows, axis=1)[:, np.arange(1, _BINS) * n // _BINS]
    octile = (rows[:, None] >= octiles[:, :, None]).sum(axis=1, dtype=np.uint8)
    cell = (is_high * p + np.arange(p)[:, None]) * _BINS + octile
    return np.bincount(cell.ravel(), minlength=2 * p * _BINS).reshape(2, p, _BINS)


def _affordable(borders: list[tuple[float, int, float]], sample: np.ndarray, rows: float) -> list[np.ndarray]:
    """Those borders, in their order, that leave the rows in few groups. Each group needs its own cuts at them all."""
    most = min(max(rows / _GROUP_ROWS, 4), _MOST_GROUPS)
    kept: list[list[float]] = [[] for _ in sample]
    group = np.zeros(sample.shape[1], np.int64)
    for _, column, place in borders:
        halves = 2 * group + (sample[column] >= place)
        is_used = np.bincount(halves) > 0
        if is_used.sum() <= most:
            kept[column].append(place)
            group = (np.cumsum(is_used) - 1)[halves]
    return [np.sort(places) for places in kept]


def with_borders_at_midpoints(space: Space, borders: Sequence[np.ndarray]) -> Space:
    """The space in which each stretch between borders is a region that a tree's cuts can make."""
    marginals = [
        marginal.stretched(places, _midpoints(np.r_[0, marginal.to_unit(places), 1]))
        if len(places) and isinstance(marginal, Spline)
        else marginal
        for marginal, places in zip(space.marginals, borders, strict=True)
    ]
    return replace(space, marginals=tuple(marginals))


def _midpoints(below: np.ndarray) -> np.ndarray:
    """Where some masses from 0 to 1 go, if the one nearest the middle of each interval becomes its midpoint."""
    moved, known = below.copy(), [0, len(below) - 1]
    while len(known) < len(below):
        for first, last in list(pairwise(known)):
            if last - first > 1:
                middle = first + 1 + int(np.abs(below[first + 1 : last] - (below[first] + below[last]) / 2).argmin())
                moved[middle] = (moved[first] + moved[last]) / 2
                known.append(middle)
        known.sort()
    return moved[1:-1]
