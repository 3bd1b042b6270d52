"""The phase `shuffle`: each chunk writes one piece for each leaf of the crown, with its rows in that region."""

from functools import partial

import numpy as np

from dopt.cluster.runner import Runner
from dopt.phases.code_store import CodeStore
from dopt.phases.encode import Encoded
from dopt.tree.lookahead.routing import Path, Route, Rows


def shuffle(encoded: Encoded, paths: list[Path], runner: Runner) -> None:
    task = partial(_shuffle_chunk, encoded.lengths, paths, Route(paths), encoded.store)
    runner.reduce("shuffle", encoded.chunks, task, sum)


def gather(store: CodeStore, chunks: int, piece: int) -> np.ndarray:
    """The codes in one region, by the place of its path in the shuffle's list."""
    return store.gather([f"shuffled-{chunk}" for chunk in range(chunks)], piece)


def _shuffle_chunk(
    lengths: np.ndarray, paths: list[Path], route: Route, store: CodeStore, block: np.ndarray, chunk: int
) -> int:
    pieces = {path: rows.view().copy() for path, rows in route.follow(Rows(block[0], 0, int(lengths[chunk])))}
    nothing = np.empty((block.shape[1], 0), np.uint32)
    store.put(f"shuffled-{chunk}", [pieces.get(path, nothing) for path in paths])
    return sum(piece.nbytes for piece in pieces.values())
