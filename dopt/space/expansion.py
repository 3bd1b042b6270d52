"""A table of counts as the table that it stands for."""

import numpy as np

from dopt.space.slabs import is_usable

_LEAST_ROWS, _GROWTH = 1 << 22, 4  # an expanded table has at most so many rows, or so many times its own


def rows_per_piece(total: float, rows: int) -> float:
    """How many of the counted rows one row of the expanded table may stand for. Past 1, it needs a weight."""
    return max(total / max(_LEAST_ROWS, _GROWTH * rows), 1.0)


def counted(block: np.ndarray, p: int) -> np.ndarray:
    """The counts of a chunk's rows, which are its last column: 0 for a row that is not usable."""
    return np.where(is_usable(block.T, p), block[:, -1], 0).astype(np.float64)


def pieces(block: np.ndarray, p: int, per_piece: float) -> np.ndarray:
    """The rows that each of a chunk's becomes."""
    return np.ceil(counted(block, p) / per_piece).astype(np.int64)


def has_weights(width: int, p: int, per_piece: float) -> bool:
    """Whether the expanded table has a column of weights."""
    return per_piece != 1 or width > p + 1


def expand(block: np.ndarray, p: int, per_piece: float, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Some of the rows that a chunk becomes. It has p columns of data, any weights, and the counts."""
    each = pieces(block, p, per_piece)
    ends = np.cumsum(each)
    wanted = np.diff(ends.clip(start, stop), prepend=start)
    columns = block[:, :p]
    if has_weights(block.shape[1], p, per_piece):
        share = counted(block, p) / each.clip(1)
        columns = np.column_stack([columns, share * block[:, p:-1].prod(axis=1)])
    return np.repeat(columns, wanted, axis=0)
