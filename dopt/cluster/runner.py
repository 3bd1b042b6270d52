"""Run the tasks of a phase: on a Dask cluster, on Dask's threads, or for one chunk in memory, here and now."""

import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.pulse import TOPIC, Pulse, current_worker, on_progress, reported_phase
from dopt.cluster.workers import check_workers
from dopt.errors import OptionError

T = TypeVar("T")

_FAN_IN = 16


def _forget_threads() -> None:
    """A forked child has Dask's pools but not their threads, and would wait on them for ever."""
    if (threaded := sys.modules.get("dask.threaded")) is not None:
        vars(threaded).update(default_pool=None)
        threaded.pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


class Runner:
    """Where tasks run. Their keys start with their phase's name, so that the dashboard reads like the method."""

    def __init__(self, client: Any = None) -> None:
        if client is not None and not hasattr(client, "scheduler_info"):
            raise OptionError(f"client must be a distributed.Client, not {client!r}.")
        self.client = client or _current_client()
        self.journal = Folder(None)  # remembers the results of `reduce` and `once`, if it is one that does
        self._entries = 0
        self._deadline: float | None = None
        if self.client is not None:
            check_workers(self.client)
            self.client.subscribe_topic(TOPIC, on_progress)

    @property
    def threads(self) -> int:
        if self.client is not None:
            return max(sum(self.client.nthreads().values()), 1)
        import dask.system

        return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)

    def check_visible(self, path: Path | None, advice: str) -> None:
        """Refuse a path that some worker cannot see: zarr would read zeros there, without a word."""
        seen = self.client.run(os.path.exists, str(path), on_error="ignore") if self.client is not None and path else {}
        if blind := [worker for worker, exists in seen.items() if not exists]:
            raise OptionError(f"The worker at {blind[0]} cannot see {path}. {advice}")

    @contextmanager
    def until(self, deadline: float | None) -> Iterator[None]:
        """Make the phases inside raise `OutOfTime` after this time."""
        self._deadline = deadline
        try:
            yield
        finally:
            self._deadline = None

    def phase(self, name: str, total: float | None) -> AbstractContextManager[Pulse]:
        return reported_phase(name, total, self._deadline)

    def entry(self, name: str) -> str:
        """A name in the journal. A run that resumes asks for the same ones in the same order."""
        self._entries += 1
        return f"{self._entries}-{name}"

    def once(self, name: str, work: Callable[[], T]) -> T:
        return self.journal.remember(self.entry(name), work)

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        import dask

        # Unoptimised, since fusing would rename the tasks.
        return dask.compute(*collections, scheduler=self.client or "threads", optimize_graph=False)

    def each(self, name: str, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        """The results of one task for each tuple of arguments, started in their order."""
        return self.fetch(self.hold(name, function, arguments))

    def hold(
        self, name: str, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], pulse: Pulse | None = None
    ) -> list[Any]:
        """As `each`, but results stay where they are made: later tasks take these handles among their arguments."""
        if self.client is not None:
            import dask
            from distributed import Future

            token = uuid.uuid4().hex
            futures = []
            for k, given in enumerate(arguments):
                held = {i: value for i, value in enumerate(given) if isinstance(value, Future)}
                call = _Call(function, [None if i in held else value for i, value in enumerate(given)], [*held], pulse)
                # A sample or a model goes in the task, so that it outlives a worker. Dask would warn of its size.
                with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
                    futures.append(self.client.submit(call, *held.values(), key=f"{name}-{k}-{token}", priority=-k))
            return futures
        calls = [_Call(function, list(given), [], pulse) for given in arguments]
        if len(calls) <= 1:
            return [call() for call in calls]
        from dask.threaded import get

        # The threaded scheduler takes independent tasks in the order of their keys.
        graph = {f"{name}-{k:09}": (call,) for k, call in enumerate(calls)}
        return list(get(graph, list(graph), num_workers=self.threads))

    def share(self, name: str, value: Any) -> Any:
        """A handle to a value that many tasks need, so that it travels once."""
        return self.hold(name, _same, [(value,)])[0]

    def keep(self, array: Any) -> Any:
        """A Dask array with its chunks computed, and left where they were made."""
        if self.client is None:
            return array.persist(scheduler="threads")
        kept = self.client.persist(array)
        self.wait([kept])
        return kept

    def fetch(self, handles: list[Any]) -> list[Any]:
        if self.client is None:
            return handles
        try:
            return list(self.client.gather(handles))
        except BaseException:
            self.client.cancel(handles)
            raise

    def wait(self, handles: list[Any]) -> None:
        if self.client is not None:
            from distributed import wait

            with self.client.as_current():
                wait(handles)

    def reduce(self, name: str, array: Any, function: Callable[[np.ndarray, int], T], combine: Callable[..., Any]) -> T:
        """Apply a function to each chunk of an array and its number, and combine neighbouring results in a tree."""
        return self.once(name, partial(self._reduce, name, array, function, combine))

    def _reduce(
        self, name: str, array: Any, function: Callable[[np.ndarray, int], T], combine: Callable[..., Any]
    ) -> T:
        if isinstance(array, np.ndarray):
            with self.phase(name, 1):
                return function(array, 0)
        from dask import delayed

        with self.phase(name, array.numblocks[0]) as pulse:
            parts = blockwise(name, array, partial(_pulsing, pulse, function))
            token = uuid.uuid4().hex
            while len(parts) > 1:
                groups = [parts[k : k + _FAN_IN] for k in range(0, len(parts), _FAN_IN)]
                parts = [
                    delayed(combine)(group, dask_key_name=f"{name}-combine-{len(parts)}-{k}-{token}")
                    for k, group in enumerate(groups)
                ]
            return self.compute(parts[0])[0]


