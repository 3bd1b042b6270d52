"""Move pieces of chunks between workers that share no disk, by Dask's peer-to-peer shuffle."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from dopt.cluster.memory import bound_shuffle_buffers
from dopt.cluster.runner import ChunkFunction

Split = Callable[[np.ndarray, int], Sequence[np.ndarray]]
"""From a chunk and its number, to one piece for each destination."""


class _Pieces(np.ndarray):
    """An array of arrays. Dask must know its true size, or the shuffle would not hold back or spill."""


@sizeof.register(_Pieces)
def _size(pieces: _Pieces) -> int:
    return sum(piece.nbytes for piece in pieces.flat if piece is not None)


def exchange(client: Any, name: str, chunks: Any, split: Split, destinations: int) -> list[Any]:
    """For each destination, a delayed array with its piece of each chunk, in order.

    The pieces form a table with a row for each chunk, and Dask rechunks that into columns.
    """
    import dask.array as da

    client.run(bound_shuffle_buffers, on_error="ignore")
    rows = chunks.map_blocks(
        ChunkFunction(partial(_row_of_pieces, split)),
        chunks=((1,) * chunks.numblocks[0], (destinations,)),
        name=f"{name}-{uuid.uuid4().hex}",
        meta=np.empty((0, 0), object),
    )
    columns = da.rechunk(rows, (-1, 1), block_size_limit=1, method="p2p")  # the limit keeps it from joining rows first
    return list(columns.to_delayed(optimize_graph=False).ravel())


def as_row(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Pieces as one chunk of a Dask array. None stays a view, which would keep a larger array alive."""
    owned = (np.require(piece, requirements=["C", "O"]) for piece in pieces)
    return np.fromiter(owned, np.dtype(object))[None].view(_Pieces)


def _row_of_pieces(split: Split, block: np.ndarray, chunk: int) -> np.ndarray:
    return as_row(split(block, chunk))
