"""The crown of a very large table, chosen by a sample alone: the *pilot*. No pass is then spent on counting it.

Only the axes of its cuts come from the pilot. Its rows and weights are the exact sums of its subtrees'.
"""

import math
from collections.abc import Mapping

import numpy as np

from dopt.models.opt.evidence import MAX_CUTS, OptPrior, log_half, log_whole
from dopt.models.opt.lookahead.crown import GUESSED_FILL, guess_crown
from dopt.models.opt.lookahead.cuts import FIRST_LOOK, Search
from dopt.models.opt.lookahead.routing import Path, Route, RowRun, depth_of
from dopt.models.opt.nodes import AXIS, CHILD, LEAF, ROWS, WEIGHT, graft


def choose_leaves(pilot: np.ndarray, scale: float, search: Search, prior: OptPrior, task_rows: int) -> dict[Path, int]:
    """Regions that each fit in a task, the largest first, with about their rows. A pilot's row stands for `scale`.

    There are none if the prior forbids a cut that this would take.
    """
    if 2 * prior.min_samples > task_rows:
        return {}
    of_pilot = prior._replace(min_samples=math.ceil(prior.min_samples / scale))
    found = guess_crown(pilot, scale, [((), FIRST_LOOK)], search, of_pilot, task_rows).leaves
    waiting = list(zip(found, found, _split(pilot, found), strict=True))
    leaves = {}
    for path, last_found, codes in waiting:
        if scale * codes.shape[1] <= GUESSED_FILL * task_rows:
            leaves[path] = round(scale * codes.shape[1])
            continue
        axis = _blind_axis(path, last_found, prior)
        if axis is None:
            return {}
        halves = [(*path, 2 * axis), (*path, 2 * axis + 1)]
        waiting += zip(halves, [last_found] * 2, _split(codes, halves), strict=True)
    return dict(sorted(leaves.items(), key=lambda leaf: -leaf[1]))


def _split(codes: np.ndarray, paths: list[Path]) -> list[np.ndarray]:
    return Route(paths).split(RowRun(np.ascontiguousarray(codes), 0, codes.shape[1]))


def _blind_axis(path: Path, last_found: Path, prior: OptPrior) -> int | None:
    """Where the pilot sees nothing: the least cut of the axes in which it saw something above, or else of all."""
    depth = depth_of(path, prior.p)
    axes = [axis for axis in sorted({step >> 1 for step in last_found} or range(prior.p)) if depth[axis] < MAX_CUTS]
    return min(axes, key=depth.__getitem__) if axes and len(path) < prior.max_depth else None


def with_crown(subtrees: Mapping[Path, np.ndarray], prior: OptPrior) -> np.ndarray:
    """One draft from those of all the leaves. A cut is undone if all the rows show no need of it or of any below it."""
    cuts = Route(subtrees).cuts
    paths: list[Path] = [()]
    nodes = []
    for path in paths:
        if path in cuts:
            nodes.append([cuts[path], len(paths), 0, 0])
            paths += [(*path, 2 * cuts[path] + side) for side in (0, 1)]
        else:
            nodes.append(subtrees[path][0].tolist())
    crown = np.array(nodes, np.int64)
    for path, node in zip(paths[::-1], crown[::-1], strict=True):
        if path in cuts:
            halves = crown[node[CHILD] : node[CHILD] + 2]
            node[[ROWS, WEIGHT]] = halves[:, [ROWS, WEIGHT]].sum(axis=0)
            if (halves[:, AXIS] == LEAF).all() and _log_odds_of_cut(prior, *halves[:, WEIGHT].tolist()) < 0:
                node[AXIS] = LEAF
    return graft(crown, {node: subtrees[path] for node, path in enumerate(paths) if path in subtrees})


def _log_odds_of_cut(prior: OptPrior, low: int, high: int) -> float:
    """For halves of these weights in which nothing more was found."""
    return log_whole(prior, low + high) + log_half(prior, low) + log_half(prior, high) - prior.log_stop
