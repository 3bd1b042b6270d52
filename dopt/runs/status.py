"""status.json: what a run is doing, for `dopt status` on any machine that sees its folder."""

import getpass
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from dopt.cluster.queues.kind import FAILED, UNKNOWN
from dopt.cluster.queues.kinds import KINDS
from dopt.cluster.queues.logs import log_tail
from dopt.errors import DataError
from dopt.io.filesystems.outputs import OutputKind, check_output, writing
from dopt.io.filesystems.remote import redacted
from dopt.support import progress

FORMAT, VERSION = "dopt-status", 1
STATUS = OutputKind("the status of a dopt run", lambda path: json.loads(path.read_bytes())["format"] == FORMAT)

_TICK = 0.1
_TICKS_A_WRITE = 10
_SILENCE = 120  # seconds after which a driver on another machine is taken for dead


def write_status(output: Path, **facts: Any) -> None:
    with writing(output / "status.json", STATUS, force=True) as new:
        new.write_text(json.dumps({"format": FORMAT, "version": VERSION, **facts, "updated": time.time()}, indent=2))


def read_status(output: Path) -> dict[str, Any]:
    """With the state `died` if it says that it runs, and does not."""
    facts = _read(output)
    while facts["state"] in ("queued", "running") and not _is_alive(output, facts):
        latest = _read(output)  # the driver may have ended in good order since the first look
        if latest["updated"] == facts["updated"]:
            return facts | {"state": "died"}
        facts = latest
    return facts


def _read(output: Path) -> dict[str, Any]:
    try:
        facts = json.loads((output / "status.json").read_bytes())
        if facts["format"] != FORMAT or facts["version"] > VERSION:
            raise ValueError("it is from another program, or a newer dopt")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"{output} is not the folder of a run: cannot read its status.json ({error}).") from error
    return dict(facts)


def _is_alive(output: Path, facts: dict[str, Any]) -> bool:
    if facts.get("host") == socket.gethostname():
        try:
            driver = psutil.Process(facts["pid"])
            return driver.create_time() < facts["started"] + 5 and driver.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False
    if job := facts.get("job"):
        facts["queue_says"] = KINDS[facts["queue"]].state(job)
        if facts["queue_says"] is None:
            facts["error"] = log_tail(output / "logs", job)
        if facts["queue_says"] != UNKNOWN or facts["state"] == "queued":
            return facts["queue_says"] is not None
    return bool(time.time() < facts["updated"] + _SILENCE)


def earlier_status(output: Path) -> dict[str, Any]:
    """Empty if there is none. Another file of that name is an error."""
    check_output(output / "status.json", STATUS, force=True)
    return read_status(output) if (output / "status.json").exists() else {}


def describe(facts: dict[str, Any]) -> dict[str, str]:
    """Lines for a person."""
    is_running = facts["state"] == "running"
    says = facts.get("queue_says")
    lines = {"state": facts["state"] + (f": {says}" if says and not is_running else ""), "phase": facts.get("phase")}
    lines["gate"] = facts.get("gate")
    if facts["state"] in ("died", "interrupted"):
        lines["next"] = "The same command will resume it."
    elif says and says.startswith(FAILED):
        lines["next"] = "The job will not start. Remove it with dopt cancel, mend the cause, and submit again."
    lines |= {
        "driver": facts.get("host") and f"process {facts['pid']} on {facts['host']}",
        "driver's job": facts.get("job"),
    }
    lines |= {"workers' jobs": " ".join(facts.get("jobs", [])), "workers": is_running and facts.get("workers")}
    lines["dashboard"] = is_running and facts.get("dashboard")
    if is_running and facts.get("dashboard_at"):
        host, port = facts["dashboard_at"]
        target = f"{facts['user']}@{facts['host']}"
        login = facts.get("login")
        jump = f"-J {facts['user']}@{login} " if login not in (None, facts["host"]) else ""
        lines["tunnel"] = f"ssh -N -L {port}:{host}:{port} {jump}{target}, then open http://localhost:{port}/status"
    lines |= {
        "updated": time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(facts["updated"])),
        "error": facts.get("error"),
    }
    return {key: str(value) for key, value in lines.items() if value}


class Monitor:
    """Keeps status.json current, and the time and peak memory of each phase."""

    def __init__(self, output: Path, submission: dict[str, Any]) -> None:
        self.output = output
        self.started = time.time()
        self.cluster: dict[str, Any] = {}  # for `connect` to fill
        self.gate: str | None = None
        self._facts = submission | {"host": socket.gethostname(), "user": getpass.getuser(), "pid": os.getpid()}
        self._phases: list[progress.Phase] = []
        self._peaks: dict[str, list[int]] = {}
        self._worker_bytes = 0
        self._writing = threading.Lock()  # so that a late tick cannot write over the last state

    @contextmanager
    def running(self) -> Iterator[None]:
        self._write("running")
        ended = threading.Event()
        thread = threading.Thread(target=self._watch, args=(ended,), daemon=True)
        thread.start()
        state = "done"
        try:
            with progress.recording(self._phases):
                yield
        except BaseException as error:
            state = "failed" if isinstance(error, Exception) else "interrupted"
            self._facts["error"] = redacted(str(error))
            raise
        finally:
            ended.set()
            thread.join(5)
            with self._writing, suppress(OSError):  # a full disk must not hide the error that it caused
                self._write(state)

    def phases(self) -> dict[str, dict[str, float]]:
        """Memory is sampled. A phase that was too short for a sample has the latest one."""
        found: dict[str, dict[str, float]] = {}
        for phase in self._phases:
            driver, worker = self._peaks.get(phase.name, (psutil.Process().memory_info().rss, self._worker_bytes))
            seconds = phase.seconds + found.get(phase.name, {}).get("seconds", 0)
            found[phase.name] = {"seconds": seconds, "driver_bytes": driver, "worker_bytes": worker}
        return found

    def _watch(self, ended: threading.Event) -> None:
        ticks = 0
        while not ended.wait(_TICK):
            ticks += 1
            if ticks % _TICKS_A_WRITE == 0:
                with suppress(Exception):  # the run itself reports a cluster or a disk that fails
                    self._ask_cluster()
                with self._writing, suppress(OSError):
                    if not ended.is_set():
                        self._write("running")
            if self._phases:
                peaks = self._peaks.setdefault(self._phases[-1].name, [0, 0])
                peaks[:] = max(peaks[0], psutil.Process().memory_info().rss), max(peaks[1], self._worker_bytes)

    def _ask_cluster(self) -> None:
        if jobs := self.cluster.get("jobs"):
            self._facts["workers_queue"] = self.cluster["queue"]
            self._facts["jobs"] = list(jobs().values()) or self._facts.get("jobs", [])
        if (client := self.cluster.get("client")) and client.status == "running":
            workers = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=5)["workers"].values()
            self._facts |= {key: self.cluster.get(key) for key in ("dashboard", "dashboard_at")}
            self._facts["workers"] = len(workers)
            self._worker_bytes = max((worker["metrics"]["memory"] for worker in workers), default=0)

    def _write(self, state: str) -> None:
        phase = str(self._phases[-1]) if self._phases and state != "done" else None
        write_status(self.output, **self._facts, state=state, started=self.started, phase=phase, gate=self.gate)
