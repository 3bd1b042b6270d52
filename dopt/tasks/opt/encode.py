"""The phase `encode`: each chunk's rows become codes, which are their places in the cube as 32-bit integers.

On its way to scratch, a chunk is sorted into one *piece* for each leaf of a guessed crown, and counted. So if the guess
is right, this one pass settles the crown and does the shuffle too.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import ChunkFunction, Runner, add_each, blockwise
from dopt.models.opt.lookahead.counting import total_weight
from dopt.models.opt.lookahead.crown import ChunkCounter, CrownGuess, Request
from dopt.models.opt.lookahead.cuts import Search
from dopt.models.opt.lookahead.routing import Path, Route, RowRun
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.preprocess.encoding.encoder import Encoder
from dopt.support.hashing import subsample
from dopt.tasks.opt.code_store import CodeStore

T = TypeVar("T")

_SAMPLE_ROWS = 1 << 18  # from which the crown is guessed again


class CodeSummary(NamedTuple):
    """What the pass learns of some chunks."""

    weight: int
    sample: np.ndarray  # of the codes
    counts: list[np.ndarray]


class EncodedTable(NamedTuple):
    """A table's codes in scratch."""

    store: CodeStore | None  # None if they are on the workers
    is_lasting: bool  # whether the store outlives the driver, so that a later run can go on from it
    chunks: Any  # a Dask array with a row for each chunk, which begins with its pieces
    regions: list[Path]  # of the pieces in a row
    summary: CodeSummary
    one_in: int  # rows are in its sample


def file_name(chunk: int) -> str:
    return f"codes-{chunk}"


def joined_pieces(row: np.ndarray, places: Sequence[int]) -> np.ndarray:
    """The codes of some pieces of a row of `EncodedTable.chunks`."""
    return np.hstack([row[0, 0][:, :0], *(row[0, place] for place in places)])


def encode_in_scratch(
    table: CubeTable, guess: CrownGuess, search: Search, runner: Runner, folder: Folder
) -> EncodedTable:
    import dask.array as da

    sorter = _Sorter(table.encoder, Route(guess.leaves), guess.requests, search, -(-table.rows // _SAMPLE_ROWS))
    row_length = len(guess.leaves) + len(guess.requests)
    layout = {"chunks": ((1,) * table.chunks.numblocks[0], (row_length,)), "meta": np.empty((0, 0), object)}
    is_lasting = folder.is_shared(runner.client)
    if (scratch_store := folder.scratch_store(runner.client)) is None:
        store = None
        chunks = table.chunks.map_blocks(ChunkFunction(sorter.kept), name=f"encode-{uuid.uuid4().hex}", **layout)
        chunks = runner.client.persist(chunks)
        summary = runner.reduce("encode", chunks, sorter.summarise_kept, _join_summaries, is_lasting)
    else:
        store = CodeStore(scratch_store, table.encoder.width)
        summary = runner.reduce("encode", table.chunks, partial(sorter.filed, store), _join_summaries, is_lasting)
        read = partial(_read_pieces, store, len(guess.leaves), np.diff(table.encoder.dequantizer.starts))
        chunks = da.map_blocks(ChunkFunction(read), name=f"read-{uuid.uuid4().hex}", **layout)
    return EncodedTable(store, is_lasting, chunks, guess.leaves, summary, sorter.one_in)


def encode_in_memory(table: CubeTable, runner: Runner) -> np.ndarray:
    """All the codes, with shape (columns, rows). The tasks must be threads of this process."""
    codes = np.empty((table.encoder.width, table.rows), np.uint32)
    runner.reduce("encode", table.chunks, partial(_encode_into, table.encoder, codes), sum)
    return codes


def on_all_codes(table: CubeTable, runner: Runner, name: str, function: Callable[[np.ndarray], T]) -> T:
    """Run one task, of the phase with this name, on the codes of the whole table."""
    if isinstance(table.chunks, np.ndarray):
        return function(table.encoder.encode(table.chunks, 0))
    from dask import delayed

    task = delayed(partial(_on_joined, function), name=name)
    pieces = blockwise("encode", table.chunks, table.encoder.encode)
    return runner.compute(task(pieces, dask_key_name=f"{name}-0-{uuid.uuid4().hex}"))[0]


@dataclass(frozen=True)
class _Sorter:
    """The work on one chunk."""

    encoder: Encoder
    route: Route
    requests: list[Request]
    search: Search
    one_in: int

    def filed(self, store: CodeStore, block: np.ndarray, chunk: int) -> CodeSummary:
        pieces, counts = self._sort(block, chunk)
        store.put(file_name(chunk), pieces)
        return self._summarise(pieces, counts, chunk)

    def kept(self, block: np.ndarray, chunk: int) -> np.ndarray:
        from dopt.cluster.exchange import as_row

        pieces, counts = self._sort(block, chunk)
        return as_row(pieces + counts)

    def summarise_kept(self, row: np.ndarray, chunk: int) -> CodeSummary:
        pieces = len(self.route.targets)
        return self._summarise(list(row[0, :pieces]), list(row[0, pieces:]), chunk)

    def _sort(self, block: np.ndarray, chunk: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        codes = self.encoder.encode(block, chunk)
        counter = ChunkCounter(self.requests, self.search.looks(), self.search.p, len(codes))
        pieces = self.route.split(RowRun(codes, 0, codes.shape[1]), counter.add)
        return pieces, counter.finish()

    def _summarise(self, pieces: list[np.ndarray], counts: list[np.ndarray], chunk: int) -> CodeSummary:
        starts = self.encoder.dequantizer.starts[chunk] + np.cumsum([0, *(piece.shape[1] for piece in pieces)])
        placed = zip(pieces, starts.tolist(), strict=False)
        sample = np.hstack([piece[:, subsample(start, piece.shape[1], self.one_in)] for piece, start in placed])
        weight = sum(total_weight(piece, len(self.encoder.space.columns)) for piece in pieces)
        return CodeSummary(weight, sample, counts)


def _read_pieces(store: CodeStore, count: int, lengths: np.ndarray, _: None, chunk: int) -> np.ndarray:
    return np.fromiter(store.pieces(file_name(chunk), count, int(lengths[chunk])), object)[None]


def _on_joined(function: Callable[[np.ndarray], T], pieces: list[np.ndarray]) -> T:
    return function(np.concatenate(pieces, axis=1))


def _encode_into(encoder: Encoder, codes: np.ndarray, block: np.ndarray, chunk: int) -> int:
    start, stop = encoder.dequantizer.starts[chunk : chunk + 2]
    return encoder.encode(block, chunk, codes[:, start:stop]).shape[1]


def _join_summaries(parts: Sequence[CodeSummary]) -> CodeSummary:
    weights, samples, counts = zip(*parts, strict=True)
    return CodeSummary(sum(weights), np.hstack(samples), add_each(counts))
