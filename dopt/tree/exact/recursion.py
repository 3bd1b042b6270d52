"""The full OPT recursion, depth first, on a stack that can be left and taken up again."""

from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.tree.evidence import MAX_CUTS, Prior, combine, log_half, log_whole
from dopt.tree.exact.regions import expect, find, half_key, has_members, log_phi_at, remember, rows_at

QUANTUM = 1 << 26  # codes read between two pulses: some tenths of a second
_VISIT = 16  # the cost of a region besides its rows, in rows

# A frame: the region's run of `order`, its weight and key, its next half (twice the axis, plus one for the high side)
# or FRESH, and the axis along which its run is sorted.
START, END, MASS, _KEY, _KEY_END, NEXT, _SORTED = range(7)
FRESH = -1


class Walk(NamedTuple):
    """A path from the cube down to one region. Arrays by level have a row for each region on it."""

    codes: np.ndarray  # (rows, columns), with any weights last
    order: np.ndarray  # row numbers: each region on the path is a run of them
    cell: np.ndarray  # of the last region, along each axis
    cuts: np.ndarray
    frames: np.ndarray  # by level
    high_rows: np.ndarray  # by level and axis
    high_weight: np.ndarray
    terms: np.ndarray


def new_walk(codes: np.ndarray, prior: Prior) -> Walk:
    """A walk that stands at the cube."""
    n, p, levels = len(codes), prior.p, prior.max_depth + 2
    frames = np.zeros((levels, _SORTED + 1), np.int64)
    frames[0, [END, MASS, NEXT]] = n, codes[:, p].sum(dtype=np.int64) if codes.shape[1] > p else n, FRESH
    order, cuts, counts = np.arange(n, dtype=np.uint32), np.zeros(p, np.int64), np.zeros((levels, p), np.int64)
    return Walk(codes, order, cuts + 1, cuts, frames, counts, counts.copy(), np.zeros((levels, p)))


@kernel
def weigh(
    walk: Walk, table: np.ndarray, prior: Prior, base: int, top: int, keep: int, room: int
) -> tuple[int, int, int, int]:
    """Work towards the terms of the region at level `base`, which are whole once `top` has fallen below it.

    Regions down to level `keep` go in the table, `room` of them at most.
    Returns the new top, and the regions solved, the regions entered in the table and the work that it took.
    """
    frames, solved, entered, work = walk.frames, 0, 0, 0
    while top >= base and work < QUANTUM and entered < room:
        if frames[top, NEXT] == FRESH:
            survey(walk, table, prior, top)
            work += (frames[top, END] - frames[top, START] + _VISIT) * prior.p
        if _gather(walk, table, prior, top, top < keep):
            enter(walk, top, frames[top, NEXT] >> 1, frames[top, NEXT] & 1)
            top += 1
            continue
        log_phi = combine(prior.log_stop, walk.terms[top], prior.p)[0] if top < prior.max_depth else 0.0
        members = walk.order[frames[top, START] : frames[top, END]]
        if top <= keep and len(members) > prior.min_samples:
            entered += remember(table, (frames[top, _KEY], frames[top, _KEY_END]), log_phi, members)
        top, solved = top - 1, solved + 1
        if top >= base:
            leave(walk, frames[top, NEXT] >> 1)
            walk.terms[top, frames[top, NEXT] >> 1] += log_phi
            frames[top, NEXT] += 1
    return top, solved, entered, work


@kernel
def survey(walk: Walk, table: np.ndarray, prior: Prior, level: int) -> None:
    """Count the halves of the last region, and start its terms."""
    frame, codes, p = walk.frames[level], walk.codes, prior.p
    members = walk.order[frame[START] : frame[END]]
    for axis in range(p):
        for side in range(2):
            expect(table, half_key((frame[_KEY], frame[_KEY_END]), axis, walk.cell[axis], side))
    shared = log_whole(prior, frame[MASS])
    for axis in range(p):
        bit, high, weight = 31 - walk.cuts[axis], 0, 0
        for row in members:
            high += (codes[row, np.uint64(axis)] >> bit) & 1
        if codes.shape[1] > p:
            for row in members:
                weight += ((codes[row, axis] >> bit) & 1) * np.int64(codes[row, p])
        else:
            weight = high
        walk.high_rows[level, axis], walk.high_weight[level, axis] = high, weight
        term = shared + (log_half(prior, frame[MASS] - weight) + log_half(prior, weight))
        walk.terms[level, axis] = term if walk.cuts[axis] < MAX_CUTS else -np.inf
    frame[NEXT], frame[_SORTED] = 0, -1


@inline
def _gather(walk: Walk, table: np.ndarray, prior: Prior, level: int, cached: bool) -> bool:
    """Add the evidence of halves to the terms, up to the first that is not known. Returns whether there is one."""
    frame = walk.frames[level]
    # The posterior mean reads the counts of the deepest regions from the table, terminal though they are.
    if level + 1 >= prior.max_depth + has_members(table):
        return False
    while frame[NEXT] < 2 * prior.p:
        axis, side = frame[NEXT] >> 1, frame[NEXT] & 1
        if half_size(walk, level, axis, side)[0] > prior.min_samples and walk.cuts[axis] < MAX_CUTS:
            if not cached:
                return True
            slot = find(table, half_key((frame[_KEY], frame[_KEY_END]), axis, walk.cell[axis], side))
            if not rows_at(table, slot):
                return True
            walk.terms[level, axis] += log_phi_at(table, slot)
        frame[NEXT] += 1
    return False


@inline
def half_size(walk: Walk, level: int, axis: int, side: int) -> tuple[int, int]:
    """The rows and weight of one half of a region that has been surveyed."""
    rows, weight = walk.high_rows[level, axis], walk.high_weight[level, axis]
    if side:
        return rows, weight
    return walk.frames[level, END] - walk.frames[level, START] - rows, walk.frames[level, MASS] - weight


@kernel
def enter(walk: Walk, level: int, axis: int, side: int) -> None:
    """Step from the last region, which has been surveyed, into one of its halves."""
    frame, half = walk.frames[level], walk.frames[level + 1]
    middle = frame[END] - walk.high_rows[level, axis]
    if frame[_SORTED] != axis and frame[START] < middle < frame[END]:
        sort_run(walk.codes, walk.order[frame[START] : frame[END]], axis, walk.cuts[axis])
        frame[_SORTED] = axis
    half[START], half[END] = (middle, frame[END]) if side else (frame[START], middle)
    half[MASS], half[NEXT] = half_size(walk, level, axis, side)[1], FRESH
    half[_KEY], half[_KEY_END] = half_key((frame[_KEY], frame[_KEY_END]), axis, walk.cell[axis], side)
    walk.cell[axis] = 2 * walk.cell[axis] + side
    walk.cuts[axis] += 1


@inline
def leave(walk: Walk, axis: int) -> None:
    """Step back up from a half."""
    walk.cell[axis] >>= 1
    walk.cuts[axis] -= 1


@inline
def sort_run(codes: np.ndarray, members: np.ndarray, axis: int, cuts: int) -> int:
    """Put the rows of the low half first, with no branch. Returns their number."""
    low = np.uint64(0)
    for i in range(len(members)):
        row = members[i]
        members[i], members[low] = members[low], row
        low += np.uint64(1 - ((codes[row, np.uint64(axis)] >> (31 - cuts)) & 1))
    return np.int64(low)  # type: ignore[return-value]
