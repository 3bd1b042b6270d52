"""What one pass learns about a table. Summaries of chunks combine to the same result however it is chunked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopt.compiled import kernel
from dopt.space.hashing import stream, uniform
from dopt.space.slabs import by_column, extremes, slab_rows, usable

SAMPLE_ROWS = 1 << 15


class Cell(NamedTuple):
    """A value to complain about."""

    row: int
    column: int
    value: float


@dataclass(frozen=True)
class Summary:
    seen: int  # rows in all
    kept: np.ndarray  # the usable rows of each chunk
    dropped: int  # rows with a missing or infinite value
    gaps: np.ndarray  # such values in each column
    low: np.ndarray
    high: np.ndarray
    sample: np.ndarray  # (columns, rows): one row from each run of `stride`
    first_gap: Cell | None
    first_outside: Cell | None

    @property
    def rows(self) -> int:
        return int(self.kept.sum())


def summarise(
    block: np.ndarray, first_row: int, all_rows: int, bounds: np.ndarray, weighted: bool, sampled: bool
) -> Summary:
    """The summary of one chunk of a table. `bounds` has a row for each column, of which weights are the last."""
    width = block.shape[1]
    low, high, gaps = np.full(width, np.inf), np.full(width, -np.inf), np.zeros(width, np.int64)
    kept, dropped, first_gap, first_outside = 0, 0, None, None
    size = 4 * slab_rows(width)
    for start in range(0, len(block), size):
        least, most = extremes(rows := block[start : start + size])
        good = len(rows)
        if not (np.isfinite(least).all() and np.isfinite(most).all()) or (weighted and least[-1] <= 0):
            gaps += (absent := ~np.isfinite(slab := by_column(rows))).sum(axis=1)
            first_gap = first_gap or _first(absent, slab, first_row + start)
            dropped += int(absent.any(axis=0).sum())
            good = (slab := usable(slab, weighted)).shape[1]
            least, most = slab.min(axis=1, initial=np.inf), slab.max(axis=1, initial=-np.inf)
        if not first_outside and ((least < bounds[:, 0]) | (most > bounds[:, 1])).any():
            slab = by_column(rows)
            outside = ((slab < bounds[:, :1]) | (slab > bounds[:, 1:])) & np.isfinite(slab).all(axis=0)
            first_outside = _first(outside & ((slab[-1] != 0) | (not weighted)), slab, first_row + start)
        kept, low, high = kept + good, np.minimum(low, least), np.maximum(high, most)
    sample = by_column(block.take(_sampled(first_row, len(block), all_rows), axis=0) if sampled else block[:0])
    sample = sample if kept == len(block) else usable(sample, weighted)
    return Summary(len(block), np.array([kept]), dropped, gaps, low, high, sample, first_gap, first_outside)


def merge(parts: Sequence[Summary]) -> Summary:
    """The summary of consecutive chunks."""
    return Summary(
        sum(part.seen for part in parts),
        np.concatenate([part.kept for part in parts]),
        sum(part.dropped for part in parts),
        np.sum([part.gaps for part in parts], axis=0),
        np.min([part.low for part in parts], axis=0),
        np.max([part.high for part in parts], axis=0),
        np.concatenate([part.sample for part in parts], axis=1),
        next((part.first_gap for part in parts if part.first_gap), None),
        next((part.first_outside for part in parts if part.first_outside), None),
    )


def _first(marked: np.ndarray, slab: np.ndarray, first_row: int) -> Cell | None:
    if not marked.any():
        return None
    row, column = np.argwhere(marked.T)[0].tolist()
    return Cell(first_row + row, column, float(slab[column, row]))


def _sampled(first_row: int, rows: int, all_rows: int) -> np.ndarray:
    """Positions in a chunk. The place in each run is random, so that a periodic table is sampled fairly."""
    stride = max(-(-all_rows // SAMPLE_ROWS), 1)
    picks = np.arange(first_row // stride, -(-(first_row + rows) // stride))
    _pick_in_runs(picks, stride)
    return picks[(picks >= first_row) & (picks < first_row + rows)] - first_row


@kernel
def _pick_in_runs(runs: np.ndarray, stride: int) -> None:
    key = stream(0, -1)
    for i in range(len(runs)):
        runs[i] = runs[i] * stride + int(uniform(key, runs[i]) * stride)
