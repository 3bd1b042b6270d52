"""Project the size of a mesh before it is made. It grows about tenfold with each column."""

import math

import numpy as np

from dopt.models.fee.cells import find_cells
from dopt.models.fee.cones import raise_cones
from dopt.models.fee.tiling import Tiling

# For each simplex: in every process that holds the mesh, and in the one that holds its block. From measured peaks.
KEPT_BYTES, SOLVING_BYTES = 300, 2000

_SAMPLES, _TILES_IN_ALL = 8, 512


def fewest_simplices(p: int, tiles: int) -> float:
    """A box takes p! at the least."""
    return tiles * float(math.factorial(min(p, 100)))


def project_simplices(tiling: Tiling, limit: float) -> float:
    """An estimate from a sample of tiles, which depends on the tiling alone. It stops early once `limit` is passed."""
    sample = np.random.default_rng(0).permutation(len(tiling))[: max(_TILES_IN_ALL >> max(2 * tiling.p - 8, 0), 16)]
    total = 0.0
    for part in np.array_split(sample, min(_SAMPLES, len(sample))):
        if (cells := find_cells(tiling.node_table, tiling.boxes[part], limit + 3**tiling.p)) is None:
            return max(2 * limit, total)
        total += raise_cones(cells)[: len(part)].sum() * len(tiling) / len(sample)
        if total > limit:
            break
    return total


def block_simplices(p: int) -> float:
    """The size of a default block. In many columns a block is nearly all overlap, so it must be larger to pay."""
    return 10_000 * max(1, fewest_simplices(p, 1) / 6) ** 1.3
