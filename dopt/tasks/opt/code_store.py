"""Where codes wait between phases, in a scratch store that the workers share."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dopt.cluster.scratch import ScratchStore


@dataclass(frozen=True)
class CodeStore:
    """A file holds a list of *pieces*, each the codes of some rows: first their offsets, and then each in turn.

    Codes are noise, so they are not compressed.
    """

    scratch_store: ScratchStore
    width: int

    def put(self, name: str, pieces: Sequence[np.ndarray]) -> None:
        offsets = np.cumsum([8 * (len(pieces) + 1), *(piece.nbytes for piece in pieces)], dtype=np.int64)
        self.scratch_store.put(
            name, [offsets.data, *(column.data for piece in pieces if piece.size for column in piece)]
        )

    def pieces(self, name: str, count: int, rows: int) -> list[np.ndarray]:
        """Those of a file that has so many pieces and rows. In a folder, a piece is read only when it is used."""
        head = 8 * (count + 1)
        stored = self.scratch_store.whole(name, head + 4 * self.width * rows)
        return [self._piece(stored[start:end]) for start, end in pairwise(stored[:head].view(np.int64))]

    def gather(self, places: Sequence[tuple[str, int]], count: int) -> list[np.ndarray]:
        """For `count` consecutive pieces from each of some places in files: all the first joined, all the second…"""
        heads = self.scratch_store.read([(name, 8 * first, 8 * (first + count + 1)) for name, first in places])
        offsets = np.array([np.frombuffer(head, np.int64) for head in heads]).reshape(len(places), count + 1)
        rows = np.diff(offsets) // (4 * self.width)
        joined = [np.empty((self.width, total), np.uint32) for total in rows.sum(axis=0)]
        ranges = [(name, int(bounds[0]), int(bounds[-1])) for (name, _), bounds in zip(places, offsets, strict=True)]
        for body, bounds, stops in zip(self.scratch_store.read(ranges), offsets, rows.cumsum(axis=0), strict=True):
            for codes, (start, end), stop in zip(joined, pairwise(bounds - bounds[0]), stops, strict=True):
                piece = self._piece(np.frombuffer(body, np.uint8)[start:end])
                codes[:, stop - piece.shape[1] : stop] = piece
        return joined

    def _piece(self, stored: np.ndarray) -> np.ndarray:
        return stored.view(np.uint32).reshape(self.width, -1)
