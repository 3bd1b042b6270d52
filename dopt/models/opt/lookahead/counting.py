"""Count the rows in every region of a lattice, with bit planes.

Here `codes` has shape (columns, rows), and rows are taken a *block* at a time. A set of a block's rows is an array of
words with one bit for each row. A *plane* is the set of rows that lie high on one cut, which is one bit of each of
their codes. A *mask* is the set of rows in one cell. So a mask AND a plane is the mask of a half, and the number of
its bits, or popcount, is that half's count.

Weights have a plane for each of their 32 bits. They go through the same popcounts, so sums are exact in any order.

All these sets are in one flat array, `planes`, where each takes `WORDS` words and is known by its offset:

    the planes of cuts      `lattice.bits` of them for each axis in turn
    the planes of weights   `WEIGHT_BITS` of them, the highest bit first
    the masks               one for each level, of the cell that the walk is in at that level

`counts` has shape (layers, regions). Its first layer holds rows, and a second holds weights if there are any.
"""

from typing import Any

import numpy as np

from dopt.models.opt import simd
from dopt.models.opt.evidence import TOP_BIT
from dopt.models.opt.lookahead.lattice import COUNT, ENTER_LOW, Lattice
from dopt.support.compiled import inline, kernel

WORDS = 64  # for each plane: the planes of a block stay in the L1 cache
BLOCK = 64 * WORDS  # rows
WEIGHT_BITS = 32

ROW_LAYER, WEIGHT_LAYER = range(2)
WEIGHT_OR_ROW_LAYER = -1  # the weights if there are any, and else the rows, which then weigh 1 each
_WHOLE = 0  # the region that the lattice is laid over


