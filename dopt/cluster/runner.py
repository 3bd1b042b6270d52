"""Run the tasks of a phase: on a Dask cluster, on Dask's threads, or for one chunk in memory, here and now."""

import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.heartbeat import TOPIC, Heartbeat, current_worker, on_progress, reported_phase
from dopt.cluster.workers import await_worker, check_workers
from dopt.errors import ClusterError, OptionError

T = TypeVar("T")

_FAN_IN = 16
_CLOSED = "closing", "closed"  # among the states of a client


def _forget_threads() -> None:
    """A forked child has Dask's pools but not their threads, and would wait on them for ever."""
    if (threaded := sys.modules.get("dask.threaded")) is not None:
        vars(threaded).update(default_pool=None)
        threaded.pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


class Reduction(NamedTuple):
    of_chunk: Callable[[np.ndarray, int], Any]  # given its number too
    combine: Callable[..., Any]  # the results of neighbouring chunks


class Runner:
    """Where tasks run. Their keys start with their phase's name, so that the dashboard reads like the method."""

    def __init__(self, client: Any = None) -> None:
        if client is not None:
            _check_client(client)
        self.client = client or _current_client()
        self.journal = Folder(None)  # remembers the results of `reduce` and `once`, if it is one that does
        self._entries = 0
        self._kept: list[Any] = []
        self._deadline: float | None = None
        if self.client is not None:
            check_workers(self.client)
            self.client.subscribe_topic(TOPIC, on_progress)

    @property
    def threads(self) -> int:
        if self.client is not None:
            await_worker(self.client)
            return max(sum(self.client.nthreads().values()), 1)
        import dask.system

        return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)

    def _await_worker(self) -> None:
        """Before tasks are sent. It also checks the workers that have joined since the last time."""
        if self.client is not None:
            await_worker(self.client)

    @contextmanager
    def until(self, deadline: float | None) -> Iterator[None]:
        """Make the phases inside raise `OutOfTime` after this time."""
        self._deadline = deadline
        try:
            yield
        finally:
            self._deadline = None

    def phase(self, name: str, total: float | None) -> AbstractContextManager[Heartbeat]:
        return reported_phase(name, total, self._deadline)

    def entry(self, name: str) -> str:
        """A name in the journal. A run that resumes asks for the same ones in the same order."""
        self._entries += 1
        return f"{self._entries}-{name}"

    def once(self, name: str, work: Callable[[], T], is_lasting: bool = True) -> T:
        """Work whose effects do not outlive the driver is never remembered."""
        entry = self.entry(name)
        return self.journal.remember(entry, work) if is_lasting else work()

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        import dask

        self._await_worker()
        # Unoptimised, since fusing would rename the tasks.
        return dask.compute(*collections, scheduler=self.client or "threads", optimize_graph=False)

    def each(
        self,
        name: str,
        function: Callable[..., T],
        arguments: Sequence[tuple[Any, ...]],
        heartbeat: Heartbeat | None = None,
    ) -> list[T]:
        """The results of one task for each tuple of arguments, started in their order."""
        return self.take(self.hold(name, function, arguments, heartbeat))

    def each_once(
        self, name: str, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]], skipped: Callable[[int], Any]
    ) -> list[T]:
        """As `each`, with a checkpoint for each result. `skipped` hears the number of each that an earlier run left.

        The driver writes them, since workers may not see its folder.
        """
        journal = self.journal
        stem = self.entry(name)
        entries = [f"{k}.{stem}" for k in range(len(arguments))]
        missing = [k for k, entry in enumerate(entries) if not journal.has(entry)]
        for k in set(range(len(entries))).difference(missing):
            skipped(k)
        if self.client is None:
            jobs = [(entry, partial(function, *given)) for entry, given in zip(entries, arguments, strict=True)]
            return self.each(name, journal.remember, jobs)
        results = {}
        for place, result in self._arrivals(self.hold(name, function, [arguments[k] for k in missing])):
            results[missing[place]] = journal.remember(entries[missing[place]], partial(_same, result))
        return [  # a checkpoint that proves damaged is made again
            results[k] if k in results else journal.remember(entry, partial(self._one, name, function, arguments[k]))
            for k, entry in enumerate(entries)
        ]

    def _one(self, name: str, function: Callable[..., T], given: tuple[Any, ...]) -> T:
        return self.each(name, function, [given])[0]

    def take(self, handles: list[Any]) -> list[Any]:
        """As `fetch`, but the handles are spent."""
        if self.client is None:
            return handles
        results = dict(self._arrivals(handles))
        return [results[k] for k in range(len(handles))]

    def _arrivals(self, futures: list[Any]) -> Iterator[tuple[int, Any]]:
        """Each result with its place, as it comes. It is then let go, so that no lost worker makes it run again."""
        from distributed import as_completed

        places = {future.key: k for k, future in enumerate(futures)}
        arriving = as_completed(futures, loop=self.client.loop)
        if self.client.status in _CLOSED:  # its loop has stopped, so nothing would ever arrive
            raise ClusterError("The client was closed while dopt was using it.")
        try:
            for future in arriving:
                yield places[future.key], future.result()
                future.release()
        except BaseException:
            self.client.cancel(futures)
            raise

    def hold(
        self,
        name: str,
        function: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        heartbeat: Heartbeat | None = None,
    ) -> list[Any]:
        """As `each`, but results stay where they are made: later tasks take these handles among their arguments."""
        if self.client is not None:
            return self._submit(name, function, arguments, heartbeat)
        calls = [_Call(function, list(given), [], heartbeat) for given in arguments]
        if len(calls) <= 1:
            return [call() for call in calls]
        from dask.threaded import get

        # The threaded scheduler takes independent tasks in the order of their keys.
        graph = {f"{name}-{k:09}": (call,) for k, call in enumerate(calls)}
        return list(get(graph, list(graph), num_workers=self.threads))

    def _submit(
        self, name: str, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], heartbeat: Heartbeat | None
    ) -> list[Any]:
        """An argument may be a handle, or a delayed value. The second kind go to the scheduler as one graph."""
        import dask
        from dask.delayed import Delayed
        from distributed import Future

        self._await_worker()
        token = uuid.uuid4().hex
        tasks = []
        for k, given in enumerate(arguments):
            held = {i: value for i, value in enumerate(given) if isinstance(value, Future | Delayed)}
            call = _Call(function, [None if i in held else value for i, value in enumerate(given)], [*held], heartbeat)
            tasks.append((f"{name}-{k}-{token}", call, [*held.values()]))
        with _large_tasks():
            if any(isinstance(value, Delayed) for _, _, held in tasks for value in held):
                delayed = [dask.delayed(call, name=name)(*held, dask_key_name=key) for key, call, held in tasks]
                return list(self.client.compute(delayed, optimize_graph=False))
            submit = partial(self.client.submit, fifo_timeout="0ms")  # or tasks sent one by one might run in any order
            return [submit(call, *held, key=key, priority=-k) for k, (key, call, held) in enumerate(tasks)]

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

    def array_of(self, name: str, tasks: Sequence[Any], lengths: Sequence[int], width: int) -> Any:
        """A Dask array of float64. Each chunk is a handle, or a tuple of a function and any handles for it."""
        import dask.array as da

        self._kept.append(tasks)  # a graph that Dask makes from this one has only their keys
        name = f"{name}-{uuid.uuid4().hex}"
        return da.Array(
            {(name, k, 0): own for k, own in enumerate(tasks)}, name, (tuple(lengths), (width,)), np.float64
        )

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

    def reduce(
        self,
        name: str,
        array: Any,
        function: Callable[[np.ndarray, int], T],
        combine: Callable[..., Any],
        is_lasting: bool = True,
        fan_in: int = _FAN_IN,
    ) -> T:
        """Apply a function to each chunk of an array and its number, and combine neighbouring results in a tree.

        A task holds `fan_in` results at once.
        """
        return self.once(name, partial(self.reduce_anew, name, array, function, combine, fan_in), is_lasting)

    def reduce_together(self, name: str, array: Any, *reductions: Reduction | None) -> list[Any]:
        """Several reductions in one pass. Each None gives None, and if there is no other, there is no pass."""
        if not any(reductions):
            return [None] * len(reductions)
        return self.reduce(name, array, partial(_of_chunk, reductions), partial(_combine, reductions))

    def reduce_anew(
        self,
        name: str,
        array: Any,
        function: Callable[[np.ndarray, int], T],
        combine: Callable[..., Any],
        fan_in: int = _FAN_IN,
    ) -> T:
        """As `reduce`, with no entry in the journal."""
        if isinstance(array, np.ndarray):
            with self.phase(name, 1):
                return function(array, 0)
        from dask import delayed

        self._await_worker()
        with self.phase(name, array.numblocks[0]) as heartbeat:
            parts = blockwise(name, array, partial(_beating, heartbeat, function))
            token = uuid.uuid4().hex
            while len(parts) > _FAN_IN:
                parts = [
                    delayed(combine)(parts[k : k + fan_in], dask_key_name=f"{name}-combine-{len(parts)}-{k}-{token}")
                    for k in range(0, len(parts), fan_in)
                ]
            # The last few come here as they are done, so that a pass may outlast every worker's wall time.
            with _large_tasks():
                futures = self.client and self.client.compute(parts, optimize_graph=False)
            last = self.take(futures) if self.client else self.compute(*parts)
            return combine(list(last)) if len(last) > 1 else last[0]


