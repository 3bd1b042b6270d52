"""The crown: the top of the tree, whose regions hold too many rows for one task.

It grows from counts alone. A pass over the data answers *requests*: the counts of one look at one region. To get
many levels from a pass, a sample guesses which requests will come next. A wrong guess wastes a count, but cannot
change the tree.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dopt.models.opt.evidence import TOP_BIT, OptPrior, is_terminal
from dopt.models.opt.lookahead.counting import ROW_LAYER, add_counts, complete_counts, count_regions, new_planes
from dopt.models.opt.lookahead.cuts import FIRST_LOOK, Looks, Search, decide, deeper_look, new_scores
from dopt.models.opt.lookahead.lattice import Lattice
from dopt.models.opt.lookahead.routing import Path, RowRun, depth_of
from dopt.models.opt.nodes import AXIS, CHILD, LEAF, OPEN, ROWS, WEIGHT, new_draft

Request = tuple[Path, int]

MAX_COUNTS = 1 << 22  # regions counted in one pass, which bounds the size of a task's result
GUESSED_FILL = 0.9  # of a task, by a leaf whose rows a sample has guessed


class Crown:
    """A draft whose open nodes either wait for counts, or are small enough to be subtrees."""

    def __init__(self, looks: Looks, prior: OptPrior, task_rows: float, rows: int, weight: int) -> None:
        self.looks, self.prior, self.task_rows = looks, prior, task_rows
        self.nodes: list[list[int]] = [[OPEN, 0, rows, weight]]
        self.paths: list[Path] = [()]
        self.waiting: dict[int, int] = {0: FIRST_LOOK}  # node: look
        self._scores = new_scores(looks, prior.p)

    def requests(self) -> list[Request]:
        return [(self.paths[node], look) for node, look in self.waiting.items()]

    def subtrees(self) -> list[int]:
        """The nodes that are left for tasks, largest first."""
        return sorted(
            (k for k, node in enumerate(self.nodes) if node[AXIS] == OPEN), key=lambda k: -self.nodes[k][ROWS]
        )

    def settle(self, counted: Callable[[Request], np.ndarray | None]) -> None:
        """Decide every node for which there are counts."""
        queue, self.waiting = list(self.waiting.items()), {}
        for node, look in queue:
            rows, path = self.nodes[node][ROWS], self.paths[node]
            if is_terminal(self.prior, rows, len(path)):
                self.nodes[node][AXIS] = LEAF
            elif rows <= self.task_rows and look == FIRST_LOOK:
                continue
            elif (counts := counted((path, look))) is None:
                self.waiting[node] = look
            else:
                queue += self._decide(node, look, counts)

    def _decide(self, node: int, look: int, counts: np.ndarray) -> list[tuple[int, int]]:
        """Commit one look. Returns the nodes and looks that it opens."""
        rows, depth = self.nodes[node][ROWS], depth_of(self.paths[node], self.prior.p)
        draft = new_draft(rows, self.nodes[node][WEIGHT], len(self._scores.queue))
        draft = draft[: decide(self.looks, look, self.prior, counts, depth, self._scores, draft, 0, 1)]
        if draft[0, AXIS] == LEAF and look == FIRST_LOOK and (deeper := deeper_look(self.looks.min_rows, rows)):
            return [(node, deeper)]
        numbers = [node, *range(len(self.nodes), len(self.nodes) + len(draft) - 1)]
        draft[:, CHILD] += len(self.nodes) - 1
        self.nodes[node], *added = draft.tolist()
        self.nodes += added
        for k in numbers:
            if (axis := self.nodes[k][AXIS]) >= 0:
                self.paths += [(*self.paths[k], 2 * axis + side) for side in (0, 1)]
        return [(k, FIRST_LOOK) for k in numbers if self.nodes[k][AXIS] == OPEN]


class ChunkCounter:
    """The counts of one chunk for some requests."""

    def __init__(self, requests: Sequence[Request], looks: Looks, p: int, width: int) -> None:
        self._looks = looks
        self._p = p
        self._planes = new_planes(p, max(lattice.levels for lattice in looks.lattices))
        layers = width - p + 1
        self._counts = {(at, look): np.zeros((layers, looks.lattices[look].size), np.int64) for at, look in requests}

    def add(self, path: Path, rows: RowRun) -> None:
        """Count some rows of a region for any request about it."""
        for look, lattice in enumerate(self._looks.lattices):
            if (path, look) in self._counts:
                _add_run(rows, depth_of(path, self._p), lattice, self._planes, self._counts[path, look])

    def finish(self) -> list[np.ndarray]:
        for (_, look), counts in self._counts.items():
            complete_counts(self._looks.lattices[look], counts)
        return list(self._counts.values())


def _add_run(rows: RowRun, depth: np.ndarray, lattice: Lattice, planes: np.ndarray, counts: np.ndarray) -> None:
    """Rows that share a region finer than the lattice's all count where the first of them does."""
    codes, start, stop, alike = rows
    p = len(depth)
    if (depth_of(alike, p) < depth + lattice.bits).any():
        add_counts(codes, start, stop, depth, lattice, planes, counts)
    else:
        totals = [stop - start, *codes[p:, start:stop].sum(axis=1, dtype=np.int64)]
        counts += np.outer(totals, count_regions(codes, start, start + 1, depth, lattice)[ROW_LAYER])


class CrownGuess(NamedTuple):
    """What a sample expects of the crown."""

    requests: list[Request]
    leaves: list[Path]


def guess_crown(
    sample: np.ndarray, scale: float, requests: Sequence[Request], search: Search, prior: OptPrior, task_rows: int
) -> CrownGuess:
    """The requests, and all that follows from them in a sample whose rows each stand for `scale`."""
    looks = search.looks()
    sampled = looks._replace(min_rows=np.ceil(looks.min_rows / scale).astype(np.int64))
    rows_of: dict[Path, np.ndarray] = {(): np.ascontiguousarray(sample)}
    guessed = dict.fromkeys(requests)

    def inside(path: Path) -> np.ndarray:
        # Halves replace their region, so that the sample is held once.
        for k in range(0 if path in rows_of else len(path)):
            if (above := rows_of.pop(path[:k], None)) is not None:
                axis = path[k] >> 1
                sides = above[axis] >> (TOP_BIT - int(depth_of(path[:k], prior.p)[axis])) & 1
                rows_of.update({(*path[:k], 2 * axis + side): above.compress(sides == side, axis=1) for side in (0, 1)})
        return rows_of[path]

    def counted(request: Request) -> np.ndarray:
        path, look = request
        guessed[request] = None
        return count_regions(inside(path), 0, inside(path).shape[1], depth_of(path, prior.p), looks.lattices[look])

    guess = Crown(sampled, prior, GUESSED_FILL * task_rows / scale, 0, 0)
    guess.paths = [path for path, _ in requests]
    guess.nodes = [[OPEN, 0, inside(path).shape[1], 0] for path in guess.paths]
    guess.waiting = {node: look for node, (_, look) in enumerate(requests)}
    guess.settle(counted)
    sizes = np.cumsum([looks.lattices[look].size for _, look in guessed])
    leaves = [path for path, node in zip(guess.paths, guess.nodes, strict=True) if node[AXIS] < 0]
    return CrownGuess(list(guessed)[: max(int(np.searchsorted(sizes, MAX_COUNTS)), 1)], leaves)
