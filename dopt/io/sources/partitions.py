"""How the partitions of a Dask frame depend on each other, and how to compute them only once."""

import pickle
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_UNORDERED = ("DiskShuffle", "P2PShuffle", "HashJoinP2P")  # steps that join rows in the order that they arrive


def is_shuffled(frame: Any) -> bool:
    """Whether its rows may come in another order each time that it is computed."""
    return any(type(step).__name__ in _UNORDERED for step in frame.optimize(fuse=False).expr.walk())


def share_their_input(partitions: Sequence[Any]) -> bool:
    """Whether each of these delayed partitions needs about all of the input, as after a shuffle or a running sum."""
    if len(partitions) < 2:
        return False
    graph = dict(partitions[-1].dask)
    shared = _needed(graph, partitions[-1].key) & _needed(graph, partitions[-2].key)
    return len(shared) >= len(partitions) - 1


def _needed(graph: Mapping[Any, Any], key: Any) -> set[Any]:
    from dask.optimization import cull

    return set(cull(graph, [key])[0])


class ComputedPartitions:
    """All the partitions from one computation. They wait on Dask's default cluster, or else in temporary files."""

    def __init__(self, frame: Any) -> None:
        import dask
        from dask.base import get_scheduler

        if hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info"):  # the method of a client
            self.partitions = frame.persist().to_delayed()
            return
        folder = Path(tempfile.mkdtemp(prefix="dopt-partitions-"))  # which only this user can write to
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        saved = [dask.delayed(_save)(partition, folder / str(k)) for k, partition in enumerate(frame.to_delayed())]
        self.partitions = [dask.delayed(_load)(path) for path in dask.compute(*saved)]


def _save(partition: Any, path: Path) -> Path:
    with path.open("wb") as file:
        pickle.dump(partition, file, pickle.HIGHEST_PROTOCOL)
    return path


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)
