"""Start a Dask cluster, or join one."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dopt.cluster.options import ClusterOptions
from dopt.cluster.workers import watched
from dopt.errors import ClusterError

log = logging.getLogger("dopt")

_PROFILE_INTERVAL = "100ms"  # between samples of the stack, which at Dask's default slow the workers


@contextmanager
def connect(
    options: ClusterOptions, logs: Path = Path("dopt-logs"), facts: dict[str, Any] | None = None
) -> Iterator[Any]:
    """A client with a worker, or None for threads. A cluster that is started here ends with the block.

    Jobs write to `logs`. As soon as they are known, `facts` gets the client, the dashboard, the kind of queue, and a
    function that lists the jobs.
    """
    if not (options.kind or options.workers or options.joins):
        yield None
        return
    from distributed import Client

    facts = {} if facts is None else facts
    tend = _no_queue_to_ask
    with ExitStack() as stack:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")  # Dask takes another, and we print the link
            if options.is_batch:
                from dopt.cluster.queues.jobs import Queue

                queue = Queue(options, logs.absolute())
                where = stack.enter_context(queue.cluster())
                facts["queue"] = queue.kind.name
                facts["jobs"] = queue.jobs
                tend = queue.tend
            else:
                where = _address(options) if options.joins else stack.enter_context(_local_cluster(options))
        try:
            # A wrong address should show soon, but a scheduler of our own can only be slow.
            how = {"timeout": 10, "loop": stack.enter_context(_event_loop())} if options.joins else {"timeout": 60}
            client = facts["client"] = stack.enter_context(Client(where, **how))
        except (OSError, ValueError, TypeError) as error:
            raise ClusterError(f"Cannot reach a Dask scheduler at {where}: {error}") from error
        facts["dashboard"], facts["dashboard_at"] = _dashboard(client, options)
        if facts["dashboard"]:
            log.info("Dask dashboard: %s", facts["dashboard"])
        with watched(client, options.wait or (3600 if options.is_batch else 60), tend, not options.joins):
            yield client


@contextmanager
def _event_loop() -> Iterator[Any]:
    """One that outlives its client, as a cluster's does.

    `watched` closes the client from another thread. If that stopped the loop, a call under way would never return.
    """
    from distributed.utils import LoopRunner

    runner = LoopRunner()
    runner.start()
    try:
        yield runner.loop
    finally:
        runner.stop()


def _dashboard(client: Any, options: ClusterOptions) -> tuple[str | None, tuple[str, int] | None]:
    """Its link, and the host and port at which it listens. Dask's link has the scheduler's host, even for loopback."""
    from distributed.utils import format_dashboard_link

    port = client.scheduler_info()["services"].get("dashboard")
    if port is None:
        return None, None
    host = options.dashboard.rpartition(":")[0]
    if options.joins or host in ("", "0.0.0.0"):
        host = urlsplit(client.scheduler.address).hostname or "localhost"
    return format_dashboard_link(host, port), (host, port)


def _address(options: ClusterOptions) -> str:
    try:  # Dask would wait for ever for a file that is not there
        return options.address or json.loads(Path(str(options.scheduler_file)).read_bytes())["address"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ClusterError(f"{options.scheduler_file} is not the file of a running scheduler: {error}") from error


def _local_cluster(options: ClusterOptions) -> Any:
    import dask.system
    from distributed import LocalCluster

    is_default = dask.config.get("distributed.worker.profile.interval") == "10ms"
    with dask.config.set({"distributed.worker.profile.interval": _PROFILE_INTERVAL} if is_default else {}):
        return LocalCluster(
            n_workers=options.workers or dask.system.CPU_COUNT,
            threads_per_worker=options.threads,
            memory_limit=options.memory or "auto",
            host="127.0.0.1",
            dashboard_address=options.dashboard,
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,  # a task's error reaches the driver, which reports it once
        )


def _no_queue_to_ask() -> str:
    return "the scheduler has none"
