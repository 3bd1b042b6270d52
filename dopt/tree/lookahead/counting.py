"""Count the rows in every region of a lattice, with bit planes.

Rows are uint32 *codes*, stored by column: the k-th cut of an axis is the k-th highest bit. A *plane* holds one
such bit of 64 rows in a word, so the count of a region is the popcount of an AND of planes. Weights are one more
column of codes, and all their 32 planes go through the same popcounts, which keeps sums exact in any order.
"""

import numpy as np

from dopt.compiled import inline, kernel
from dopt.tree import simd
from dopt.tree.lookahead.lattice import COUNT, ENTER_LOW, Lattice

WORDS = 64  # for each plane: the planes of a block stay in the L1 cache
BLOCK = 64 * WORDS
WEIGHT_BITS = 32


def new_planes(p: int, levels: int) -> np.ndarray:
    """Room for the planes and masks of any lattice that is `levels` cuts deep, aligned to cache lines."""
    words = np.zeros((p * levels + WEIGHT_BITS + levels + 2) * WORDS + simd.LANES, np.int64)
    return words[-(words.ctypes.data // 8) % simd.LANES :]


def count_regions(codes: np.ndarray, start: int, stop: int, depth: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The rows, and below them any weights, in each region of a lattice laid over a region cut `depth` times."""
    counts = np.zeros((len(codes) - len(depth) + 1, lattice.size), np.int64)
    add_counts(codes, start, stop, depth, lattice, new_planes(len(depth), int(lattice.shapes[-1, 1])), counts)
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
    """Add some rows to the counts of the regions that the lattice's steps visit."""
    p, n = len(depth), codes.shape[1]
    weights = p * lattice.bits * WORDS
    masks = weights + WEIGHT_BITS * WORDS
    for first in range(start, stop, BLOCK):
        rows = min(BLOCK, stop - first)
        words = (rows + 63) >> 6
        _mark_present(planes, masks, rows)
        for axis in range(p):
            for k in range(lattice.bits):
                bit = max(31 - depth[axis] - k, 0)
                pack_plane(codes, axis * n + first, rows, bit, planes, (axis * lattice.bits + k) * WORDS)
        counts[0, 0] += rows
        if len(counts) > 1:
            for bit in range(WEIGHT_BITS):
                pack_plane(codes, p * n + first, rows, bit, planes, weights + bit * WORDS)
            counts[1, 0] += _weigh(planes, masks, weights, words)
        _follow_steps(lattice.steps, planes, masks, weights, words, counts)


@kernel
def complete_counts(lattice: Lattice, counts: np.ndarray) -> None:
    """Fill in the counts that follow by subtraction."""
    differences = lattice.differences
    for layer in range(len(counts)):
        for d in range(len(differences)):
            region, parent, sibling = np.uint32(differences[d, 0]), differences[d, 1], differences[d, 2]
            counts[layer, region] = counts[layer, np.uint32(parent)] - counts[layer, np.uint32(sibling)]


@inline
def pack_plane(codes: np.ndarray, index: int, rows: int, bit: int, planes: np.ndarray, plane: int) -> None:
    """Gather one bit of some codes into a plane."""
    whole = rows >> 6
    for w in range(whole):
        planes[np.uint64(plane + w)] = simd.plane_word(codes, index + 64 * w, bit)
    if rows & 63:
        planes[plane + whole] = simd.partial_plane_word(codes, index + 64 * whole, bit, (1 << (rows & 63)) - 1)


@inline
def _mark_present(planes: np.ndarray, mask: int, rows: int) -> None:
    """The root's mask. It is zero to the end of its last vector, which hides whatever the planes hold there."""
    for w in range(((rows + 511) >> 9) * simd.LANES):
        left = rows - 64 * w
        planes[mask + w] = -1 if left >= 64 else (1 << max(left, 0)) - 1


@inline
def _follow_steps(
    steps: np.ndarray, planes: np.ndarray, masks: int, weights: int, words: int, counts: np.ndarray
) -> None:
    weighted = len(counts) > 1
    s = np.uint64(0)
    while s < len(steps):
        kind, mask, plane = steps[s, 0], masks + steps[s, 1] * WORDS, steps[s, 2] * WORDS
        region = np.uint32(steps[s, 3])
        if kind == COUNT and not weighted:
            counts[0, region] += _overlap(planes, mask, plane, words)
            s += np.uint64(1)
            continue
        rows = _narrow(planes, mask, plane, words, kind == ENTER_LOW)
        if rows and kind != ENTER_LOW:
            counts[0, region] += rows
            if weighted:
                counts[1, region] += _weigh(planes, mask + WORDS, weights, words)
        s = s + np.uint64(1) if rows else np.uint64(steps[s, 4])


@inline
def _overlap(planes: np.ndarray, a: int, b: int, words: int) -> int:
    totals, w = simd.zeros(), 0
    while w < words:
        totals = simd.tally(totals, simd.both(simd.load(planes, a + w), simd.load(planes, b + w)))
        w += simd.LANES
    return simd.total(totals)


@inline
def _narrow(planes: np.ndarray, mask: int, plane: int, words: int, low: bool) -> int:
    """Write the next level's mask: the rows of this one on one side of a plane. Returns their number."""
    totals, w = simd.zeros(), 0
    while w < words:
        inside, high = simd.load(planes, mask + w), simd.load(planes, plane + w)
        kept = simd.without(inside, high) if low else simd.both(inside, high)
        simd.store(planes, mask + WORDS + w, kept)
        totals = simd.tally(totals, kept)
        w += simd.LANES
    return simd.total(totals)


@inline
def _weigh(planes: np.ndarray, mask: int, weights: int, words: int) -> int:
    weight = 0
    for bit in range(WEIGHT_BITS):
        weight += _overlap(planes, mask, weights + bit * WORDS, words) << bit
    return weight
