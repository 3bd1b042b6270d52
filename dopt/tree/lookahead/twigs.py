"""LL-OPT below a region of at most 64 rows: a *twig*. Most looks are at such regions when the columns are many.

A set of its rows is the bits of one word, so no row moves and a count is one popcount. Φ cannot overflow there, so it
needs no logarithms: a term is a number from a table times the Φ of the halves. Regions that are terminal cost nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.tree import simd
from dopt.tree.evidence import MAX_CUTS, STOP, TIE, Prior
from dopt.tree.nodes import AXIS, CHILD, LEAF, OPEN, ROWS, WEIGHT

TWIG_ROWS, TWIG_LOOKAHEAD = 64, 3  # a longer look would reach a region by too many orders of cuts

_NODE, _MASK, _SIDE = range(3)


class Twig(NamedTuple):
    stack: np.ndarray
    planes: np.ndarray  # for each axis and number of cuts, the rows on the high side of the next
    packed: np.ndarray  # for each axis, the planes that are known
    cuts: np.ndarray
    ahead: np.ndarray  # for each axis, the plane of its next cut
    share: np.ndarray  # and the prior probability of that cut
    terms: np.ndarray


def new_twig(prior: Prior) -> Twig:
    p = prior.p
    stack, planes = np.empty((prior.max_depth + 2, 3), np.int64), np.zeros((p, MAX_CUTS + TWIG_LOOKAHEAD + 1), np.int64)
    return Twig(stack, planes, *np.empty((3, p), np.int64), *np.empty((2, p)))


def twig_nodes(prior: Prior) -> int:
    """The most that a twig adds to a draft."""
    return 2 * (TWIG_ROWS // (prior.min_samples + 1)) * (prior.max_depth + 1)


@kernel
def grow_twig(
    codes: np.ndarray,
    start: int,
    depth: np.ndarray,
    h: int,
    prior: Prior,
    twig: Twig,
    draft: np.ndarray,
    node: int,
    used: int,
) -> int:
    """Grow the whole subtree of a node whose rows begin at `start`. Returns the nodes of the draft now in use."""
    stack, everyone, above = twig.stack, -1 if draft[node, ROWS] == 64 else (1 << draft[node, ROWS]) - 1, 0
    for axis in range(prior.p):
        twig.cuts[axis] = twig.packed[axis] = depth[axis]
        _pack(codes, start, everyone, twig, axis, h)
        _move(prior, twig, axis, 0)
        above += depth[axis]
    stack[0, _NODE], stack[0, _MASK], stack[0, _SIDE], top = node, everyone, 0, 0
    while top >= 0:
        node, mask, side = stack[top, _NODE], stack[top, _MASK], stack[top, _SIDE]
        if side == 0:
            levels = min(h, prior.max_depth - above - top)
            axis = _look(prior, twig, mask, levels) if levels > 0 and draft[node, ROWS] > prior.min_samples else STOP
            if axis == STOP:
                draft[node, AXIS], top = LEAF, top - 1
                continue
            draft[node, AXIS], draft[node, CHILD], used = axis, used, used + 2
            _move(prior, twig, axis, 1)
            _pack(codes, start, everyone, twig, axis, h)
            _move(prior, twig, axis, 0)
        axis = draft[node, AXIS]
        if side == 2:
            _move(prior, twig, axis, -1)
            top -= 1
            continue
        plane, child = twig.planes[axis, twig.cuts[axis] - 1], draft[node, CHILD] + side
        half = mask & plane if side else mask & ~plane
        draft[child, AXIS], draft[child, CHILD] = OPEN, 0
        draft[child, ROWS] = draft[child, WEIGHT] = simd.popcount(half)
        stack[top, _SIDE], top = side + 1, top + 1
        stack[top, _NODE], stack[top, _MASK], stack[top, _SIDE] = child, half, 0
    return used


@inline
def _pack(codes: np.ndarray, start: int, everyone: int, twig: Twig, axis: int, h: int) -> None:
    """Know an axis's planes for h more cuts."""
    while twig.packed[axis] < min(twig.cuts[axis] + h, MAX_CUTS):
        cuts = twig.packed[axis]
        twig.planes[axis, cuts] = simd.partial_plane_word(codes, axis * codes.shape[1] + start, 31 - cuts, everyone)
        twig.packed[axis] += 1


@inline
def _move(prior: Prior, twig: Twig, axis: int, cuts: int) -> None:
    j = np.uint64(axis)
    twig.cuts[j] += cuts
    twig.ahead[j], twig.share[j] = twig.planes[j, np.uint64(twig.cuts[j])], prior.cut * (twig.cuts[j] < MAX_CUTS)


@inline
def _look(prior: Prior, twig: Twig, mask: int, levels: int) -> int:
    """The hMAP choice at a region, as `combine` makes it."""
    rows, total, largest = np.uint64(simd.popcount(mask)), prior.stop, 0.0
    for axis in range(prior.p):
        high = mask & twig.ahead[axis]
        term = twig.share[axis] * prior.odds[rows, np.uint64(simd.popcount(high))]
        if levels > 1 and term:
            _move(prior, twig, axis, 1)
            if levels == 2:
                term *= _phi_1(prior, twig, high) * _phi_1(prior, twig, mask ^ high)
            else:
                term *= _phi_2(prior, twig, high) * _phi_2(prior, twig, mask ^ high)
            _move(prior, twig, axis, -1)
        twig.terms[axis], total, largest = term, total + term, max(largest, term)
    for axis in range(prior.p if prior.stop < 0.5 * math.exp(-TIE) * total else 0):
        if twig.terms[axis] >= largest * math.exp(-TIE):
            return axis
    return STOP


@inline
def _phi_1(prior: Prior, twig: Twig, mask: int) -> float:
    """Φ with a look of one level."""
    if simd.popcount(mask) <= prior.min_samples:
        return 1.0
    odds, even, odd = prior.odds[np.uint64(simd.popcount(mask))], prior.stop, 0.0
    for j in range(np.uint64(prior.p)):  # two sums, so that an addition need not wait for the one before
        even, odd = odd, even + twig.share[j] * odds[np.uint64(simd.popcount(mask & twig.ahead[j]))]
    return even + odd


@inline
def _phi_2(prior: Prior, twig: Twig, mask: int) -> float:
    if simd.popcount(mask) <= prior.min_samples:
        return 1.0
    odds, total = prior.odds[np.uint64(simd.popcount(mask))], prior.stop
    for axis in range(prior.p):
        high = mask & twig.ahead[axis]
        term = twig.share[axis] * odds[np.uint64(simd.popcount(high))]
        _move(prior, twig, axis, 1)
        total += term * _phi_1(prior, twig, high) * _phi_1(prior, twig, mask ^ high)
        _move(prior, twig, axis, -1)
    return total
