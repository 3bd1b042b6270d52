"""How a task tells the driver of its progress, and learns that it should stop."""

import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dopt.support import progress

TOPIC = "dopt-progress"
_PHASES: dict[str, progress.Phase] = {}


class _UnwantedTask(Exception):
    """Not a CancelledError, which a worker would take for the end of its own coroutine."""


class OutOfTime(Exception):
    """A task was still at work at its deadline."""


@dataclass(frozen=True)
class Heartbeat:
    """Carries a task's progress to the driver, and stops a task whose result is no longer wanted."""

    topic: str
    deadline: float | None  # on the wall clock, which is all that a cluster's machines share

    def __call__(self, amount: float) -> None:
        if self.deadline is not None and time.time() > self.deadline:
            raise OutOfTime
        if (phase := _PHASES.get(self.topic)) is not None:
            phase.advance(amount)
        elif (worker := current_worker()) is not None:
            task = worker.state.tasks.get(worker.get_current_task())
            if task is None or task.state == "cancelled":
                raise _UnwantedTask
            worker.log_event(TOPIC, (self.topic, amount))
        else:
            raise _UnwantedTask


def current_worker() -> Any:
    """The `distributed` worker that runs this task, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker  # unlike sys.modules, this waits for a thread that is importing it

    try:
        return get_worker()
    except ValueError:
        return None


def on_progress(event: tuple[float, tuple[str, float]]) -> None:
    _, (topic, amount) = event
    if (phase := _PHASES.get(topic)) is not None:
        phase.advance(amount)


@contextmanager
def reported_phase(name: str, total: float | None, deadline: float | None) -> Iterator[Heartbeat]:
    """Show a phase, with the progress that tasks report through the heartbeat."""
    topic = uuid.uuid4().hex
    with progress.phase(name, total) as phase:
        _PHASES[topic] = phase
        try:
            yield Heartbeat(topic, deadline)
        finally:
            del _PHASES[topic]
