"""The full OPT recursion, depth first, on a stack that can be left and taken up again."""

from typing import NamedTuple

import numpy as np

from dopt.models.opt.evidence import MAX_CUTS, TOP_BIT, OptPrior, combine, log_half, log_whole
from dopt.models.opt.exact.regions import Key, half_key, has_members, insert, log_phi_at, prefetch_slot, search
from dopt.support.compiled import inline, kernel

QUANTUM = 1 << 26  # codes read between two pulses: some tenths of a second
_VISIT = 16  # the cost of a region besides its rows, in rows

# The columns of a frame.
START = 0  # of the region's run of `order`
END = 1
REGION_WEIGHT = 2  # its weight
_KEY_HEAD = 3
_KEY_TAIL = 4
NEXT = 5  # how many of its halves are solved, or FRESH
_SORTED = 6  # the axis along which its run is sorted, or _UNSORTED
_FRAME_COLUMNS = 7

FRESH = -1  # its halves are not counted yet
_UNSORTED = -1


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
    below: np.ndarray  # by level and axis, the sum of the halves' log Φ: apart from the terms, so that no order matters
    turns: np.ndarray  # by level, the halves in the order of solving: twice the axis, plus one for the high side
    keys: np.ndarray  # by level and half, the head and the tail


def new_walk(codes: np.ndarray, prior: OptPrior, number: int = 0) -> Walk:
    """A walk that stands at the cube. Those with other numbers take the halves in other orders, and so seldom meet."""
    n = len(codes)
    p = prior.p
    levels = prior.max_depth + 2
    is_weighted = codes.shape[1] > p
    frames = np.zeros((levels, _FRAME_COLUMNS), np.int64)
    cube = frames[0]
    cube[END] = n
    cube[REGION_WEIGHT] = codes[:, p].sum(dtype=np.int64) if is_weighted else n
    cube[NEXT] = FRESH
    return Walk(
        codes=codes,
        order=np.arange(n, dtype=np.uint32),
        cell=np.ones(p, np.int64),
        cuts=np.zeros(p, np.int64),
        frames=frames,
        high_rows=np.zeros((levels, p), np.int64),
        high_weight=np.zeros((levels, p), np.int64),
        terms=np.zeros((levels, p)),
        below=np.zeros((levels, p)),
        turns=_turns(levels, p, number),
        keys=np.zeros((levels, 2 * p, 2), np.int64),
    )


