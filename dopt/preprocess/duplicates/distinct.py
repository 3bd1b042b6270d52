"""The distinct rows of a table, each with the number of times that it occurs."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.preprocess.weights import Weights
from dopt.support.hashing import fingerprints
from dopt.support.slabs import by_column, usable

SAMPLED_ROWS = 1 << 15


class DistinctRows(NamedTuple):
    """Rows are in the order of their fingerprints. So the first ones are a fair sample, with all their repeats."""

    keys: np.ndarray
    rows: np.ndarray  # (columns, rows)
    times: np.ndarray
    weight: np.ndarray  # the sum of the coded weights

    @classmethod
    def of(
        cls, block: np.ndarray, p: int, weights: Weights | None, keeps_missing: bool = False, most: int | None = None
    ) -> Self:
        """Of a chunk, whose first p columns are the data. With `most`, only of so many distinct rows."""
        slab = usable(by_column(block), p, keeps_missing)
        keys = fingerprints(slab[:p])
        if most is not None:
            known, _ = np.unique(keys, return_counts=True)
            if len(known) > most:
                is_kept = keys < known[most]
                slab = slab.compress(is_kept, axis=1)
                keys = keys[is_kept]
        once = np.ones(len(keys), np.int64)
        weight = weights.codes(slab[p]).astype(np.int64) if weights else once
        return cls(keys, slab[:p], once, weight).merged()

    @classmethod
    def join(cls, parts: Sequence[Self], most: int | None = None) -> Self:
        joined = cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
        return joined.merged().take(slice(most))

    def merged(self) -> Self:
        if not len(self.keys):
            return self
        order = np.argsort(self.keys)
        keys = self.keys[order]
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        return type(self)(
            keys=keys[starts],
            rows=self.rows.take(order[starts], axis=1) + 0.0,  # which turns −0 into 0
            times=np.add.reduceat(self.times[order], starts),
            weight=np.add.reduceat(self.weight[order], starts),
        )

    def take(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(field[..., chosen] for field in self))

    @property
    def fraction(self) -> float:
        """Of all the distinct rows, the share that is in this sample of them."""
        return 1.0 if len(self.keys) < SAMPLED_ROWS else float(self.keys[-1]) / 2.0**64
