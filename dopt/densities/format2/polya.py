"""A Pólya tree over a row of cells. Each of its cuts divides a run of cells in two, by its log odds."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax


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
