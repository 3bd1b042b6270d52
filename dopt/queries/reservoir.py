"""A random sample of a table that is read once, a batch at a time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dopt.support.randomness import row_uniforms


class Reservoir(NamedTuple):
    """Rows in random order. They are the same however the table is cut into batches."""

    rows: np.ndarray
    numbers: np.ndarray  # their places in the table
    total: int

    @classmethod
    def of(cls, batches: Iterable[np.ndarray], width: int, most: int) -> "Reservoir":
        rows, numbers, keys, total = np.empty((0, width)), np.empty(0, np.int64), np.empty(0), 0
        for batch in batches:
            places = total + np.arange(len(batch))
            total += len(batch)
            own = row_uniforms(places, "reservoir")
            enters = own < (keys[-1] if len(keys) == most else 1)
            keys = np.r_[keys, own[enters]]
            kept = np.argsort(keys, kind="stable")[:most]
            rows, numbers, keys = (
                np.vstack([rows, batch[enters]])[kept],
                np.r_[numbers, places[enters]][kept],
                keys[kept],
            )
        return cls(rows, numbers, total)
