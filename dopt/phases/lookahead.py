"""LL-OPT as Dask phases: encode, count the crown, shuffle rows to its leaves, and grow a subtree from each."""

import uuid
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from dopt.cluster.folders import SHARE_SCRATCH, Folder
from dopt.cluster.runner import Pulse, Runner, add_each, blockwise
from dopt.errors import DataError
from dopt.phases.code_store import CodeStore
from dopt.phases.in_place import grow_in_place
from dopt.phases.prepare import Prepared
from dopt.space.encoding import Encoder
from dopt.tree.evidence import Prior
from dopt.tree.lookahead.crown import Crown, Request, count_requests, guess_requests
from dopt.tree.lookahead.cuts import Search
from dopt.tree.lookahead.routing import Path, Route, Rows, depth_of
from dopt.tree.lookahead.subtree import grow
from dopt.tree.nodes import ROWS, Tree, finish, graft

T = TypeVar("T")

_SAMPLE_ROWS = 1 << 18  # from which the crown is guessed


class Grower:
    """Grows trees on one table, which it encodes into scratch at most once."""

    def __init__(self, table: Prepared, runner: Runner, folder: Folder) -> None:
        self.table, self.runner, self.folder = table, runner, folder
        self.lengths = np.diff(table.encoder.cleaner.starts)
        self.stride = -(-table.rows // _SAMPLE_ROWS)

    def lookahead(self, search: Search, prior: Prior) -> Tree:
        """The LL-OPT tree. A table that one task can hold has an empty crown, and needs no scratch."""
        if self.table.rows <= self.table.task_rows:
            with self.runner.phase("subtree", self.table.rows) as pulse:
                draft = self.on_all_rows("subtree", partial(_grow_from, (), search, prior, pulse))
        elif self.table.in_memory:
            codes = np.empty((self.table.encoder.width, self.table.rows), np.uint32)
            self.runner.reduce("encode", self.table.chunks, partial(_encode_into, self.table.encoder, codes), sum)
            draft = grow_in_place(codes, search.looks(), prior, self.table.task_rows, self.runner)
        else:
            crown = self._count_crown(search, prior)
            draft = graft(np.array(crown.nodes), self._grow_subtrees(crown, search, prior))
        return finish(draft, prior.p, prior.unit)

    def on_all_rows(self, name: str, function: Callable[[np.ndarray], T]) -> T:
        """Run one task on the codes of the whole table."""
        chunks, encoder = self.table.chunks, self.table.encoder
        if isinstance(chunks, np.ndarray):
            return function(encoder.encode(chunks, 0))
        from dask import delayed

        task = delayed(partial(_on_joined, function), name=name)
        pieces = blockwise("encode", chunks, encoder.encode)
        return self.runner.compute(task(pieces, dask_key_name=f"{name}-0-{uuid.uuid4().hex}"))[0]

    @cached_property
    def _encoded(self) -> tuple[CodeStore, Any, int]:
        """The store, a Dask array of the codes in it, and their total weight."""
        import dask.array as da

        shape = (len(self.lengths), self.table.encoder.width, int(self.lengths.max()))
        self.runner.check_visible(self.folder(), SHARE_SCRATCH)
        scratch = CodeStore(shape, self.folder())
        encode = partial(_encode_chunk, self.table.encoder, scratch, self.stride)
        weight = self.runner.reduce("encode", self.table.chunks, encode, sum)
        chunks, meta = ((1,) * shape[0], shape[1:2], shape[2:]), np.empty((0, 0, 0), np.uint32)
        return (
            scratch,
            da.map_blocks(_Reader(scratch), chunks=chunks, name=f"read-{uuid.uuid4().hex}", meta=meta),
            weight,
        )

    def _count_crown(self, search: Search, prior: Prior) -> Crown:
        scratch, codes, weight = self._encoded
        task_rows = self.table.task_rows
        crown = Crown(search.looks(), prior, task_rows, self.table.rows, weight)
        crown.settle(lambda _: None)
        while crown.waiting:
            guess = (scratch, len(self.lengths), self.stride, crown.requests(), search, prior, task_rows)
            (requests,) = self.runner.once("guess", partial(self.runner.each, "guess", _guess, [guess]))
            count = partial(_count_chunk, self.lengths, requests, Route(path for path, _ in requests), search)
            counts = self.runner.reduce("count", codes, count, add_each)
            crown.settle(dict(zip(requests, counts, strict=True)).get)
        return crown

    def _grow_subtrees(self, crown: Crown, search: Search, prior: Prior) -> dict[int, np.ndarray]:
        if not (nodes := crown.subtrees()):
            return {}
        scratch, codes, _ = self._encoded
        paths, sizes = [crown.paths[node] for node in nodes], [crown.nodes[node][ROWS] for node in nodes]
        self.runner.reduce("shuffle", codes, partial(_shuffle_chunk, self.lengths, paths, Route(paths), scratch), sum)
        with self.runner.phase("subtree", sum(sizes)) as pulse:
            task = partial(_grow_subtree, scratch, len(self.lengths), search, prior, pulse)
            jobs = [
                (self.runner.journal, self.runner.entry("subtree"), partial(task, k, path, rows), rows, pulse)
                for k, (path, rows) in enumerate(zip(paths, sizes, strict=True))
            ]
            drafts = self.runner.each("subtree", _once, jobs)
        return dict(zip(nodes, drafts, strict=True))


class _Reader:
    def __init__(self, scratch: CodeStore) -> None:
        self.scratch = scratch

    def __call__(self, block_id: tuple[int, ...] = (0,)) -> np.ndarray:
        return self.scratch.codes(block_id[0])[None]

    def __dask_tokenize__(self) -> int:
        return id(self)


def _on_joined(function: Callable[[np.ndarray], T], pieces: list[np.ndarray]) -> T:
    return function(np.concatenate(pieces, axis=1))


def _encode_into(encoder: Encoder, codes: np.ndarray, block: np.ndarray, chunk: int) -> int:
    start, stop = encoder.cleaner.starts[chunk : chunk + 2]
    return encoder.encode(block, chunk, codes[:, start:stop]).shape[1]


def _encode_chunk(encoder: Encoder, scratch: CodeStore, stride: int, block: np.ndarray, chunk: int) -> int:
    codes, p = encoder.encode(block, chunk), len(encoder.space.columns)
    scratch.put_codes(chunk, codes)
    scratch.put(f"sample-{chunk}", [encoder.some(stride, codes, chunk)])
    return int(codes[p].sum(dtype=np.int64)) if len(codes) > p else codes.shape[1]


def _guess(
    scratch: CodeStore, chunks: int, stride: int, requests: list[Request], search: Search, prior: Prior, task_rows: int
) -> list[Request]:
    sample = scratch.gather([f"sample-{chunk}" for chunk in range(chunks)], 0)
    return guess_requests(sample, stride, requests, search.looks(), prior, task_rows)


def _count_chunk(
    lengths: np.ndarray, requests: list[Request], route: Route, search: Search, block: np.ndarray, chunk: int
) -> list[np.ndarray]:
    return count_requests(Rows(block[0], 0, int(lengths[chunk])), requests, route, search.looks(), search.p)


def _shuffle_chunk(
    lengths: np.ndarray, paths: list[Path], route: Route, scratch: CodeStore, block: np.ndarray, chunk: int
) -> int:
    pieces = {path: rows.view().copy() for path, rows in route.follow(Rows(block[0], 0, int(lengths[chunk])))}
    nothing = np.empty((block.shape[1], 0), np.uint32)
    scratch.put(f"shuffled-{chunk}", [pieces.get(path, nothing) for path in paths])
    return sum(piece.nbytes for piece in pieces.values())


def _once(journal: Folder, name: str, work: Callable[[], np.ndarray], rows: int, pulse: Pulse) -> np.ndarray:
    if journal.has(name):
        pulse(rows)
    return journal.remember(name, work)


def _grow_subtree(
    scratch: CodeStore, chunks: int, search: Search, prior: Prior, pulse: Pulse, piece: int, path: Path, rows: int
) -> np.ndarray:
    codes = scratch.gather([f"shuffled-{chunk}" for chunk in range(chunks)], piece)
    if codes.shape[1] != rows:
        raise DataError(f"Scratch data changed during the fit: a subtree has {codes.shape[1]:,} rows, not {rows:,}.")
    return _grow_from(path, search, prior, pulse, codes)


def _grow_from(path: Path, search: Search, prior: Prior, pulse: Pulse, codes: np.ndarray) -> np.ndarray:
    return grow(codes, depth_of(path, prior.p), search.looks(), prior, pulse)
