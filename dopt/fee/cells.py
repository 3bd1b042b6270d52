"""The cell complex of a tiling.

Points that lie in the same open faces of the same tiles form an open box, a *cell*. Each facet of a cell is divided
among cells of one dimension less, by a small tree of *splits*. A *link* leads to either: a cell's number, or
`split_link` of a split's.
"""

from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel

NONE = -1  # the link of a facet that does not exist
APEX = 0  # a row of `cones` has this, then the links of the low and high facet of each axis
AXIS, LOW, HIGH = range(3)  # a row of `splits`

_CELLS, _SPLITS = range(2)


class Complex(NamedTuple):
    """Tiles come first, and a cell before the cells of its facets."""

    boxes: np.ndarray  # (cells, 2, columns)
    cones: np.ndarray
    splits: np.ndarray
    middles: np.ndarray  # of the splits


class _Room(NamedTuple):
    used: np.ndarray
    slots: np.ndarray  # a hash table of cell numbers
    parts: np.ndarray  # a stack of boxes, the parts of one facet,
    tasks: np.ndarray  # and for each the nodes yet to divide it, and the split and side that wait for its link
    nodes: np.ndarray  # linked lists of nodes: a node, and the next row


@inline
def split_link(split: int) -> int:
    """The link to a split, and also the split of a link."""
    return -2 - split


def find_cells(signposts: np.ndarray, tiles: np.ndarray, most: float) -> Complex | None:
    """The cells on some tiles' boxes, or None if they are more than `most`."""
    n, p = len(tiles), tiles.shape[2]
    size = int(min(2 * n * 3 ** min(p, 7) + 256, most))
    while size >= n:
        found = Complex(
            np.empty((size, 2, p)), np.empty((size, 1 + 2 * p), np.int32), np.empty((size, 3), np.int32), np.empty(size)
        )
        found.boxes[:n], depth = tiles, 64 * p
        room = _Room(
            np.array([n, 0]),
            np.full(2 << size.bit_length(), NONE, np.int32),
            np.empty((depth, 2, p)),
            np.empty((depth, 3), np.int64),
            np.empty((size, 2), np.int64),
        )
        if _find_cells(signposts, found, room):
            cells, splits = room.used
            return Complex(found.boxes[:cells], found.cones[:cells], found.splits[:splits], found.middles[:splits])
        size = int(min(4 * size, most)) if size < int(most) else 0
    return None


@kernel
def _find_cells(signposts: np.ndarray, found: Complex, room: _Room) -> bool:
    """Returns whether there was room."""
    cell, facet = 0, room.parts[0]
    while cell < room.used[_CELLS]:
        box = found.boxes[cell]
        for axis in range(box.shape[1]):
            for side in range(2):
                link = NONE
                if box[0, axis] < box[1, axis]:
                    copy_box(box, facet)
                    facet[1 - side, axis] = box[side, axis]
                    link = room.slots[_slot(found.boxes, room.slots, facet)]
                    link = _divide(signposts, found, room) if link == NONE else link
                    if link == NONE:
                        return False
                found.cones[cell, 1 + 2 * axis + side] = link
        cell += 1
    return True


@kernel
def _divide(signposts: np.ndarray, found: Complex, room: _Room) -> int:
    """Divide the facet in `parts[0]` by every cut of the tiles around it. Returns its link, or NONE for no room."""
    parts, tasks, nodes, used = room.parts, room.tasks, room.nodes, room.used
    nodes[0, 0], nodes[0, 1], tasks[0, 0], tasks[0, 1] = 0, NONE, 0, NONE
    top, listed, first = 0, 1, NONE
    while top >= 0:
        box, head, link = parts[top], tasks[top, 0], NONE
        waiting, side = tasks[top, 1], tasks[top, 2]
        while head != NONE and link == NONE:
            post, head = signposts[nodes[head, 0]], nodes[head, 1]
            while post.child and link == NONE:
                low, high = box[0, post.axis], box[1, post.axis]
                if listed + 2 > len(nodes) or used[_SPLITS] == len(found.splits):
                    return NONE
                if low == high == post.middle:  # the part lies in the cut, so the tiles on both sides divide it
                    nodes[listed, 0], nodes[listed, 1] = post.child + 1, head
                    post, head, listed = signposts[post.child], listed, listed + 1
                elif not low < post.middle < high:
                    post = signposts[post.child + (low >= post.middle)]
                else:
                    link, split = split_link(used[_SPLITS]), used[_SPLITS]
                    found.splits[split, AXIS], found.middles[split], used[_SPLITS] = post.axis, post.middle, split + 1
                    copy_box(box, parts[top + 1])
                    for half in range(2):
                        parts[top + half, 1 - half, post.axis] = post.middle
                        nodes[listed, 0], nodes[listed, 1] = post.child + half, head
                        tasks[top + half, 0], tasks[top + half, 1], tasks[top + half, 2] = listed, split, LOW + half
                        listed += 1
                    top += 1
        if link == NONE:
            link = _number(found.boxes, room, box)
            if link == NONE:
                return NONE
            top -= 1
        if waiting == NONE:
            first = link
        else:
            found.splits[waiting, side] = link
    return first


@inline
def copy_box(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(source.shape[1]):
        target[0, j], target[1, j] = source[0, j], source[1, j]


@inline
def _number(boxes: np.ndarray, room: _Room, box: np.ndarray) -> int:
    """The number of a cell, which may be new. NONE if there is no room for it."""
    slot = _slot(boxes, room.slots, box)
    if room.slots[slot] == NONE and room.used[_CELLS] < len(boxes):
        copy_box(box, boxes[room.used[_CELLS]])
        room.slots[slot] = room.used[_CELLS]
        room.used[_CELLS] += 1
    return room.slots[slot]


@kernel
def _slot(boxes: np.ndarray, slots: np.ndarray, box: np.ndarray) -> int:
    mixed, p = np.uint64(0), box.shape[1]
    for j in range(p):
        for end in range(2):
            mixed = (mixed + np.uint64(box[end, j] * 2.0**42)) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
    slot = int(np.int64(mixed >> np.uint64(8))) & (len(slots) - 1)
    while slots[slot] != NONE:
        other, j = boxes[slots[slot]], 0
        while j < p and other[0, j] == box[0, j] and other[1, j] == box[1, j]:
            j += 1
        if j == p:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot
