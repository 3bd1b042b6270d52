"""Carry out a config, into its output folder. Other files there stay as they are."""

import json
import logging
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dopt
from dopt.cluster.connection import connect
from dopt.densities.storage import MODEL
from dopt.io.filesystems.outputs import OutputKind, check_output, writing
from dopt.io.filesystems.remote import without_secrets
from dopt.plotting.pages import PAGE, strict, write_page
from dopt.runs.config import Config, Job
from dopt.runs.status import Monitor, earlier_status
from dopt.runs.workspace import claimed, is_taken

log = logging.getLogger("dopt")

FORMAT, VERSION = "dopt-run", 1
RECORD = OutputKind("the record of a dopt run", lambda path: json.loads(path.read_bytes())["format"] == FORMAT)


def check_run(config: Config, force: bool) -> Job:
    """Find the mistakes that need no rows to be found."""
    output = config.output
    check_output(output / "model.zarr", MODEL, force)
    check_output(output / "run.json", RECORD, force or config.work.adds_to(output))
    for page in ("report.html", "performance.html"):
        check_output(output / page, PAGE, force=True)
    return config.work.check(output, force)


def check_free(output: Path, submitted: str | None) -> dict[str, Any]:
    """Refuse the folder of another run, be it queued or on a machine whose locks we cannot see.

    If this is the job of the submission there, returns the facts of that.
    """
    earlier = earlier_status(output)
    if submitted and earlier.get("config") == submitted:
        return {key: earlier[key] for key in ("queue", "job", "config", "login")}
    if earlier.get("state") in ("queued", "running"):
        raise is_taken(output)
    return {}


def run(config: Config, force: bool, submitted: str | None = None) -> str | None:
    """Returns what any gate says. `submitted` is the name of the config's copy, in a job from `dopt submit`."""
    output = config.output
    job = None if submitted else check_run(config, force)
    with claimed(output / ".work", output, patience=60 if submitted else 0):  # `submit` may not have let go
        monitor = Monitor(output, check_free(output, submitted))
        with monitor.running():
            job = job or check_run(config, force)  # a submitted job's mistakes belong in its status
            with connect(config.cluster, output / "logs", monitor.cluster) as client, _profiled(client, monitor):
                write_report = job(config, client, partial(_write_record, config, monitor))
            monitor.gate = write_report()
    return monitor.gate


@contextmanager
def _profiled(client: Any, monitor: Monitor) -> Iterator[None]:
    """Leave performance.html after a block that succeeds."""
    page = monitor.output / "performance.html"
    if client is None:
        yield
        write_page(page, "threads.html", title="Performance", phases=monitor.phases())
        return
    from distributed import performance_report

    report = performance_report(mode="inline")
    report.__enter__()
    yield
    try:
        with writing(page, PAGE, force=True) as new:
            report.filename = str(new)
            client.sync(report.__aexit__, None, None, None, code="dopt run")
    except Exception as error:  # as on a scheduler without bokeh
        log.warning("The results are saved, but Dask could not write %s: %s", page, error)


def _write_record(config: Config, monitor: Monitor) -> dict[str, Any]:
    resolved = config.work.resolved(config.values) | {"cluster": config.cluster.model_dump()}
    facts = {
        "format": FORMAT,
        "version": VERSION,
        "config": resolved | {"output": str(config.output)},
        "versions": {"python": platform.python_version(), "dopt": dopt.__version__}
        | {name: version(name) for name in ("numpy", "numba", "dask", "zarr")},
        "seconds": time.time() - monitor.started,
        "phases": monitor.phases(),
    }
    with writing(config.output / "run.json", RECORD, force=True) as new:
        new.write_text(json.dumps(without_secrets(strict(facts)), indent=2) + "\n")
    return facts
