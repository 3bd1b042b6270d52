"""The rows of a table that its sample lacks, as a chain's conditionals take them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.runner import ChunkFunction
from dopt.io.source import default_chunk_rows, growth_for
from dopt.models.chain.model import Chain
from dopt.models.chain.sample import ChainSample
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.sampling import RowSample, SamplingDesign
from dopt.support.randomness import private_generator, row_uniforms
from dopt.support.slabs import by_column
from dopt.tasks.estimate.columns import DescribedSample, dequantized
from dopt.tasks.estimate.structure.recording import on_steps

MOST_SAMPLED = 0.5  # rows that the sample takes more surely count again, as too few others could speak for them
_BLOCKS = 32  # that a table has at least, unless they would be small
_FEWEST_BLOCK_ROWS = 1 << 16


def in_blocks(dataset: Dataset, design: SamplingDesign) -> tuple[Any, SamplingDesign]:
    """The usable rows, in blocks that do not depend on how they were chunked; and the same design for those."""
    import dask.array as da

    chunks = dataset.table.chunks
    chunks = da.from_array(chunks, -1, name=False) if isinstance(chunks, np.ndarray) else chunks
    width = chunks.shape[1]
    if dataset.rows < chunks.shape[0]:
        lengths = tuple(dataset.summary.kept.tolist())
        usable = ChunkFunction(partial(_usable, design))
        chunks = chunks.map_blocks(usable, chunks=(lengths, (width,)), meta=np.empty((0, 0)))
    size = min(
        max(dataset.rows // _BLOCKS, _FEWEST_BLOCK_ROWS), growth_for(dataset.rows * width) * default_chunk_rows(width)
    )
    starts = np.r_[0 : dataset.rows : size, dataset.rows]
    return chunks.rechunk((size, width), method="tasks"), replace(design, starts=starts)


def _usable(design: SamplingDesign, block: np.ndarray, chunk: int) -> np.ndarray:
    return design.usable_rows(block, chunk).T


@dataclass(frozen=True)
class RowPicker:
    """Each row has a random place between 0 and 1. This takes those of one stretch that the sample lacks."""

    design: SamplingDesign
    low: float
    high: float

    def __call__(self, block: np.ndarray, number: int) -> np.ndarray:
        """By column, and then their weights, which make up for the sampled rows."""
        design = self.design
        rows = design.starts[number] + np.arange(len(block))
        places = row_uniforms(rows, "refine", design.seed)
        chosen = np.flatnonzero((self.low <= places) & (places < self.high))
        slab = by_column(block[chosen])
        chance, weights = design.chances(slab)
        left_out = np.where(chance > MOST_SAMPLED, 0, chance)
        is_kept = ~design.takes(rows[chosen], left_out)
        if design.target is not None:
            is_kept &= ~np.isnan(slab[design.target])
        return np.vstack([slab[: design.p], weights / (1 - left_out)])[:, is_kept]


class TwoWays(NamedTuple):
    """The same rows."""

    as_given: ChainSample
    filled: ChainSample  # with a draw for each missing value, as links see them


@dataclass(frozen=True)
class RowLayout:
    """Lays out new rows as the sample was."""

    described: DescribedSample  # which need have no row
    filler: Chain | None
    seed: int

    def __call__(self, rows: RowSample, first_row: int) -> TwoWays:
        sample = self.described.rows
        x = rows.x.copy()
        recorded = rows.x.copy()
        for j, (ties, recorder) in enumerate(zip(self.described.ties, sample.structure.recorders, strict=True)):
            if j in self.described.on_steps:
                x[j] = on_steps(recorder, x[j], private_generator("steps", self.seed, j, first_row))
                recorded[j] = recorder.from_space(recorded[j])
            elif ties:
                x[j] = dequantized(x[j], sample.columns[j].axis, ties, self.seed, j, first_row)
        flags = np.isnan(rows.x[sample.owners[sample.p :]])
        as_given = sample.with_rows(np.vstack([x, flags]), np.vstack([recorded, flags]), rows.weights)
        if self.filler is None:
            return TwoWays(as_given, as_given)
        return TwoWays(as_given, as_given.filled(self.filler, private_generator("fill", self.seed, first_row)))
