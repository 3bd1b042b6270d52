"""Grid Engine."""

import re
from typing import Any

from dopt.cluster.queues.kind import FAILED, Kind, configured, in_hours


class GridEngine(Kind):
    name = "sge"
    job_class = "SGEJob"
    account_key = "project"
    submitted = r'(?:Your job )?(\d+)(?: \(".*"\) has been submitted)?'
    gone = "do not exist"

    def ask_command(self, job: str) -> list[str]:
        return ["qstat", "-j", job]

    def cancel_command(self, job: str) -> list[str]:
        return ["qdel", job]

    def read_state(self, answer: str) -> str | None:
        """Only a job in the state Eqw has a reason."""
        reason = re.search(r"^error reason\s*\d*:\s*(.*)", answer, re.MULTILINE)
        return f"{FAILED} (Eqw): {reason[1].strip()}" if reason else "in the queue"

    def adapted(self, settings: dict[str, Any]) -> dict[str, Any]:
        """A job has one slot unless it names a parallel environment. Most sites call the one for threads smp."""
        settings = dict(in_hours(settings))
        environment = settings.pop("parallel_environment", "smp")
        directives = list(configured(settings, self.name, "job_extra_directives") or [])
        if settings["cores"] > 1 and not any("-pe " in directive for directive in directives):
            settings["job_extra_directives"] = [*directives, f"-pe {environment} {settings['cores']}"]
        return settings
