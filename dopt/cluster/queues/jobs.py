"""Jobs on a batch queue, through dask-jobqueue.

It quotes nothing. So we quote each argument, and keep paths out of directives by submitting from the folder of logs.
"""

import asyncio
import importlib
import logging
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import SchedulerPlugin, Security
from distributed.deploy import ProcessInterface

from dopt.cluster.options import ClusterOptions
from dopt.cluster.queues.kind import FAILED
from dopt.cluster.queues.kinds import KINDS
from dopt.cluster.queues.logs import log_tail
from dopt.errors import ClusterError, OptionError

log = logging.getLogger("dopt")

_ASK_SECONDS = 5  # between questions to the queue, and a second more for each job that is asked about
_MOST_FAILURES = 3  # for each worker that is wanted: jobs that end before they join, and are replaced


def _import_jobqueue(kind: str) -> Any:
    """dask-jobqueue's module for a queue. Its first import makes Ctrl-C exit with status 0, so we undo that."""
    handler = signal.getsignal(signal.SIGINT)
    module = importlib.import_module(f"dask_jobqueue.{kind}")
    if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return module


class _Arrivals(SchedulerPlugin):
    """The names of the workers that have ever joined."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.names.add(scheduler.workers[worker].name)


class Queue:
    """Makes and submits the jobs of one run."""

    def __init__(self, options: ClusterOptions, logs: Path) -> None:
        self.options = options
        self.logs = logs
        self.kind = KINDS[str(options.kind)]
        self._rejection: ClusterError | None = None
        self._asked = 0.0
        self._why = "the jobs are being submitted"
        self._joined = _Arrivals()
        self._failed: set[str] = set()
        self._cluster: Any = None
        self._job_class = self._subclass()

    def _subclass(self) -> Any:
        queue = self
        base = getattr(_import_jobqueue(self.kind.name), self.kind.job_class)

        class Job(base):  # type: ignore[misc, valid-type]
            def __init__(
                self, *args: Any, security: Any = None, worker_extra_args: Sequence[str] = (), **more: Any
            ) -> None:
                keys = security.get_tls_config_for_role("worker") if security else {}
                tls = [f"--tls-{key.replace('_', '-')}={file}" for key, file in keys.items() if key != "ciphers"]
                super().__init__(*args, worker_extra_args=[*worker_extra_args, *map(shlex.quote, tls)], **more)

            async def _submit_job(self, script: str) -> str:
                return await asyncio.to_thread(queue.send, self)

            def _job_id_from_submit_output(self, printed: str) -> str:
                return queue.id_of(self, printed)

            async def start(self) -> None:
                try:
                    await super().start()
                except ClusterError as error:  # dask-jobqueue would only log it, and wait for ever
                    if queue.jobs() and not queue._rejection:
                        log.warning("%s", error)
                    queue._rejection = error
                    await ProcessInterface.start(self)

            async def close(self) -> None:
                if self.job_id:
                    flags = queue.options.options.get("cancel_command_extra") or []
                    with suppress(ClusterError):  # a worker also ends when it loses its scheduler
                        await asyncio.to_thread(queue.kind.cancel, self.job_id, *flags)
                await ProcessInterface.close(self)

        return Job

    def _settings(self, name: str, **overrides: Any) -> dict[str, Any]:
        chosen = self.options.model_dump(include={"queue", "walltime", "interface", "memory"}, exclude_none=True)
        chosen |= {self.kind.account_key: self.options.account} if self.options.account else {}
        defaults = {"memory": f"{2 * self.options.threads}GB", "job_name": name, "python": sys.executable}
        settings = defaults | chosen | self.options.options
        settings |= {"cores": self.options.threads, "processes": 1, "log_directory": "."} | overrides
        for key in {"python", "local_directory", "interface"} & set(settings):
            settings[key] = _quoted(str(settings[key]))
        listening = [
            "--dashboard-address",
            "127.0.0.1:0",
            *(["--host", "127.0.0.1"] if self.options.is_loopback else []),
        ]
        extra = [word for text in settings.get("worker_extra_args", []) for word in shlex.split(str(text))]
        return self.kind.adapted(settings | {"worker_extra_args": [*map(_quoted, listening + extra)]})

    def _job(self, settings: dict[str, Any], **more: Any) -> Any:
        try:
            return self._job_class("SCHEDULER", name=settings["job_name"], **settings, **more)
        except (TypeError, ValueError, KeyError) as error:
            reason = re.sub(r".*unexpected keyword argument", "it has no option", str(error))
            raise OptionError(f"dask-jobqueue cannot make a {self.kind.name} job: {reason}") from error

    def worker(self) -> Any:
        """A job like those of the workers, with stand-ins for what the driver will choose."""
        files = {"tls_ca_file": "CERTIFICATE", "tls_worker_cert": "CERTIFICATE", "tls_worker_key": "KEY"}
        secure = {"security": Security(**files), "protocol": "tls://"} if self.options.tls else {}
        return self._job(self._settings("dopt-worker"), **secure)

    def driver(self, arguments: Sequence[str]) -> Any:
        """A job that runs a dopt command."""
        own = self.options.driver.model_dump(exclude_none=True)
        settings = self._settings("dopt-driver", cores=1, **own)
        job = self._job(settings)
        command = f"exec {settings['python']} -m dopt {shlex.join(arguments)}"  # exec, so that it gets the signals
        prologue = None if self.kind.script_has_lines else job._job_script_prologue
        job._command_template = "; ".join([*(prologue or []), command])
        return job

    def send(self, job: Any, *flags: str) -> str:
        """Submit a job. Returns what the queue printed."""
        self.logs.mkdir(parents=True, exist_ok=True)
        with job.job_file() as script, Path(script).open() as text:
            command = [
                *shlex.split(job.submit_command),
                *flags,
                *self.kind.submit_flags(job.job_name, self.logs),
                *([] if getattr(job, "use_stdin", False) else [script]),
            ]
            try:
                done = subprocess.run(command, stdin=text, cwd=self.logs, capture_output=True, text=True)
            except FileNotFoundError as error:
                raise ClusterError(
                    f"There is no {command[0]} here. Run this where {self.kind.name} jobs are submitted."
                ) from error
        if done.returncode:
            raise ClusterError(f"The queue rejected the job {job.job_name}: {(done.stderr or done.stdout).strip()}")
        return done.stdout

    def submit(self, job: Any) -> str:
        """Returns the job's id."""
        if self.kind.trial_flags:  # or a mistake would show only after the driver's wait
            self.send(self.worker(), *self.kind.trial_flags)
        return self.id_of(job, self.send(job))

    def id_of(self, job: Any, printed: str) -> str:
        return self.kind.located(self.kind.job_id(printed), job.submit_command)

    @contextmanager
    def cluster(self) -> Iterator[Any]:
        """A scheduler here, whose workers' jobs are replaced when they end, and cancelled with the block."""
        from dask_jobqueue import JobQueueCluster

        options = self.options
        host = {"host": self.options.host} if self.options.host else {}
        self.worker()
        self.logs.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".keys-", dir=self.logs) as private:
            security = _new_security(Path(private)) if options.tls else None
            listening = {"dashboard_address": options.dashboard, **host}
            try:
                self._cluster = JobQueueCluster(
                    job_cls=self._job_class,
                    security=security,
                    scheduler_options=listening,
                    silence_logs="critical",
                    **self._settings("dopt-worker"),
                )
            except (RuntimeError, ValueError, OSError) as error:
                raise ClusterError(f"Cannot start a scheduler: {error}") from error
            with self._cluster:
                self._cluster.scheduler.add_plugin(self._joined)
                least = options.workers or 1
                self._cluster.adapt(minimum=least, maximum=options.max_workers or least, wait_count=30)
                yield self._cluster

    def jobs(self) -> dict[str, str]:
        """The id of each worker's job, by the worker's name."""
        return {name: job.job_id for name, job in list(self._cluster.workers.items()) if job.job_id}

    def tend(self) -> str:
        """Replace the jobs that ended before their workers joined, as Dask would not. Says why a worker is absent."""
        jobs = self.jobs()
        if self._rejection and not jobs:
            raise self._rejection
        absent = {name: job for name, job in jobs.items() if name not in self._joined.names}
        if not absent or time.monotonic() < self._asked + _ASK_SECONDS + len(absent):
            return self._why
        states = {job: self.kind.state(job) for job in absent.values()}
        self._asked = time.monotonic()
        self._why = ", ".join(f"job {job} is {state or 'over'}" for job, state in list(states.items())[:3])
        over = {job for job, state in states.items() if state is None or state.startswith(FAILED)}
        failed = {name: job for name, job in absent.items() if job in over and name not in self._joined.names}
        for name, job in failed.items():
            if states[job]:
                message = f"Job {job} could not start. It is {states[job]}"
            else:
                message = f"Job {job} ended before its worker joined. {log_tail(self.logs, job)}"
            may_retry = len(self._failed) < _MOST_FAILURES * (self.options.workers or 1)
            if len(failed) == len(jobs) and not (self._joined.names and may_retry):
                raise ClusterError(message)
            if job not in self._failed:
                self._failed.add(job)
                log.warning(
                    "%s\n%s", message, "It is replaced." if may_retry else "Too many have, so it is not replaced."
                )
                if may_retry:
                    self._cluster.sync(self._cluster.scale_down, [name])
        return self._why


def _quoted(word: str) -> str:
    """A plain word may still use a variable of the node, as $TMPDIR/dask does."""
    return f'"{word}"' if "$" in word and re.fullmatch(r"[\w/.${}-]+", word) else shlex.quote(word)


def _new_security(folder: Path) -> Any:
    """A certificate for this run alone, in files that the workers can read."""
    made = Security.temporary()
    certificate = folder / "certificate.pem"
    key = folder / "key.pem"
    certificate.write_text(made.tls_ca_file)
    key.write_text(made.tls_worker_key)
    roles = {
        f"tls_{role}_{kind}": str(file)
        for role in ("client", "scheduler", "worker")
        for kind, file in (("cert", certificate), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=str(certificate), **roles)
