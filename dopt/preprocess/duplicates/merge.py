"""The phases `repeats` and `merge`: find the duplicates of each row, and merge them into one row with a weight.

Past memory, rows meet by their fingerprints in scratch, or on the workers.
"""

import logging
import math
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.scratch import scratch_errors, scratch_file
from dopt.errors import warn
from dopt.io.source import default_chunk_rows
from dopt.preprocess.duplicates.counts import expanded
from dopt.preprocess.duplicates.detection import (
    LEAST_DUPLICATES,
    Multiplicity,
    find_duplicates,
    is_continuous,
    may_be_popular,
    may_have_duplicates,
)
from dopt.preprocess.duplicates.distinct import SAMPLED_ROWS, DistinctRows
from dopt.preprocess.levels import is_discrete
from dopt.preprocess.scan import ChunkedTable, Scanner
from dopt.preprocess.weights import Weights
from dopt.support.hashing import fingerprints

log = logging.getLogger("dopt")

DistinctRowsOf = Callable[[np.ndarray], DistinctRows]


class DuplicateRule(NamedTuple):
    """When `repeats="auto"` merges equal rows, besides that rounding must not explain them."""

    least_fraction: float = LEAST_DUPLICATES  # of the rows that are duplicates
    spares_discrete: bool = False  # whether a table with discrete columns must also have a continuous one


def without_duplicates(scanner: Scanner, table: ChunkedTable, rule: DuplicateRule) -> ChunkedTable | None:
    """The table of distinct rows, or None if it is better as it is."""
    wanted = scanner.repeats
    summary = table.summary
    p = scanner.p
    if (sample := sample_repeats(scanner, table, rule)) is None:
        return None
    weights = Weights.of(float(summary.high[p]), summary.rows) if len(summary.high) > p else None
    tally = partial(DistinctRows.of, p=p, weights=weights, keeps_missing=scanner.keeps_missing)
    multiplicity = find_duplicates(sample, rule.least_fraction) if wanted == "auto" else Multiplicity(1.0, math.inf)
    if multiplicity is None:
        return None
    if wanted == "auto" and may_be_popular(sample, multiplicity):
        warn(
            "Equal rows are taken for duplicates of one observation, though some are very common. If they are separate "
            "events, pass repeats='keep', so that each keeps its mass. If not, repeats='merge' ends this warning."
        )
    if table.in_memory:
        rows = _merged(tally(scanner.whole(table)), multiplicity)
        total = rows[:, -1].sum()
    else:
        buckets = math.ceil(len(sample.keys) / sample.fraction / default_chunk_rows(p + 2))
        is_shared = scanner.runner.client is None or scanner.folder.is_shared(scanner.runner.client)
        rows, total = (_merge_in_scratch if is_shared else _merge_on_workers)(
            scanner, table, tally, multiplicity, buckets
        )
    log.info(
        "Many rows are duplicates. They are merged into %s weighted rows; repeats='keep' would stop that.",
        f"{len(rows):,}",
    )
    return expanded(scanner, rows, total)


def sample_repeats(scanner: Scanner, table: ChunkedTable, rule: DuplicateRule) -> DistinctRows | None:
    """Some of the distinct rows, with all their repeats. None if the table can have no duplicates to merge."""
    summary = table.summary
    if scanner.repeats == "keep":
        return None
    if scanner.repeats == "auto":
        numbers = [j for j, column in enumerate(scanner.selection.chosen) if not column.type.is_category]
        if not numbers or not may_have_duplicates(summary.fingerprints):
            return None
        if rule.spares_discrete and is_discrete(scanner.selection, summary):
            _, distinct = np.unique(fingerprints(summary.sample[: scanner.p]), return_index=True)
            if not any(is_continuous(summary.sample[j, distinct]) for j in numbers):
                return None
    sample = partial(_sample, scanner.p, scanner.keeps_missing)
    return scanner.runner.reduce("repeats", table.chunks, sample, partial(DistinctRows.join, most=SAMPLED_ROWS))


def _sample(p: int, keeps_missing: bool, block: np.ndarray, _: int) -> DistinctRows:
    return DistinctRows.of(block, p, None, keeps_missing, SAMPLED_ROWS)


