"""The phase `expand`: expand a table of counts, and notice one that was given as a table of weights."""

import logging
import uuid
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dopt.data.source import default_chunk_rows
from dopt.errors import DataError, warn
from dopt.phases.scan import Scanned, Scanner
from dopt.space.expansion import counted, expand, has_weights, pieces, rows_per_piece
from dopt.space.repeats import is_frequency_table

log = logging.getLogger("dopt")

_FACE_VALUE = 1 << 18  # the fewest rows that a table of shares stands for
_HEAVY_SHARE = 0.02  # of all the weight: as one observation, such a row would lose much mass to its neighbours


def total_count(scanner: Scanner, table: Scanned) -> int:
    """The rows that a user's counts stand for."""
    total, fraction = scanner.runner.reduce("expand", table.chunks, partial(_sum_counts, scanner.p), _add_sums)
    if fraction is not None:
        raise DataError(
            f"counts must be whole numbers, and {scanner.selection.source.label} has a count of {fraction!r}. "
            "Round them, or pass them as `weights`."
        )
    return int(total)


def _sum_counts(p: int, block: np.ndarray, _: int) -> tuple[float, float | None]:
    counts = counted(block, p)
    return float(counts.sum()), next(iter(counts[counts % 1 != 0].tolist()), None)


def _add_sums(parts: list[tuple[float, float | None]]) -> tuple[float, float | None]:
    return sum(total for total, _ in parts), next((odd for _, odd in parts if odd is not None), None)


def expanded(scanner: Scanner, rows: Any, total: float) -> Scanned:
    """The table that some rows stand for. Their last column is their counts, which have this sum."""
    per_piece = rows_per_piece(total, len(rows))
    if isinstance(rows, np.ndarray):
        return scanner.anew(expand(rows, scanner.p, per_piece))
    import dask.array as da
    from dask import delayed

    rows = rows.rechunk({1: -1})
    sizes = np.atleast_1d(scanner.runner.reduce("expand", rows, partial(_size, scanner.p, per_piece), np.hstack))
    width = scanner.p + has_weights(rows.shape[1], scanner.p, per_piece)
    token = uuid.uuid4().hex
    parts = []
    for chunk, (block, size) in enumerate(zip(rows.to_delayed().ravel(), sizes.tolist(), strict=True)):
        for start, stop in pairwise([*range(0, size, default_chunk_rows(width)), size]):
            key = f"expand-{chunk}-{start}-{token}"
            part = delayed(_expand)(block, scanner.p, per_piece, start, stop, dask_key_name=key)
            parts.append(da.from_delayed(part, (stop - start, width), np.float64))
    return scanner.anew(da.concatenate(parts))


def _size(p: int, per_piece: float, block: np.ndarray, _: int) -> int:
    return int(pieces(block, p, per_piece).sum())


def _expand(block: np.ndarray, p: int, per_piece: float, start: int, stop: int) -> np.ndarray:
    return expand(block.astype(np.float64), p, per_piece, start, stop)


def as_frequency_table(scanner: Scanner, table: Scanned) -> Scanned | None:
    """The expanded table, if its weighted rows are the cells of a grid and so stand for many rows each."""
    rows = table.summary.sample[:-1]
    weights = table.summary.sample[-1]
    are_whole = not (weights % 1).any()
    total = float(weights.mean()) * table.summary.rows
    if not is_frequency_table(rows):
        has_heavy_row = table.summary.high[-1] >= _HEAVY_SHARE * total
        are_counts = are_whole and weights.mean() >= 5 and np.mean(weights > 1) >= 0.1
        if are_counts and has_heavy_row and np.unique(rows, axis=1).shape == rows.shape:
            warn(
                f"These {table.summary.rows:,} weighted rows are taken as that many observations. "
                "If the weights say how many times each row was seen, pass them as `counts`."
            )
        return None
    log.info("The rows are the cells of a grid, so their weights are taken as `counts`.")
    given = scanner.whole(table)
    if are_whole:
        return expanded(scanner, given, total)
    wanted = max(_FACE_VALUE, 4 * table.summary.rows)
    counts = given[:, -1:] * (wanted / total)
    return expanded(scanner, np.hstack([given[:, :-1], np.ones_like(counts), counts]), wanted)