def new_planes(p: int, levels: int) -> np.ndarray:
    """An array for the planes and masks of any lattice that is `levels` cuts deep, aligned to cache lines."""
    sets = p * levels + WEIGHT_BITS + levels + 2
    words = np.zeros(sets * WORDS + simd.LANES, np.int64)
    first_aligned = -(words.ctypes.data // words.itemsize) % simd.LANES
    return words[first_aligned:]


def total_weight(codes: np.ndarray, p: int) -> int:
    """Any weights are the row after the p columns."""
    return int(codes[p].sum(dtype=np.int64)) if len(codes) > p else codes.shape[1]


def count_regions(codes: np.ndarray, start: int, stop: int, depth: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The counts of a run of rows in each region of a lattice, which is laid over a region cut `depth` times."""
    p = len(depth)
    layers = len(codes) - p + 1
    counts = np.zeros((layers, lattice.size), np.int64)
    add_counts(codes, start, stop, depth, lattice, new_planes(p, lattice.levels), counts)
    complete_counts(lattice, counts)
    return counts


@kernel
def add_counts(
    codes: np.ndarray,
    start: int,
    stop: int,
    depth: np.ndarray,
    lattice: Lattice,
    planes: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add a run of rows to the counts of the regions that the lattice's steps visit."""
    p = len(depth)
    column_length = codes.shape[1]
    weight_planes = p * lattice.bits * WORDS
    masks = weight_planes + WEIGHT_BITS * WORDS
    for first in range(start, stop, BLOCK):
        rows = min(BLOCK, stop - first)
        words = (rows + 63) >> 6
        _mask_all_rows(planes, masks, rows)
        for axis in range(p):
            index = axis * column_length + first
            pack_planes(codes, index, rows, depth[axis], lattice.bits, planes, axis * lattice.bits * WORDS)
        counts[ROW_LAYER, _WHOLE] += rows
        if len(counts) > WEIGHT_LAYER:
            pack_planes(codes, p * column_length + first, rows, 0, WEIGHT_BITS, planes, weight_planes)
            counts[WEIGHT_LAYER, _WHOLE] += _sum_weights(planes, masks, weight_planes, words)
        _follow_steps(lattice.steps, planes, masks, weight_planes, words, counts)


@kernel
def complete_counts(lattice: Lattice, counts: np.ndarray) -> None:
    """Fill in the counts that follow by subtraction, once all the rows have been added."""
    differences = lattice.differences
    for layer in range(len(counts)):
        for i in range(len(differences)):
            difference = differences[i]
            in_parent = counts[layer, np.uint32(difference.parent)]
            in_sibling = counts[layer, np.uint32(difference.sibling)]
            counts[layer, np.uint32(difference.region)] = in_parent - in_sibling


@kernel
def pack_planes(codes: np.ndarray, index: int, rows: int, cuts: int, bits: int, planes: np.ndarray, plane: int) -> None:
    """Pack the `rows` codes from a flat `index` on: their next `bits` after `cuts`, into the planes from `plane` on."""
    for first in range(0, bits, 8):
        skipped = min(cuts + first, TOP_BIT)  # scoring ignores cuts past the last bit
        for word in range((rows + 63) >> 6):
            next_bytes = load_bytes(codes, index + 64 * word, skipped)
            for place in range(min(bits - first, 8)):
                planes[np.uint64(plane + (first + place) * WORDS + word)] = simd.plane_word(next_bytes, place)


@inline
def load_bytes(codes: np.ndarray, index: int, cuts: int) -> Any:
    """As `simd.next_bytes`, but it reads nothing past the end of the array."""
    if index + 64 <= codes.size:
        return simd.next_bytes(codes, index, cuts)
    return simd.some_next_bytes(codes, index, cuts, (1 << (codes.size - index)) - 1)


@inline
def _mask_all_rows(planes: np.ndarray, mask: int, rows: int) -> None:
    """Write the mask of level 0. It is zero to the end of its last vector, which hides what the planes hold there."""
    vectors = (rows + simd.VECTOR_BITS - 1) >> simd.LOG_VECTOR_BITS
    for word in range(vectors * simd.LANES):
        rows_left = rows - 64 * word
        planes[mask + word] = simd.ALL_BITS if rows_left >= 64 else (1 << max(rows_left, 0)) - 1


@inline
def _follow_steps(
    steps: np.ndarray, planes: np.ndarray, masks: int, weight_planes: int, words: int, counts: np.ndarray
) -> None:
    """Count one block by walking down the lattice. The steps inside a half that has no row are skipped."""
    is_weighted = len(counts) > WEIGHT_LAYER
    position = np.uint64(0)
    while position < len(steps):
        step = steps[position]
        kind = step.kind
        mask = masks + step.level * WORDS
        plane = step.plane * WORDS
        region = np.uint32(step.high_region)
        if kind == COUNT and not is_weighted:  # nothing will read this half's mask
            counts[ROW_LAYER, region] += _count_common(planes, mask, plane, words)
            position += np.uint64(1)
            continue
        rows = _mask_half(planes, mask, plane, words, kind == ENTER_LOW)
        if rows and kind != ENTER_LOW:
            counts[ROW_LAYER, region] += rows
            if is_weighted:
                counts[WEIGHT_LAYER, region] += _sum_weights(planes, mask + WORDS, weight_planes, words)
        position = position + np.uint64(1) if rows else np.uint64(step.skip_to)


@inline
def _count_common(planes: np.ndarray, mask: int, plane: int, words: int) -> int:
    """The number of rows that are in both a mask and a plane."""
    totals = simd.zeros()
    word = 0
    while word < words:
        inside = simd.load(planes, mask + word)
        high = simd.load(planes, plane + word)
        totals = simd.add_popcounts(totals, simd.both(inside, high))
        word += simd.LANES
    return simd.sum_lanes(totals)


@inline
def _mask_half(planes: np.ndarray, mask: int, plane: int, words: int, is_low: bool) -> int:
    """Write the next level's mask: the rows of this one on one side of a plane. Returns their number."""
    totals = simd.zeros()
    word = 0
    while word < words:
        inside = simd.load(planes, mask + word)
        high = simd.load(planes, plane + word)
        half = simd.without(inside, high) if is_low else simd.both(inside, high)
        simd.store(planes, mask + WORDS + word, half)
        totals = simd.add_popcounts(totals, half)
        word += simd.LANES
    return simd.sum_lanes(totals)


@inline
def _sum_weights(planes: np.ndarray, mask: int, weight_planes: int, words: int) -> int:
    """The weight of a mask's rows: the sum over bits b of 2^b times the number of them whose weight has that bit."""
    weight = 0
    for bit in range(WEIGHT_BITS):
        weight = 2 * weight + _count_common(planes, mask, weight_planes + bit * WORDS, words)
    return weight