def _merged(tally: DistinctRows, multiplicity: Multiplicity) -> np.ndarray:
    """The rows, with weights and counts."""
    seen, weight = multiplicity.merge(tally)
    return np.column_stack([tally.rows.T, weight, seen])


def _merge_in_scratch(
    scanner: Scanner, table: ChunkedTable, tally: DistinctRowsOf, multiplicity: Multiplicity, buckets: int
) -> tuple[Any, float]:
    """Each chunk writes its tally, and each bucket gathers one range of fingerprints from them all."""
    import dask.array as da

    runner = scanner.runner
    folder = scanner.folder()
    width = scanner.p + 2
    chunks = runner.reduce("merge", table.chunks, partial(_write_tally, folder, tally), sum)
    jobs = [(folder, chunks, multiplicity, bucket, buckets) for bucket in range(buckets)]
    sizes, totals = zip(*runner.once("merge", partial(runner.each, "merge", _write_bucket, jobs)), strict=True)
    name = f"read-{uuid.uuid4().hex}"
    graph = {(name, bucket, 0): (partial(_read, folder / f"merged-{bucket}"),) for bucket in range(buckets)}
    return da.Array(graph, name, (sizes, (width,)), np.float64), sum(totals)


def _merge_on_workers(
    scanner: Scanner, table: ChunkedTable, tally: DistinctRowsOf, multiplicity: Multiplicity, buckets: int
) -> tuple[Any, float]:
    runner = scanner.runner
    for _ in range(2):  # so that later checkpoints have the same names either way
        runner.entry("merge")
    from dopt.cluster.exchange import exchange

    pieces = exchange(runner.client, "merge", table.chunks, partial(_split_tally, tally, buckets), buckets)
    with runner.phase("merge", buckets) as heartbeat:
        merged = runner.hold("merge", _merge_pieces, [(multiplicity, own) for own in pieces], heartbeat)
        sizes, totals = zip(*runner.each("merge-size", _measure, [(own,) for own in merged]), strict=True)
    return runner.array_of("read", merged, sizes, scanner.p + 2), sum(totals)


def _packed(tally: DistinctRows) -> np.ndarray:
    return np.vstack([field.view(np.uint64) for field in (tally.keys, tally.times, tally.weight, tally.rows)])


def _in_bucket(packed: np.ndarray, bucket: int, buckets: int) -> np.ndarray:
    first, last = np.uint64((bucket << 64) // buckets), np.uint64(((bucket + 1) << 64) // buckets - 1)
    return np.array(packed[:, packed[0].searchsorted(first) : packed[0].searchsorted(last, "right")])


def _split_tally(tally: DistinctRowsOf, buckets: int, block: np.ndarray, _: int) -> list[np.ndarray]:
    packed = _packed(tally(block))
    return [_in_bucket(packed, bucket, buckets) for bucket in range(buckets)]


def _merge_pieces(multiplicity: Multiplicity, pieces: Any) -> np.ndarray:
    pieces = pieces.flat if isinstance(pieces, np.ndarray) else pieces
    parts = [
        DistinctRows(own[0], own[3:].view(np.float64), own[1].view(np.int64), own[2].view(np.int64)) for own in pieces
    ]
    return _merged(DistinctRows.join(parts), multiplicity)


def _measure(rows: np.ndarray) -> tuple[int, float]:
    return len(rows), float(rows[:, -1].sum())


def _write_tally(folder: Path, tally: DistinctRowsOf, block: np.ndarray, chunk: int) -> int:
    with scratch_file(folder / f"tally-{chunk}") as file:
        np.save(file, _packed(tally(block)))
    return 1


def _write_bucket(
    folder: Path, chunks: int, multiplicity: Multiplicity, bucket: int, buckets: int
) -> tuple[int, float]:
    pieces = [_in_bucket(_read(folder / f"tally-{chunk}"), bucket, buckets) for chunk in range(chunks)]
    rows = _merge_pieces(multiplicity, pieces)
    with scratch_file(folder / f"merged-{bucket}") as file:
        np.save(file, rows)
    return _measure(rows)


def _read(path: Path) -> np.ndarray:
    with scratch_errors(path.parent):
        return np.asarray(np.load(path, mmap_mode="r"))
