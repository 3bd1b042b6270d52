"""Move the rows of a region into its two halves.

Codes have shape (columns, rows), and the rows of a region are a *run*: the same range of positions in every column.
A split copies a run from a source array to two runs of a target array, and keeps the order of the rows in each.

It takes a block of rows at a time. First it packs the block's *plane*, which has one bit for each row, set if that
row lies in the high half. Then it partitions each column in turn: the plane says which run a code goes to, and `low`
and `high` are the next free positions of the two runs. A vector of codes moves at once.
"""

import numpy as np

from dopt.models.opt import simd
from dopt.models.opt.evidence import TOP_BIT
from dopt.models.opt.lookahead.counting import BLOCK, pack_planes
from dopt.support.compiled import inline, kernel


@kernel
def count_high(codes: np.ndarray, start: int, stop: int, axis: int, cuts: int) -> int:
    """How many rows of a run lie in the high half of an axis that has had `cuts` cuts."""
    column = codes[axis, start:stop]
    high_rows = 0
    for i in range(len(column)):
        high_rows += (column[i] >> (TOP_BIT - cuts)) & 1
    return high_rows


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
    """Split a run of rows along an axis that has had `cuts` cuts. `plane` is scratch space for one plane.

    `places` are the start and the end of the low run in `target`, and the start of the high run. Nothing outside
    those two runs is written, so threads can split pieces of one region side by side.
    """
    column_length = source.shape[1]
    low, low_end, high = places
    high_rows = (stop - start) - (low_end - low)
    high_end = high + high_rows
    for first in range(start, stop, BLOCK):
        rows = min(BLOCK, stop - first)
        pack_planes(source, axis * column_length + first, rows, cuts, 1, plane, 0)
        went_low = 0  # the same in every column
        for column in range(len(source)):
            offset = column * column_length  # vector instructions index the arrays flat
            low_run = offset + low, offset + low_end
            high_run = offset + high, offset + high_end
            went_low = _partition(source, offset + first, rows, plane, target, low_run, high_run)
        low += went_low
        high += rows - went_low


@inline
def _partition(
    source: np.ndarray,
    index: int,
    rows: int,
    plane: np.ndarray,
    target: np.ndarray,
    low_run: tuple[int, int],
    high_run: tuple[int, int],
) -> int:
    """Partition the `rows` codes from a flat `index` on. Returns the number that went low."""
    low, low_end = low_run
    high, high_end = high_run
    low_start = low
    lanes = simd.PARTITION_LANES
    row = 0
    # `partition` writes a whole vector to each run, so it serves only while both runs have space for that.
    while simd.HAS_PARTITION and row + 64 <= rows and low + 64 <= low_end and high + 64 <= high_end:
        word = plane[np.uint64(row >> 6)]
        for lane in range(0, 64, lanes):
            went_high = simd.partition(source, index + row + lane, word >> lane, target, low, high)
            low += lanes - went_high
            high += went_high
        row += 64
    while simd.HAS_PARTITION and row + lanes <= rows and low + lanes <= low_end and high + lanes <= high_end:
        went_high = simd.partition(source, index + row, plane[np.uint64(row >> 6)] >> (row & 63), target, low, high)
        low += lanes - went_high
        high += went_high
        row += lanes
    # `compress` is slower, but reads and writes only the codes that it is asked for.
    while simd.HAS_COMPRESS and row < rows:
        is_high = plane[np.uint64(row >> 6)] >> (row & 63)
        present = (1 << min(rows - row, simd.CODE_LANES)) - 1
        low += simd.compress(source, index + row, ~is_high & present, target, low)
        high += simd.compress(source, index + row, is_high & present, target, high)
        row += simd.CODE_LANES
    while row < rows:
        is_high = (plane[np.uint64(row >> 6)] >> (row & 63)) & 1
        # This is `high if is_high else low` without a branch, which would be a coin toss: −1 has every bit set.
        position = low + ((high - low) & -is_high)
        target.flat[np.uint64(position)] = source.flat[np.uint64(index + row)]
        low = low + 1 - is_high
        high = high + is_high
        row += 1
    return low - low_start
