"""The posterior mean at a point x: Φ(cube | data and x) / Φ(cube | data).

Call that ratio R(A) for a region that holds x. With n rows in A, and n′ in its half A′ along axis j that holds x,

    R(A) = P(stop) + Σ_j P(cut j) · 2(n′+α)/(n+2α) · R(A′)

and R = 1 where there is no row or no further cut. So a unit of *flow* runs from the cube down through the table's
regions that hold x, and R is all that stops.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.models.opt.evidence import MAX_CUTS, TOP_BIT, OptPrior, log_half, log_whole
from dopt.models.opt.exact.regions import Key, find, half_key, log_phi_at, members_at, rows_at
from dopt.models.opt.exact.solver import Solver
from dopt.support.compiled import inline, kernel, routine

_BATCH = 64  # points between two chances for Ctrl-C

# The columns of a region in the queue.
_SLOT = 0  # in the table
_KEY_HEAD = 1
_KEY_TAIL = 2
_DEPTH = 3
_CUTS = 4  # from here on, its cuts along each axis


class _PairProbabilities(NamedTuple):
    """What k cuts along random axes do to two points, for each k. The arrays serve one pair after another."""

    together: np.ndarray  # the probability that they keep the two together
    parting: np.ndarray  # the probability that they do, and that the next cut parts them


def posterior_mean(solver: Solver, points: np.ndarray) -> np.ndarray:
    """The mean at each row of some codes. The solver's table must have members."""
    means = np.empty(len(points))
    for first in range(0, len(points), _BATCH):
        _means(solver.codes, solver.table, solver.prior, points[first : first + _BATCH], means[first:])
    return means


@routine
def _means(codes: np.ndarray, table: np.ndarray, prior: OptPrior, points: np.ndarray, means: np.ndarray) -> None:
    p = prior.p
    queue = np.zeros((64 + p, _CUTS + p), np.int64)
    flows = np.ones(len(queue))  # into each region of the queue
    cube_slot = find(table, Key(0, 0))
    queue[0, _SLOT] = cube_slot
    pair = _PairProbabilities(np.empty(MAX_CUTS * p + 1), np.empty(MAX_CUTS * p + 1))
    for i in range(len(points)):
        x = points[i]
        if len(codes) == 1:
            means[i] = _pair_ratio(prior, codes[0], x, queue[0, _CUTS:], 0, pair)
            continue
        means[i] = 0.0
        places = {cube_slot: 0}  # in the queue, by slot
        done, queued = 0, 1
        while done < queued:  # breadth first, so that all of a region's flow has come before it goes on
            if queued + p > len(queue):
                queue = np.concatenate((queue, queue))
                flows = np.concatenate((flows, flows))
            region = queue[done]
            flow = flows[done]
            done += 1
            if region[_DEPTH] >= prior.max_depth:
                means[i] += flow
                continue
            means[i] += flow * math.exp(prior.log_stop - log_phi_at(table, region[_SLOT]))
            for axis in range(p):
                if region[_CUTS + axis] >= MAX_CUTS:
                    continue
                half = queue[queued]
                rows, row, factor = _step(codes, table, prior, x, region, axis, half)
                half_flow = flow * factor
                if rows == 0:
                    means[i] += half_flow
                elif rows == 1:
                    means[i] += half_flow * _pair_ratio(prior, codes[row], x, half[_CUTS:], half[_DEPTH], pair)
                elif half[_SLOT] in places:
                    flows[places[half[_SLOT]]] += half_flow
                else:
                    places[half[_SLOT]] = queued
                    flows[queued] = half_flow
                    queued += 1


@kernel
def _step(
    codes: np.ndarray,
    table: np.ndarray,
    prior: OptPrior,
    x: np.ndarray,
    region: np.ndarray,
    axis: int,
    half: np.ndarray,
) -> tuple[int, int, float]:
    """Fill in the half that holds x. Returns its rows, its row if that is one, and the factor of the flow into it."""
    cuts = region[_CUTS + axis]
    bit = TOP_BIT - cuts
    code = np.int64(x[axis])
    cell = (1 << cuts) | (code >> (bit + 1))
    side = (code >> bit) & 1
    key = Key(region[_KEY_HEAD], region[_KEY_TAIL])
    our_key = half_key(key, axis, cell, side)
    ours = find(table, our_key)
    other = find(table, half_key(key, axis, cell, 1 - side))
    half[_SLOT] = ours
    half[_KEY_HEAD], half[_KEY_TAIL] = our_key
    half[_DEPTH] = region[_DEPTH] + 1
    for column in range(_CUTS, len(half)):
        half[column] = region[column] + (column == _CUTS + axis)
    n = rows_at(table, region[_SLOT])
    rows = rows_at(table, ours)
    row, all_xor = members_at(table, region[_SLOT])
    # The table lacks a half of fewer than two rows, so its row follows from the XOR of the region's.
    if not rows and rows_at(table, other):
        rows = n - rows_at(table, other)
        _, other_xor = members_at(table, other)
        row = all_xor ^ other_xor
    elif not rows:  # a row in each half
        rows = 1
        if (codes[row, axis] >> bit) & 1 != side:
            row ^= all_xor
    term = log_whole(prior, n) + log_half(prior, rows) + log_half(prior, n - rows)
    term += log_phi_at(table, ours) + log_phi_at(table, other)  # an empty slot has 0
    cut_probability = math.exp(term - log_phi_at(table, region[_SLOT]))
    factor = cut_probability * 2 * (rows + prior.alpha) / (n + 2 * prior.alpha)
    return rows, row, factor


@kernel
def _pair_ratio(
    prior: OptPrior, row: np.ndarray, x: np.ndarray, cuts: np.ndarray, depth: int, pair: _PairProbabilities
) -> float:
    """R for a region with one row, in closed form: the regions that hold both points can number 30^p.

    All that matters is the probability that k cuts along random axes keep the two together, and that they do
    and the next one parts them.
    """
    together, parting = pair
    together[0] = 1.0
    parting[0] = 0.0
    left = prior.max_depth - depth
    longest = 0  # the most cuts that can keep the two together
    for axis in range(prior.p):
        shared = 0
        while cuts[axis] + shared < MAX_CUTS and not (row[axis] ^ x[axis]) >> (TOP_BIT - cuts[axis] - shared):
            shared += 1
        longest = _add_axis(together, parting, longest, left, shared, cuts[axis] + shared < MAX_CUTS, prior.p)
    rho = math.exp(prior.log_stop)
    cut = (1 - rho) * 2 / (1 + 2 * prior.alpha)
    ratio = 0.0
    flow = 1.0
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
        both = apart = 0.0
        probability = 1.0  # C(k, i) / p^i
        for i in range(min(shared, k) + 1):
            if k - i <= longest:
                both += probability * together[k - i]
                apart += probability * (parting[k - i] + (together[k - i] / p if parts and i == shared else 0.0))
            probability *= (k - i) / ((i + 1) * p)
        together[k] = both
        parting[k] = apart
    return min(longest + shared, left)
