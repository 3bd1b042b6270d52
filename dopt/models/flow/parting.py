"""Part the groups of rows before boosting, with one tree that cuts at the borders and moves the rows all the way.

Small steps would stop while much mass was still between the groups, in boxes that hold no row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopt.models.flow.moves import Moves, carry

_ALPHA = 0.5  # the pseudo-count of each half of a cut
_BORDER_COST = 3.0  # nats that a cut must gain
_RARE = 0.05  # the most of the rows that a rare group has
_THIN = 0.125  # a group with less is more than three cuts deep, where no look of a tree reaches
_MIN_ROWS = 4  # that are cut off a group
_QUANTILES = (0.01, 0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 0.99)


class Parting(NamedTuple):
    """A tree, breadth first, whose cuts may lie anywhere."""

    axis: np.ndarray
    place: np.ndarray  # of each cut, in the cube
    volume: np.ndarray  # each node's share of its parent's
    share: np.ndarray  # and of its parent's mass

    def carry(self, u: np.ndarray, back: bool = False) -> np.ndarray:
        """Move points of shape (rows, columns) in place. Returns the log Jacobian."""
        return carry(Moves(np.array([len(self.axis)]), self.axis, self.share), u, back, self.volume)

    def borders(self, axes: Sequence[int]) -> list[np.ndarray]:
        return [np.unique(self.place[self.axis == axis]) for axis in axes]

    def gains(self, p: int) -> np.ndarray:
        """Its expected log density, by the column of the cut."""
        parent = np.repeat(np.flatnonzero(self.axis >= 0), 2)
        mass = np.ones(len(self.axis))
        for node, above in enumerate(parent, 1):
            mass[node] = mass[above] * self.share[node]
        return np.bincount(self.axis[parent], (mass * np.log(self.share / self.volume))[1:], p).astype(float)

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"parting_{name}": array for name, array in self._asdict().items()}


class _PartingNode(NamedTuple):
    gain: float = 0.0  # of the cuts from here down, less their cost
    axis: int = -1
    place: float = 0.0
    low_volume: float = 0.5
    low_share: float = 0.5
    halves: tuple["_PartingNode", ...] = ()


class _BorderGroups(NamedTuple):
    """Rows that lie on the same side of every border are a group."""

    axes: np.ndarray  # of the borders
    places: np.ndarray
    is_high: np.ndarray  # (groups, borders)
    weight: np.ndarray  # of each group, in effective rows
    u: np.ndarray  # the rows
    row_weight: np.ndarray
    row_group: np.ndarray


def of_rare_groups(places: np.ndarray) -> np.ndarray:
    """Those of a column's borders in the cube that cut off one of its tails."""
    return places[np.minimum(places, 1 - places) <= _RARE]


def fit_parting(u: np.ndarray, weights: np.ndarray | None, borders: Sequence[np.ndarray]) -> Parting:
    """For rows of shape (rows, columns), and each column's borders in the cube."""
    axes = np.repeat(np.arange(len(borders)), [len(places) for places in borders])
    places = np.concatenate(borders)
    root = _PartingNode()
    if len(places):
        weights = np.ones(len(u)) if weights is None else weights * weights.sum() / (weights @ weights)
        sides = np.packbits(u[:, axes] >= places, axis=1)
        keys = np.ascontiguousarray(sides).view(f"V{sides.shape[1]}")[:, 0]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        groups = _BorderGroups(
            axes, places, u[first][:, axes] >= places, np.bincount(group, weights), u, weights, group
        )
        root = _part_groups(groups, np.arange(len(first)), np.repeat([[0.0], [1.0]], u.shape[1], axis=1))
    nodes = [root]
    volume = [1.0]
    share = [1.0]
    for node in nodes:
        nodes += node.halves
        volume += [node.low_volume, 1 - node.low_volume] if node.halves else []
        share += [node.low_share, 1 - node.low_share] if node.halves else []
    cuts = np.array([node.axis for node in nodes], np.int16), np.array([node.place for node in nodes])
    return Parting(*cuts, np.array(volume), np.array(share))


def _part_groups(groups: _BorderGroups, members: np.ndarray, box: np.ndarray) -> _PartingNode:
    """Cut at every border, the most telling first, and then undo the cuts that do not pay."""
    lower, upper = box[:, groups.axes]
    inside = np.flatnonzero((lower < groups.places) & (groups.places < upper))
    weight = groups.weight[members]
    if not len(inside) or weight.sum() < 1:
        if not 2 * _MIN_ROWS <= weight.sum() <= _THIN * groups.weight.sum():
            return _PartingNode()
        is_member = np.isin(groups.row_group, members)
        return _follow_rare_group(groups.u[is_member], groups.row_weight[is_member], box)
    volume = (groups.places - lower)[inside] / (upper - lower)[inside]
    gains, share = _score_cuts(weight @ groups.is_high[np.ix_(members, inside)], weight.sum(), volume)
    best = int(gains.argmax())
    border = inside[best]
    axis = groups.axes[border]
    place = groups.places[border]
    is_high = groups.is_high[members, border]
    halves = tuple(_part_groups(groups, members[is_high == side], _half(box, axis, place, side)) for side in (0, 1))
    gain = gains[best] - _BORDER_COST + halves[0].gain + halves[1].gain
    return _PartingNode(gain, axis, place, volume[best], share[best], halves) if gain > 0 else _PartingNode()


def _follow_rare_group(u: np.ndarray, weight: np.ndarray, box: np.ndarray) -> _PartingNode:
    """Cut at the group's own quantiles while that pays. It is too thin a slice of the cube for later trees to see."""
    if weight.sum() < 2 * _MIN_ROWS or len(u) < 2 * _MIN_ROWS:
        return _PartingNode()
    places = np.quantile(u, _QUANTILES, axis=0)
    volume = ((places - box[0]) / (box[1] - box[0])).clip(1e-9, 1 - 1e-9)
    gains, share = _score_cuts(np.array([weight @ (u >= level) for level in places]), weight.sum(), volume)
    best = np.unravel_index(gains.argmax(), gains.shape)
    _, axis = map(int, best)
    gain = gains[best] - _BORDER_COST - np.log(gains.size)
    if gain <= 0:
        return _PartingNode()
    place = box[0, axis] + volume[best] * (box[1, axis] - box[0, axis])
    sides = u[:, axis] < place, u[:, axis] >= place
    if not (sides[0].any() and sides[1].any()):
        return _PartingNode()
    halves = tuple(
        _follow_rare_group(u[side], weight[side], _half(box, axis, place, k)) for k, side in enumerate(sides)
    )
    return _PartingNode(gain + halves[0].gain + halves[1].gain, axis, place, volume[best], share[best], halves)


def _score_cuts(high: np.ndarray, total: float, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For some cuts, from the weight above each and the volume below it: the gain, and the mass below."""
    share = (total - high + _ALPHA) / (total + 2 * _ALPHA)
    return (total - high) * np.log(share / volume) + high * np.log((1 - share) / (1 - volume)), share


def _half(box: np.ndarray, axis: int, place: float, side: int) -> np.ndarray:
    half = box.copy()
    half[1 - side, axis] = place
    return half
