"""The cell complex of a tiling.

Points that lie in the same open faces of the same tiles form an open box, a *cell*. A cell has two *facets* for each
axis, numbered 2·axis + side, of which those on the axes where it is flat do not exist. Each facet is divided among
cells of one dimension less, by a small tree of *splits*.

A *link* leads to a cell or to a split. A cell's link is its number, and a split's is negative: see `split_link`.
A row of `cones` describes one cell: its apex, which `cones.py` chooses, and then the link of each facet. A row of
`splits` holds the axis of a cut and the links of the halves below and above it, and `middles` holds the cut's place.
"""

from typing import NamedTuple

import numpy as np

from dopt.models.fee.geometry import LOWER, UPPER, copy_box
from dopt.support.compiled import inline, kernel

NONE = -1  # the link of a facet that does not exist, and the mark of any other thing that is absent
APEX, FIRST_FACET = range(2)  # the columns of `cones`
AXIS, LOW, HIGH = range(3)  # the columns of `splits`

_CELLS, _SPLITS, _PENDING = range(3)  # the entries of `_CellWorkspace.used`
_FULL = -2  # in place of a node, if an array has run out

# A *part* is a box within a facet. `pending` starts the list of the tiling's nodes that have yet to divide it, and its
# link belongs in `splits[parent, column]`.
_PART = np.dtype([("pending", np.int64), ("parent", np.int64), ("column", np.int64)], align=True)
_LIST_ENTRY = np.dtype([("node", np.int64), ("next", np.int64)], align=True)


class CellComplex(NamedTuple):
    """Tiles come first, and a cell before the cells of its facets."""

    boxes: np.ndarray  # (cells, 2, columns)
    cones: np.ndarray
    splits: np.ndarray
    middles: np.ndarray


class _CellWorkspace(NamedTuple):
    used: np.ndarray  # how many cells, splits and entries of `pending` there are so far
    slots: np.ndarray  # a hash table from a cell's box to its number
    parts: np.ndarray  # a stack of the parts of one facet
    part_boxes: np.ndarray
    pending: np.ndarray  # the entries of linked lists of nodes


@inline
def split_link(split: int) -> int:
    """The link to a split, and also the split of a link."""
    return -2 - split


def find_cells(node_table: np.ndarray, tiles: np.ndarray, limit: float) -> CellComplex | None:
    """The cells on some tiles' boxes, or None if they are more than `limit`."""
    n, _, p = tiles.shape
    capacity = int(min(2 * n * 3 ** min(p, 7) + 256, limit))
    while capacity >= n:
        cells, work = _allocate(tiles, capacity)
        if _find_cells(node_table, cells, work):
            n_cells, n_splits = work.used[_CELLS], work.used[_SPLITS]
            return CellComplex(
                cells.boxes[:n_cells], cells.cones[:n_cells], cells.splits[:n_splits], cells.middles[:n_splits]
            )
        if capacity >= int(limit):
            break
        capacity = int(min(4 * capacity, limit))
    return None


def _allocate(tiles: np.ndarray, capacity: int) -> tuple[CellComplex, _CellWorkspace]:
    """Arrays for so many cells, of which the tiles are the first."""
    n, _, p = tiles.shape
    cells = CellComplex(
        boxes=np.empty((capacity, 2, p)),
        cones=np.empty((capacity, FIRST_FACET + 2 * p), np.int32),
        splits=np.empty((capacity, 3), np.int32),
        middles=np.empty(capacity),
    )
    depth = 64 * p
    work = _CellWorkspace(
        used=np.zeros(3, np.int64),
        slots=np.full(2 << capacity.bit_length(), NONE, np.int32),
        parts=np.empty(depth, _PART),
        part_boxes=np.empty((depth, 2, p)),
        pending=np.empty(capacity, _LIST_ENTRY),
    )
    cells.boxes[:n] = tiles
    work.used[_CELLS] = n
    return cells, work


@kernel
def _find_cells(node_table: np.ndarray, cells: CellComplex, work: _CellWorkspace) -> bool:
    """Link the facets of every cell, and of the new cells that this finds. Returns whether the arrays sufficed."""
    facet = work.part_boxes[0]
    cell = 0
    while cell < work.used[_CELLS]:
        box = cells.boxes[cell]
        for axis in range(box.shape[1]):
            for side in range(2):
                link = NONE
                if box[LOWER, axis] < box[UPPER, axis]:
                    copy_box(box, facet)
                    facet[1 - side, axis] = box[side, axis]
                    link = work.slots[_slot(cells.boxes, work.slots, facet)]
                    if link == NONE:
                        link = _divide(node_table, cells, work)
                    if link == NONE:
                        return False
                cells.cones[cell, FIRST_FACET + 2 * axis + side] = link
        cell += 1
    return True


