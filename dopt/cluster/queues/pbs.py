"""PBS Pro, OpenPBS and Torque."""

import re
from typing import Any

from dopt.cluster.queues.kind import Kind, in_hours

_STATES = {"Q": "queued", "R": "running", "H": "held", "W": "waiting", "E": "exiting"}
_SERVERS = (
    r"[A-Za-z][\w.-]*",
    r"\d[\d.-]*[A-Za-z][\w.-]*|\d+(?:\.\d+){3}|\d{12}",  # also an address, or a container's id that has no letter
)


class Pbs(Kind):
    name = "pbs"
    job_class = "PBSJob"
    submitted = r"(\d+)"
    gone = "unknown job|has finished"

    def job_id(self, printed: str) -> str:
        """The number and its server. A line of a banner may look alike, so the likeliest kind of name goes first."""
        for server in _SERVERS:
            if found := re.findall(rf"^[ \t]*(\d+\.(?:{server}))[ \t\r]*$", printed, re.MULTILINE):
                return str(found[-1])
        return super().job_id(printed)

    def ask_command(self, job: str) -> list[str]:
        return ["qstat", "-f", job]

    def cancel_command(self, job: str) -> list[str]:
        return ["qdel", job]

    def read_state(self, answer: str) -> str | None:
        """Torque goes on listing a job that is complete."""
        letter = next(iter(re.findall(r"job_state = (\w)", answer)), "")
        return None if letter in ("C", "F") else _STATES.get(letter, "in the queue")

    def adapted(self, settings: dict[str, Any]) -> dict[str, Any]:
        return in_hours(settings)