def add_each(parts: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
    """Combines the results of a reduction that are lists of counts."""
    return [sum(counts[1:], counts[0]) for counts in zip(*parts, strict=True)]


def blockwise(name: str, array: Any, function: Callable[[np.ndarray, int], Any]) -> list[Any]:
    """A delayed result for each chunk of an array, in a task that also reads the chunk."""
    from dask.blockwise import optimize_blockwise
    from dask.core import flatten
    from dask.delayed import Delayed

    mapped = array.map_blocks(
        _Numbered(function), name=f"{name}-{uuid.uuid4().hex}", meta=np.empty((0,) * array.ndim, object)
    )
    keys = list(flatten(mapped.__dask_keys__()))
    graph = optimize_blockwise(mapped.dask, keys=keys)
    return [Delayed(key, graph, layer=mapped.name) for key in keys]


@dataclass(frozen=True, eq=False)
class _Numbered:
    function: Callable[[np.ndarray, int], Any]

    def __call__(self, block: np.ndarray, block_id: tuple[int, ...] = (0,)) -> Any:
        return self.function(block, block_id[0])

    def __dask_tokenize__(self) -> int:
        return id(self)  # spares Dask from pickling the function to name it


@dataclass(frozen=True, eq=False)
class _Call:
    """Hides arguments from Dask, which would search them for keys, but for the results of other tasks."""

    function: Callable[..., Any]
    arguments: list[Any]
    gaps: list[int]  # where those results go
    pulse: Pulse | None

    def __call__(self, *results: Any) -> Any:
        filled = dict(zip(self.gaps, results, strict=True))
        result = self.function(*(filled.get(i, value) for i, value in enumerate(self.arguments)))
        if self.pulse is not None:
            self.pulse(1)
        return result


def _same(value: T) -> T:
    return value


def _pulsing(pulse: Pulse, function: Callable[[np.ndarray, int], T], block: np.ndarray, chunk: int) -> T:
    result = function(block, chunk)
    pulse(1)
    return result


def _current_client() -> Any:
    if "distributed" not in sys.modules or current_worker() is not None:
        return None
    from distributed import Client

    try:
        return Client.current()
    except ValueError:
        return None
