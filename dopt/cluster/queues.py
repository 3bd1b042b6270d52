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
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distributed import SchedulerPlugin, Security
from distributed.deploy import ProcessInterface

from dopt.cluster.options import ClusterOptions
from dopt.errors import ClusterError, OptionError

log = logging.getLogger("dopt")

# For each kind: the prefix of its classes, its word for an account, and the command that tells of one job.
_QUEUES = {
    "slurm": ("SLURM", "account", "squeue -h -o '%T (%r)' -j"),
    "pbs": ("PBS", "account", "qstat"),
    "sge": ("SGE", "project", "qstat -j"),
    "lsf": ("LSF", "project", "bjobs -noheader -o stat"),
    "htcondor": ("HTCondor", "account", "condor_q -af JobStatus"),
}
_GONE = re.compile(r"(?i:invalid job id|unknown job|has finished|do not exist|is not found)|\b(DONE|EXIT)\b")
_ASK_SECONDS = 5  # between questions to the queue


def job_state(kind: str, job: str) -> str | None:
    """What the queue says of a job, or None if it has ended."""
    try:
        done = subprocess.run([*shlex.split(_QUEUES[kind][2]), job], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return "unknown"
    if _GONE.search(done.stdout + done.stderr) or not (done.returncode or done.stdout.strip()):
        return None
    return "unknown" if done.returncode else done.stdout.strip() if kind in ("slurm", "lsf") else "in the queue"


def _import_jobqueue(kind: str) -> Any:
    """dask-jobqueue's module for a queue. Its first import makes Ctrl-C exit with status 0, so we undo that."""
    handler = signal.getsignal(signal.SIGINT)
    module = importlib.import_module(f"dask_jobqueue.{kind}")
    if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return module


def log_tail(logs: Path, job: str) -> str:
    """The last lines that a job wrote."""
    own = re.compile(rf"(?<!\d){re.escape(job)}(?!\d)")
    files = [file for file in sorted(logs.glob("*")) if own.search(file.name) and file.is_file()]
    lines = [line for file in files for line in file.read_text(errors="replace").splitlines()[-6:]]
    return (
        "\n".join([f"Its log in {logs} ends:", *lines])
        if lines
        else f"It left no log in {logs}: can the nodes see that folder?"
    )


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
        self.kind = str(options.kind)
        self._rejection: ClusterError | None = None
        self._asked = 0.0
        self._why = "the jobs are being submitted"
        self._joined = _Arrivals()
        self._cluster: Any = None
        self._job_class = self._subclass()

    def _subclass(self) -> Any:
        queue = self
        module = _import_jobqueue(self.kind)
        base = getattr(module, f"{_QUEUES[self.kind][0]}Job")

        class Job(base):  # type: ignore[misc, valid-type]
            def __init__(
                self, *args: Any, security: Any = None, worker_extra_args: Sequence[str] = (), **more: Any
            ) -> None:
                keys = security.get_tls_config_for_role("worker") if security else {}
                tls = [f"--tls-{key.replace('_', '-')}={file}" for key, file in keys.items() if key != "ciphers"]
                super().__init__(*args, worker_extra_args=[*worker_extra_args, *map(shlex.quote, tls)], **more)

            async def _submit_job(self, script: str) -> str:
                return await asyncio.to_thread(queue.send, self)

            async def start(self) -> None:
                try:
                    await super().start()
                except ClusterError as error:  # dask-jobqueue would only log it, and wait for ever
                    if queue.jobs() and not queue._rejection:
                        log.warning("%s", error)
                    queue._rejection = error
                    await ProcessInterface.start(self)

            async def close(self) -> None:
                await super().close()
                await ProcessInterface.close(self)

        return Job

    def _settings(self, name: str, **overrides: Any) -> dict[str, Any]:
        chosen = self.options.model_dump(include={"queue", "walltime", "interface", "memory"}, exclude_none=True)
        chosen |= {_QUEUES[self.kind][1]: self.options.account} if self.options.account else {}
        defaults = {"memory": f"{2 * self.options.threads}GB", "job_name": name, "python": sys.executable}
        settings = defaults | ({"disk": "2GB"} if self.kind == "htcondor" else {}) | chosen | self.options.options
        settings |= {"cores": self.options.threads, "processes": 1, "log_directory": "."} | overrides
        for key in {"python", "local_directory", "interface"} & set(settings):
            settings[key] = _quoted(str(settings[key]))
        listening = [
            "--dashboard-address",
            "127.0.0.1:0",
            *(["--host", "127.0.0.1"] if self.options.is_loopback else []),
        ]
        extra = [word for text in settings.get("worker_extra_args", []) for word in shlex.split(str(text))]
        return settings | {"worker_extra_args": [*map(_quoted, listening + extra)]}

    def _job(self, settings: dict[str, Any], **more: Any) -> Any:
        try:
            return self._job_class("SCHEDULER", name=settings["job_name"], **settings, **more)
        except (TypeError, ValueError, KeyError) as error:
            reason = re.sub(r".*unexpected keyword argument", "it has no option", str(error))
            raise OptionError(f"dask-jobqueue cannot make a {self.kind} job: {reason}") from error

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
        prologue = job._job_script_prologue if self.kind == "htcondor" else None  # which has no lines of script
        job._command_template = "; ".join([*(prologue or []), command])
        return job

    def send(self, job: Any, *flags: str) -> str:
        """Submit a job. Returns what the queue printed."""
        self.logs.mkdir(parents=True, exist_ok=True)
        if self.kind == "slurm" and "%" in str(self.logs):  # which it reads as a pattern, even in the current folder
            flags = (
                *flags,
                *(
                    f"--{stream}={str(self.logs).replace('%', '%%')}/{job.job_name}-%j.{stream[:3]}"
                    for stream in ("output", "error")
                ),
            )
        with job.job_file() as script, Path(script).open() as text:
            command = [
                *shlex.split(job.submit_command),
                *flags,
                *([] if getattr(job, "use_stdin", False) else [script]),
            ]
            try:
                done = subprocess.run(command, stdin=text, cwd=self.logs, capture_output=True, text=True)
            except FileNotFoundError as error:
                raise ClusterError(
                    f"There is no {command[0]} here. Run this where {self.kind} jobs are submitted."
                ) from error
        if done.returncode:
            raise ClusterError(f"The queue rejected the job {job.job_name}: {(done.stderr or done.stdout).strip()}")
        return done.stdout

    def submit(self, job: Any) -> str:
        """Returns the job's id."""
        if self.kind == "slurm":
            self.send(self.worker(), "--test-only")  # or a mistake would show only after the driver's wait
        return str(job._job_id_from_submit_output(self.send(job)))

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

    def diagnose(self) -> str:
        """Why there is no worker."""
        if self._rejection and not self.jobs():
            raise self._rejection
        if time.monotonic() > self._asked + _ASK_SECONDS and (jobs := self.jobs()):
            states = {job: job_state(self.kind, job) for job in jobs.values()}
            self._asked = time.monotonic()
            self._why = ", ".join(f"job {job} is {state or 'over'}" for job, state in list(states.items())[:3])
            failed = [job for name, job in jobs.items() if states[job] is None and name not in self._joined.names]
            if len(failed) == len(jobs):
                raise ClusterError(f"Job {failed[0]} ended before its worker joined. {log_tail(self.logs, failed[0])}")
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
