"""Evidence that one window of a histogram differs from all the rest.

A rare bump may straddle a cut, and the scan then pays for each level that leads to it. So *windows* come in the sizes
of a lattice's regions, but slide by half their width, and each is scored in one step. Every size is as likely as any.
"""

import math
from functools import cache

import numpy as np

from dopt.comparison.evidence.scan import add_log_term, cut_evidence, log_factorials
from dopt.support.compiled import inline, kernel

Runs = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, stops and prior probabilities

_LEAST_SQUARE = 6.0  # of a window's z. Leaving out those below it can only lower the evidence
_LOG_FLOOR = -30.0  # the logarithm of the evidence with no such window


@cache
def runs(bits: int) -> Runs:
    """Along an axis of 2^bits bins: the runs of bins that a window may span. The first is all of them."""
    size = 1 << bits
    widths = [size >> cuts for cuts in range(bits + 1)]
    starts = [np.arange(0, size - width + 1, max(width // 2, 1)) for width in widths]
    stops = [of_width + width for of_width, width in zip(starts, widths, strict=True)]
    priors = [np.full(len(of_width), 1 / (len(of_width) * len(widths))) for of_width in starts]
    return np.concatenate(starts), np.concatenate(stops), np.concatenate(priors)


def window_evidence(pooled: np.ndarray, second: np.ndarray, kept: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """For histograms of shape (histograms, across, down): each one's log Bayes factor, and so many of its windows.

    Those are the strongest, and they seldom overlap. A window is its score and its two runs.
    """
    across, down = (runs(size.bit_length() - 1) for size in pooled.shape[1:])
    sums = np.zeros((2, pooled.shape[1] + 1, pooled.shape[2] + 1), np.int64)
    evidence = np.empty(len(pooled))
    best = np.full((len(pooled), kept, 3), -np.inf)
    _score_windows(pooled, second, across, down, log_factorials(), sums, evidence, best)
    return evidence, best


@kernel
def _score_windows(
    pooled: np.ndarray,
    second: np.ndarray,
    across: Runs,
    down: Runs,
    table: np.ndarray,
    sums: np.ndarray,
    evidence: np.ndarray,
    best: np.ndarray,
) -> None:
    for k in range(len(pooled)):
        _sum_corners(pooled[k], sums[0])
        _sum_corners(second[k], sums[1])
        rows, second_rows = sums[0, -1, -1], sums[1, -1, -1]
        fraction = second_rows / rows
        threshold = _LEAST_SQUARE * fraction * (1 - fraction) / rows
        top, total = _LOG_FLOOR, 1.0
        for i in range(len(across[0])):
            left, right = across[0][i], across[1][i]
            for j in range(len(down[0])):
                inside = _inside(sums[0], left, right, down[0][j], down[1][j])
                second_inside = _inside(sums[1], left, right, down[0][j], down[1][j])
                if (second_inside - fraction * inside) ** 2 > threshold * inside * (rows - inside) + 0.1:
                    term = cut_evidence(rows, second_rows, inside, second_inside, table)
                    term += math.log(across[2][i] * down[2][j])
                    top, total = add_log_term(top, total, term)
                    if best.shape[1] and 2 * inside <= rows:
                        _keep(best[k], term, i, j, across, down)
        evidence[k] = top + math.log(total)


@inline
def _sum_corners(counts: np.ndarray, sums: np.ndarray) -> None:
    """The rows before each corner of the bins, along both axes."""
    for i in range(counts.shape[0]):
        along = 0
        for j in range(counts.shape[1]):
            along += counts[i, j]
            sums[i + 1, j + 1] = sums[i, j + 1] + along


@inline
def _inside(sums: np.ndarray, left: int, right: int, low: int, high: int) -> int:
    a, b, c, d = np.uint64(left), np.uint64(right), np.uint64(low), np.uint64(high)
    return sums[b, d] - sums[a, d] - sums[b, c] + sums[a, c]


@inline
def _keep(best: np.ndarray, score: float, i: int, j: int, across: Runs, down: Runs) -> None:
    """A window competes with the strongest one that it overlaps, or else with the weakest of all."""
    rival = 0
    for k in range(len(best)):
        rival = k if best[k, 0] < best[rival, 0] else rival
    if score <= best[rival, 0]:
        return
    overlaps = False
    for k in range(len(best)):
        is_near = best[k, 0] > -np.inf and _overlap(across, i, int(best[k, 1])) and _overlap(down, j, int(best[k, 2]))
        if is_near and (not overlaps or best[k, 0] > best[rival, 0]):
            rival = k
            overlaps = True
    if score > best[rival, 0]:
        best[rival, 0], best[rival, 1], best[rival, 2] = score, i, j


@inline
def _overlap(runs: Runs, one: int, other: int) -> bool:
    return runs[0][one] < runs[1][other] and runs[0][other] < runs[1][one]
