"""The phase `encode`: each chunk's rows become codes, which are their places in the cube as 32-bit integers."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dopt.cluster.folders import SHARE_SCRATCH, Folder
from dopt.cluster.runner import Runner, blockwise
from dopt.phases.code_store import CodeStore
from dopt.phases.prepare import Prepared
from dopt.space.encoding import Encoder

T = TypeVar("T")

_SAMPLE_ROWS = 1 << 18  # from which the crown is guessed


class Encoded(NamedTuple):
    """A table's codes in scratch."""

    store: CodeStore
    chunks: Any  # a Dask array of shape (chunks, columns, rows), whose chunks are padded to the longest
    lengths: np.ndarray  # the rows of each chunk
    weight: int  # of all the rows
    one_in: int  # the store also has a sample of each chunk, with one row in so many


def encode_in_scratch(table: Prepared, runner: Runner, folder: Folder) -> Encoded:
    import dask.array as da

    lengths = np.diff(table.encoder.cleaner.starts)
    width = table.encoder.width
    longest = int(lengths.max())
    one_in = -(-table.rows // _SAMPLE_ROWS)
    runner.check_visible(folder(), SHARE_SCRATCH)
    store = CodeStore((len(lengths), width, longest), folder())
    weight = runner.reduce("encode", table.chunks, partial(_encode_chunk, table.encoder, store, one_in), sum)
    chunks = da.map_blocks(
        _Reader(store),
        chunks=((1,) * len(lengths), (width,), (longest,)),
        name=f"read-{uuid.uuid4().hex}",
        meta=np.empty((0, 0, 0), np.uint32),
    )
    return Encoded(store, chunks, lengths, weight, one_in)


def encode_in_memory(table: Prepared, runner: Runner) -> np.ndarray:
    """All the codes, with shape (columns, rows). The tasks must be threads of this process."""
    codes = np.empty((table.encoder.width, table.rows), np.uint32)
    runner.reduce("encode", table.chunks, partial(_encode_into, table.encoder, codes), sum)
    return codes


def on_all_codes(table: Prepared, runner: Runner, name: str, function: Callable[[np.ndarray], T]) -> T:
    """Run one task, of the phase with this name, on the codes of the whole table."""
    if isinstance(table.chunks, np.ndarray):
        return function(table.encoder.encode(table.chunks, 0))
    from dask import delayed

    task = delayed(partial(_on_joined, function), name=name)
    pieces = blockwise("encode", table.chunks, table.encoder.encode)
    return runner.compute(task(pieces, dask_key_name=f"{name}-0-{uuid.uuid4().hex}"))[0]


class _Reader:
    def __init__(self, store: CodeStore) -> None:
        self.store = store

    def __call__(self, block_id: tuple[int, ...] = (0,)) -> np.ndarray:
        return self.store.codes(block_id[0])[None]

    def __dask_tokenize__(self) -> int:
        return id(self)


def _on_joined(function: Callable[[np.ndarray], T], pieces: list[np.ndarray]) -> T:
    return function(np.concatenate(pieces, axis=1))


def _encode_into(encoder: Encoder, codes: np.ndarray, block: np.ndarray, chunk: int) -> int:
    start, stop = encoder.cleaner.starts[chunk : chunk + 2]
    return encoder.encode(block, chunk, codes[:, start:stop]).shape[1]


def _encode_chunk(encoder: Encoder, store: CodeStore, one_in: int, block: np.ndarray, chunk: int) -> int:
    codes = encoder.encode(block, chunk)
    store.put_codes(chunk, codes)
    store.put(f"sample-{chunk}", [encoder.some(one_in, codes, chunk)])
    return total_weight(codes, len(encoder.space.columns))


def total_weight(codes: np.ndarray, p: int) -> int:
    """Any weights are the row after the p columns."""
    return int(codes[p].sum(dtype=np.int64)) if len(codes) > p else codes.shape[1]
