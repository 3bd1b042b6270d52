"""The E-step: one pass over some rows gives their densities, and the statistics of each class."""

import math
from typing import NamedTuple, Self

import numpy as np

from dopt.classes.levels import Counts, Levels, Tables
from dopt.classes.numbers import (
    Factor,
    Normals,
    add_doubt,
    add_row,
    factorise,
    fill_logs,
    have_same_gaps,
    new_factor,
    normals_of,
)
from dopt.classes.states import add_counts, add_logs
from dopt.compiled import inline, kernel
from dopt.mixture.gaussians import Mixture
from dopt.mixture.moments import feature_count

_NEGLIGIBLE = 36.0  # nats below the likeliest class, for a density
_UNCOUNTED = 7.0  # and for statistics
_BLOCK_VALUES = 1 << 24  # of rows times classes: between two blocks, Ctrl-C takes effect


class Rows(NamedTuple):
    """Rows as classes see them. A pass is faster if those with the same gaps among their numbers are together."""

    z: np.ndarray  # (rows, numbers), with NaN for a gap
    states: np.ndarray  # (rows, discrete variables)
    weights: np.ndarray

    def some(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(*(part[chosen] for part in self))

    def by_gaps(self) -> np.ndarray:
        """An order that brings equal gaps together."""
        patterns = np.packbits(np.isnan(self.z), axis=1)
        return np.lexsort(patterns.T) if patterns.any() else np.arange(len(self.z))

    def grouped(self) -> Self:
        return self.some(self.by_gaps())


class Statistics(NamedTuple):
    sums: np.ndarray  # (classes, features)
    counts: Counts

    def plus(self, other: Self) -> Self:
        counts = Counts(*(own + more for own, more in zip(self.counts, other.counts, strict=True)))
        return type(self)(self.sums + other.sums, counts)


class Found(NamedTuple):
    log_density: np.ndarray
    classes: np.ndarray  # one for each row, drawn with the probability that the row came from it
    statistics: Statistics


class _Work(NamedTuple):
    factor: Factor
    logs: np.ndarray
    likely: np.ndarray  # the classes that matter for the current row
    heights: np.ndarray  # of those
    totals: np.ndarray
    chances: np.ndarray


def expect(
    mixture: Mixture,
    levels: Levels,
    rows: Rows,
    is_counted: bool = False,
    uniforms: np.ndarray | None = None,
    forced: np.ndarray | None = None,
) -> Found:
    """Classes are drawn with the `uniforms`. Statistics need `is_counted`, and follow any `forced` classes."""
    n = len(rows.z)
    count = len(mixture)
    tables = levels.tables
    normals = normals_of(mixture)
    counts = Counts(np.zeros(tables.tilt.shape), np.zeros(len(tables.pair)), np.zeros(tables.log_norm.shape))
    statistics = Statistics(np.zeros((count, feature_count(mixture.p))), counts)
    log_density = np.empty(n)
    classes = np.full(n, -1) if forced is None else forced.astype(np.int64)
    uniforms = np.zeros(n) if uniforms is None else uniforms
    work = _Work(
        factor=new_factor(mixture.p, count),
        logs=np.empty(count),
        likely=np.empty(count, np.uint32),
        heights=np.empty(count),
        totals=np.empty((len(tables.size), count)),
        chances=np.empty(count),
    )
    rows = Rows(*map(np.ascontiguousarray, rows))
    size = _BLOCK_VALUES // (count * (mixture.p + 4))
    for start in range(0, n, size):
        block = slice(start, start + size)
        found = Found(log_density[block], classes[block], statistics)
        _expect(normals, tables, rows.some(block), uniforms[block], is_counted, work, found)
    return Found(log_density, classes, statistics)


@kernel
def _expect(
    normals: Normals, tables: Tables, rows: Rows, uniforms: np.ndarray, is_counted: bool, work: _Work, found: Found
) -> None:
    sums = found.statistics.sums
    known = 0
    for row in range(len(rows.z)):
        z = rows.z[row]
        if row == 0 or not have_same_gaps(z, rows.z[row - 1]):
            add_doubt(work.factor, known, sums)
            known = factorise(normals, z, work.factor, is_counted)
        fill_logs(normals, z, work.factor, known, work.logs)
        add_logs(tables, rows.states[row], work.totals, work.chances, work.logs)
        if found.classes[row] >= 0:
            work.logs[found.classes[row]] = 1e300
        count, top, total = _find_likely(work, _UNCOUNTED if is_counted else _NEGLIGIBLE)
        found.log_density[row] = top + math.log(total)
        found.classes[row] = _pick(work, count, uniforms[row] * total)
        if is_counted:
            for place in range(count):
                work.heights[place] *= rows.weights[row] / total
                add_row(normals, z, work.factor, known, work.likely[place], work.heights[place], sums)
            likely = work.likely[:count]
            add_counts(tables, rows.states[row], work.totals, likely, work.heights[:count], found.statistics.counts)
    add_doubt(work.factor, known, sums)


@inline
def _find_likely(work: _Work, reach: float) -> tuple[int, float, float]:
    """Their number, the highest log, and the sum of their heights over that."""
    logs = work.logs
    top = -np.inf
    for k in range(len(logs)):
        top = logs[k] if logs[k] > top else top
    count = 0
    for k in range(len(logs)):
        work.likely[count] = k
        count += logs[k] - top > -reach
    total = 0.0
    for place in range(count):
        work.heights[place] = math.exp(logs[work.likely[place]] - top)
        total += work.heights[place]
    return count, top, total


@inline
def _pick(work: _Work, count: int, rest: float) -> int:
    place = 0
    while place < count - 1 and rest >= work.heights[place]:
        rest -= work.heights[place]
        place += 1
    return work.likely[place]
