"""What one pass learns about a table. Summaries of chunks combine to the same result however it is chunked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dopt.preprocess.totals import Totals, are_few_integers
from dopt.preprocess.weights import Weights
from dopt.support.hashing import fingerprints, subsample
from dopt.support.slabs import by_column, extremes, is_usable, slab_rows, usable

SAMPLE_ROWS = 1 << 15
SCHEMA_ROWS = 1 << 11  # enough to see how a column was recorded


class BadCell(NamedTuple):
    """A value to complain about."""

    row: int
    column: int
    value: float


class ScanRequest(NamedTuple):
    """What to learn about a table that has p columns to fit, and after them any weights and counts."""

    p: int
    bounds: np.ndarray  # a row for each of its columns
    starts: np.ndarray  # for each chunk and for the end, the rows before it
    sample_rows: int
    seeks_duplicates: bool
    keeps_missing: bool = False  # whether a row with missing values in those p columns is usable
    pilot_size: int = 0
    categories: tuple[tuple[int, str], ...] = ()  # their places and names
    has_counts: bool = False
    target: int | None = None

    @property
    def rows(self) -> int:
        return int(self.starts[-1])


@dataclass(frozen=True)
class Summary:
    seen: int  # rows in all
    kept: np.ndarray  # the usable rows of each chunk
    dropped: int  # rows that are not usable for a missing or infinite value
    missing_counts: np.ndarray  # such values in each column
    low: np.ndarray
    high: np.ndarray
    sample: np.ndarray  # (columns, rows)
    pilot_rows: np.ndarray  # a larger sample, from which to guess the top of a tree
    fingerprints: np.ndarray  # of a smaller sample
    first_missing: BadCell | None
    first_outside: BadCell | None
    totals: Totals

    @property
    def rows(self) -> int:
        return int(self.kept.sum())

    @property
    def starts(self) -> np.ndarray:
        """For each chunk and for the end, the usable rows before it."""
        return np.r_[0, np.cumsum(self.kept)]

    def weights(self, p: int) -> Weights | None:
        """Those that follow the p columns, unless there are none, or all are equal."""
        return Weights.of(float(self.high[p]), self.rows) if (self.low[p:] < self.high[p:]).any() else None

    def only(self, kept: list[int]) -> Self:
        """Of some columns. The others must hold one number in every row, so that no row's fate depends on them."""

        def moved(cell: BadCell | None) -> BadCell | None:
            return cell and cell._replace(column=kept.index(cell.column))

        totals = self.totals
        data = [j for j in kept if j < len(totals.missing)]
        levels, values = ({kept.index(j): own[j] for j in own if j in kept} for own in (totals.levels, totals.values))
        return replace(
            self,
            **{name: getattr(self, name)[kept] for name in ("missing_counts", "low", "high", "sample", "pilot_rows")},
            first_missing=moved(self.first_missing),
            first_outside=moved(self.first_outside),
            totals=totals._replace(
                missing=totals.missing[data], infinite=totals.infinite[data], levels=levels, values=values
            ),
        )


