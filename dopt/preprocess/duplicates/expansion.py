"""A table of counts as the table that it stands for."""

from typing import NamedTuple

import numpy as np

from dopt.support.slabs import is_usable

_LEAST_ROWS, _GROWTH = 1 << 22, 4  # an expanded table has at most so many rows, or so many times its own


def rows_per_piece(total: float, rows: int) -> float:
    """How many of the counted rows one row of the expanded table may stand for. Past 1, it needs a weight."""
    return max(total / max(_LEAST_ROWS, _GROWTH * rows), 1.0)


class Expansion(NamedTuple):
    """It takes chunks that have p columns of data, any weights, and the counts."""

    p: int
    keeps_missing: bool
    per_piece: float

    def has_weights(self, width: int) -> bool:
        """Whether the expanded table has a column of weights."""
        return self.per_piece != 1 or width > self.p + 1

    def _pieces(self, block: np.ndarray) -> np.ndarray:
        """The rows that each of a chunk's becomes."""
        counts = np.where(is_usable(block.T, self.p, self.keeps_missing), block[:, -1], 0).astype(np.float64)
        return np.ceil(counts / self.per_piece).astype(np.int64)

    def size(self, block: np.ndarray, _: int) -> int:
        return int(self._pieces(block).sum())

    def __call__(self, block: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Some of the rows that a chunk becomes."""
        block = np.asarray(block, np.float64)
        each = self._pieces(block)
        wanted = np.diff(np.cumsum(each).clip(start, stop), prepend=start)
        columns = block[:, : self.p]
        if self.has_weights(block.shape[1]):
            weights = np.where(each[:, None] > 0, block[:, self.p :], 0)
            columns = np.column_stack([columns, weights[:, -1] / each.clip(1) * weights[:, :-1].prod(axis=1)])
        return np.repeat(columns, wanted, axis=0)
