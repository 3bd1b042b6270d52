"""Move the rows of a region into its two halves."""

import numpy as np

from dopt.compiled import inline, kernel
from dopt.tree import simd
from dopt.tree.lookahead.counting import BLOCK, pack_plane


@kernel
def count_high(codes: np.ndarray, start: int, stop: int, axis: int, cuts: int) -> int:
    """How many rows lie in the high half of an axis that has had `cuts` cuts."""
    column, high = codes[axis, start:stop], 0
    for i in range(len(column)):
        high += (column[i] >> (31 - cuts)) & 1
    return high


@kernel
def split_rows(
    source: np.ndarray,
    target: np.ndarray,
    start: int,
    stop: int,
    places: tuple[int, int, int],
    axis: int,
    cuts: int,
    plane: np.ndarray,
) -> None:
    """Copy a run of rows to two runs of `target`. `plane` is room for one plane.

    `places` are the start and the end of the low half there, and the start of the high half.
    """
    n, (low, low_end, high) = source.shape[1], places
    high_end = high + stop - start - (low_end - low)
    for first in range(start, stop, BLOCK):
        rows, went_low = min(BLOCK, stop - first), 0
        pack_plane(source, axis * n + first, rows, 31 - cuts, plane, 0)
        for j in range(len(source)):
            if simd.HAS_COMPRESS:
                at = j * n
                went_low = _deal_vectors(
                    source, at + first, rows, plane, target, at + low, at + low_end, at + high, at + high_end
                )
            else:
                went_low = _deal_singly(source[j, first : first + rows], plane, target[j], low, high)
        low, high = low + went_low, high + rows - went_low


@inline
def _deal_vectors(
    source: np.ndarray,
    index: int,
    rows: int,
    plane: np.ndarray,
    target: np.ndarray,
    low: int,
    low_end: int,
    high: int,
    high_end: int,
) -> int:
    before, i = low, 0
    while i + 64 <= rows and low + 64 <= low_end and high + 64 <= high_end:
        word = plane[np.uint64(i >> 6)]
        for k in range(0, 64, 16):
            went_high = simd.deal(source, index + i + k, word >> k, target, low, high)
            low, high = low + 16 - went_high, high + went_high
        i += 64
    while i < rows:
        is_high = plane[np.uint64(i >> 6)] >> (i & 63)
        present = (1 << min(rows - i, 16)) - 1
        low += simd.compress(source, index + i, ~is_high & present, target, low)
        high += simd.compress(source, index + i, is_high, target, high)
        i += 16
    return low - before


@inline
def _deal_singly(source: np.ndarray, plane: np.ndarray, target: np.ndarray, low: int, high: int) -> int:
    before = low
    for i in range(len(source)):
        is_high = (plane[i >> 6] >> (i & 63)) & 1
        target[np.uint64(low + ((high - low) & -is_high))] = source[i]  # no branch: it would be a coin toss
        low, high = low + 1 - is_high, high + is_high
    return low - before
