"""A Pólya tree over a row of cells. Each of its cuts divides a run of cells in two, by its log odds."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_softmax, softmax

from dopt.models.conditional.boosting import LABELS, ODDS, BoostingProblem
from dopt.models.conditional.growing import NO_OUTPUT


class CellCut(NamedTuple):
    start: int
    middle: int  # the first cell of its high half
    stop: int


@cache
def cuts_of(cells: int) -> list[CellCut]:
    """Each comes after the one that made its run."""
    cuts = [CellCut(0, cells // 2, cells)] * (cells > 1)
    for cut in cuts:
        halves = (cut.start, cut.middle), (cut.middle, cut.stop)
        cuts += [CellCut(start, (start + stop) // 2, stop) for start, stop in halves if stop - start > 1]
    return cuts


def of_cells(features: np.ndarray, cell: np.ndarray, weights: np.ndarray, masses: np.ndarray) -> BoostingProblem:
    """The problem of finding each row's cell, starting from these masses of the cells."""
    cuts = cuts_of(len(masses))
    depth = (len(masses) - 1).bit_length()
    outputs = np.full((len(masses), depth), NO_OUTPUT, np.int32)
    is_high = np.zeros(outputs.shape)
    for number, (start, middle, stop) in enumerate(cuts):
        level = np.sum(outputs[start] != NO_OUTPUT)
        outputs[start:stop, level] = number
        is_high[middle:stop, level] = 1
    odds = np.array([masses[middle:stop].sum() / masses[start:middle].sum() for start, middle, stop in cuts])
    return BoostingProblem(ODDS, features, outputs[cell], is_high[cell], weights, np.log(odds))


def of_labels(features: np.ndarray, cell: np.ndarray, weights: np.ndarray, masses: np.ndarray) -> BoostingProblem:
    """Likewise for a few cells that have no order. They are parted in one step, and each has an output of its own."""
    outputs = np.tile(np.arange(len(masses), dtype=np.int32), (len(cell), 1))
    return BoostingProblem(LABELS, features, outputs, np.eye(len(masses))[cell], weights, np.log(masses / masses.sum()))


def state_masses(outputs: np.ndarray, states: int) -> np.ndarray:
    """From the outputs of either kind of problem."""
    return softmax(outputs.astype(np.float64), axis=1) if outputs.shape[1] == states else cell_masses(outputs)


def cell_masses(log_odds: np.ndarray) -> np.ndarray:
    """(rows, cells), from (rows, cuts)."""
    high = expit(log_odds.T.clip(-30, 30), dtype=np.float64)
    masses = np.ones((len(high) + 1, len(log_odds)))  # a run's mass stands at its first cell
    for share, (start, middle, _) in zip(high, cuts_of(len(masses)), strict=True):
        masses[middle] = masses[start] * share
        masses[start] *= 1 - share
    return masses.T


def log_masses(problem: BoostingProblem, log_odds: np.ndarray) -> np.ndarray:
    """Of each row's own cell."""
    if problem.loss == LABELS:
        return np.sum(log_softmax(log_odds, axis=1) * problem.observed, axis=1)
    signed_odds = np.take_along_axis(log_odds, problem.outputs, 1) * (1 - 2 * problem.observed)
    return -np.sum(np.logaddexp(0, signed_odds), axis=1, where=problem.outputs != NO_OUTPUT)
