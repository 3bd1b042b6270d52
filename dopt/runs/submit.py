"""Send a run's driver to the queue."""

import getpass
import json
import logging
import socket
import uuid
from pathlib import Path

from dopt.cluster.queues.jobs import Queue
from dopt.errors import DoptError, OptionError
from dopt.io.filesystems.remote import has_secrets
from dopt.plotting.pages import strict
from dopt.runs.config import Config
from dopt.runs.run import check_free, check_run
from dopt.runs.status import write_status
from dopt.runs.workspace import claimed

log = logging.getLogger("dopt")


def _queue(config: Config) -> Queue:
    if not config.cluster.is_batch:
        raise OptionError("dopt submit needs a batch queue, such as `cluster: {kind: slurm}`. Otherwise use dopt run.")
    if not str(config.output).isprintable():
        raise OptionError(f"The output {str(config.output)!r} has a character that a job script cannot hold.")
    return Queue(config.cluster, config.output / "logs")


def _arguments(config: Config, copy: Path, force: bool) -> list[str]:
    return ["run", str(copy), f"--output={config.output}", f"--submitted-from={config.folder}", *["--force"] * force]


def scripts(config: Config, force: bool) -> str:
    """They may be tried out before the data is there, so a mistake outside the cluster's section is only a warning."""
    queue = _queue(config)
    try:
        check_run(config, force)
    except DoptError as error:
        log.warning("This config would be refused. %s", error)
    driver = queue.driver(_arguments(config, config.output / "logs" / "config.yaml", force))
    return f"# The driver's job\n{driver.job_script()}\n# Each worker's job\n{queue.worker().job_script()}"


def submit(config: Config, force: bool) -> str:
    """Returns the job's id. The job reads a copy of the config, so that later edits do not reach it."""
    queue = _queue(config)
    copy = config.output / "logs" / f"config-{uuid.uuid4().hex[:8]}.yaml"
    if has_secrets(config.values):
        raise OptionError(
            "The job would read this config from a file, secrets and all. Leave them out, and give them to the nodes "
            "as fsspec expects: in variables such as AWS_SECRET_ACCESS_KEY, or in a file such as ~/.aws/credentials."
        )
    check_run(config, force)
    with claimed(config.output / ".work", config.output):
        check_free(config.output, None)
        copy.parent.mkdir(exist_ok=True)
        copy.write_text(json.dumps(strict(config.values), indent=2, ensure_ascii=False), "utf-8")
        try:
            job = queue.submit(queue.driver(_arguments(config, copy, force)))
        except BaseException:
            copy.unlink()
            raise
        where = {"user": getpass.getuser(), "login": socket.gethostname()}
        write_status(config.output, state="queued", queue=queue.kind.name, job=job, config=copy.name, **where)
    return job
