"""LL-OPT on rows that fit in memory: count, decide, split, and again in both halves.

Codes have shape (columns, rows), and there are two *buffers* of that shape. The rows of a region are one run of
positions in one of them. A split moves the rows to the same run of the other buffer, with the low half first.

The tree grows depth first, in a draft (see `nodes`). A stack has a *frame* for each region that is still to be done.
The kernel does one small thing at a time for the top frame, so it can return to Python at any point and go on later.
Its *work* is estimated in operations on one vector of rows.
"""

from typing import NamedTuple

import numpy as np

from dopt.models.opt import simd
from dopt.models.opt.evidence import OptPrior, is_terminal
from dopt.models.opt.lookahead.counting import (
    BLOCK,
    WEIGHT_BITS,
    WEIGHT_LAYER,
    add_counts,
    complete_counts,
    new_planes,
    total_weight,
)
from dopt.models.opt.lookahead.cuts import FIRST_LOOK, Looks, decide, deeper_look, new_scores
from dopt.models.opt.lookahead.scoring import LookScores
from dopt.models.opt.lookahead.splitting import split_rows
from dopt.models.opt.lookahead.twigs import TWIG_LOOKAHEAD, TWIG_ROWS, Twig, grow_twig, new_twig, twig_nodes
from dopt.models.opt.nodes import AXIS, CHILD, DRAFT_COLUMNS, LEAF, OPEN, ROWS, new_draft
from dopt.support.compiled import inline, kernel
from dopt.support.progress import Tick

_QUANTUM = 1 << 26  # work between two pulses: some tenths of a second
_SCORING_WORK = 4  # for each region of a lattice
_PACKING_WORK = 32  # for each column of a vector of rows
_VECTORS_IN_BLOCK = BLOCK // simd.VECTOR_BITS
_FIRST_DRAFT_NODES = 4096

# The columns of a frame.
_NODE = 0  # the region's node in the draft
_START = 1  # where its run of rows starts
_BUFFER = 2  # which buffer holds that run
_LOOK = 3  # the look that it is getting
_COUNTED = 4  # how many of its rows that look has counted
_DEPTH = 5  # from here on, its cuts along each axis


class _SubtreeWorkspace(NamedTuple):
    """All that the kernel needs besides the draft, since it cannot allocate."""

    stack: np.ndarray
    planes: np.ndarray
    counts: np.ndarray  # of the top frame's look
    scores: LookScores
    twig: Twig
    twig_rows: int  # the most rows of a region that is grown as a twig
    max_new_nodes: int  # that one look or one twig adds to the draft


def grow(codes: np.ndarray, depth: np.ndarray, looks: Looks, prior: OptPrior, heartbeat: Tick) -> np.ndarray:
    """The draft of the subtree of a region cut `depth` times, from its rows' codes, which it overwrites.

    Progress is in rows that have reached their leaves.
    """
    buffers = codes, np.empty_like(codes)
    return grow_within(
        buffers, holder=0, start=0, n=codes.shape[1], depth=depth, looks=looks, prior=prior, heartbeat=heartbeat
    )


def grow_within(
    buffers: tuple[np.ndarray, np.ndarray],
    holder: int,
    start: int,
    n: int,
    depth: np.ndarray,
    looks: Looks,
    prior: OptPrior,
    heartbeat: Tick,
) -> np.ndarray:
    """As `grow`, for a run of n rows in `buffers[holder]`. It writes only to that run of either buffer."""
    codes = buffers[holder]
    is_weighted = len(codes) > prior.p
    draft = new_draft(n, total_weight(codes[:, start : start + n], prior.p), _FIRST_DRAFT_NODES)
    workspace = _new_workspace(looks, prior, is_weighted)
    root = workspace.stack[0]
    root[_START] = start
    root[_BUFFER] = holder
    root[_DEPTH:] = depth
    top = 0
    used = 1
    while top >= 0:
        if len(draft) - used < workspace.max_new_nodes:
            unused = np.empty((3 * used + workspace.max_new_nodes, DRAFT_COLUMNS), np.int64)
            draft = np.concatenate([draft[:used], unused])
        top, used, settled_rows = _advance(buffers, looks, prior, workspace, draft, top, used)
        heartbeat(settled_rows)
    return draft[:used].copy()


def _new_workspace(looks: Looks, prior: OptPrior, is_weighted: bool) -> _SubtreeWorkspace:
    scores = new_scores(looks, prior.p)
    layers = 2 if is_weighted else 1
    return _SubtreeWorkspace(
        stack=np.zeros((prior.max_depth + 2, _DEPTH + prior.p), np.int64),
        planes=new_planes(prior.p, max(lattice.levels for lattice in looks.lattices)),
        counts=np.empty((layers, len(scores.score)), np.int64),
        scores=scores,
        twig=new_twig(prior),
        twig_rows=TWIG_ROWS if not is_weighted and _suit_twigs(looks) else 0,
        max_new_nodes=max(len(scores.queue), twig_nodes(prior)),
    )


