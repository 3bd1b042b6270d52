"""Exact OPT and DF-OPT: solve a table of codes, then unfold its hMAP tree or a random one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dopt.errors import OptionError
from dopt.models.opt.evidence import STOP, OptPrior, combine
from dopt.models.opt.exact.recursion import (
    END,
    QUANTUM,
    REGION_WEIGHT,
    START,
    Walk,
    count_halves,
    enter,
    half_size,
    leave,
    new_walk,
    solve_region,
)
from dopt.models.opt.exact.regions import FULL, copy_regions, has_members, new_table
from dopt.models.opt.nodes import AXIS, CHILD, LEAF, OPEN, ROWS, WEIGHT, new_draft
from dopt.support.compiled import inline, kernel
from dopt.support.progress import Tick

RunEach = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]
"""Calls a function on each tuple of arguments, on threads of this process."""

MAX_DRAWN_NODES = 1 << 23

_COPIED_AT_ONCE = 1 << 22
_FIRST_DRAFT_NODES = 256

# For each level down to the node that is being unfolded: its node, and the next of that node's halves to unfold.
_TRAIL = np.dtype([("node", "i8"), ("side", "i8")], align=True)


@dataclass
class Solver:
    """The recursion over some rows. Progress is in regions solved."""

    codes: np.ndarray  # (rows, columns), with any weights last
    prior: OptPrior
    table: np.ndarray
    cached: bool  # DF-OPT is not: it keeps only the halves of the hMAP's own nodes
    regions: int = 0  # in the table

    @property
    def continues_prior(self) -> bool:
        """Whether a region that is terminal for its few rows is still random inside.

        With `min_samples` = 1 and no weights, its Φ is 1 by the recursion itself, so the prior goes on there.
        """
        return self.prior.min_samples == 1 and self.codes.shape[1] == self.prior.p

    def fill(self, threads: int, run_each: RunEach, heartbeat: Tick, more_slots: Callable[[int], int]) -> None:
        """Enter every region in the table, on several threads. Each walks through all but those that it finds."""
        walks = [new_walk(self.codes, self.prior, number) for number in range(threads)]
        tops = [0] * threads
        while min(tops) >= 0:
            if int(FULL * len(self.table)) - self.regions < threads:
                self._grow(more_slots(len(self.table)), heartbeat)
            slots_each = (int(FULL * len(self.table)) - self.regions) // threads
            ends = run_each(
                self._walk_on, [(walk, top, slots_each, heartbeat) for walk, top in zip(walks, tops, strict=True)]
            )
            tops = [top for top, _ in ends]
            self.regions += sum(entered for _, entered in ends)

    def _walk_on(self, walk: Walk, top: int, free_slots: int, heartbeat: Tick) -> tuple[int, int]:
        """Until the cube is solved or the slots are used. Returns the new top, and the regions entered."""
        left = free_slots
        while top >= 0 and left:
            top, _, entered, _ = solve_region(walk, self.table, self.prior, 0, top, self.prior.max_depth, left)
            left -= entered
            heartbeat(entered)
        return top, free_slots - left

    def hmap(self, heartbeat: Tick, more_slots: Callable[[int], int]) -> tuple[np.ndarray, float]:
        """The draft of the hMAP tree, and the log evidence. `more_slots` gives the next size of a full table."""
        walk = new_walk(self.codes, self.prior)
        draft = self._unfold(walk, None, heartbeat, more_slots)
        if len(self.codes) <= self.prior.min_samples or self.prior.max_depth == 0:
            return draft, 0.0
        log_phi, _ = combine(self.prior.log_stop, walk.terms[0], self.prior.p)
        return draft, log_phi

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The draft of a random partition from the posterior. Call `hmap` first."""
        return self._unfold(new_walk(self.codes, self.prior), rng, lambda _: None, lambda slots: 2 * slots)

    def region(self, path: Sequence[tuple[int, int]]) -> tuple[int, np.ndarray, np.ndarray]:
        """The rows, the weights of the halves (axes, 2) and the terms of the region that some cuts lead to."""
        walk = new_walk(self.codes, self.prior)
        for above, (axis, side) in enumerate(path):
            count_halves(walk, self.table, self.prior, above)
            enter(walk, above, axis, side)
        top = level = len(path)
        keep = self.prior.max_depth if self.cached else -1
        while top >= level:
            top, _, _, _ = solve_region(walk, self.table, self.prior, level, top, keep, free_slots=1)
        frame = walk.frames[level]
        high = walk.high_weight[level]
        weights = np.column_stack([frame[REGION_WEIGHT] - high, high]) * self.prior.unit
        return int(frame[END] - frame[START]), weights, walk.terms[level]

    def _unfold(
        self, walk: Walk, rng: np.random.Generator | None, heartbeat: Tick, more_slots: Callable[[int], int]
    ) -> np.ndarray:
        draft = new_draft(len(self.codes), walk.frames[0, REGION_WEIGHT], _FIRST_DRAFT_NODES)
        uniforms = np.empty(0) if rng is None else rng.random(len(draft))
        max_leaf_rows = -1 if rng is not None and self.continues_prior else self.prior.min_samples
        trail = np.zeros(len(walk.frames), _TRAIL)
        base = top = 0
        used = 1
        while base >= 0:
            if used + 2 > len(draft):
                if rng is not None:
                    if used > MAX_DRAWN_NODES:
                        raise OptionError(
                            f"A draw has passed {MAX_DRAWN_NODES:,} regions: with rho below 1/2, the prior's trees can "
                            "grow without end. Use a larger rho, a smaller max_depth, or min_samples above 1."
                        )
                    uniforms = np.concatenate([uniforms, rng.random(len(draft))])
                draft = np.concatenate([draft, np.empty_like(draft)])
            if self.regions >= int(FULL * len(self.table)):
                self._grow(more_slots(len(self.table)), heartbeat)
            free_slots = int(FULL * len(self.table)) - self.regions
            base, top, used, solved, entered = _advance(
                walk,
                self.table,
                self.prior,
                self.cached,
                free_slots,
                max_leaf_rows,
                uniforms,
                draft,
                trail,
                base,
                top,
                used,
            )
            self.regions += entered
            heartbeat(solved)
        return draft[:used]

    def _grow(self, slots: int, heartbeat: Tick) -> None:
        larger = new_table(slots, has_members(self.table))
        for first in range(0, len(self.table), _COPIED_AT_ONCE):
            copy_regions(self.table[first : first + _COPIED_AT_ONCE], larger)
            heartbeat(0)
        self.table = larger


