"""What dopt must know of a kind of queue."""

import re
import subprocess
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from dopt.errors import ClusterError

UNKNOWN = "unknown"  # the state of a job when its queue does not answer
FAILED = "in error"  # starts the state of a job that could not start, and that its queue lists until it is cancelled

_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)")


class Kind(ABC):
    name: str  # of its module in dask-jobqueue
    job_class: str
    account_key = "account"
    trial_flags: tuple[str, ...] = ()  # with which it checks a job and does not queue it
    script_has_lines = True  # or else the prologue and the command are one line
    submitted: str  # a line that it prints for a new job, with the job's id as a group
    gone: str  # in its answer about a job that it no longer lists

    @abstractmethod
    def ask_command(self, job: str) -> list[str]: ...

    @abstractmethod
    def cancel_command(self, job: str) -> list[str]: ...

    @abstractmethod
    def read_state(self, answer: str) -> str | None:
        """From its answer about a job that it lists. None if the job has ended all the same."""

    def adapted(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The keywords of a job, as dask-jobqueue needs them for this queue."""
        return settings

    def submit_flags(self, job_name: str, logs: Path) -> list[str]:
        return []

    def job_id(self, printed: str) -> str:
        """A site may print a banner, with numbers of its own. A guess could later cancel another job."""
        found = re.findall(rf"^[ \t]*(?:{self.submitted})[ \t\r]*$", printed, re.MULTILINE)
        if not found:
            raise ClusterError(f"Cannot find the job's id in what the queue printed: {printed.strip()!r}")
        return found[-1] if isinstance(found[-1], str) else "@".join(filter(None, found[-1]))

    def located(self, job: str, submit_command: str) -> str:
        """A job's id, with whatever else later commands need in order to find that very job."""
        return job

    def state(self, job: str) -> str | None:
        """What the queue says of a job, or None if it has ended."""
        try:
            done = subprocess.run(self.ask_command(job), capture_output=True, text=True, timeout=30)
        except (OSError, subprocess.TimeoutExpired):
            return UNKNOWN
        if re.search(self.gone, done.stdout + done.stderr, re.IGNORECASE):
            return None
        if done.returncode:
            return UNKNOWN
        return self.read_state(done.stdout.strip()) if done.stdout.strip() else None

    def cancel(self, job: str, *flags: str) -> None:
        """A job that has ended is no error."""
        program, *arguments = self.cancel_command(job)
        try:
            done = subprocess.run([program, *flags, *arguments], capture_output=True, text=True, timeout=60)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise ClusterError(f"Cannot run {program} here: {error}") from error
        if done.returncode and self.state(job) is not None:
            raise ClusterError(f"The queue did not cancel job {job}: {(done.stderr or done.stdout).strip()}")


def seconds_of(walltime: str) -> int | None:
    """Of [days-]hours:minutes:seconds. None for any other spelling, which is then the queue's own."""
    if not (found := _WALLTIME.fullmatch(walltime)):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def in_hours(settings: dict[str, Any]) -> dict[str, Any]:
    """For a queue whose wall times have no days."""
    seconds = seconds_of(str(settings.get("walltime")))
    if seconds is None:
        return settings
    return settings | {"walltime": f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"}


def configured(settings: dict[str, Any], kind: str, key: str) -> Any:
    """A keyword, or else what Dask's own configuration has for it."""
    import dask

    return settings.get(key, dask.config.get(f"jobqueue.{kind}.{key.replace('_', '-')}", None))
