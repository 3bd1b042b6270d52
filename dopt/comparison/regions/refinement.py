"""Move the edges of a box to where the tables differ most, and add or drop its columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopt.comparison.bin_edges import CELLS, MISSING, BinEdges
from dopt.comparison.regions.boxes import Box, bound_cost, edge_cost, holds, levels_cost, score

_MOST_COLUMNS = 5  # that a box is given
_SWEEPS = 3
_NEW_EDGES = 32  # that are tried along an axis that has no bound yet
_ROUNDING = 100.0  # nats of evidence that double the cost of an edge: a clear region can afford round ones
_CLEAR = 10.0  # nats: with less than that in a sample of the rows, moves would follow its noise


@dataclass(frozen=True)
class Neighbourhood:
    """The rows of a neighbourhood, or a sample of them from each table. An empty box is the whole table."""

    box: Box
    cells: np.ndarray
    is_second: np.ndarray
    sizes: tuple[int, int]  # of the tables, if they were sampled at the same rates everywhere
    is_complete: bool

    @property
    def totals(self) -> tuple[int, int]:
        return sum(self.sizes), self.sizes[1]

    def within(self, axis: int, cells: np.ndarray) -> np.ndarray:
        return cells[self.box[axis][cells]] if axis in self.box else cells


class Refinement(NamedTuple):
    box: Box
    cost: float  # of its edges
    needs: dict[int, float]  # the score that it would lose without each axis


@dataclass(frozen=True)
class BoxRefiner:
    nearby: Neighbourhood
    bin_edges: Sequence[BinEdges]
    filled: Sequence[np.ndarray]  # the cells of each axis that have rows, in the whole table

    def refine(self, box: Box) -> Refinement:
        if self.nearby.is_complete or self._score(box) > _CLEAR:
            for _ in range(_SWEEPS):
                before = box
                for axis in [*box, *(j for j in range(len(self.bin_edges)) if j not in box)]:
                    box = self._moved(box, axis)
                if box is before:
                    break
        box = {axis: bound for axis, bound in box.items() if not bound[self.filled[axis]].all()}
        box_score = self._score(box)
        needs = {axis: min(box_score - self._score(self._without(box, axis)), box_score) for axis in box}
        return Refinement(box, self._cost(box), needs)

    def _cost(self, box: Box) -> float:
        return sum(bound_cost(bound, self.filled[axis], self.bin_edges[axis].is_nominal) for axis, bound in box.items())

    def _without(self, box: Box, axis: int) -> Box:
        """As wide along an axis as the neighbourhood."""
        return self.nearby.box | {j: bound for j, bound in box.items() if j != axis}

    def _score(self, box: Box) -> float:
        inside = holds(box, self.nearby.cells)
        pooled, second = np.array([np.count_nonzero(inside), np.count_nonzero(inside & self.nearby.is_second)])
        log_odds = score(*self.nearby.totals, pooled, second, len(box), len(self.bin_edges)).item()
        return max(log_odds - self._cost(box), -100.0)

    def _moved(self, box: Box, axis: int) -> Box:
        """The box with its best bound along one axis, or with none. The same object if there is no better one."""
        others = {j: bound for j, bound in box.items() if j != axis}
        if len(others) >= _MOST_COLUMNS:
            return box
        rows = np.flatnonzero(holds(others, self.nearby.cells))
        keys = 2 * self.nearby.cells[axis].take(rows) + self.nearby.is_second.take(rows)
        counts = np.bincount(keys, minlength=2 * CELLS).reshape(CELLS, 2)
        line = _AxisCounts(counts.sum(axis=1), counts[:, 1], self.nearby.totals, len(others) + 1, len(self.filled))
        filled = self.nearby.within(axis, self.filled[axis])
        if self.bin_edges[axis].is_nominal:
            bounds = [line.best_levels(filled)]
        else:
            values = filled[~self.bin_edges[axis].is_missing(filled)]
            bounds = [line.best_run(values, box.get(axis))] if len(values) else []
            bounds += [np.arange(CELLS) == MISSING] * self.bin_edges[axis].has_missing
        proposals = [box] + [others | {axis: bound} for bound in bounds]
        proposals += [others] * (axis in box and axis not in self.nearby.box and bool(others))
        scores = [line.score(moved.get(axis)) - self._cost(moved) for moved in proposals]
        return proposals[int(np.argmax(np.round(scores, 6)))]


@dataclass(frozen=True)
class _AxisCounts:
    """The rows along one axis, within a box's other bounds."""

    pooled: np.ndarray
    second: np.ndarray
    totals: tuple[int, int]
    columns: int  # of the box, with this one
    p: int

    def score(self, is_inside: np.ndarray | None) -> float:
        cells = slice(None) if is_inside is None else is_inside
        columns = self.columns - (is_inside is None)
        return score(*self.totals, self.pooled[cells].sum(), self.second[cells].sum(), columns, self.p).item()

    def _scores(self, pooled: np.ndarray, second: np.ndarray) -> np.ndarray:
        return score(*self.totals, pooled, second, self.columns, self.p)

    def best_levels(self, cells: np.ndarray) -> np.ndarray:
        """Those that lean most to one table, with pseudo-counts that shrink the rare ones."""
        fraction = self.totals[1] / self.totals[0]
        excess = self.second[cells] - fraction * self.pooled[cells]
        lean = excess / (self.pooled[cells] + 2 / min(fraction, 1 - fraction))
        orders = cells[np.argsort([lean, -lean], axis=1, kind="stable")]
        scores = self._scores(self.pooled[orders].cumsum(axis=1), self.second[orders].cumsum(axis=1))
        scores -= levels_cost(np.arange(1, len(cells) + 1), len(cells))
        order, last = np.unravel_index(np.argmax(scores), scores.shape)
        return np.isin(np.arange(CELLS), orders[order, : last + 1])

    def best_run(self, cells: np.ndarray, is_inside: np.ndarray | None) -> np.ndarray:
        """Of some cells in order. Its ends move in turn, from where they are or else from the best coarse run."""
        pooled, second = np.r_[0, self.pooled[cells].cumsum()], np.r_[0, self.second[cells].cumsum()]
        costs = np.r_[0, edge_cost(cells[:-1], cells[1:]), 0]

        def best(starts: np.ndarray, stops: np.ndarray) -> tuple[int, int]:
            starts, stops = np.broadcast_arrays(starts, stops)
            scores = self._scores(pooled[stops] - pooled[starts], second[stops] - second[starts])
            k = np.argmax(scores - (costs[starts] + costs[stops]) * (1 + max(scores.max(), 0) / _ROUNDING))
            return int(starts[k]), int(stops[k])

        places = np.arange(len(cells) + 1)
        inside = np.flatnonzero(is_inside[cells]) if is_inside is not None else places[:0]
        if len(inside):
            start, stop = inside[0], inside[-1] + 1
            for _ in range(2):
                start, stop = best(places[:stop], np.array(stop))
                start, stop = best(np.array(start), places[start + 1 :])
        else:
            coarse = np.sort(np.argsort(costs, kind="stable")[:_NEW_EDGES])
            start, stop = best(*coarse[np.array(np.triu_indices(len(coarse), 1))])
        bound = np.zeros(CELLS, bool)
        bound[cells[start] : cells[stop] if stop < len(cells) else cells[-1] + 1] = True
        return bound


def around(box: Box, bin_edges: Sequence[BinEdges]) -> Box:
    """A neighbourhood: the box, with its own width again on either side."""
    wider = {}
    for axis, is_inside in box.items():
        cells = np.flatnonzero(is_inside)
        first = CELLS // 2 if bin_edges[axis].has_missing else 0
        start, stop = max(cells[0] - len(cells), first), cells[-1] + 1 + len(cells)
        if bin_edges[axis].is_nominal or cells[0] < first:
            wider[axis] = is_inside
        elif start > first or stop < CELLS:
            wider[axis] = (np.arange(CELLS) >= start) & (np.arange(CELLS) < stop)
    return wider