@kernel
def _divide(node_table: np.ndarray, cells: CellComplex, work: _CellWorkspace) -> int:
    """Divide the first of `part_boxes` by every cut of the tiles around it. Returns its link, or NONE if full."""
    root, facet = work.pending[0], work.parts[0]
    root.node = 0
    root.next = NONE
    work.used[_PENDING] = 1
    facet.pending = 0
    facet.parent = NONE
    facet_link = NONE
    top = 0
    while top >= 0:
        parent, column = work.parts[top].parent, work.parts[top].column
        node = _next_cut(node_table, cells, work, top)
        if node == _FULL:
            return NONE
        if node == NONE:
            link = _cell_number(cells.boxes, work, work.part_boxes[top])
            if link == NONE:
                return NONE
            top -= 1
        else:
            link = _split_part(node_table[node], cells, work, top)
            top += 1
        if parent == NONE:
            facet_link = link
        else:
            cells.splits[parent, column] = link
    return facet_link


@inline
def _next_cut(node_table: np.ndarray, cells: CellComplex, work: _CellWorkspace, top: int) -> int:
    """Go down from the top part's pending nodes to one whose cut crosses it. NONE means that the part is a cell."""
    part, box = work.parts[top], work.part_boxes[top]
    while part.pending != NONE:
        entry = work.pending[part.pending]
        node = entry.node
        part.pending = entry.next
        while node_table[node].child:
            record = node_table[node]
            low, high = box[LOWER, record.axis], box[UPPER, record.axis]
            if work.used[_PENDING] + 2 > len(work.pending) or work.used[_SPLITS] == len(cells.splits):
                return _FULL
            if low == high == record.middle:  # the part lies in the cut, so the tiles on both sides divide it
                part.pending = _prepend(work.pending, work.used, record.child + 1, part.pending)
                node = record.child
            elif low < record.middle < high:
                return node
            else:
                node = record.child + (low >= record.middle)
    return NONE


@inline
def _split_part(record: np.record, cells: CellComplex, work: _CellWorkspace, top: int) -> int:
    """Replace the top part by its halves on either side of a cut. Returns the link of the new split."""
    split = work.used[_SPLITS]
    work.used[_SPLITS] += 1
    cells.splits[split, AXIS] = record.axis
    cells.middles[split] = record.middle
    pending = work.parts[top].pending
    copy_box(work.part_boxes[top], work.part_boxes[top + 1])
    for side in range(2):
        work.part_boxes[top + side, 1 - side, record.axis] = record.middle
        half = work.parts[top + side]
        half.pending = _prepend(work.pending, work.used, record.child + side, pending)
        half.parent = split
        half.column = LOW + side
    return split_link(split)


@inline
def _prepend(pending: np.ndarray, used: np.ndarray, node: int, rest: int) -> int:
    """The start of a list that has a node and then the rest, which other lists may share."""
    start = used[_PENDING]
    used[_PENDING] += 1
    pending[start].node = node
    pending[start].next = rest
    return start


@inline
def _cell_number(boxes: np.ndarray, work: _CellWorkspace, box: np.ndarray) -> int:
    """The number of a cell, which may be new. NONE if there is no space for it."""
    slot = _slot(boxes, work.slots, box)
    if work.slots[slot] == NONE and work.used[_CELLS] < len(boxes):
        copy_box(box, boxes[work.used[_CELLS]])
        work.slots[slot] = work.used[_CELLS]
        work.used[_CELLS] += 1
    return work.slots[slot]


@kernel
def _slot(boxes: np.ndarray, slots: np.ndarray, box: np.ndarray) -> int:
    """The slot of the hash table that holds a box, or else the empty one that would."""
    p = box.shape[1]
    hashed = np.uint64(0)
    for j in range(p):
        for side in range(2):
            hashed = (hashed + np.uint64(box[side, j] * 2.0**42)) * np.uint64(0x9E3779B97F4A7C15)
            hashed ^= hashed >> np.uint64(29)
    slot = int(np.int64(hashed >> np.uint64(8))) & (len(slots) - 1)
    while slots[slot] != NONE:
        other = boxes[slots[slot]]
        j = 0
        while j < p and other[LOWER, j] == box[LOWER, j] and other[UPPER, j] == box[UPPER, j]:
            j += 1
        if j == p:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot
