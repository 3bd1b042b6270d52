"""The config of a run: some work, the cluster for it, and the folder for its results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from dopt.cluster.options import ClusterOptions
from dopt.io.filesystems.remote import is_url
from dopt.runs.document import Document, read

Record = Callable[[], dict[str, Any]]
Job = Callable[["Config", Any, Record], Callable[[], str | None]]
"""Checked work. It takes the config, a Dask client or None, and a function that writes run.json and returns its facts.

It saves its results, and returns a function that writes the report once the cluster has gone. That one returns
what a gate says, if there is one.
"""


class Work(Protocol):
    """What a config asks for: a single fit, or an experiment."""

    def adds_to(self, output: Path) -> bool:
        """Whether it goes on from the results in this folder, and so needs no `--force` to write there."""
        return False

    def check(self, output: Path, force: bool) -> Job:
        """Find the mistakes that need no rows to be found."""

    def resolved(self, written: dict[str, Any]) -> dict[str, Any]:
        """Its part of a config that was written so, with the defaults filled in."""


@dataclass(frozen=True)
class Config:
    """Its paths are absolute."""

    work: Work
    cluster: ClusterOptions
    output: Path
    folder: Path = Path()  # where its relative paths started
    values: dict[str, Any] = field(default_factory=dict)  # as they were written, with any overrides


def make_config(document: Document, work: Work, output: Path | None, cluster: ClusterOptions | None) -> Config:
    """An `output` or a `cluster` that is given overrides the document's own."""
    if output is None:
        named = document.values.get("output")
        if not isinstance(named, str) or not named:
            raise document.error(("output",), "output must name the folder for the results, or else pass -o.")
        if is_url(named):
            raise document.error(("output",), "output must be a folder, since a run keeps its lock and status there.")
        output = document.folder / Path(named).expanduser()
    written = document.section(("cluster",), ClusterOptions, "scheduler_file")
    values = document.values | ({"cluster": cluster.model_dump(exclude_unset=True)} if cluster else {})
    return Config(work, cluster or written, output.absolute(), document.folder, values)


def load_cluster(path: Path) -> ClusterOptions:
    """The `cluster` section of a file, or the file itself if it is nothing else."""
    document = read(path)
    nested = isinstance(document.values, dict) and "cluster" in document.values
    return document.section(("cluster",) if nested else (), ClusterOptions, "scheduler_file")
