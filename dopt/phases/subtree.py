"""The phase `subtree`: one task for each leaf of the crown grows the rest of the tree below it, in memory."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.pulse import Pulse
from dopt.cluster.runner import Runner
from dopt.errors import DataError
from dopt.phases.code_store import CodeStore
from dopt.phases.encode import Encoded
from dopt.phases.shuffle import gather
from dopt.tree.evidence import Prior
from dopt.tree.lookahead.cuts import Search
from dopt.tree.lookahead.routing import Path, depth_of
from dopt.tree.lookahead.subtree import grow


def grow_subtrees(
    encoded: Encoded, paths: list[Path], sizes: list[int], search: Search, prior: Prior, runner: Runner
) -> list[np.ndarray]:
    """The draft below each of the shuffled regions, which have so many rows. Each is a checkpoint of its own."""
    with runner.phase("subtree", sum(sizes)) as pulse:
        task = partial(_grow_shuffled, encoded.store, len(encoded.lengths), search, prior, pulse)
        jobs = [
            (runner.journal, runner.entry("subtree"), partial(task, piece, path, rows), rows, pulse)
            for piece, (path, rows) in enumerate(zip(paths, sizes, strict=True))
        ]
        return runner.each("subtree", _once, jobs)


def grow_below(path: Path, search: Search, prior: Prior, pulse: Pulse, codes: np.ndarray) -> np.ndarray:
    return grow(codes, depth_of(path, prior.p), search.looks(), prior, pulse)


def _once(journal: Folder, name: str, work: Callable[[], np.ndarray], rows: int, pulse: Pulse) -> np.ndarray:
    if journal.has(name):
        pulse(rows)
    return journal.remember(name, work)


def _grow_shuffled(
    store: CodeStore, chunks: int, search: Search, prior: Prior, pulse: Pulse, piece: int, path: Path, rows: int
) -> np.ndarray:
    codes = gather(store, chunks, piece)
    if codes.shape[1] != rows:
        raise DataError(f"Scratch data changed during the fit: a subtree has {codes.shape[1]:,} rows, not {rows:,}.")
    return grow_below(path, search, prior, pulse, codes)
