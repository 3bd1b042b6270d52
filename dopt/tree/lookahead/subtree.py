"""LL-OPT on rows that fit in memory: count, decide, split, and again in both halves."""

from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.progress import Tick
from dopt.tree.evidence import Prior, is_terminal
from dopt.tree.lookahead.counting import BLOCK, add_counts, complete_counts, new_planes
from dopt.tree.lookahead.cuts import Looks, Verdicts, decide, deeper_look, new_verdicts
from dopt.tree.lookahead.splitting import split_rows
from dopt.tree.lookahead.twigs import TWIG_LOOKAHEAD, TWIG_ROWS, Twig, grow_twig, new_twig, twig_nodes
from dopt.tree.nodes import AXIS, CHILD, LEAF, OPEN, ROWS, new_draft

"""Told of the work done since its last call. It may raise, to stop the work."""

_QUANTUM = 1 << 26  # steps over one vector of rows, between two pulses: some tenths of a second

_NODE, _START, _SIDE, _LOOK, _COUNTED, _DEPTH = range(6)  # a frame of the stack; a depth for each axis ends it


class _Room(NamedTuple):
    stack: np.ndarray
    planes: np.ndarray
    counts: np.ndarray
    verdicts: Verdicts
    twig: Twig
    twig_rows: int  # the most rows of a region that is grown as a twig
    spare: int  # the most nodes that one step adds


def grow(codes: np.ndarray, depth: np.ndarray, looks: Looks, prior: Prior, pulse: Tick) -> np.ndarray:
    """The draft of the subtree of a region cut `depth` times, from its rows' codes, which it overwrites.

    Progress is in rows that have reached their leaves.
    """
    return grow_within((codes, np.empty_like(codes)), 0, 0, codes.shape[1], depth, looks, prior, pulse)


def grow_within(
    sides: tuple[np.ndarray, np.ndarray],
    side: int,
    start: int,
    n: int,
    depth: np.ndarray,
    looks: Looks,
    prior: Prior,
    pulse: Tick,
) -> np.ndarray:
    """As `grow`, for a run of rows in one of two arrays. They move to and fro within that run."""
    width, p = len(sides[side]), prior.p
    verdicts = new_verdicts(looks, p)
    room = _Room(
        np.zeros((prior.max_depth + 2, _DEPTH + p), np.int64),
        new_planes(p, max(int(lattice.shapes[-1, 1]) for lattice in looks.lattices)),
        np.empty((width - p + 1, len(verdicts.score)), np.int64),
        verdicts,
        new_twig(prior),
        TWIG_ROWS
        * (
            width == p
            and looks.commit == 1
            and looks.lattices[0].bits <= TWIG_LOOKAHEAD
            and looks.min_rows[1:].min() > TWIG_ROWS
        ),
        max(len(verdicts.queue), twig_nodes(prior)),
    )
    room.stack[0, _DEPTH:], room.stack[0, _SIDE], room.stack[0, _START] = depth, side, start
    draft = new_draft(n, int(sides[side][p, start : start + n].sum(dtype=np.int64)) if width > p else n, 4096)
    top, used = 0, 1
    while top >= 0:
        if len(draft) - used < room.spare:
            draft = np.concatenate([draft[:used], np.empty((3 * used + room.spare, 4), np.int64)])
        top, used, settled = _advance(sides, looks, prior, room, draft, top, used)
        pulse(settled)
    return draft[:used].copy()


@kernel
def _advance(
    sides: tuple[np.ndarray, np.ndarray],
    looks: Looks,
    prior: Prior,
    room: _Room,
    draft: np.ndarray,
    top: int,
    used: int,
) -> tuple[int, int, int]:
    """Work on the stack until it is empty, the draft is full or a quantum is spent."""
    work, settled = 0, 0
    while top >= 0 and work < _QUANTUM and len(draft) - used >= room.spare:
        frame = room.stack[top]
        node, depth = frame[_NODE], frame[_DEPTH:]
        rows, above = draft[node, ROWS], 0
        for axis in range(prior.p):
            above += depth[axis]
        if draft[node, AXIS] == LEAF or is_terminal(prior, rows, above):
            draft[node, AXIS], top, settled = LEAF, top - 1, settled + rows
        elif draft[node, AXIS] != OPEN:
            _descend(sides, room, draft, top)
            top, work = top + 1, work + (rows >> 4) * prior.p
        elif rows <= room.twig_rows:
            h, before = looks.lattices[0].bits, used
            used = grow_twig(sides[frame[_SIDE]], frame[_START], depth, h, prior, room.twig, draft, node, used)
            top, settled, work = top - 1, settled + rows, work + (used - before + 1) * looks.lattices[0].size
        elif frame[_COUNTED] < rows:
            work += _count_some(sides[frame[_SIDE]], frame, rows, looks, room)
        else:
            look = frame[_LOOK]
            complete_counts(looks.lattices[look], room.counts)
            used = decide(looks, look, prior, room.counts, depth, room.verdicts, draft, node, used)
            work += 4 * looks.lattices[look].size
            if look == 0 and draft[node, AXIS] == LEAF and deeper_look(looks.min_rows, rows):
                draft[node, AXIS], frame[_LOOK], frame[_COUNTED] = OPEN, deeper_look(looks.min_rows, rows), 0
    return top, used, settled


@inline
def _count_some(codes: np.ndarray, frame: np.ndarray, rows: int, looks: Looks, room: _Room) -> int:
    """Count up to a quantum of a region's rows. Returns the work that took."""
    lattice = looks.lattices[frame[_LOOK]]
    if frame[_COUNTED] == 0:
        for layer in range(len(room.counts)):
            room.counts[layer, : lattice.size] = 0
    per_block = (len(lattice.steps) + 32 * len(codes)) * (BLOCK >> 9) * (32 if len(room.counts) > 1 else 1)
    some = min(rows - frame[_COUNTED], BLOCK * (1 + _QUANTUM // per_block))
    start = frame[_START] + frame[_COUNTED]
    add_counts(codes, start, start + some, frame[_DEPTH:], lattice, room.planes, room.counts)
    frame[_COUNTED] += some
    return per_block * some // BLOCK


@inline
def _descend(sides: tuple[np.ndarray, np.ndarray], room: _Room, draft: np.ndarray, top: int) -> None:
    """Split the rows of the top frame, and put its high and low halves in its place."""
    high, low = room.stack[top], room.stack[top + 1]
    node, start, side = high[_NODE], high[_START], high[_SIDE]
    axis, child = draft[node, AXIS], draft[node, CHILD]
    middle, stop = start + draft[child, ROWS], start + draft[node, ROWS]
    if start < middle < stop:
        places = start, middle, middle
        split_rows(sides[side], sides[1 - side], start, stop, places, axis, high[_DEPTH + axis], room.planes)
        high[_SIDE] = 1 - side
    high[_LOOK] = high[_COUNTED] = 0
    high[_DEPTH + axis] += 1
    for k in range(len(high)):
        low[k] = high[k]
    low[_NODE], high[_NODE], high[_START] = child, child + 1, middle
