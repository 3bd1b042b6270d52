"""One look of LL-OPT: from the counts of a lattice to cuts. Crown and subtrees both decide here.

A look scores its lattice, and then *commits* the top levels of the lattice's hMAP tree to the draft. The nodes below
those levels stay open, for looks of their own.

The kinds of look are numbered. Look 0 is the paper's, which sees every region within h cuts. Where it would stop a
large region, a *deeper look* has the last word. That sees more cuts, but along at most two axes at once, and commits
one level.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dopt.errors import OptionError
from dopt.models.opt.evidence import STOP, OptPrior
from dopt.models.opt.lookahead.counting import ROW_LAYER, WEIGHT_OR_ROW_LAYER
from dopt.models.opt.lookahead.lattice import (
    MAX_REGIONS,
    Lattice,
    lookahead_lattice,
    lookahead_size,
    pairs_lattice,
    pairs_size,
)
from dopt.models.opt.lookahead.scoring import LookScores, low_half, score_lattice
from dopt.models.opt.nodes import AXIS, CHILD, LEAF, OPEN, ROWS, WEIGHT
from dopt.support.compiled import kernel

FIRST_LOOK = 0

# The deeper looks: bits for each axis of a pair, and the rows from which a region deserves that many.
_DEEPER = ((2, 128), (3, 512), (4, 4096))
_DEEPER_MAX_REGIONS = 1 << 21
_NEVER = 1 << 62  # more rows than any region has

# A node of the draft that is being committed, and the cell of the lattice that it is.
_QUEUED = np.dtype([("node", "i8"), ("shape_number", "i8"), ("cell", "i8")], align=True)


class Looks(NamedTuple):
    """The looks that a region can get."""

    lattices: tuple[Lattice, ...]  # for each look
    min_rows: np.ndarray  # for each look, the rows from which a region deserves it
    commit: int  # the levels that the first look commits


class Search(NamedTuple):
    """How LL-OPT looks at a table: small, so that it travels to workers in place of the lattices."""

    p: int
    rows: int
    h: int
    commit: int
    deeper: bool

    def looks(self) -> Looks:
        """There are always four lattices, so that kernels compile once. The first stands in for any that is unused."""
        first = lookahead_lattice(self.p, self.h)
        lattices = [first]
        min_rows = [0]
        for bits, deserving_rows in _DEEPER:
            sees_more = bits * min(self.p, 2) > self.h
            fits = pairs_size(self.p, bits) <= _DEEPER_MAX_REGIONS
            is_used = self.deeper and sees_more and fits and self.rows >= deserving_rows
            lattices.append(pairs_lattice(self.p, bits) if is_used else first)
            min_rows.append(deserving_rows if is_used else _NEVER)
        return Looks(tuple(lattices), np.array(min_rows), min(self.commit, self.h))


def check_lookahead(p: int, h: int) -> None:
    """Refuse a lookahead whose lattice would not fit."""
    deepest = deepest_lookahead(p)
    if h > deepest:
        size = f"{lookahead_size(p, h):.2g}" if h <= 64 else "more than 1e19"
        raise OptionError(
            f"lookahead={h} in {p} column(s) would need a lattice of {size} regions, and at most {MAX_REGIONS:,} "
            f"fit in memory. Use lookahead={deepest} or less."
        )


@cache
def deepest_lookahead(p: int) -> int:
    """The largest h whose lattice fits."""
    return next(h for h in range(64) if lookahead_size(p, h + 1) > MAX_REGIONS)


def new_scores(looks: Looks, p: int) -> LookScores:
    """Arrays that are large enough for any of the looks."""
    regions = max(lattice.size for lattice in looks.lattices)
    return LookScores(
        score=np.empty(regions),
        choice=np.empty(regions, np.int16),
        terms=np.empty(p),
        queue=np.empty(2 << looks.commit, _QUEUED),
    )


@kernel
def deeper_look(min_rows: np.ndarray, rows: int) -> int:
    """The deepest look that a region of so many rows deserves, which is the first if it deserves no other."""
    for look in range(len(min_rows) - 1, FIRST_LOOK, -1):
        if rows >= min_rows[look]:
            return look
    return FIRST_LOOK


@kernel
def decide(
    looks: Looks,
    look: int,
    prior: OptPrior,
    counts: np.ndarray,
    depth: np.ndarray,
    scores: LookScores,
    draft: np.ndarray,
    root: int,
    used: int,
) -> int:
    """Commit one look at the node `root`, breadth first. Returns the nodes of the draft now in use."""
    lattice = looks.lattices[look]
    levels = looks.commit if look == FIRST_LOOK else 1
    score_lattice(lattice, prior, counts, depth, scores, levels)
    queue = scores.queue
    queue[0].node = root
    queue[0].shape_number = queue[0].cell = 0
    done, queued = 0, 1
    while done < queued:
        node, cell = queue[done].node, queue[done].cell
        shape = lattice.shapes[queue[done].shape_number]
        choice = scores.choice[shape.first_region + cell]
        done += 1
        if shape.level == levels:
            draft[node, AXIS] = OPEN
        elif choice == STOP:
            # A node that deserves a deeper look stays open for it. At the root, the caller sees to that.
            stays_open = shape.level > 0 and deeper_look(looks.min_rows, draft[node, ROWS]) != FIRST_LOOK
            draft[node, AXIS] = OPEN if stays_open else LEAF
        else:
            edge = lattice.edges[shape.first_edge + choice]
            draft[node, AXIS] = edge.axis
            draft[node, CHILD] = used
            for side in range(2):
                half = low_half(cell, edge) + (side << edge.later_bits)
                region = lattice.shapes[edge.finer_shape].first_region + half
                draft[used, CHILD] = 0
                draft[used, ROWS] = counts[ROW_LAYER, region]
                draft[used, WEIGHT] = counts[WEIGHT_OR_ROW_LAYER, region]
                queue[queued].node = used
                queue[queued].shape_number = edge.finer_shape
                queue[queued].cell = half
                used += 1
                queued += 1
    return used
