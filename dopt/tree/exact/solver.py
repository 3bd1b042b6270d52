"""Exact OPT and DF-OPT: solve a table of codes, then unfold its hMAP tree or a random one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dopt.compiled import inline, kernel
from dopt.errors import OptionError
from dopt.progress import Tick
from dopt.tree.evidence import STOP, Prior, combine
from dopt.tree.exact.recursion import END, MASS, QUANTUM, START, Walk, enter, half_size, leave, new_walk, survey, weigh
from dopt.tree.exact.regions import FULL, copy_regions, has_members, new_table
from dopt.tree.nodes import AXIS, CHILD, LEAF, OPEN, ROWS, WEIGHT, new_draft

MAX_DRAWN_NODES = 1 << 23

_COPIED_AT_ONCE = 1 << 22
_NODE, _SIDE = range(2)  # of the trail: for each level, the node and the next of its halves to unfold


def _unwatched(_: float) -> None:
    pass


@dataclass
class Solver:
    """The recursion over some rows. Progress is in regions solved."""

    codes: np.ndarray  # (rows, columns), with any weights last
    prior: Prior
    table: np.ndarray
    cached: bool  # DF-OPT is not: it keeps only the halves of the hMAP's own nodes
    regions: int = 0  # in the table

    @property
    def goes_on(self) -> bool:
        """Whether a region that is terminal for its few rows is still random inside.

        With `min_samples` = 1 and no weights, its Φ is 1 by the recursion itself, so the prior goes on there.
        """
        return self.prior.min_samples == 1 and self.codes.shape[1] == self.prior.p

    def hmap(self, pulse: Tick, more_slots: Callable[[int], int]) -> tuple[np.ndarray, float]:
        """The draft of the hMAP tree, and the log evidence. `more_slots` gives the next size of a full table."""
        walk = new_walk(self.codes, self.prior)
        draft = self._unfold(walk, None, pulse, more_slots)
        is_terminal = len(self.codes) <= self.prior.min_samples or self.prior.max_depth == 0
        return draft, 0.0 if is_terminal else combine(self.prior.log_stop, walk.terms[0], self.prior.p)[0]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The draft of a random partition from the posterior. Call `hmap` first."""
        return self._unfold(new_walk(self.codes, self.prior), rng, _unwatched, lambda slots: 2 * slots)

    def region(self, path: Sequence[tuple[int, int]]) -> tuple[int, np.ndarray, np.ndarray]:
        """The rows, the weights of the halves (axes, 2) and the terms of the region that some cuts lead to."""
        walk, level = new_walk(self.codes, self.prior), len(path)
        for above, (axis, side) in enumerate(path):
            survey(walk, self.table, self.prior, above)
            enter(walk, above, axis, side)
        top = level
        while top >= level:
            top = weigh(walk, self.table, self.prior, level, top, self.prior.max_depth if self.cached else -1, 1)[0]
        frame, high = walk.frames[level], walk.high_weight[level]
        weights = np.column_stack([frame[MASS] - high, high]) * self.prior.unit
        return int(frame[END] - frame[START]), weights, walk.terms[level]

    def _unfold(
        self, walk: Walk, rng: np.random.Generator | None, pulse: Tick, more_slots: Callable[[int], int]
    ) -> np.ndarray:
        draft = new_draft(len(self.codes), walk.frames[0, MASS], 256)
        luck = np.empty(0) if rng is None else rng.random(len(draft))
        least = -1 if rng is not None and self.goes_on else self.prior.min_samples
        trail, base, top, used = np.zeros((len(walk.frames), 2), np.int64), 0, 0, 1
        while base >= 0:
            if used + 2 > len(draft):
                if rng is not None:
                    _check_drawn(used)
                    luck = np.concatenate([luck, rng.random(len(draft))])
                draft = np.concatenate([draft, np.empty_like(draft)])
            if self.regions >= int(FULL * len(self.table)):
                self._grow(more_slots(len(self.table)), pulse)
            room = int(FULL * len(self.table)) - self.regions
            base, top, used, solved, entered = _advance(
                walk, self.table, self.prior, self.cached, room, least, luck, draft, trail, base, top, used
            )
            self.regions += entered
            pulse(solved)
        return draft[:used]

    def _grow(self, slots: int, pulse: Tick) -> None:
        larger = new_table(slots, has_members(self.table))
        for first in range(0, len(self.table), _COPIED_AT_ONCE):
            copy_regions(self.table[first : first + _COPIED_AT_ONCE], larger)
            pulse(0)
        self.table = larger


def _check_drawn(nodes: int) -> None:
    if nodes > MAX_DRAWN_NODES:
        raise OptionError(
            f"A draw has passed {MAX_DRAWN_NODES:,} regions: with rho below 1/2, the prior's trees can grow without "
            "end. Use a larger rho, a smaller max_depth, or min_samples above 1."
        )


@kernel
def _advance(
    walk: Walk,
    table: np.ndarray,
    prior: Prior,
    cached: bool,
    room: int,
    least: int,
    luck: np.ndarray,
    draft: np.ndarray,
    trail: np.ndarray,
    base: int,
    top: int,
    used: int,
) -> tuple[int, int, int, int, int]:
    """Unfold the tree from its node at level `base`, until it is whole, an array is full or a quantum is spent."""
    solved, entered, work = 0, 0, 0
    while base >= 0 and work < QUANTUM and entered < room and used + 2 <= len(draft):
        node = trail[base, _NODE]
        if draft[node, AXIS] == OPEN and (draft[node, ROWS] <= least or base >= prior.max_depth):
            draft[node, AXIS] = LEAF
        elif draft[node, AXIS] == OPEN and top >= base:
            keep = prior.max_depth if cached else base + 1
            top, more_solved, more_entered, more_work = weigh(walk, table, prior, base, top, keep, room - entered)
            solved, entered, work = solved + more_solved, entered + more_entered, work + more_work
        elif draft[node, AXIS] == OPEN:
            log_phi, axis = combine(prior.log_stop, walk.terms[base], prior.p)
            axis = _pick(walk.terms[base], log_phi, luck[node]) if len(luck) else axis
            draft[node, AXIS], draft[node, CHILD], trail[base, _SIDE] = LEAF if axis == STOP else axis, used, 0
            for side in range(0 if axis == STOP else 2):
                draft[used, AXIS], draft[used, CHILD] = OPEN, 0
                draft[used, ROWS], draft[used, WEIGHT] = half_size(walk, base, axis, side)
                used += 1
        elif draft[node, AXIS] != LEAF and trail[base, _SIDE] < 2:
            enter(walk, base, draft[node, AXIS], trail[base, _SIDE])
            trail[base + 1, _NODE] = draft[node, CHILD] + trail[base, _SIDE]
            trail[base, _SIDE] += 1
            base = top = base + 1
        else:
            base -= 1
            if base >= 0:
                leave(walk, draft[trail[base, _NODE], AXIS])
    return base, top, used, solved, entered


@inline
def _pick(terms: np.ndarray, log_phi: float, luck: float) -> int:
    """An axis or STOP, each with its posterior probability, from a uniform number."""
    for axis in range(len(terms)):
        luck -= np.exp(terms[axis] - log_phi)
        if luck < 0:
            return axis
    return STOP
