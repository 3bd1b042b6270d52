"""LL-OPT below a region of at most 64 rows: a *twig*. Most looks are at such regions when the columns are many.

A set of a twig's rows is the bits of one word. A *mask* is the set of rows in a region, and a *plane* is the set that
lies high on one cut. So no row moves: a half is a mask AND a plane, and its count is one popcount.

A twig needs no lattice either. A look tries every order of cuts by plain recursion, and skips what is below a terminal
region. Φ cannot overflow with so few rows, so the formula in `evidence` needs no logarithms:

    Φ(A) = ρ + Σ_j (1−ρ)/p · odds[rows of A, rows of A₁] · Φ(A₀) · Φ(A₁)
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.models.opt import simd
from dopt.models.opt.evidence import MAX_CUTS, STOP, TIE, OptPrior
from dopt.models.opt.lookahead.counting import load_bytes
from dopt.models.opt.nodes import AXIS, CHILD, LEAF, OPEN, ROWS, WEIGHT
from dopt.support.compiled import inline, kernel

TWIG_ROWS = 64
TWIG_LOOKAHEAD = 3  # a longer look would reach a region by too many orders of cuts
_PACKED = 5  # planes of an axis at a time: at least a look's, and at most a byte's

# A region on the path from the twig's root: its node in the draft, its rows, and how many of its halves are begun.
_FRAME = np.dtype([("node", "i8"), ("mask", "i8"), ("halves_begun", "i8")], align=True)


class Twig(NamedTuple):
    """The state of a depth-first walk. `cuts` and the two arrays after it describe the region where it stands."""

    stack: np.ndarray  # a frame for each level
    planes: np.ndarray  # for each axis and number of cuts, the plane of the cut after those
    planes_end: np.ndarray  # for each axis, the number of cuts at which its planes are not packed yet
    cuts: np.ndarray  # for each axis
    next_plane: np.ndarray  # for each axis, the plane of its next cut
    cut_prior: np.ndarray  # for each axis, the prior probability of that cut: (1−ρ)/p, or 0 if it has had its last
    terms: np.ndarray  # for each axis, its term in the sum for Φ


def new_twig(prior: OptPrior) -> Twig:
    """Arrays that serve one twig after another."""
    p = prior.p
    return Twig(
        stack=np.empty(prior.max_depth + 2, _FRAME),
        planes=np.zeros((p, MAX_CUTS + _PACKED), np.int64),
        planes_end=np.empty(p, np.int64),
        cuts=np.empty(p, np.int64),
        next_plane=np.empty(p, np.int64),
        cut_prior=np.empty(p),
        terms=np.empty(p),
    )


def twig_nodes(prior: OptPrior) -> int:
    """The most nodes that a twig adds to a draft."""
    most_cut_in_level = TWIG_ROWS // (prior.min_samples + 1)
    return 2 * most_cut_in_level * (prior.max_depth + 1)


@kernel
def grow_twig(
    codes: np.ndarray,
    start: int,
    depth: np.ndarray,
    h: int,
    prior: OptPrior,
    twig: Twig,
    draft: np.ndarray,
    root: int,
    used: int,
) -> int:
    """Grow the whole subtree of a node whose rows begin at `start`. Returns the nodes of the draft now in use."""
    all_rows = simd.ALL_BITS if draft[root, ROWS] == 64 else (1 << draft[root, ROWS]) - 1
    root_depth = 0
    for axis in range(prior.p):
        twig.cuts[axis] = twig.planes_end[axis] = depth[axis]
        _pack_planes(codes, start, twig, axis, h)
        _add_cuts(prior, twig, axis, 0)
        root_depth += depth[axis]
    top = 0
    _start_frame(twig.stack, top, root, all_rows)
    while top >= 0:
        frame = twig.stack[top]
        node, mask = frame.node, frame.mask
        side = frame.halves_begun
        if side == 0:  # the walk has just come here
            levels = min(h, prior.max_depth - root_depth - top)
            may_cut = levels > 0 and draft[node, ROWS] > prior.min_samples
            axis = _look(prior, twig, mask, levels) if may_cut else STOP
            if axis == STOP:
                draft[node, AXIS] = LEAF
                top -= 1
                continue
            draft[node, AXIS] = axis
            draft[node, CHILD] = used
            used += 2
            _add_cuts(prior, twig, axis, 1)
            _pack_planes(codes, start, twig, axis, h)
            _add_cuts(prior, twig, axis, 0)  # the next plane may have been packed only now
        axis = draft[node, AXIS]
        if side == 2:  # both halves are done
            _add_cuts(prior, twig, axis, -1)
            top -= 1
            continue
        plane = twig.planes[axis, twig.cuts[axis] - 1]
        half = mask & plane if side else mask & ~plane
        child = draft[node, CHILD] + side
        draft[child, AXIS] = OPEN
        draft[child, CHILD] = 0
        draft[child, ROWS] = draft[child, WEIGHT] = simd.popcount(half)
        frame.halves_begun = side + 1
        top += 1
        _start_frame(twig.stack, top, child, half)
    return used


@inline
def _start_frame(stack: np.ndarray, level: int, node: int, mask: int) -> None:
    frame = stack[level]
    frame.node = node
    frame.mask = mask
    frame.halves_begun = 0


@inline
def _pack_planes(codes: np.ndarray, start: int, twig: Twig, axis: int, h: int) -> None:
    """Make sure of an axis's planes for h more cuts. They hold for the whole twig, so each is packed once."""
    cuts = twig.planes_end[axis]
    if cuts < min(twig.cuts[axis] + h, MAX_CUTS):
        next_bytes = load_bytes(codes, axis * codes.shape[1] + start, cuts)
        for place in range(_PACKED):
            twig.planes[axis, cuts + place] = simd.plane_word(next_bytes, place)
        twig.planes_end[axis] += _PACKED