def _suit_twigs(looks: Looks) -> bool:
    """Whether a twig grows the same tree as these looks. It knows only a short first look that commits one level."""
    is_short = looks.lattices[FIRST_LOOK].bits <= TWIG_LOOKAHEAD
    never_looks_deeper = looks.min_rows[FIRST_LOOK + 1 :].min() > TWIG_ROWS
    return is_short and looks.commit == 1 and never_looks_deeper


@kernel
def _advance(
    buffers: tuple[np.ndarray, np.ndarray],
    looks: Looks,
    prior: OptPrior,
    workspace: _SubtreeWorkspace,
    draft: np.ndarray,
    top: int,
    used: int,
) -> tuple[int, int, int]:
    """Work on the stack until it is empty, the draft is full or a quantum is spent.

    Returns the new top of the stack, the nodes of the draft now in use, and the rows that reached their leaves.
    """
    work = settled_rows = 0
    while top >= 0 and work < _QUANTUM and len(draft) - used >= workspace.max_new_nodes:
        frame = workspace.stack[top]
        node = frame[_NODE]
        depth = frame[_DEPTH:]
        rows = draft[node, ROWS]
        total_depth = 0
        for axis in range(prior.p):
            total_depth += depth[axis]
        if draft[node, AXIS] == LEAF or is_terminal(prior, rows, total_depth):
            draft[node, AXIS] = LEAF
            settled_rows += rows
            top -= 1
        elif draft[node, AXIS] != OPEN:  # a look has cut it
            _split_top(buffers, workspace, draft, top)
            work += rows // simd.CODE_LANES * prior.p
            top += 1
        elif rows <= workspace.twig_rows:
            codes = buffers[frame[_BUFFER]]
            h = looks.lattices[FIRST_LOOK].bits
            used_before = used
            used = grow_twig(codes, frame[_START], depth, h, prior, workspace.twig, draft, node, used)
            work += (used - used_before + 1) * looks.lattices[FIRST_LOOK].size
            settled_rows += rows
            top -= 1
        elif frame[_COUNTED] < rows:
            work += _count_some(buffers[frame[_BUFFER]], frame, rows, looks, workspace)
        else:  # its look has counted every row
            look = frame[_LOOK]
            complete_counts(looks.lattices[look], workspace.counts)
            used = decide(looks, look, prior, workspace.counts, depth, workspace.scores, draft, node, used)
            work += _SCORING_WORK * looks.lattices[look].size
            if look == FIRST_LOOK and draft[node, AXIS] == LEAF and deeper_look(looks.min_rows, rows) != FIRST_LOOK:
                draft[node, AXIS] = OPEN
                frame[_LOOK] = deeper_look(looks.min_rows, rows)
                frame[_COUNTED] = 0
    return top, used, settled_rows


@inline
def _count_some(codes: np.ndarray, frame: np.ndarray, rows: int, looks: Looks, workspace: _SubtreeWorkspace) -> int:
    """Count up to a quantum of a region's rows. Returns the work that took."""
    lattice = looks.lattices[frame[_LOOK]]
    counts = workspace.counts
    if frame[_COUNTED] == 0:
        for layer in range(len(counts)):
            counts[layer, : lattice.size] = 0
    work_per_vector = len(lattice.steps) + _PACKING_WORK * len(codes)
    if len(counts) > WEIGHT_LAYER:
        work_per_vector *= WEIGHT_BITS
    work_per_block = work_per_vector * _VECTORS_IN_BLOCK
    blocks = 1 + _QUANTUM // work_per_block
    rows_now = min(rows - frame[_COUNTED], BLOCK * blocks)
    start = frame[_START] + frame[_COUNTED]
    add_counts(codes, start, start + rows_now, frame[_DEPTH:], lattice, workspace.planes, counts)
    frame[_COUNTED] += rows_now
    return work_per_block * rows_now // BLOCK


@inline
def _split_top(
    buffers: tuple[np.ndarray, np.ndarray], workspace: _SubtreeWorkspace, draft: np.ndarray, top: int
) -> None:
    """Split the rows of the top frame. The frame becomes that of the high half, and the low half's goes above it."""
    frame = workspace.stack[top]
    node = frame[_NODE]
    axis = draft[node, AXIS]
    low_child = draft[node, CHILD]
    start = frame[_START]
    middle = start + draft[low_child, ROWS]
    stop = start + draft[node, ROWS]
    if start < middle < stop:  # if one half has every row, none need move
        source = frame[_BUFFER]
        target = 1 - source
        places = start, middle, middle
        split_rows(buffers[source], buffers[target], start, stop, places, axis, frame[_DEPTH + axis], workspace.planes)
        frame[_BUFFER] = target
    frame[_LOOK] = FIRST_LOOK
    frame[_COUNTED] = 0
    frame[_DEPTH + axis] += 1
    low_frame = workspace.stack[top + 1]
    for column in range(len(frame)):
        low_frame[column] = frame[column]
    low_frame[_NODE] = low_child
    frame[_NODE] = low_child + 1
    frame[_START] = middle
