"""One look of LL-OPT: from the counts of a lattice to cuts. Crown and subtrees both decide here."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.errors import OptionError
from dopt.tree.evidence import MAX_CUTS, STOP, Prior, combine, is_terminal, log_half, log_whole
from dopt.tree.lookahead.lattice import (
    MAX_REGIONS,
    Lattice,
    lookahead_lattice,
    lookahead_size,
    pairs_lattice,
    pairs_size,
)
from dopt.tree.nodes import AXIS, CHILD, LEAF, OPEN, ROWS, WEIGHT

# The deeper looks: bits for each axis of a pair, and the rows from which a region deserves that many.
_DEEPER = ((2, 128), (3, 512), (4, 4096))
_DEEPER_MAX_REGIONS = 1 << 21
_NEVER = 1 << 62


class Looks(NamedTuple):
    """Look 0 is the paper's. Where it would stop a large region, one of the others has the last word."""

    lattices: tuple[Lattice, ...]
    min_rows: np.ndarray
    commit: int


class Search(NamedTuple):
    """How LL-OPT looks at a table: small, so that it travels to workers in place of the lattices."""

    p: int
    rows: int
    h: int
    commit: int
    deeper: bool

    def looks(self) -> Looks:
        """There are always four lattices, so that kernels compile once."""
        lattices, min_rows = [lookahead_lattice(self.p, self.h)], [0]
        for bits, least in _DEEPER:
            sees_more = self.deeper and bits * min(self.p, 2) > self.h
            used = sees_more and self.rows >= least and pairs_size(self.p, bits) <= _DEEPER_MAX_REGIONS
            lattices.append(pairs_lattice(self.p, bits) if used else lattices[0])
            min_rows.append(least if used else _NEVER)
        return Looks(tuple(lattices), np.array(min_rows), min(self.commit, self.h))


class Verdicts(NamedTuple):
    """Room for weighing a lattice."""

    score: np.ndarray  # for each region, log Φ + `log_half`: its part in its parents' terms
    choice: np.ndarray  # for each region, the edge that the hMAP takes, or STOP
    terms: np.ndarray
    queue: np.ndarray  # shape and cell of each node that is being committed


def check_lookahead(p: int, h: int) -> None:
    """Refuse a lookahead whose lattice would not fit."""
    if h > (most := deepest_lookahead(p)):
        size = f"{lookahead_size(p, h):.2g}" if h <= 64 else "more than 1e19"
        raise OptionError(
            f"lookahead={h} in {p} column(s) would need a lattice of {size} regions, and at most {MAX_REGIONS:,} "
            f"fit in memory. Use lookahead={most} or less."
        )


@cache
def deepest_lookahead(p: int) -> int:
    """The largest h whose lattice fits."""
    return next(h for h in range(64) if lookahead_size(p, h + 1) > MAX_REGIONS)


def new_verdicts(looks: Looks, p: int) -> Verdicts:
    """Room for any of the looks."""
    size = max(lattice.size for lattice in looks.lattices)
    return Verdicts(np.empty(size), np.empty(size, np.int16), np.empty(p), np.empty((2 << looks.commit, 2), np.int64))


@kernel
def deeper_look(min_rows: np.ndarray, rows: int) -> int:
    """The deepest look that a region of so many rows deserves, or 0 if the first is enough."""
    for look in range(len(min_rows) - 1, 0, -1):
        if rows >= min_rows[look]:
            return look
    return 0


@kernel
def decide(
    looks: Looks,
    look: int,
    prior: Prior,
    counts: np.ndarray,
    depth: np.ndarray,
    verdicts: Verdicts,
    draft: np.ndarray,
    node: int,
    used: int,
) -> int:
    """Write the top levels of a lattice's hMAP tree below a node. Returns the nodes of the draft now in use."""
    lattice, queue = looks.lattices[look], verdicts.queue
    levels = 1 if look else looks.commit
    _weigh(lattice, prior, counts, depth, verdicts, levels)
    first_new, done, queue[0, 0], queue[0, 1] = used, 0, 0, 0
    while done <= used - first_new:
        at, shape, cell = node if done == 0 else first_new + done - 1, queue[done, 0], queue[done, 1]
        level, choice = lattice.shapes[shape, 1], verdicts.choice[lattice.shapes[shape, 0] + cell]
        done += 1
        if level == levels:
            draft[at, AXIS] = OPEN
        elif choice == STOP:
            draft[at, AXIS] = OPEN if level and deeper_look(looks.min_rows, draft[at, ROWS]) else LEAF
        else:
            edge = lattice.shapes[shape, 2] + choice
            shift, finer = lattice.edges[edge, 2], lattice.edges[edge, 3]
            draft[at, AXIS], draft[at, CHILD] = lattice.edges[edge, 0], used
            for side in range(2):
                half = _low_half(cell, shift) + (side << shift)
                region = lattice.shapes[finer, 0] + half
                draft[used, CHILD], draft[used, ROWS], draft[used, WEIGHT] = 0, counts[0, region], counts[-1, region]
                used += 1
                queue[used - first_new, 0], queue[used - first_new, 1] = finer, half
    return used


@inline
def _low_half(cell: int, shift: int) -> int:
    """A cell's number with a zero bit put in before its last `shift` bits."""
    return cell + (cell >> shift << shift)


@inline
def _weigh(
    lattice: Lattice, prior: Prior, counts: np.ndarray, depth: np.ndarray, verdicts: Verdicts, levels: int
) -> None:
    """Run the recursion from the finest shapes up, with the regions that have no finer shape as terminal.

    It makes choices for the top `levels`.
    """
    shapes, edges, score, terms = lattice.shapes, lattice.edges, verdicts.score, verdicts.terms
    rows, weights, above = counts[0], counts[-1], 0
    is_plain = len(counts) == 1
    for axis in range(len(depth)):
        above += depth[axis]
        is_plain &= depth[axis] + lattice.bits <= MAX_CUTS
    for s in range(len(shapes) - 1, -1, -1):
        first, level, first_edge, ways = shapes[s, 0], shapes[s, 1], shapes[s, 2], shapes[s, 3] - shapes[s, 2]
        is_last = is_plain and levels <= level == shapes[-1, 1] - 1
        for cell in range(1 << level):
            region = np.uint64(first + cell)
            score[region], verdicts.choice[region] = log_half(prior, weights[region]), STOP
            if ways == 0 or is_terminal(prior, rows[region], above + level):
                continue
            if is_last and rows[region] < len(prior.odds):  # its halves have Φ = 1, so a table spares the exponentials
                odds, total = prior.odds[np.uint64(rows[region])], 0.0
                for way in range(ways):
                    e = np.uint64(first_edge + way)
                    low = shapes[np.uint32(edges[e, 3]), 0] + _low_half(cell, edges[e, 2])
                    total += odds[np.uint64(rows[np.uint64(low)])]
                score[region] += math.log(prior.stop + prior.cut * total)
                continue
            shared = log_whole(prior, weights[region])
            for way in range(ways):
                e = np.uint64(first_edge + way)
                low = shapes[np.uint32(edges[e, 3]), 0] + _low_half(cell, edges[e, 2])
                halves = score[np.uint64(low)] + score[np.uint64(low + (1 << edges[e, 2]))]
                terms[way] = shared + halves if depth[np.uint32(edges[e, 0])] + edges[e, 1] < MAX_CUTS else -np.inf
            log_phi, verdicts.choice[region] = combine(prior.log_stop, terms, ways)
            score[region] += log_phi