def summarise(request: ScanRequest, block: np.ndarray, chunk: int) -> Summary:
    """The summary of one chunk of a table."""
    p = request.p
    first_row = int(request.starts[chunk])
    lower_bounds, upper_bounds = request.bounds.T
    width = block.shape[1]
    low, high = np.full(width, np.inf), np.full(width, -np.inf)
    missing_counts = np.zeros(width, np.int64)
    kept = dropped = 0
    first_missing = first_outside = None
    size = 4 * slab_rows(width)
    for start in range(0, len(block), size):
        rows = block[start : start + size]
        least, most = extremes(rows)
        good = len(rows)
        is_finite = np.isfinite(least).all() and np.isfinite(most).all()
        if not is_finite or (width > p and least[p:].min() <= 0):  # a row with no weight is not usable either
            slab = by_column(rows)
            absent = ~np.isfinite(slab)
            missing_counts += absent.sum(axis=1)
            first_missing = first_missing or _first(absent, slab, first_row + start)
            dropped += int(absent[p * request.keeps_missing :].any(axis=0).sum())
            slab = usable(slab, p, request.keeps_missing)
            good = slab.shape[1]
            least = slab.min(axis=1, initial=np.inf, where=np.isfinite(slab))
            most = slab.max(axis=1, initial=-np.inf, where=np.isfinite(slab))
        if not first_outside and ((least < lower_bounds) | (most > upper_bounds)).any():
            slab = by_column(rows)
            outside = (slab < lower_bounds[:, None]) | (slab > upper_bounds[:, None])
            first_outside = _first(
                outside & np.isfinite(slab) & is_usable(slab, p, request.keeps_missing), slab, first_row + start
            )
        kept += good
        low, high = np.minimum(low, least), np.maximum(high, most)
    is_clean = kept == len(block)
    totals = Totals.of_plain(kept, p)
    needs_totals = request.keeps_missing and (width > p or missing_counts.any() or _may_have_flags(low, high))
    if request.categories or request.has_counts or needs_totals:
        slab = usable(by_column(block), p, request.keeps_missing)
        totals = Totals.of(slab, p, dict(request.categories), request.has_counts, request.target)
    sample = _sample(request.rows, request.sample_rows, block, first_row)
    pilot_rows = _sample(request.rows, request.pilot_size, block, first_row) if request.pilot_size else sample[:, :0]
    return Summary(
        seen=len(block),
        kept=np.array([kept]),
        dropped=dropped,
        missing_counts=missing_counts,
        low=low,
        high=high,
        sample=sample if is_clean else usable(sample, p, request.keeps_missing),
        pilot_rows=pilot_rows if is_clean else usable(pilot_rows, p),
        fingerprints=_fingerprints(request, block, first_row, is_clean),
        first_missing=first_missing,
        first_outside=first_outside,
        totals=totals,
    )


def merge(request: ScanRequest, parts: Sequence[Summary]) -> Summary:
    """The summary of consecutive chunks."""
    return Summary(
        seen=sum(part.seen for part in parts),
        kept=np.concatenate([part.kept for part in parts]),
        dropped=sum(part.dropped for part in parts),
        missing_counts=np.sum([part.missing_counts for part in parts], axis=0),
        low=np.min([part.low for part in parts], axis=0),
        high=np.max([part.high for part in parts], axis=0),
        sample=np.concatenate([part.sample for part in parts], axis=1),
        pilot_rows=np.concatenate([part.pilot_rows for part in parts], axis=1),
        fingerprints=np.concatenate([part.fingerprints for part in parts]),
        first_missing=next((part.first_missing for part in parts if part.first_missing), None),
        first_outside=next((part.first_outside for part in parts if part.first_outside), None),
        totals=Totals.join([part.totals for part in parts], dict(request.categories)),
    )


def _may_have_flags(low: np.ndarray, high: np.ndarray) -> bool:
    return any(are_few_integers(ends[np.isfinite(ends)]) for ends in np.column_stack([low, high]))


def _first(marked: np.ndarray, slab: np.ndarray, first_row: int) -> BadCell | None:
    if not marked.any():
        return None
    row, column = np.argwhere(marked.T)[0].tolist()
    return BadCell(first_row + row, column, float(slab[column, row]))


def _sample(rows: int, wanted: int, block: np.ndarray, first_row: int) -> np.ndarray:
    one_in = max(rows / wanted, 1)
    if one_in > 1:
        return by_column(_rows_at(block, subsample(first_row, len(block), one_in)))
    return by_column(block)


def _rows_at(block: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`take` is the quicker, but first copies a whole block that is stored by column."""
    return block.take(places, axis=0) if block.flags.c_contiguous else block[places]


def _fingerprints(request: ScanRequest, block: np.ndarray, first_row: int, is_clean: bool) -> np.ndarray:
    """Of some 8√n rows and the row after each. If a tenth of the rows are duplicates, dozens of these are equal."""
    if not request.seeks_duplicates:
        return np.empty(0, np.uint64)
    after = subsample(first_row - 1, len(block) + 1, max(request.rows**0.5 / 8, 1))
    picks = np.column_stack([after - 1, after]).ravel()
    is_new = np.diff(picks, prepend=-1) > 0
    rows = by_column(_rows_at(block, picks[is_new & (picks < len(block))]))
    return fingerprints((rows if is_clean else usable(rows, request.p, request.keeps_missing))[: request.p])
