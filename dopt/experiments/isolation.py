"""Run each trial in a process of its own, where it can be measured and stopped.

Loading dopt takes far longer than most trials. So each thread keeps a *parent* that has loaded it, and forks.
"""

import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

import psutil

from dopt.cluster.memory import allowance, size_in_words
from dopt.errors import DoptError, TooLargeError
from dopt.experiments.study import Trial

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DASK_NUM_WORKERS"), "1")
_IDLE_SECONDS = 20  # after which a parent ends

_kept = threading.local()


def run_trial(trial: Trial, wanted: Collection[str], heartbeat: Callable[[float], None]) -> dict[str, Any]:
    """The record of a trial. Its `status` is ok, failed, time limit or memory limit."""
    parent = getattr(_kept, "parent", None)
    if parent is None or parent.poll() is not None or time.monotonic() > _kept.used + _IDLE_SECONDS / 2:
        if parent is not None:
            parent.communicate()
        command = [sys.executable, "-c", f"import {__name__} as module; module.serve()"]
        # A session of its own, so that Ctrl-C reaches only us: it ends when its input does.
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "start_new_session": True}
        parent = _kept.parent = subprocess.Popen(command, env=os.environ | _ONE_THREAD, **pipes)
    assert parent.stdin and parent.stdout
    try:
        pickle.dump((trial, set(wanted), trial.limits.memory or allowance(None)), parent.stdin)
        parent.stdin.flush()
        while not select.select([parent.stdout], [], [], 0.5)[0]:
            heartbeat(0)
        return dict(pickle.load(parent.stdout))
    except BaseException:
        parent.communicate()
        raise
    finally:
        _kept.used = time.monotonic()


def serve() -> None:
    from dopt.experiments.trial import warm_up

    answers = os.fdopen(os.dup(1), "wb")
    warmed = set()
    os.dup2(2, 1)  # a library's printing must not spoil the answers
    while select.select([sys.stdin], [], [], _IDLE_SECONDS)[0] and sys.stdin.buffer.peek():  # type: ignore[union-attr]
        trial, wanted, memory = pickle.load(sys.stdin.buffer)
        if (kind := (trial.fit.method, trial.fit.transform, repr(trial.extra))) not in warmed:
            warm_up(trial)
            warmed.add(kind)
        ours, theirs = Pipe(duplex=False)
        started = time.time()
        with warnings.catch_warnings(action="ignore"):  # of idle threads, which the child does not use
            child = os.fork()
        if not child:
            _be_trial(trial, wanted, theirs)
        theirs.close()
        try:
            record = _watch(psutil.Process(child), ours, trial.limits.seconds, memory)
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        pickle.dump(record | {"host": socket.gethostname(), "started": started, "ended": time.time()}, answers)
        answers.flush()


def _be_trial(trial: Trial, wanted: Collection[str], pipe: Connection) -> None:
    from dopt.experiments.trial import measure

    try:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # progress and warnings, for each of a thousand trials
        pipe.send({"status": "ok"} | measure(trial, wanted, lambda: pipe.send(psutil.Process().memory_info().rss)))
    except TooLargeError as error:
        pipe.send({"status": f"{error.resource} limit", "message": str(error)})
    except Exception as error:
        message = str(error) if isinstance(error, DoptError) else f"{type(error).__name__}: {error}"
        pipe.send({"status": "memory limit" if isinstance(error, MemoryError) else "failed", "message": message})
    finally:
        os._exit(0)


def _watch(child: psutil.Process, pipe: Connection, seconds: float | None, memory: float) -> dict[str, Any]:
    """The child sends its size before and after its fit, and then its record. By then it may have grown."""
    deadline = float("inf")
    held = 0
    marks = 0
    while True:
        ready = select.select([pipe, sys.stdin], [], [], 0.05)[0]
        if sys.stdin in ready:
            sys.exit()
        try:
            message: Any = pipe.recv() if ready else None
        except EOFError:
            return {"status": "failed", "message": "Its process died."}
        if isinstance(message, dict):
            return message
        now = time.monotonic()
        size = child.memory_info().rss
        if ready:
            deadline = now + (seconds or float("inf"))
            held = held if marks else message
            marks = marks + 1
        stage = ("reading its rows", "its fit", "its metrics")[marks]
        if now > deadline:
            return {"status": "time limit", "message": f"Stopped after {seconds:g} s of {stage}."}
        if marks and size - held > memory:
            return {"status": "memory limit", "message": f"Stopped at {size_in_words(memory)} in {stage}."}
