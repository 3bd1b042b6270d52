"""Draw a dataset's few missing values, so that trees can be grown on it."""

import uuid
from dataclasses import dataclass, replace

import numpy as np

from dopt.cluster.runner import ChunkFunction
from dopt.densities.ensemble.mixed import LatentEnsemble
from dopt.preprocess.dataset import Dataset
from dopt.support.randomness import private_generator
from dopt.support.slabs import is_usable
from dopt.transforms.space import Space

_RUN_ROWS = 1 << 16  # whose values are drawn together. No chunk cuts such a run, so the chunks change no draw


def filled(dataset: Dataset, space: Space, cube: LatentEnsemble) -> Dataset:
    """Each draw lies within its column's range, so the table's summary still holds."""
    table = dataset.table
    summary = table.summary
    p = dataset.scanner.p
    chunks = table.chunks
    filler = _Filler(space, cube, summary.low[:p, None], summary.high[:p, None], dataset.scanner.options.seed)
    summary = replace(summary, sample=filler.drawn(summary.sample.T, -1).T.copy())
    if isinstance(chunks, np.ndarray):
        return replace(dataset, table=replace(table, chunks=filler(chunks, 0), summary=summary))
    size = max(max(chunks.chunks[0]) // _RUN_ROWS, 1) * _RUN_ROWS
    chunks = chunks.rechunk({0: size}, method="tasks")
    if summary.rows == summary.seen:
        kept = np.array(chunks.chunks[0])
    else:
        kept = np.atleast_1d(dataset.scanner.runner.reduce("fill", chunks, filler.usable_rows, np.hstack))
    chunks = chunks.map_blocks(
        ChunkFunction(replace(filler, chunk_rows=size)), meta=np.empty((0, 0)), name=f"fill-{uuid.uuid4().hex}"
    )
    chunks = dataset.scanner.runner.keep(chunks) if table.in_memory else chunks
    return replace(dataset, table=replace(table, chunks=chunks, summary=replace(summary, kept=kept)))


@dataclass(frozen=True)
class _Filler:
    space: Space
    cube: LatentEnsemble
    low: np.ndarray
    high: np.ndarray
    seed: int
    chunk_rows: int = 0

    def usable_rows(self, block: np.ndarray, _: int) -> int:
        return int(is_usable(block.T, len(self.low), True).sum())

    def __call__(self, block: np.ndarray, chunk: int) -> np.ndarray:
        starts = range(0, len(block), _RUN_ROWS)
        return np.vstack([self.drawn(block[k : k + _RUN_ROWS], chunk * self.chunk_rows + k) for k in starts])

    def drawn(self, block: np.ndarray, first_row: int) -> np.ndarray:
        p = len(self.low)
        block = block.astype(np.float64)
        rows = np.flatnonzero(np.isnan(block[:, :p]).any(axis=1) & is_usable(block.T, p, True))
        if len(rows):
            x = block[rows, :p].T
            rng = private_generator("fill", self.seed, first_row)
            each = zip(self.space.recorded, self.space.closed(self.cube.completed(x, rng)), strict=True)
            drawn = self.space.opened(np.array([own.grid.snapped(values, rng) for own, values in each]))
            block[rows, :p] = np.where(np.isnan(x), drawn.clip(self.low, self.high), x).T
        return block