@inline
def _add_cuts(prior: OptPrior, twig: Twig, axis: int, change: int) -> None:
    """Go down a cut along an axis (1), back up (−1) or nowhere (0), and bring that axis's next cut up to date."""
    j = np.uint64(axis)
    twig.cuts[j] += change
    cuts = twig.cuts[j]
    twig.next_plane[j] = twig.planes[j, np.uint64(cuts)]
    twig.cut_prior[j] = prior.cut * (cuts < MAX_CUTS)


@inline
def _look(prior: OptPrior, twig: Twig, mask: int, levels: int) -> int:
    """The hMAP choice at a region, from a look of one to three levels: an axis or STOP, as `combine` chooses."""
    rows = np.uint64(simd.popcount(mask))
    phi = prior.stop
    largest = 0.0
    for axis in range(prior.p):
        high = mask & twig.next_plane[axis]
        low = mask ^ high
        term = twig.cut_prior[axis] * prior.odds[rows, np.uint64(simd.popcount(high))]
        if levels > 1 and term:
            _add_cuts(prior, twig, axis, 1)
            if levels == 2:
                term *= _phi_one_level(prior, twig, high) * _phi_one_level(prior, twig, low)
            else:
                term *= _phi_two_levels(prior, twig, high) * _phi_two_levels(prior, twig, low)
            _add_cuts(prior, twig, axis, -1)
        twig.terms[axis] = term
        phi += term
        largest = max(largest, term)
    if prior.stop < 0.5 * math.exp(-TIE) * phi:  # the posterior probability of stopping, ρ/Φ, is below 1/2
        for axis in range(prior.p):
            if twig.terms[axis] >= largest * math.exp(-TIE):
                return axis
    return STOP


@inline
def _phi_one_level(prior: OptPrior, twig: Twig, mask: int) -> float:
    """Φ of a region whose halves count as terminal."""
    rows = simd.popcount(mask)
    if rows <= prior.min_samples:
        return 1.0
    odds = prior.odds[np.uint64(rows)]
    this_sum, other_sum = prior.stop, 0.0  # they take turns, so that an addition need not wait for the one before
    for axis in range(np.uint64(prior.p)):
        high_rows = simd.popcount(mask & twig.next_plane[axis])
        term = twig.cut_prior[axis] * odds[np.uint64(high_rows)]
        this_sum, other_sum = other_sum, this_sum + term
    return this_sum + other_sum


@inline
def _phi_two_levels(prior: OptPrior, twig: Twig, mask: int) -> float:
    """Φ of a region whose quarters count as terminal."""
    rows = simd.popcount(mask)
    if rows <= prior.min_samples:
        return 1.0
    odds = prior.odds[np.uint64(rows)]
    phi = prior.stop
    for axis in range(prior.p):
        high = mask & twig.next_plane[axis]
        low = mask ^ high
        term = twig.cut_prior[axis] * odds[np.uint64(simd.popcount(high))]
        _add_cuts(prior, twig, axis, 1)
        phi += term * _phi_one_level(prior, twig, high) * _phi_one_level(prior, twig, low)
        _add_cuts(prior, twig, axis, -1)
    return phi
