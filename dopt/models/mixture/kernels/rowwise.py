"""The E-step and predictions for any rows, one at a time. Missing values are integrated out."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dopt.models.mixture.categorical import StateCounts, StateTables
from dopt.models.mixture.kernels import numbers, states
from dopt.models.mixture.kernels.moments import feature_count
from dopt.models.mixture.kernels.numbers import Gaussians
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import RowMajor, Rows, Statistics
from dopt.support.compiled import inline, kernel

ABSENT = -1  # in place of a column's number or of its categorical variable

_SCORED, _PREDICTED, _COUNTED = 36.0, 14.0, 7.0  # nats below the likeliest component, within which others matter
_BLOCK_VALUES = 1 << 24  # of rows times components: between two blocks, Ctrl-C takes effect


class ColumnPosterior(NamedTuple):
    """The distribution of one column in each row, given the row's other cells."""

    log_density: np.ndarray  # of those cells
    states: np.ndarray  # (rows, states): their probabilities
    weights: np.ndarray  # (rows, components): the probability of each together with the last state, which is a number
    means: np.ndarray  # of that number, where its weight is not 0
    stds: np.ndarray


class _RowPosterior(NamedTuple):
    """Working space for the current row."""

    logs: np.ndarray  # of each component's weight times its density
    likely: np.ndarray  # the components that matter
    responsibilities: np.ndarray  # of those
    totals: np.ndarray  # for `states.add_logs`
    chances: np.ndarray


def expect(
    mixture: Mixture, rows: Rows, uniforms: np.ndarray, components: np.ndarray, is_counted: bool
) -> tuple[np.ndarray, Statistics]:
    """The log densities, and the statistics if they are counted.

    A row belongs wholly to its entry of `components`. Where that is −1, one is drawn there with its uniform number.
    """
    tables = mixture.tables
    counts = StateCounts(np.zeros(tables.tilt.shape), np.zeros(len(tables.pair)), np.zeros(tables.log_norm.shape))
    sums = Statistics(np.zeros((len(mixture), feature_count(mixture.p))), np.zeros((2, len(mixture))), counts)
    log_density = np.empty(len(rows))
    for arguments in _blocks(mixture, rows):
        _expect(*arguments, uniforms, components, is_counted, log_density, sums)
    return log_density, sums._replace(log_likelihood=log_density @ rows.weights) if is_counted else sums


def predict(mixture: Mixture, rows: Rows, number: int, variable: int) -> ColumnPosterior:
    """Of a number, a categorical variable or both, which are missing in every row."""
    n = len(rows)
    size = 1 if variable == ABSENT else mixture.tables.size[variable]
    shape = n, len(mixture)
    found = ColumnPosterior(np.empty(n), np.zeros((n, size)), np.zeros(shape), np.empty(shape), np.empty(shape))
    for arguments in _blocks(mixture, rows):
        _predict(*arguments, number, variable, np.ones(size), found)
    return found


def _blocks(mixture: Mixture, rows: Rows) -> Iterator[tuple[Gaussians, StateTables, RowMajor, _RowPosterior]]:
    count = len(mixture)
    totals = np.empty((len(mixture.variables), count))
    work = _RowPosterior(np.empty(count), np.empty(count, np.uint32), np.empty(count), totals, np.empty(count))
    gaussians = numbers.gaussians_of(mixture)
    size = _BLOCK_VALUES // (count * (mixture.p + 4))
    for start in range(0, len(rows), size):
        yield gaussians, mixture.tables, RowMajor(*(part[start : start + size] for part in rows.by_pattern)), work


@kernel
def _expect(
    gaussians: Gaussians,
    tables: StateTables,
    rows: RowMajor,
    work: _RowPosterior,
    uniforms: np.ndarray,
    components: np.ndarray,
    is_counted: bool,
    log_density: np.ndarray,
    sums: Statistics,
) -> None:
    known = 0
    for row in range(len(rows.z)):
        z = rows.z[row]
        place = rows.place[row]
        if row == 0 or not numbers.miss_the_same(z, rows.z[row - 1]):
            numbers.add_conditional_covariance(gaussians, known, sums.moments)
            known = numbers.factorise(gaussians, z, is_counted)
        numbers.fill_logs(gaussians, z, known, work.logs)
        states.add_logs(tables, rows.states[row], work.totals, work.chances, work.logs)
        if components[place] >= 0:
            work.logs[components[place]] = 1e300
        count, log_density[place] = _find_responsibilities(work, _COUNTED if is_counted else _SCORED)
        components[place] = _pick(work, count, uniforms[place])
        if is_counted:
            likely = work.likely[:count]
            weights = work.responsibilities[:count]
            for i in range(count):
                square = weights[i] * weights[i] * rows.weights[row]
                sums.squares[0, likely[i]] += square
                sums.squares[1, likely[i]] += square * rows.expansion[row]
                weights[i] *= rows.weights[row]
                numbers.add_row(gaussians, z, known, likely[i], weights[i], sums.moments)
            states.add_counts(tables, rows.states[row], work.totals, likely, weights, sums.counts)
    numbers.add_conditional_covariance(gaussians, known, sums.moments)


@kernel
def _predict(
    gaussians: Gaussians,
    tables: StateTables,
    rows: RowMajor,
    work: _RowPosterior,
    number: int,
    variable: int,
    chances: np.ndarray,
    found: ColumnPosterior,
) -> None:
    known = 0
    for row in range(len(rows.z)):
        z = rows.z[row]
        place = rows.place[row]
        if row == 0 or not numbers.miss_the_same(z, rows.z[row - 1]):
            known = numbers.factorise(gaussians, z, True)
        numbers.fill_logs(gaussians, z, known, work.logs)
        states.add_logs(tables, rows.states[row], work.totals, work.chances, work.logs)
        count, found.log_density[place] = _find_responsibilities(work, _PREDICTED)
        for i in range(count):
            k: Any = np.int64(work.likely[i])
            if variable != ABSENT:
                states.fill_state_chances(tables, rows.states[row], variable, k, chances)
            for state in range(len(chances)):
                found.states[place, state] += work.responsibilities[i] * chances[state]
            if number != ABSENT:
                found.weights[place, k] = work.responsibilities[i] * chances[-1]
                found.means[place, k], found.stds[place, k] = numbers.regression(gaussians, known, number, k)


@inline
def _find_responsibilities(work: _RowPosterior, reach: float) -> tuple[int, float]:
    """Returns the number of likely components, and the row's log density."""
    logs = work.logs
    top = -np.inf
    for k in range(len(logs)):
        top = logs[k] if logs[k] > top else top
    count = 0
    for k in range(len(logs)):
        work.likely[count] = k
        count += logs[k] - top > -reach
    total = 0.0
    for i in range(count):
        work.responsibilities[i] = math.exp(logs[work.likely[i]] - top)
        total += work.responsibilities[i]
    for i in range(count):
        work.responsibilities[i] /= total
    return count, top + math.log(total)


@inline
def _pick(work: _RowPosterior, count: int, rest: float) -> int:
    i = 0
    while i < count - 1 and rest >= work.responsibilities[i]:
        rest -= work.responsibilities[i]
        i += 1
    return work.likely[i]