@kernel
def _advance(
    walk: Walk,
    table: np.ndarray,
    prior: OptPrior,
    cached: bool,
    free_slots: int,
    max_leaf_rows: int,
    uniforms: np.ndarray,
    draft: np.ndarray,
    trail: np.ndarray,
    base: int,
    top: int,
    used: int,
) -> tuple[int, int, int, int, int]:
    """Unfold the tree from its node at level `base`, until it is whole, an array is full or a quantum is spent.

    A node of at most `max_leaf_rows` rows is a leaf. `uniforms` has one for each node, or is empty for the hMAP.
    Returns the new `base`, `top` and `used`, then the regions solved and the regions entered in the table.
    """
    solved = entered = work = 0
    while base >= 0 and work < QUANTUM and entered < free_slots and used + 2 <= len(draft):
        node = trail[base].node
        is_open = draft[node, AXIS] == OPEN
        if is_open and (draft[node, ROWS] <= max_leaf_rows or base >= prior.max_depth):
            draft[node, AXIS] = LEAF
        elif is_open and top >= base:  # its terms are not whole yet
            keep = prior.max_depth if cached else base + 1
            top, more_solved, more_entered, more_work = solve_region(
                walk, table, prior, base, top, keep, free_slots - entered
            )
            solved += more_solved
            entered += more_entered
            work += more_work
        elif is_open:
            log_phi, axis = combine(prior.log_stop, walk.terms[base], prior.p)
            if len(uniforms):
                axis = _draw_axis(walk.terms[base], log_phi, uniforms[node])
            used = _commit(walk, base, axis, draft, node, used)
            trail[base].side = 0
        elif draft[node, AXIS] != LEAF and trail[base].side < 2:
            side = trail[base].side
            enter(walk, base, draft[node, AXIS], side)
            trail[base].side = side + 1
            base = top = base + 1
            trail[base].node = draft[node, CHILD] + side
        else:  # all that lies below it is unfolded
            base -= 1
            if base >= 0:
                leave(walk, draft[trail[base].node, AXIS])
    return base, top, used, solved, entered


@inline
def _commit(walk: Walk, level: int, axis: int, draft: np.ndarray, node: int, used: int) -> int:
    """Cut a node along an axis, or for STOP make it a leaf. Returns the nodes of the draft now in use."""
    draft[node, CHILD] = used
    if axis == STOP:
        draft[node, AXIS] = LEAF
        return used
    draft[node, AXIS] = axis
    for side in range(2):
        half = used + side
        draft[half, AXIS] = OPEN
        draft[half, CHILD] = 0
        draft[half, ROWS], draft[half, WEIGHT] = half_size(walk, level, axis, side)
    return used + 2


@inline
def _draw_axis(terms: np.ndarray, log_phi: float, uniform: float) -> int:
    """An axis or STOP, each with its posterior probability, from a uniform number."""
    for axis in range(len(terms)):
        uniform -= np.exp(terms[axis] - log_phi)
        if uniform < 0:
            return axis
    return STOP
