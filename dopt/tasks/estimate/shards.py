"""The phase `partition`: a large table's rows go into shards, so that a row is worked on by just one member."""

import uuid
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.runner import Runner
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.preprocess.encoding.encoder import Dequantizer
from dopt.support.hashing import subsample

_BATCH_ROWS = 1 << 16
_TASK_VALUES = 1 << 22  # a residual tree of no more is one task, as the maps before it cost far more
_CHUNKS = 4  # of a shard that is kept, for each thread


class Shard(NamedTuple):
    """One row from each run of `of` rows. A hash chooses it, and the shards together have every row once."""

    number: int
    of: int
    is_rest: bool = False  # whether it has all the other rows instead

    def rows(self, first_row: int, count: int) -> np.ndarray:
        """Their positions among so many rows from `first_row` on."""
        before = first_row % self.of
        picks = subsample(first_row - before, before + count + self.of, self.of)
        picks = picks // self.of * self.of + (picks + self.number) % self.of - before
        picks = picks[(picks >= 0) & (picks < count)]
        return np.delete(np.arange(count), picks) if self.is_rest else picks

    def count_before(self, row: int) -> int:
        in_each_run = self.of - 1 if self.is_rest else 1
        return row // self.of * in_each_run + len(self.rows(row - row % self.of, row % self.of))

    def starts(self, dequantizer: Dequantizer) -> np.ndarray:
        """For each chunk and for the end, its rows before it."""
        return np.array([self.count_before(row) for row in dequantizer.starts.tolist()])

    def batches(self, dequantizer: Dequantizer, block: np.ndarray, chunk: int) -> Iterator[np.ndarray]:
        """Its clean rows in a chunk, in pieces of shape (columns, rows)."""
        first_row = int(dequantizer.starts[chunk])
        positions = self.rows(first_row, dequantizer.rows(chunk))
        parts = []
        start = 0
        for slab in dequantizer.clean(block, chunk):
            stop = start + slab.shape[1]
            parts.append(slab.take(positions[slice(*positions.searchsorted([start, stop]))] - start, axis=1))
            start = stop
            if sum(part.shape[1] for part in parts) >= _BATCH_ROWS:
                yield np.hstack(parts)
                parts = []
        yield np.hstack([np.empty((block.shape[1], 0)), *parts])


def keep_shard(table: CubeTable, shard: Shard, runner: Runner) -> CubeTable:
    """A shard as a table of its own, which stays in the workers' memory for the many passes over it."""
    import dask.array as da

    dequantizer = table.encoder.dequantizer
    starts = shard.starts(dequantizer)
    rows = int(starts[-1])
    with runner.phase("partition", len(starts) - 1) as heartbeat:
        deal = partial(_deal, shard, dequantizer, heartbeat)
        whole = da.from_array(table.chunks, -1, name=False) if isinstance(table.chunks, np.ndarray) else table.chunks
        sizes = tuple(np.diff(starts).tolist()), whole.shape[1]
        pieces = whole.map_blocks(deal, chunks=sizes, name=f"partition-{uuid.uuid4().hex}", meta=np.empty((0, 0)))
        chunks = runner.keep(pieces.rechunk({0: -(-rows // (_CHUNKS * runner.threads))}, method="tasks"))
    starts = np.cumsum([0, *chunks.chunks[0]])
    dequantized = tuple(ties._replace(step=0.0, is_uneven=False, point_masses=0) for ties in dequantizer.ties)
    encoder = replace(table.encoder, dequantizer=replace(dequantizer, ties=dequantized, starts=starts))
    return replace(
        table, chunks=chunks, encoder=encoder, rows=rows, task_rows=max(table.task_rows, _TASK_VALUES // whole.shape[1])
    )


def _deal(
    shard: Shard, dequantizer: Dequantizer, heartbeat: Heartbeat, block: np.ndarray, block_id: tuple[int, ...] = (0,)
) -> np.ndarray:
    rows = np.hstack(list(shard.batches(dequantizer, block, block_id[0]))).T
    heartbeat(1)
    return rows
