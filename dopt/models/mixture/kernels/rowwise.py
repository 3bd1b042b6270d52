"""Predictions for rows that have missing values, one at a time. Those are integrated out."""

import math
from typing import Any, NamedTuple

import numpy as np

from dopt.models.mixture.kernels import numbers
from dopt.models.mixture.kernels.numbers import Gaussians
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows
from dopt.support.compiled import inline, kernel

_BLOCK_VALUES = 1 << 24  # of rows times components: between two blocks, Ctrl-C takes effect


class ColumnPosterior(NamedTuple):
    """The distribution of one number in each row, given the row's other cells."""

    log_density: np.ndarray  # of those cells
    weights: np.ndarray  # (rows, components)
    means: np.ndarray  # where the weight is not 0
    stds: np.ndarray


class _RowPosterior(NamedTuple):
    """Working space for the current row."""

    logs: np.ndarray  # of each component's weight times its density
    likely: np.ndarray  # the components that matter
    responsibilities: np.ndarray  # of those


def predict(
    mixture: Mixture, rows: Rows, number: int | None, evidence: np.ndarray | None = None, reach: float = 14.0
) -> ColumnPosterior:
    """Of a number that is missing in every row. With none, there are only log densities and weights.

    `evidence` is the log likelihood of whatever else is known, with the shape (rows, components). A component that is
    `reach` nats below the likeliest gets no weight.
    """
    n, count = shape = len(rows), len(mixture)
    weights = np.zeros(shape) if evidence is None else np.array(evidence, order="C")
    found = ColumnPosterior(np.empty(n), weights, np.empty(shape), np.empty(shape))
    work = _RowPosterior(np.empty(count), np.empty(count, np.uint32), np.empty(count))
    gaussians = numbers.gaussians_of(mixture)
    patterns = np.packbits(np.isnan(rows.z), axis=0)
    order = np.lexsort(patterns) if patterns.any() else np.arange(n)
    size = _BLOCK_VALUES // (count * (mixture.p + 4))
    for start in range(0, n, size):
        places = order[start : start + size]
        z = np.ascontiguousarray(rows.z.T[places])
        _predict(gaussians, z, places, work, -1 if number is None else number, reach, found)
    return found


@kernel
def _predict(
    gaussians: Gaussians,
    z: np.ndarray,
    places: np.ndarray,
    work: _RowPosterior,
    number: int,
    reach: float,
    found: ColumnPosterior,
) -> None:
    """Rows that miss the same numbers are together. The weights hold the evidence at first."""
    known = 0
    for row in range(len(z)):
        place = places[row]
        if row == 0 or not numbers.miss_the_same(z[row], z[row - 1]):
            known = numbers.factorise(gaussians, z[row], number >= 0)
        numbers.fill_logs(gaussians, z[row], known, work.logs)
        weights = found.weights[place]
        for component in range(len(weights)):
            work.logs[component] += weights[component]
            weights[component] = 0.0
        count, found.log_density[place] = _find_responsibilities(work, reach)
        for i in range(count):
            k: Any = np.int64(work.likely[i])
            weights[k] = work.responsibilities[i]
            if number >= 0:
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
