"""The posterior mean at a point x: Φ(cube | data and x) / Φ(cube | data).

Call that ratio R(A) for a region that holds x. With n rows in A, and n′ in its half A′ along axis j that holds x,

    R(A) = P(stop) + Σ_j P(cut j) · 2(n′+α)/(n+2α) · R(A′)

and R = 1 where there is no row or no further cut. So a unit of *flow* runs from the cube down through the table's
regions that hold x, and R is all that stops.
"""

import math

import numpy as np

from dopt.compiled import inline, kernel, routine
from dopt.tree.evidence import MAX_CUTS, Prior, log_half, log_whole
from dopt.tree.exact.regions import find, half_key, log_phi_at, members_at, rows_at
from dopt.tree.exact.solver import Solver

_BATCH = 64  # points between two chances for Ctrl-C
_SLOT, _KEY, _KEY_END, _DEPTH, _CUTS = range(5)  # a region in the queue; its cuts along each axis end it


def posterior_mean(solver: Solver, points: np.ndarray) -> np.ndarray:
    """The mean at each row of some codes. The solver's table must have members."""
    means = np.empty(len(points))
    for first in range(0, len(points), _BATCH):
        _means(solver.codes, solver.table, solver.prior, points[first : first + _BATCH], means[first:])
    return means


@routine
def _means(codes: np.ndarray, table: np.ndarray, prior: Prior, points: np.ndarray, means: np.ndarray) -> None:
    p = prior.p
    queue, flows = np.zeros((64 + p, _CUTS + p), np.int64), np.ones(64 + p)
    queue[0, _SLOT] = find(table, (0, 0))
    room = np.empty((2, MAX_CUTS * p + 1))
    for i in range(len(points)):
        if len(codes) == 1:
            means[i] = _pair_ratio(prior, codes[0], points[i], queue[0, _CUTS:], 0, room)
            continue
        places, done, found, means[i] = {queue[0, _SLOT]: 0}, 0, 1, 0.0
        while done < found:  # breadth first, so that all of a region's flow has come before it goes on
            if found + p > len(queue):
                queue, flows = np.concatenate((queue, queue)), np.concatenate((flows, flows))
            region, flow = queue[done], flows[done]
            done += 1
            if region[_DEPTH] >= prior.max_depth:
                means[i] += flow
                continue
            means[i] += flow * math.exp(prior.log_stop - log_phi_at(table, region[_SLOT]))
            for axis in range(p):
                if region[_CUTS + axis] < MAX_CUTS:
                    half = queue[found]
                    rows, row, factor = _step(codes, table, prior, points[i], region, axis, half)
                    if rows < 2:
                        alone = (
                            _pair_ratio(prior, codes[row], points[i], half[_CUTS:], half[_DEPTH], room) if rows else 1
                        )
                        means[i] += flow * factor * alone
                    elif half[_SLOT] in places:
                        flows[places[half[_SLOT]]] += flow * factor
                    else:
                        places[half[_SLOT]], flows[found] = found, flow * factor
                        found += 1


@kernel
def _step(
    codes: np.ndarray, table: np.ndarray, prior: Prior, x: np.ndarray, region: np.ndarray, axis: int, half: np.ndarray
) -> tuple[int, int, float]:
    """Fill in the half that holds x. Returns its rows, its row if that is one, and the factor of the flow into it."""
    cuts, key = region[_CUTS + axis], (region[_KEY], region[_KEY_END])
    cell, side = 1 << cuts | np.int64(x[axis]) >> (32 - cuts), np.int64(x[axis]) >> (31 - cuts) & 1
    for k in range(_DEPTH, len(half)):
        half[k] = region[k] + (k == _DEPTH or k == _CUTS + axis)
    half[_KEY], half[_KEY_END] = half_key(key, axis, cell, side)
    ours, other = find(table, (half[_KEY], half[_KEY_END])), find(table, half_key(key, axis, cell, 1 - side))
    half[_SLOT], n, rows = ours, rows_at(table, region[_SLOT]), rows_at(table, ours)
    row, together = members_at(table, region[_SLOT])
    if not rows and rows_at(table, other):
        rows, row = n - rows_at(table, other), together ^ members_at(table, other)[1]
    elif not rows:  # a row in each half
        rows, row = 1, row if codes[row, axis] >> (31 - cuts) & 1 == side else row ^ together
    term = log_whole(prior, n) + log_half(prior, rows) + log_half(prior, n - rows)
    term += log_phi_at(table, ours) + log_phi_at(table, other)  # an empty slot has 0
    return (
        rows,
        row,
        math.exp(term - log_phi_at(table, region[_SLOT])) * 2 * (rows + prior.alpha) / (n + 2 * prior.alpha),
    )


@kernel
def _pair_ratio(prior: Prior, row: np.ndarray, x: np.ndarray, cuts: np.ndarray, depth: int, room: np.ndarray) -> float:
    """R for a region with one row, in closed form: the regions that hold both points can number 30^p.

    All that matters is the chance that k cuts along random axes keep the two together, and the chance that they do
    and the next one parts them.
    """
    together, parting, left, longest = room[0], room[1], prior.max_depth - depth, 0
    together[0], parting[0] = 1.0, 0.0
    for axis in range(prior.p):
        shared = 0
        while cuts[axis] + shared < MAX_CUTS and not (row[axis] ^ x[axis]) >> (31 - cuts[axis] - shared):
            shared += 1
        longest = _add_axis(together, parting, longest, left, shared, cuts[axis] + shared < MAX_CUTS, prior.p)
    rho, ratio, flow = math.exp(prior.log_stop), 0.0, 1.0
    cut = (1 - rho) * 2 / (1 + 2 * prior.alpha)
    for k in range(longest + 1):
        ratio += flow * (together[k] if k == left else rho * together[k] + cut * prior.alpha * parting[k])
        flow *= cut * (1 + prior.alpha)
    return ratio


@inline
def _add_axis(
    together: np.ndarray, parting: np.ndarray, longest: int, left: int, shared: int, parts: bool, p: int
) -> int:
    """Let i of the k cuts fall on one more axis, which keeps the points together for `shared` cuts."""
    for k in range(min(longest + shared, left), -1, -1):
        both, apart, ways = 0.0, 0.0, 1.0  # C(k, i) / p^i
        for i in range(min(shared, k) + 1):
            if k - i <= longest:
                both += ways * together[k - i]
                apart += ways * (parting[k - i] + (together[k - i] / p if parts and i == shared else 0.0))
            ways *= (k - i) / ((i + 1) * p)
        together[k], parting[k] = both, apart
    return min(longest + shared, left)
