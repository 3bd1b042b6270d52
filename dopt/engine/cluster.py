"""Start a Dask cluster, or join one."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Literal, Self

from pydantic import model_validator

from dopt.errors import OptionError
from dopt.options import COUNT, Count, Options, option

log = logging.getLogger("dopt")


class ClusterOptions(Options):
    """The `cluster` section of a config. With no key, tasks run on threads in this process."""

    kind: Literal["local"] | None = option(None, "'local'", "The cluster to start.")
    workers: Count | None = option(None, COUNT, "The number of worker processes. By default one for each core.")
    threads: Count = option(1, COUNT, "The threads of each worker.")
    memory: str | None = option(None, "a size such as '4GB'", "The memory limit of each worker.")
    dashboard: str = option("127.0.0.1:8787", "a host and port", "Where the dashboard listens.")
    address: str | None = option(None, "an address such as 'tcp://host:8786'", "A running scheduler to join.")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.address and (self.kind or self.workers):
            raise OptionError("Either join a scheduler by its address or start workers, not both.")
        return self


@contextmanager
def connect(options: ClusterOptions) -> Iterator[Any]:
    """A client, or None for threads. A cluster that is started here ends with the block."""
    if not (options.kind or options.workers or options.address):
        yield None
        return
    from distributed import Client

    with ExitStack() as stack:
        where = options.address or stack.enter_context(_local_cluster(options))
        try:
            client = stack.enter_context(Client(where, timeout=10))
        except (OSError, ValueError) as error:
            raise OptionError(f"Cannot reach a Dask scheduler at {where}: {error}") from error
        log.info("Dask dashboard: %s", client.dashboard_link)
        yield client


def _local_cluster(options: ClusterOptions) -> Any:
    import dask.system
    from dask.utils import parse_bytes
    from distributed import LocalCluster

    try:
        memory = parse_bytes(options.memory) if options.memory else "auto"
    except ValueError as error:
        raise OptionError(f"memory must be {options.expects('memory')}, not {options.memory!r}.") from error
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")  # Dask takes another, and we print the link
        return LocalCluster(
            n_workers=options.workers or dask.system.CPU_COUNT,
            threads_per_worker=options.threads,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address=options.dashboard,
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,  # a task's error reaches the driver, which reports it once
        )
