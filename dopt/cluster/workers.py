"""Check that a cluster's workers can do our work, and end a run that has none."""

import hashlib
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from dopt.cluster.memory import keep_freed_memory
from dopt.errors import ClusterError, OptionError
from dopt.support.version import __version__

log = logging.getLogger("dopt")

_checked: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()
_tuned: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


@cache
def edition() -> str:
    """dopt's version and a hash of its source, since two clones may share a version."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return f"{__version__} ({hashlib.sha256(b''.join(map(Path.read_bytes, sources))).hexdigest()[:8]})"


def check_workers(client: Any, are_ours: bool = False) -> int:
    """Refuse a new worker whose dopt is not ours, and tune one that we started. Returns the number of workers."""
    present = set(client.nthreads())
    checked = _checked.setdefault(client, set())
    # An expression, since a worker without dopt could not unpickle one of its functions.
    question = f"__import__('importlib').import_module({__name__!r}).edition()"
    new = list(present - checked)
    for worker, theirs in client.run(eval, question, {}, workers=new, on_error="return").items() if new else ():
        if not isinstance(theirs, OSError) and theirs != edition():  # an OSError is a worker that has just gone
            has = f"has dopt {theirs}" if isinstance(theirs, str) else f"cannot import this dopt ({theirs})"
            raise ClusterError(
                f"The worker at {worker} {has}, and the driver has {edition()}. "
                "Install the same one, and start the workers with that Python."
            )
        checked.add(worker)
    if are_ours and (untuned := present - _tuned.setdefault(client, set())):
        client.run(keep_freed_memory, workers=list(untuned), on_error="ignore")
        _tuned[client] |= untuned
    return len(present)


def await_worker(client: Any) -> None:
    """Call it before asking the workers anything, since a queued or adaptive cluster starts with none."""
    while not check_workers(client):
        log.info("Waiting for the cluster's first worker.")
        client.submit(int, key=f"wait-{uuid.uuid4().hex}").result()  # an adaptive cluster grows only for a task


def blind_to(client: Any, path: Path | None) -> list[str]:
    """The workers that cannot see a path of the driver's."""
    if client is None or not path:
        return []
    await_worker(client)
    seen = client.run(os.path.exists, str(path), on_error="ignore")
    return [worker for worker, exists in seen.items() if not exists]


def check_visible(client: Any, path: Path | None, advice: str) -> None:
    """Refuse a path that some worker cannot see: zarr would read zeros there, without a word."""
    if blind := blind_to(client, path):
        raise OptionError(f"The worker at {blind[0]} cannot see {path}. {advice}")


@contextmanager
def watched(client: Any, patience: float, tend: Callable[[], str], are_ours: bool) -> Iterator[None]:
    """Wait for a worker. Then end the block if a wrong one joins, or there is none for `patience` seconds.

    `tend` is called every second or so. It says why there is none, or raises if none will come.
    """
    ended = threading.Event()
    failures = []

    def wait_for_one() -> None:
        since = time.monotonic()
        said = ""
        while not check_workers(client, are_ours) and not ended.wait(0.2):
            why = tend()
            waited = time.monotonic() - since
            if waited > patience:
                raise ClusterError(f"No worker came in {patience:g} s: {why}. To wait longer, raise cluster.wait.")
            if waited > 2 and why != said:
                said = why
                log.info("Waiting for workers: %s.", said)

    def watch() -> None:
        try:
            while not ended.wait(1):
                tend()
                wait_for_one()
        except Exception as error:
            if not ended.is_set():
                failures.append(
                    error if isinstance(error, ClusterError) else ClusterError(f"The scheduler is gone: {error}")
                )
                client.close()  # which wakes whatever waits for a task

    wait_for_one()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    except BaseException as error:
        if failures:
            raise failures[0] from None
        if type(error).__name__ == "KilledWorker":
            raise ClusterError(
                f"Several workers died in the task {error.task}, most likely for lack of memory or wall time. "  # type: ignore[attr-defined]
                "Give them more, or lower chunk_rows and task_rows."
            ) from error
        if isinstance(error, Exception) and client.status != "running":
            raise ClusterError("The connection to the scheduler was lost.") from error
        raise
    finally:
        ended.set()
        watcher.join(5)
