"""What classes say of one column of each row, given the cells that the row has."""

import math
from typing import NamedTuple

import numpy as np

from dopt.classes.expectation import Rows
from dopt.classes.levels import Tables
from dopt.classes.model import Classes
from dopt.classes.numbers import Factor, Normals, factorise, fill_logs, have_same_gaps, new_factor, normals_of
from dopt.classes.states import add_logs, fill_state_chances
from dopt.compiled import inline, kernel

ABSENT = -1  # in place of a column's number or of its discrete variable

_NEGLIGIBLE = 14.0  # nats below the likeliest class


class Predicted(NamedTuple):
    log_density: np.ndarray  # of each row's cells
    states: np.ndarray  # (rows, states): their probabilities
    weights: np.ndarray  # (rows, classes): the probability of the class together with the last state, which is a number
    means: np.ndarray  # of that number, where its weight is not 0
    spreads: np.ndarray


class _Work(NamedTuple):
    factor: Factor
    logs: np.ndarray
    totals: np.ndarray
    chances: np.ndarray
    states: np.ndarray


def predict(classes: Classes, rows: Rows, number: int, variable: int) -> Predicted:
    """Every row has a gap for this number and this variable."""
    mixture = classes.mixture
    tables = classes.levels.tables
    n = len(rows.z)
    count = len(mixture)
    states = 1 if variable == ABSENT else tables.size[variable]
    totals = np.empty((len(tables.size), count))
    work = _Work(new_factor(mixture.p, count), np.empty(count), totals, np.empty(count), np.ones(states))
    found = Predicted(np.empty(n), np.zeros((n, states)), np.zeros((n, count)), *np.empty((2, n, count)))
    rows = Rows(*map(np.ascontiguousarray, rows))
    _predict(normals_of(mixture), tables, rows, np.ascontiguousarray(rows.by_gaps()), number, variable, work, found)
    return found


@kernel
def _predict(
    normals: Normals,
    tables: Tables,
    rows: Rows,
    order: np.ndarray,
    number: int,
    variable: int,
    work: _Work,
    found: Predicted,
) -> None:
    logs = work.logs
    known = 0
    for turn in range(len(order)):
        row = order[turn]
        z = rows.z[row]
        if turn == 0 or not have_same_gaps(z, rows.z[order[turn - 1]]):
            known = factorise(normals, z, work.factor, True)
        fill_logs(normals, z, work.factor, known, logs)
        add_logs(tables, rows.states[row], work.totals, work.chances, logs)
        top = -np.inf
        for k in range(len(logs)):
            top = logs[k] if logs[k] > top else top
        total = 0.0
        for k in range(len(logs)):
            logs[k] = math.exp(logs[k] - top) if logs[k] - top > -_NEGLIGIBLE else 0.0
            total += logs[k]
        found.log_density[row] = top + math.log(total)
        for k in range(len(logs)):
            if logs[k] > 0:
                if variable != ABSENT:
                    fill_state_chances(tables, rows.states[row], variable, k, work.states)
                for state in range(len(work.states)):
                    found.states[row, state] += logs[k] / total * work.states[state]
                if number != ABSENT:
                    found.weights[row, k] = logs[k] / total * work.states[-1]
                    found.means[row, k], found.spreads[row, k] = _regression(normals, work.factor, known, number, k)


@inline
def _regression(normals: Normals, factor: Factor, known: int, number: int, k: int) -> tuple[float, float]:
    """The mean and standard deviation of a number of the current row, in class k."""
    place = known
    while factor.order[place] != number:
        place += 1
    mean = normals.mean[number, k]
    for j in range(known):
        mean += factor.root[place, j, k] * factor.residual[j, k]
    return mean, math.sqrt(max(factor.root[place, place, k], 1e-14))
