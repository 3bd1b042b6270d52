"""What every kind of input offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

CHUNK_VALUES = 1 << 22


def default_chunk_rows(width: int) -> int:
    """The rows that one task reads, unless the user or the store says otherwise."""
    return max(CHUNK_VALUES // width, 1)


class Source(ABC):
    """A table as the user gave it, with its columns known and its rows not yet read."""

    label: str  # for messages: a file's name, or "the array"
    names: tuple[str, ...]

    @abstractmethod
    def numeric(self) -> list[int]:
        """The positions of the columns to use when none are chosen."""

    @abstractmethod
    def batches(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        """Some columns of all the rows, in order, as arrays of a bounded size. A missing value is NaN."""
