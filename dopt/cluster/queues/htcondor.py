"""HTCondor. A job on another schedd has an id such as 77.0@name=far, since each command must name that schedd."""

import shlex
from collections.abc import Sequence
from typing import Any

from dopt.cluster.queues.kind import Kind, configured, seconds_of
from dopt.errors import OptionError

_STATES = {"1": "idle", "2": "running", "3": None, "4": None, "5": "held", "6": "running", "7": "suspended"}
# The flags of condor_submit that choose a schedd, each with the one that condor_q and condor_rm have for it.
_SCHEDD_FLAGS = {"name": "name", "remote": "name", "pool": "pool", "addr": "addr"}


class HtCondor(Kind):
    name = "htcondor"
    job_class = "HTCondorJob"
    script_has_lines = False
    submitted = r"\d+ job\(s\) submitted to cluster (\d+)\."
    gone = "not found"

    def job_id(self, printed: str) -> str:
        return f"{super().job_id(printed)}.0"

    def located(self, job: str, submit_command: str) -> str:
        schedd, _ = _split_flags(shlex.split(submit_command))
        return f"{job}@{','.join(map('='.join, schedd.items()))}" if schedd else job

    def ask_command(self, job: str) -> list[str]:
        return ["condor_q", *_named(job), "-af", "JobStatus"]  # it takes all that follows -af for attributes

    def cancel_command(self, job: str) -> list[str]:
        return ["condor_rm", *_named(job)]

    def cancel(self, job: str, *flags: str) -> None:
        """The schedd that took the job is the only one to name."""
        super().cancel(job, *(_split_flags(flags)[1] if "@" in job else flags))

    def read_state(self, answer: str) -> str | None:
        return _STATES.get(answer, "in the queue")

    def adapted(self, settings: dict[str, Any]) -> dict[str, Any]:
        """It has no queues, accounts or wall times of its own, so the last two become directives."""
        settings = {"disk": "2GB"} | settings
        directives = {}
        if "queue" in settings:
            raise OptionError("HTCondor has no queues. Choose machines with `requirements`, in job_extra_directives.")
        if account := settings.pop("account", None):
            directives["accounting_group"] = account
        if walltime := settings.pop("walltime", None):
            if (seconds := seconds_of(str(walltime))) is None:
                raise OptionError(f"walltime must be a time such as '02:00:00', not {walltime!r}.")
            directives["periodic_remove"] = f"JobStatus == 2 && time() - EnteredCurrentStatus > {seconds}"
        directives |= configured(settings, self.name, "job_extra_directives") or {}
        return settings | {"job_extra_directives": directives}


def _split_flags(words: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The flags that choose a schedd with their values, and the other words. A flag may be cut short, as -n is."""
    schedd = {}
    others = []
    rest = iter(words)
    for word in rest:
        start = word.lstrip("-") if word.startswith("-") else ""
        flags = [own for flag, own in _SCHEDD_FLAGS.items() if start and flag.startswith(start)]
        if flags and start != "a":  # -a is -append
            schedd[flags[0]] = next(rest, "")
        else:
            others.append(word)
    return schedd, others


def _named(job: str) -> list[str]:
    number, _, schedd = job.partition("@")
    flags = [pair.partition("=") for pair in schedd.split(",") if pair]
    return [*(word for flag, _, value in flags for word in (f"-{flag}", value)), number]
