"""The phases `repeats` and `merge`: find the copies of each row, and merge them into one row with a weight.

Past memory, rows meet by their fingerprints in scratch, or on the workers.
"""

import logging
import math
import uuid
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dopt.cluster.shelves import scratch_errors, scratch_file
from dopt.data.source import default_chunk_rows
from dopt.errors import warn
from dopt.phases.expand import expanded
from dopt.phases.scan import Scanned, Scanner
from dopt.space.repeats import Copies, find_copies, may_be_popular, may_have_copies
from dopt.space.tally import SAMPLED_ROWS, Tally
from dopt.space.weights import Weights

log = logging.getLogger("dopt")


def without_copies(scanner: Scanner, table: Scanned, least_share: float) -> Scanned | None:
    """The table of distinct rows, or None if less than this share of its rows are copies."""
    wanted = scanner.repeats
    summary = table.summary
    p = scanner.p
    if (sample := sample_repeats(scanner, table)) is None:
        return None
    weights = Weights.of(float(summary.high[p]), summary.rows) if len(summary.high) > p else None
    copies = find_copies(sample, least_share) if wanted == "auto" else Copies(1.0, math.inf)
    if copies is None:
        return None
    if wanted == "auto" and may_be_popular(sample, copies):
        warn(
            "Equal rows are taken for copies of one observation, though some are very common. If they are separate "
            "events, pass repeats='keep', so that each keeps its mass. If not, repeats='merge' ends this warning."
        )
    if table.in_memory:
        rows = _merged(Tally.of(scanner.whole(table), p, weights), copies)
        total = rows[:, -1].sum()
    else:
        buckets = math.ceil(len(sample.keys) / sample.share / default_chunk_rows(p + 2))
        is_shared = scanner.runner.client is None or scanner.folder.is_shared(scanner.runner.client)
        rows, total = (_merge_in_scratch if is_shared else _merge_on_workers)(scanner, table, weights, copies, buckets)
    log.info(
        "Many rows are copies. They are merged into %s weighted rows; repeats='keep' would stop that.",
        f"{len(rows):,}",
    )
    return expanded(scanner, rows, total)


def sample_repeats(scanner: Scanner, table: Scanned) -> Tally | None:
    """Some of the distinct rows, with all their repeats. None if no copies are sought, or the scan saw none."""
    if scanner.repeats == "keep" or (scanner.repeats == "auto" and not may_have_copies(table.summary.fingerprints)):
        return None
    join = partial(Tally.join, most=SAMPLED_ROWS)
    return scanner.runner.reduce("repeats", table.chunks, partial(_sample, scanner.p), join)


def _sample(p: int, block: np.ndarray, _: int) -> Tally:
    return Tally.of(block, p, None, SAMPLED_ROWS)


def _merged(tally: Tally, copies: Copies) -> np.ndarray:
    """The rows, with weights and counts."""
    seen, weight = copies.merge(tally)
    return np.column_stack([tally.rows.T, weight, seen])


def _merge_in_scratch(
    scanner: Scanner, table: Scanned, weights: Weights | None, copies: Copies, buckets: int
) -> tuple[Any, float]:
    """Each chunk writes its tally, and each bucket gathers one range of fingerprints from them all."""
    import dask.array as da

    runner = scanner.runner
    folder = scanner.folder()
    width = scanner.p + 2
    chunks = runner.reduce("merge", table.chunks, partial(_write_tally, folder, scanner.p, weights), sum)
    jobs = [(folder, chunks, copies, bucket, buckets) for bucket in range(buckets)]
    sizes, totals = zip(*runner.once("merge", partial(runner.each, "merge", _write_bucket, jobs)), strict=True)
    name = f"read-{uuid.uuid4().hex}"
    graph = {(name, bucket, 0): (partial(_read, folder / f"merged-{bucket}"),) for bucket in range(buckets)}
    return da.Array(graph, name, (sizes, (width,)), np.float64), sum(totals)


def _merge_on_workers(
    scanner: Scanner, table: Scanned, weights: Weights | None, copies: Copies, buckets: int
) -> tuple[Any, float]:
    runner = scanner.runner
    for _ in range(2):  # so that later checkpoints have the same names either way
        runner.entry("merge")
    from dopt.cluster.exchange import exchange

    pieces = exchange(runner.client, "merge", table.chunks, partial(_split_tally, scanner.p, weights, buckets), buckets)
    with runner.phase("merge", buckets) as pulse:
        merged = runner.hold("merge", _merge_pieces, [(copies, own) for own in pieces], pulse)
        sizes, totals = zip(*runner.each("merge-size", _measure, [(own,) for own in merged]), strict=True)
    return runner.array_of("read", merged, sizes, scanner.p + 2), sum(totals)


def _packed_tally(p: int, weights: Weights | None, block: np.ndarray) -> np.ndarray:
    tally = Tally.of(block, p, weights)
    return np.vstack([field.view(np.uint64) for field in (tally.keys, tally.times, tally.weight, tally.rows)])


def _in_bucket(packed: np.ndarray, bucket: int, buckets: int) -> np.ndarray:
    first, last = np.uint64((bucket << 64) // buckets), np.uint64(((bucket + 1) << 64) // buckets - 1)
    return np.array(packed[:, packed[0].searchsorted(first) : packed[0].searchsorted(last, "right")])


def _split_tally(p: int, weights: Weights | None, buckets: int, block: np.ndarray, _: int) -> list[np.ndarray]:
    packed = _packed_tally(p, weights, block)
    return [_in_bucket(packed, bucket, buckets) for bucket in range(buckets)]


def _merge_pieces(copies: Copies, pieces: Any) -> np.ndarray:
    pieces = pieces.flat if isinstance(pieces, np.ndarray) else pieces
    parts = [Tally(own[0], own[3:].view(np.float64), own[1].view(np.int64), own[2].view(np.int64)) for own in pieces]
    return _merged(Tally.join(parts), copies)


def _measure(rows: np.ndarray) -> tuple[int, float]:
    return len(rows), float(rows[:, -1].sum())


def _write_tally(folder: Path, p: int, weights: Weights | None, block: np.ndarray, chunk: int) -> int:
    with scratch_file(folder / f"tally-{chunk}") as file:
        np.save(file, _packed_tally(p, weights, block))
    return 1


def _write_bucket(folder: Path, chunks: int, copies: Copies, bucket: int, buckets: int) -> tuple[int, float]:
    pieces = [_in_bucket(_read(folder / f"tally-{chunk}"), bucket, buckets) for chunk in range(chunks)]
    rows = _merge_pieces(copies, pieces)
    with scratch_file(folder / f"merged-{bucket}") as file:
        np.save(file, rows)
    return _measure(rows)


def _read(path: Path) -> np.ndarray:
    with scratch_errors(path.parent):
        return np.asarray(np.load(path, mmap_mode="r"))
