"""LL-OPT on threads that share the rows. The crown moves them in place, so no pass is spent on a guess or a shuffle.

There are two buffers of the same shape. A node's rows lie side by side in one of them, and a cut moves them to the same
stretch of the other, the low half first.
"""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.runner import Runner
from dopt.models.opt.evidence import OptPrior
from dopt.models.opt.lookahead.counting import ROW_LAYER, WORDS, count_regions, total_weight
from dopt.models.opt.lookahead.crown import Crown, Request
from dopt.models.opt.lookahead.cuts import Looks
from dopt.models.opt.lookahead.routing import depth_of
from dopt.models.opt.lookahead.splitting import count_high, split_rows
from dopt.models.opt.lookahead.subtree import grow_within
from dopt.models.opt.nodes import AXIS, CHILD, ROWS, graft


class _RowLocation(NamedTuple):
    """Where a node's rows are."""

    buffer: int
    start: int


class _Piece(NamedTuple):
    """Some rows of a node that one task moves to its halves."""

    low_half: int  # the node; the high half is the next one
    buffer: int
    start: int
    stop: int
    axis: int
    earlier_cuts: int  # along that axis
    high_rows: int | None  # if a look has counted them


def grow_in_place(codes: np.ndarray, looks: Looks, prior: OptPrior, task_rows: int, runner: Runner) -> np.ndarray:
    """The draft of the whole tree. It overwrites the codes."""
    crown = Crown(looks, prior, task_rows, codes.shape[1], total_weight(codes, prior.p))
    shared = _SharedRows(codes, crown, task_rows, runner)
    crown.settle(lambda _: None)
    with runner.phase("count", None) as heartbeat:
        while crown.waiting:
            crown.settle(shared.count(looks, heartbeat).get)
            shared.follow_cuts()
    nodes = crown.subtrees()
    with runner.phase("subtree", sum(crown.nodes[node][ROWS] for node in nodes)) as heartbeat:
        jobs = [
            (shared.buffers, *shared.homes[node], crown.nodes[node][ROWS], shared.depth(node), looks, prior, heartbeat)
            for node in nodes
        ]
        drafts = runner.each("subtree", grow_within, jobs)
    return graft(np.array(crown.nodes), dict(zip(nodes, drafts, strict=True)))


class _SharedRows:
    """Keeps the rows of each of the crown's leaves together."""

    def __init__(self, codes: np.ndarray, crown: Crown, task_rows: int, runner: Runner) -> None:
        self.buffers = (codes, np.empty_like(codes))
        self.homes = {0: _RowLocation(0, 0)}  # of the nodes whose rows have not been split
        self._high_rows: dict[tuple[int, int], np.ndarray] = {}  # by node and start of a stretch, for each axis
        self._crown = crown
        self._task_rows = task_rows
        self._runner = runner

    def depth(self, node: int) -> np.ndarray:
        return depth_of(self._crown.paths[node], self._crown.prior.p)

    def count(self, looks: Looks, heartbeat: Heartbeat) -> dict[Request, np.ndarray]:
        """The counts that the crown waits for."""
        requests = []
        jobs = []
        for node, look in self._crown.waiting.items():
            codes = self.buffers[self.homes[node].buffer]
            for start, stop in self._stretches(node):
                requests.append((node, look, start))
                jobs.append((codes, start, stop, self.depth(node), looks.lattices[look]))
            heartbeat(self._crown.nodes[node][ROWS])
        parts = defaultdict(list)
        for (node, look, start), part in zip(requests, self._runner.each("count", count_regions, jobs), strict=True):
            parts[self._crown.paths[node], look].append(part)
            self._high_rows[node, start] = part[ROW_LAYER, looks.lattices[look].high_halves]
        return {request: sum(counts[1:], counts[0]) for request, counts in parts.items()}

    def follow_cuts(self) -> None:
        """Move the rows down to the crown's leaves, a level at a time."""
        while cut := [node for node in self.homes if self._crown.nodes[node][AXIS] >= 0]:
            self._move([piece for node in cut for piece in self._plan_split(node)])

    def _stretches(self, node: int) -> list[tuple[int, int]]:
        """A node's rows, divided among tasks."""
        rows = self._crown.nodes[node][ROWS]
        tasks = -(-rows // self._task_rows)
        return list(pairwise(self.homes[node].start + rows * k // tasks for k in range(tasks + 1)))

    def _plan_split(self, node: int) -> list[_Piece]:
        """Give a node's home to its halves. Returns what must move, which is nothing if one half is empty."""
        nodes = self._crown.nodes
        axis = nodes[node][AXIS]
        low_half = nodes[node][CHILD]
        low_rows = nodes[low_half][ROWS]
        buffer, start = self.homes[node]
        pieces = []
        if 0 < low_rows < nodes[node][ROWS]:
            earlier_cuts = int(self.depth(node)[axis])
            for first, stop in self._stretches(node):
                counted = self._high_rows.get((node, first))
                high_rows = None if counted is None else int(counted[axis])
                pieces.append(_Piece(low_half, buffer, first, stop, axis, earlier_cuts, high_rows))
            buffer = 1 - buffer
        del self.homes[node]
        self.homes[low_half] = _RowLocation(buffer, start)
        self.homes[low_half + 1] = _RowLocation(buffer, start + low_rows)
        return pieces

    def _move(self, pieces: list[_Piece]) -> None:
        """Pieces are counted first, so that each knows where its rows go."""
        counting = [
            (self.buffers[p.buffer], p.start, p.stop, p.axis, p.earlier_cuts) for p in pieces if p.high_rows is None
        ]
        counted = iter(self._runner.each("count", count_high, counting))
        high_rows = [next(counted) if piece.high_rows is None else piece.high_rows for piece in pieces]
        next_free = {node: home.start for node, home in self.homes.items()}
        jobs = []
        for piece, went_high in zip(pieces, high_rows, strict=True):
            low_start = next_free[piece.low_half]
            high_start = next_free[piece.low_half + 1]
            low_stop = low_start + piece.stop - piece.start - went_high
            next_free[piece.low_half] = low_stop
            next_free[piece.low_half + 1] = high_start + went_high
            source = self.buffers[piece.buffer]
            target = self.buffers[1 - piece.buffer]
            destination = (low_start, low_stop, high_start)
            masks = np.empty(WORDS, np.int64)
            jobs.append((source, target, piece.start, piece.stop, destination, piece.axis, piece.earlier_cuts, masks))
        self._runner.each("shuffle", split_rows, jobs)
