"""A phase of independent tasks on one shared sample."""

from collections.abc import Callable, Sequence
from typing import Any

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.runner import Runner

Job = Callable[[Any, Heartbeat], Any]


def run_jobs(runner: Runner, sample: Any, name: str, jobs: Sequence[Job]) -> list[Any]:
    """Run a phase with a task, and a checkpoint, for each job. `sample` is a handle from `Runner.share`."""
    if not jobs:
        return []
    with runner.phase(name, len(jobs)) as heartbeat:
        return runner.each_once(name, _run, [(job, sample, heartbeat) for job in jobs], lambda _: heartbeat(1))


def _run(job: Job, sample: Any, heartbeat: Heartbeat) -> Any:
    with one_blas_thread():
        result = job(sample, heartbeat)
    heartbeat(1)
    return result
