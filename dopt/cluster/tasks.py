"""Phases of independent tasks that share one value: a sample, or a function that holds a model."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import starmap
from typing import Any, TypeVar

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.runner import Runner
from dopt.errors import held_warnings, warn

T = TypeVar("T")

Job = Callable[[Any, Heartbeat], Any]


def run_jobs(runner: Runner, sample: Any, name: str, jobs: Sequence[Job]) -> list[Any]:
    """Run a phase with a task, and a checkpoint, for each job. `sample` is a handle from `Runner.share`."""
    if not jobs:
        return []
    with runner.phase(name, len(jobs)) as heartbeat:
        return runner.each_once(name, _run, [(job, sample, heartbeat) for job in jobs], lambda _: heartbeat(1))


def share_and_run(runner: Runner, name: str, sample: Any, jobs: Sequence[Job]) -> list[Any]:
    """As `run_jobs`, on a value that is still here."""
    return run_jobs(runner, runner.share("sample", sample), name, jobs)


def _run(job: Job, sample: Any, heartbeat: Heartbeat) -> Any:
    with one_blas_thread():
        result = job(sample, heartbeat)
    heartbeat(1)
    return result


def in_order(runner: Runner, name: str, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """The result for each tuple of arguments. Only a few tasks are ahead of the reader, who hears each warning once."""
    if runner.client is None:
        yield from starmap(function, jobs)
        return
    said: set[str] = set()
    for future in _a_few_ahead(runner, name, runner.share("model", function), jobs):
        result, messages = future.result()
        for message in messages:
            if message not in said:
                said.add(message)
                warn(message)
        yield result


def _a_few_ahead(runner: Runner, name: str, function: Any, jobs: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    ahead = 2 * runner.threads
    pending = deque[Any]()
    for job in jobs:
        pending += runner.hold(name, _with_warnings, [(function, *job)])
        if len(pending) > ahead:
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def _with_warnings(function: Callable[..., T], *arguments: Any) -> tuple[T, list[str]]:
    with held_warnings() as messages:
        return function(*arguments), messages