def _turns(levels: int, p: int, number: int) -> np.ndarray:
    """Walks 2k and 2k + 1 take opposite orders. The halves of an axis stay together, since they share a sort."""
    turns = np.tile(np.arange(2 * p), (levels, 1))
    if number > 1:
        rng = np.random.default_rng(number // 2)
        turns = (turns + 2 * rng.integers(p, size=(levels, 1))) % (2 * p) ^ rng.integers(2, size=(levels, 1))
    return turns[:, ::-1].copy() if number % 2 else turns


@kernel
def solve_region(
    walk: Walk, table: np.ndarray, prior: OptPrior, base: int, top: int, keep: int, free_slots: int
) -> tuple[int, int, int, int]:
    """Work towards the terms of the region at level `base`, which are whole once `top` has fallen below it.

    Regions down to level `keep` go in the table, `free_slots` of them at most.
    Returns the new top, and the regions solved, the regions entered in the table and the work that it took.
    """
    frames = walk.frames
    solved = entered = work = 0
    while top >= base and work < QUANTUM and entered < free_slots:
        frame = frames[top]
        if frame[NEXT] == FRESH:
            count_halves(walk, table, prior, top)
            work += (frame[END] - frame[START] + _VISIT) * prior.p
        if _gather(walk, table, prior, top, top < keep):
            axis, side = _next_half(walk, top)
            enter(walk, top, axis, side)
            top += 1
            continue
        for axis in range(prior.p):
            walk.terms[top, axis] += walk.below[top, axis]
        log_phi = 0.0
        if top < prior.max_depth:
            log_phi, _ = combine(prior.log_stop, walk.terms[top], prior.p)
        members = walk.order[frame[START] : frame[END]]
        if top <= keep and len(members) > prior.min_samples:
            entered += insert(table, _key_of(frame), log_phi, members)
        solved += 1
        top -= 1
        if top >= base:
            axis, _ = _next_half(walk, top)
            leave(walk, axis)
            walk.below[top, axis] += log_phi
            frames[top, NEXT] += 1
    return top, solved, entered, work


@inline
def _key_of(frame: np.ndarray) -> Key:
    return Key(frame[_KEY_HEAD], frame[_KEY_TAIL])


@inline
def _next_half(walk: Walk, level: int) -> tuple[int, int]:
    """The axis and the side of the half that a frame has come to."""
    half = walk.turns[np.uint64(level), np.uint64(walk.frames[np.uint64(level), NEXT])]
    return half >> 1, half & 1


@inline
def _half_key(walk: Walk, level: int, axis: int, side: int) -> Key:
    stored = walk.keys[np.uint64(level), np.uint64(2 * axis + side)]
    return Key(stored[0], stored[1])


@kernel
def count_halves(walk: Walk, table: np.ndarray, prior: OptPrior, level: int) -> None:
    """Count the halves of the last region, and start its terms."""
    frame = walk.frames[level]
    codes = walk.codes
    p = prior.p
    members = walk.order[frame[START] : frame[END]]
    _count_high(codes, members, walk.cuts, walk.high_rows[level])
    _fetch_halves(walk, table, level, prior.min_samples)
    shared = log_whole(prior, frame[REGION_WEIGHT])
    for axis in range(p):
        weight = walk.high_rows[level, axis]
        if codes.shape[1] > p:
            weight = 0
            for row in members:
                weight += ((codes[row, axis] >> (TOP_BIT - walk.cuts[axis])) & 1) * np.int64(codes[row, p])
        walk.high_weight[level, axis] = weight
        term = shared + (log_half(prior, frame[REGION_WEIGHT] - weight) + log_half(prior, weight))
        walk.terms[level, axis] = term if walk.cuts[axis] < MAX_CUTS else -np.inf
        walk.below[level, axis] = 0.0
    frame[NEXT] = 0
    frame[_SORTED] = _UNSORTED


@inline
def _fetch_halves(walk: Walk, table: np.ndarray, level: int, min_samples: int) -> None:
    """Work out their keys, and start to fetch their slots from memory."""
    whole = _key_of(walk.frames[level])
    for axis in range(len(walk.cell)):
        for side in range(2):
            key = half_key(whole, axis, walk.cell[axis], side)
            stored = walk.keys[np.uint64(level), np.uint64(2 * axis + side)]
            stored[0], stored[1] = key
            is_kept = half_size(walk, level, axis, side)[0] > min_samples
            prefetch_slot(table, Key(key.head * is_kept, 0))  # a branch would cost more than to fetch the first slot


@inline
def _count_high(codes: np.ndarray, members: np.ndarray, cuts: np.ndarray, high_rows: np.ndarray) -> None:
    """Along two axes at a time, since most regions are so small that a loop's end costs as much as its rows."""
    for axis in range(0, len(cuts), 2):
        one, other = np.uint64(axis), np.uint64(min(axis + 1, len(cuts) - 1))
        one_bit, other_bit = TOP_BIT - cuts[one], TOP_BIT - cuts[other]
        one_high = other_high = 0
        for row in members:
            one_high += (codes[row, one] >> one_bit) & 1
            other_high += (codes[row, other] >> other_bit) & 1
        high_rows[one], high_rows[other] = one_high, other_high


@inline
def _gather(walk: Walk, table: np.ndarray, prior: OptPrior, level: int, cached: bool) -> bool:
    """Add the evidence of halves to the terms, up to the first that is not known. Returns whether there is one."""
    frame = walk.frames[level]
    # The posterior mean reads the counts of the deepest regions from the table, terminal though they are.
    if level + 1 >= prior.max_depth + has_members(table):
        return False
    while frame[NEXT] < 2 * prior.p:
        axis, side = _next_half(walk, level)
        rows, _ = half_size(walk, level, axis, side)
        if rows > prior.min_samples and walk.cuts[axis] < MAX_CUTS:
            if not cached:
                return True
            slot, is_known = search(table, _half_key(walk, level, axis, side))
            if not is_known:
                return True
            walk.below[level, axis] += log_phi_at(table, slot)
        frame[NEXT] += 1
    return False


@inline
def half_size(walk: Walk, level: int, axis: int, side: int) -> tuple[int, int]:
    """The rows and weight of one half of a region whose halves are counted."""
    high_rows = walk.high_rows[level, axis]
    high_weight = walk.high_weight[level, axis]
    if side:
        return high_rows, high_weight
    frame = walk.frames[level]
    return frame[END] - frame[START] - high_rows, frame[REGION_WEIGHT] - high_weight


@kernel
def enter(walk: Walk, level: int, axis: int, side: int) -> None:
    """Step from the last region, whose halves are counted, into one of its halves."""
    frame = walk.frames[level]
    middle = frame[END] - walk.high_rows[level, axis]
    if frame[_SORTED] != axis and frame[START] < middle < frame[END]:
        sort_run(walk.codes, walk.order[frame[START] : frame[END]], axis, walk.cuts[axis])
        frame[_SORTED] = axis
    _, weight = half_size(walk, level, axis, side)
    key = _half_key(walk, level, axis, side)
    half = walk.frames[level + 1]
    half[START], half[END] = (middle, frame[END]) if side else (frame[START], middle)
    half[REGION_WEIGHT] = weight
    half[_KEY_HEAD], half[_KEY_TAIL] = key
    half[NEXT] = FRESH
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
        low += np.uint64(1 - ((codes[row, np.uint64(axis)] >> (TOP_BIT - cuts)) & 1))
    return np.int64(low)  # type: ignore[return-value]
