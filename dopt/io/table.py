"""The chosen columns of a source, as one array that can be read in chunks."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np

from dopt.io.filesystems.location import Location
from dopt.io.formats.zarr_tables import open_store, write_zarr
from dopt.io.source import CHUNK_VALUES, Source, growth_for
from dopt.io.sources.arrays import ArraySource, is_dask, pick
from dopt.io.types import ColumnType
from dopt.io.values.column_readers import FirstReading
from dopt.support import progress


@dataclass(frozen=True)
class TableView:
    """Its values count from `origins`, one for each of the `positions`."""

    source: ArraySource
    positions: tuple[int, ...]
    origins: tuple[int, ...] | None = None

    @classmethod
    def of(cls, source: ArraySource) -> Self:
        """All the columns of an array, as it holds them."""
        return cls(source, tuple(range(len(source.names))), source.counted_from)

    def __len__(self) -> int:
        return int(self.source.array.shape[0])

    @property
    def in_memory(self) -> bool:
        return isinstance(self.source.array, np.ndarray)

    @property
    def growth(self) -> int:
        return growth_for(len(self) * len(self.positions))

    def whole(self) -> np.ndarray:
        return self.source.read(0, len(self), self.positions, self.origins)

    def chunked(self, chunk_rows: int | None = None) -> Any:
        """A Dask array, chunked by rows alone."""
        import dask.array as da

        size = chunk_rows or self.growth * self.source.natural_rows()
        width = len(self.positions)
        name = f"read-{uuid.uuid4().hex}"  # never the same twice: a cluster must not serve rows that have changed
        array = self.source.array
        shifts = self.source.shifts(self.positions, self.origins)
        dtype = np.dtype(np.float64) if any(shifts) or array.dtype.kind not in "fiub" else array.dtype
        take = partial(pick, positions=self.positions, shifts=shifts)
        if is_dask(array):
            array = array[:, None] if array.ndim == 1 else array
            array = array.rechunk({0: size if chunk_rows or _is_ragged(array.chunks[0]) else array.chunks[0], 1: -1})
            chunks = (array.chunks[0], (width,))
            if dtype.kind != "f":  # only a block with a mask would become floats, and Dask would cast its NaN back
                dtype = np.dtype(np.float64)
                array = array.astype(dtype)
            return array.map_blocks(take, chunks=chunks, meta=np.empty((0, 0), dtype), token="pick")
        starts = range(0, max(len(self), 1), size)
        chunks = (tuple(min(size, len(self) - start) for start in starts), (width,))
        if self.in_memory:  # each task carries its own rows, not the whole array
            graph = {(name, i, 0): (take, array[a : a + size]) for i, a in enumerate(starts)}
            return da.Array(graph, name, chunks, dtype)
        read = partial(_read_chunk, self, size)
        return da.map_blocks(read, chunks=chunks, name=name, meta=np.empty((0, 0), dtype))


def _is_ragged(sizes: Sequence[int]) -> bool:
    return 2 * sum(sizes) < max(sizes) * len(sizes)


def _read_chunk(table: TableView, size: int, block_id: tuple[int, int] = (0, 0)) -> np.ndarray:
    return table.source.read(block_id[0] * size, (block_id[0] + 1) * size, table.positions, table.origins)


def load_table(
    source: Source,
    positions: Sequence[int],
    scratch: Callable[[], Path],
    origins: Sequence[int] | None = None,
    types: Sequence[ColumnType] | None = None,
) -> TableView:
    """Arrays stay where they are. Other sources are read once: into memory if small, else into zarr in scratch."""
    origins = tuple(origins) if origins else None
    if isinstance(source, ArraySource):
        return TableView(source, tuple(positions), origins)
    names = [source.names[j] for j in positions]
    with progress.phase("read", None) as reading:
        first = FirstReading(source, positions, types or [ColumnType()] * len(names), origins or [0] * len(names))
        batches = counted(first.batches, reading)
        head = [np.empty((0, len(positions)))]
        for batch in batches:
            head.append(batch)
            if reading.done * len(positions) > CHUNK_VALUES and not source.in_memory:
                path = scratch() / f"table-{uuid.uuid4().hex}.zarr"
                write_zarr(path, names, chain(head, batches), origins, first.types)
                # A run may resume from a copy of scratch, so the times of its files say nothing.
                return TableView.of(open_store(Location.of(path), is_watched=False))
    array = ArraySource(np.concatenate(head), source.label, names, counted_from=origins, types=first.types())
    return TableView.of(array)


def counted(batches: Iterator[Any], phase: progress.Phase) -> Iterator[Any]:
    """The batches, with their rows added to a phase's progress."""
    for batch in batches:
        phase.advance(len(batch))
        yield batch