def _large_tasks() -> AbstractContextManager[Any]:
    """A sample or a model goes in a task, so that it outlives a worker. Dask would warn of its size."""
    import dask

    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})


def _of_chunk(reductions: Sequence[Reduction | None], block: np.ndarray, chunk: int) -> list[Any]:
    return [own and own.of_chunk(block, chunk) for own in reductions]


def _combine(reductions: Sequence[Reduction | None], parts: Sequence[list[Any]]) -> list[Any]:
    return [own and own.combine([part[k] for part in parts]) for k, own in enumerate(reductions)]


def add_each(parts: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
    """Combines the results of a reduction that are lists of counts."""
    return [sum(counts[1:], counts[0]) for counts in zip(*parts, strict=True)]


def blockwise(name: str, array: Any, function: Callable[[np.ndarray, int], Any]) -> list[Any]:
    """A delayed result for each chunk of an array, in a task that also reads the chunk."""
    from dask.blockwise import optimize_blockwise
    from dask.core import flatten
    from dask.delayed import Delayed

    mapped = array.map_blocks(
        ChunkFunction(function), name=f"{name}-{uuid.uuid4().hex}", meta=np.empty((0,) * array.ndim, object)
    )
    keys = list(flatten(mapped.__dask_keys__()))
    graph = optimize_blockwise(mapped.dask, keys=keys)
    return [Delayed(key, graph, layer=mapped.name) for key in keys]


@dataclass(frozen=True, eq=False, repr=False)  # Dask would print all that the function holds, to find its name
class ChunkFunction:
    """A function of a chunk and its number, as `map_blocks` calls it."""

    function: Callable[[Any, int], Any]

    def __call__(self, block: Any = None, block_id: tuple[int, ...] = (0,)) -> Any:
        return self.function(block, block_id[0])

    def __dask_tokenize__(self) -> int:
        return id(self)  # spares Dask from pickling the function to name it


@dataclass(frozen=True, eq=False, repr=False)
class _Call:
    """Hides arguments from Dask, which would search them for keys, but for the results of other tasks."""

    function: Callable[..., Any]
    arguments: list[Any]
    places: list[int]  # where those results go
    heartbeat: Heartbeat | None

    def __call__(self, *results: Any) -> Any:
        filled = dict(zip(self.places, results, strict=True))
        result = self.function(*(filled.get(i, value) for i, value in enumerate(self.arguments)))
        if self.heartbeat is not None:
            self.heartbeat(1)
        return result


def _same(value: T) -> T:
    return value


def _beating(heartbeat: Heartbeat, function: Callable[[np.ndarray, int], T], block: np.ndarray, chunk: int) -> T:
    result = function(block, chunk)
    heartbeat(1)
    return result


def _check_client(client: Any) -> None:
    from distributed import Client

    if not isinstance(client, Client):
        advice = " For a cluster, pass cluster.get_client()." if hasattr(client, "get_client") else ""
        raise OptionError(f"client must be a distributed.Client, not {client!r}.{advice}")
    if client.status in _CLOSED:
        raise OptionError("client is closed. Make a new one, or leave it out to run on threads.")
    if client.asynchronous:
        raise OptionError("client is asynchronous, and dopt waits for its tasks. Make one without asynchronous=True.")


def _current_client() -> Any:
    if "distributed" not in sys.modules or current_worker() is not None:
        return None
    from distributed import Client

    try:
        return Client.current()
    except ValueError:
        return None
