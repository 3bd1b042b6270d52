"""Rows to codes: drop the unusable ones, dequantize ties, map to the cube and quantise to 32 bits."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dopt.errors import DataError
from dopt.preprocess.weights import Weights
from dopt.schema.ties import Ties
from dopt.support.slabs import slabs, usable
from dopt.transforms.space import Space

WEIGHT_COLUMN = -1  # of a table, a slab or some codes, if there are weights


@dataclass(frozen=True)
class Dequantizer:
    """Makes a table's chunks continuous and complete."""

    ties: tuple[Ties, ...]
    seed: int
    starts: np.ndarray  # for each chunk and for the end, the usable rows before it
    weights: Weights | None = None  # of the last column; None if there is none, or they are all equal

    def rows(self, chunk: int) -> int:
        return int(self.starts[chunk + 1] - self.starts[chunk])

    def clean(self, block: np.ndarray, chunk: int) -> Iterator[np.ndarray]:
        """The slabs of a chunk."""
        row = int(self.starts[chunk])
        for _, slab in slabs(block):
            slab = slab if self.rows(chunk) == len(block) else usable(slab, len(self.ties))
            self.dequantize(slab, row)
            row += slab.shape[1]
            if row <= self.starts[chunk + 1]:
                yield slab
        if row != self.starts[chunk + 1]:
            raise DataError("The data changed between two passes over it. Fit a copy that nothing writes to.")

    def weigh(self, block: np.ndarray, chunk: int) -> np.ndarray:
        """The sum of a chunk's coded weights, and that of their squares."""
        assert self.weights
        moments = (self.weights.moments(slab[WEIGHT_COLUMN]) for slab in self.clean(block, chunk))
        return sum(moments, np.zeros(2, object))

    def dequantized(self, sample: np.ndarray) -> np.ndarray:
        """Of some rows from all over the table, whose ties are therefore not dequantized as the table's are."""
        slab = sample.copy()
        self.dequantize(slab, 0)
        return slab

    def dequantize(self, slab: np.ndarray, first_row: int) -> None:
        for column, ties in enumerate(self.ties):
            if ties.exist:
                ties.dequantize(slab[column], self.seed, column, first_row)


@dataclass(frozen=True)
class Encoder:
    dequantizer: Dequantizer
    space: Space

    @property
    def width(self) -> int:
        return len(self.space.columns) + bool(self.dequantizer.weights)

    def encode(self, block: np.ndarray, chunk: int, into: np.ndarray | None = None) -> np.ndarray:
        """The codes of a chunk, with shape (columns, usable rows). Any weights are one more column."""
        codes = np.empty((self.width, self.dequantizer.rows(chunk)), np.uint32) if into is None else into
        start = 0
        for slab in self.dequantizer.clean(block, chunk):
            stop = start + slab.shape[1]
            self._encode_slab(slab, codes[:, start:stop])
            start = stop
        return codes

    def encode_sample(self, sample: np.ndarray) -> np.ndarray:
        """The codes of some usable rows, of shape (columns, rows)."""
        slab = self.dequantizer.dequantized(sample)
        codes = np.empty((self.width, slab.shape[1]), np.uint32)
        self._encode_slab(slab, codes)
        return codes

    def _encode_slab(self, slab: np.ndarray, codes: np.ndarray) -> None:
        for column, marginal in enumerate(self.space.marginals):
            marginal.encode(slab[column], codes[column])
        if self.dequantizer.weights:
            codes[WEIGHT_COLUMN] = self.dequantizer.weights.codes(slab[WEIGHT_COLUMN])
