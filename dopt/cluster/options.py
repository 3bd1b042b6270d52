"""The `cluster` section of a config."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ByteSize, Field, StrictBool, TypeAdapter, model_validator

from dopt.errors import OptionError
from dopt.support.options import COUNT, Count, Options, Positive, option

QUEUES = ("slurm", "pbs", "sge", "lsf", "htcondor")
_WORD = r"^[\w.,:@/+=-]+$"  # a directive cannot be quoted in a way that every queue reads
_BATCH_KEYS = ("max_workers", "queue", "account", "walltime", "interface", "host", "tls", "options", "driver")
_OURS = {
    "cores": "use `threads`",
    "processes": "a job runs one worker, so that it can be replaced; use `threads`",
    "n_workers": "use `workers`",
    "security": "use `tls`",
    "protocol": "use `tls`",
    "scheduler_options": "use `host`, `interface` and `dashboard`",
    "log_directory": "logs go to the output's folder",
}


def _size(text: str) -> str:
    if TypeAdapter(ByteSize).validate_python(text) < 10**8:
        raise ValueError("too little for a worker")
    return text


Word = Annotated[str, Field(pattern=_WORD, coerce_numbers_to_str=True)]
Memory = Annotated[str, AfterValidator(_size)]
_SIZE = "a size from '100MB', such as '4GB'"
_NAME = "a name with no spaces"
_TIME = "a time such as '02:00:00'"


class DriverOptions(Options):
    """What the driver's own job asks for, where it differs from a worker's."""

    memory: Memory | None = option(None, _SIZE, "Its memory.")
    walltime: Word | None = option(None, _TIME, "Its time limit.")
    queue: Word | None = option(None, _NAME, "Its queue.")


class ClusterOptions(Options):
    """With no key, tasks run on threads in this process."""

    kind: Literal["local", "slurm", "pbs", "sge", "lsf", "htcondor"] | None = option(
        None, "'local', 'slurm', 'pbs', 'sge', 'lsf' or 'htcondor'", "The cluster to start."
    )
    workers: Count | None = option(None, COUNT, "Worker processes or jobs. By default one for each core, or one job.")
    max_workers: Count | None = option(None, COUNT, "Add jobs up to this number while there is work for them.")
    threads: Count = option(1, COUNT, "The threads of each worker, and the cores of its job.")
    memory: Memory | None = option(None, _SIZE, "The memory of each worker. For a job, 2GB a thread by default.")
    walltime: Word | None = option(None, _TIME, "The time limit of each job. dask-jobqueue's default is 30 minutes.")
    queue: Word | None = option(None, _NAME, "The queue, or Slurm's partition.")
    account: Word | None = option(None, _NAME, "The account or project to charge.")
    interface: Word | None = option(None, _NAME, "The network interface between the nodes, such as ib0.")
    host: Word | None = option(None, "a host", "Where a batch scheduler listens. With 127.0.0.1, its workers do too.")
    tls: StrictBool = option(True, "true or false", "Admit only the holders of a certificate made for this run.")
    options: dict[str, Any] = option({}, "a section", "Keywords for dask-jobqueue, such as job_extra_directives.")
    driver: DriverOptions = option(
        DriverOptions(),
        "a section with memory, walltime or queue",
        "For the job of `dopt submit`. By default a worker's.",
    )
    address: str | None = option(None, "an address such as 'tcp://host:8786'", "A running scheduler to join.")
    scheduler_file: str | None = option(None, "a path", "The file of a running scheduler to join.")
    dashboard: Annotated[str, Field(pattern=r"^\S*:\d+$")] = option(
        "127.0.0.1:8787", "a host and port", "Where the dashboard listens."
    )
    wait: Positive | None = option(
        None,
        "a positive number of seconds",
        "How long to go on with no worker. By default an hour on a queue, else a minute.",
    )

    @property
    def is_batch(self) -> bool:
        return self.kind in QUEUES

    @property
    def joins(self) -> bool:
        return bool(self.address or self.scheduler_file)

    @property
    def is_loopback(self) -> bool:
        return self.host in ("127.0.0.1", "localhost")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if sum(map(bool, (self.address, self.scheduler_file, self.kind or self.workers))) > 1:
            raise OptionError("Either join a scheduler, by its address or by its file, or start workers.")
        if not self.is_batch and (stray := [key for key in _BATCH_KEYS if key in self.model_fields_set]):
            raise OptionError(f"{stray[0]} belongs to a batch queue, such as kind: slurm.")
        if self.max_workers and self.max_workers < (self.workers or 1):
            raise OptionError("max_workers must be at least workers.")
        if self.host and self.interface:
            raise OptionError("Give either host or interface.")
        for key, value in self.options.items():
            if key in _OURS:
                raise OptionError(f"options cannot set {key}: {_OURS[key]}.")
            if key in ("job_name", "queue", "account", "project", "walltime") and not re.fullmatch(_WORD, str(value)):
                raise OptionError(f"{key} must be {_NAME}, not {value!r}.")
        return self
