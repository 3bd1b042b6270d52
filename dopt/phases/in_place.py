"""LL-OPT on threads that share the rows. The crown moves them in place, so no pass is spent on a guess or a shuffle."""

from itertools import pairwise

import numpy as np

from dopt.cluster.runner import Runner
from dopt.tree.evidence import Prior
from dopt.tree.lookahead.counting import WORDS, count_regions
from dopt.tree.lookahead.crown import Crown
from dopt.tree.lookahead.cuts import Looks
from dopt.tree.lookahead.routing import depth_of
from dopt.tree.lookahead.splitting import count_high, split_rows
from dopt.tree.lookahead.subtree import grow_within
from dopt.tree.nodes import AXIS, CHILD, ROWS, graft


def grow_in_place(codes: np.ndarray, looks: Looks, prior: Prior, task_rows: int, runner: Runner) -> np.ndarray:
    """The draft of the whole tree. It overwrites the codes."""
    sides, (width, n), p = (codes, np.empty_like(codes)), codes.shape, prior.p
    crown = Crown(looks, prior, task_rows, n, int(codes[p].sum(dtype=np.int64)) if width > p else n)
    places, unsplit = {0: (0, 0)}, [0]  # the side and the start of each node's rows
    crown.settle(lambda _: None)
    with runner.phase("count", None) as pulse:
        while crown.waiting:
            pieces = []
            for node, look in crown.waiting.items():
                (side, start), path, rows = places[node], crown.paths[node], crown.nodes[node][ROWS]
                for first, last in _pieces(start, rows, task_rows):
                    pieces.append(((path, look), (sides[side], first, last, depth_of(path, p), looks.lattices[look])))
                pulse(rows)
            counts: dict = {}
            for (request, _), part in zip(
                pieces, runner.each("count", count_regions, [job for _, job in pieces]), strict=True
            ):
                counts[request] = counts.get(request, 0) + part
            crown.settle(counts.get)
            while cut := [node for node in unsplit if crown.nodes[node][AXIS] >= 0]:
                _split(sides, crown, places, cut, task_rows, runner)
                unsplit = [*(set(unsplit) - set(cut)), *(crown.nodes[node][CHILD] + k for node in cut for k in (0, 1))]
    nodes = crown.subtrees()
    with runner.phase("subtree", sum(crown.nodes[node][ROWS] for node in nodes)) as pulse:
        jobs = [
            (sides, *places[node], crown.nodes[node][ROWS], depth_of(crown.paths[node], p), looks, prior, pulse)
            for node in nodes
        ]
        return graft(np.array(crown.nodes), dict(zip(nodes, runner.each("subtree", grow_within, jobs), strict=True)))


def _pieces(start: int, rows: int, size: int) -> list[tuple[int, int]]:
    count = -(-rows // size)
    return list(pairwise(start + rows * k // count for k in range(count + 1)))


def _split(
    sides: tuple[np.ndarray, np.ndarray],
    crown: Crown,
    places: dict[int, tuple[int, int]],
    nodes: list[int],
    task_rows: int,
    runner: Runner,
) -> None:
    """Move the rows of some nodes to their halves. Pieces are counted first, so that each knows where its rows go."""
    pieces = []
    for node in nodes:
        (side, start), (axis, child, rows, _) = places[node], crown.nodes[node]
        lows, cuts = crown.nodes[child][ROWS], int(depth_of(crown.paths[node], crown.prior.p)[axis])
        if 0 < lows < rows:
            pieces += [(child, side, *ends, axis, cuts) for ends in _pieces(start, rows, task_rows)]
            side = 1 - side
        places[child], places[child + 1] = (side, start), (side, start + lows)
    highs = runner.each("count", count_high, [(sides[side], *piece) for _, side, *piece in pieces])
    filled, jobs = {node: start for node, (_, start) in places.items()}, []
    for (child, side, first, last, axis, cuts), went_high in zip(pieces, highs, strict=True):
        low, high = filled[child], filled[child + 1]
        filled[child], filled[child + 1] = low + last - first - went_high, high + went_high
        to = low, filled[child], high
        jobs.append((sides[side], sides[1 - side], first, last, to, axis, cuts, np.empty(WORDS, np.int64)))
    runner.each("shuffle", split_rows, jobs)
