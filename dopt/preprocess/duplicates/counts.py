"""The phase `expand`: expand a table of counts, and notice one that was given as a table of weights."""

import logging
import uuid
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dopt.errors import warn
from dopt.io.source import default_chunk_rows
from dopt.preprocess.duplicates.detection import is_frequency_table
from dopt.preprocess.duplicates.expansion import Expansion, rows_per_piece
from dopt.preprocess.scan import ChunkedTable, Scanner
from dopt.support.slabs import is_usable

log = logging.getLogger("dopt")

_FACE_VALUE = 1 << 18  # the fewest rows that a table of fractions stands for
_HEAVY_FRACTION = 0.02  # of all the weight: as one observation, such a row would lose much mass to its neighbours


def expanded(scanner: Scanner, rows: Any, total: float, in_chunks: np.ndarray | None = None) -> ChunkedTable:
    """The table that some rows stand for. Their last column is their counts, which have these sums."""
    expansion = Expansion(scanner.p, scanner.keeps_missing, rows_per_piece(total, len(rows)))
    if isinstance(rows, np.ndarray):
        return scanner.anew(expansion(rows))
    import dask.array as da
    from dask import delayed

    rows = rows.rechunk({1: -1})
    if in_chunks is None or expansion.per_piece != 1:
        in_chunks = np.atleast_1d(scanner.runner.reduce("expand", rows, expansion.size, np.hstack))
    width = scanner.p + expansion.has_weights(rows.shape[1])
    token = uuid.uuid4().hex
    parts = []
    for chunk, (block, size) in enumerate(zip(rows.to_delayed().ravel(), map(int, in_chunks), strict=True)):
        for start, stop in pairwise([*range(0, size, default_chunk_rows(width)), size]):
            part = delayed(expansion.__call__)(block, start, stop, dask_key_name=f"expand-{chunk}-{start}-{token}")
            parts.append(da.from_delayed(part, (stop - start, width), np.float64))
    return scanner.anew(da.concatenate(parts))


def as_frequency_table(scanner: Scanner, table: ChunkedTable) -> ChunkedTable | None:
    """The expanded table, if its weighted rows are the cells of a grid and so stand for many rows each."""
    rows = table.summary.sample[:-1]
    weights = table.summary.sample[-1]
    if not is_frequency_table(rows):
        has_heavy_row = table.summary.high[-1] >= _HEAVY_FRACTION * weights.mean() * table.summary.rows
        are_counts = not (weights % 1).any() and weights.mean() >= 5 and np.mean(weights > 1) >= 0.1
        if are_counts and has_heavy_row and np.unique(rows, axis=1).shape == rows.shape:
            warn(
                f"These {table.summary.rows:,} weighted rows are taken as that many observations. "
                "If the weights say how many times each row was seen, pass them as `counts`."
            )
        return None
    log.info("The rows are the cells of a grid, so their weights are taken as `counts`.")
    given = scanner.whole(table)
    total, fractions = scanner.runner.reduce(
        "expand", table.chunks, partial(_sum_weights, scanner.p, scanner.keeps_missing), sum
    )
    if not fractions:
        return expanded(scanner, given, total)
    wanted = max(_FACE_VALUE, 4 * table.summary.rows)
    counts = given[:, -1:] * (wanted / total)
    return expanded(scanner, np.hstack([given[:, :-1], np.ones_like(counts), counts]), wanted)


def _sum_weights(p: int, keeps_missing: bool, block: np.ndarray, _: int) -> np.ndarray:
    """Their sum, and the number that are not whole."""
    weights = block[is_usable(block.T, p, keeps_missing), -1].astype(np.float64)
    return np.array([weights.sum(), np.count_nonzero(weights % 1)])
