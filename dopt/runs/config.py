"""The config of a run, checked whole before any work starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, create_model

from dopt.cluster.options import ClusterOptions
from dopt.errors import suggest
from dopt.experiments.study import EXTRAS, Study, read_data_and_fit, read_study
from dopt.options import BoostOptions, FitOptions, SmoothOptions
from dopt.runs.document import read
from dopt.runs.sections import DataOptions, StudyOptions

_SECTIONS = {
    "data": DataOptions,
    "fit": FitOptions,
    "smooth": SmoothOptions,
    "boost": BoostOptions,
    "cluster": ClusterOptions,
    "output": str,
}


@dataclass(frozen=True)
class Fit:
    """A single fit."""

    data: DataOptions
    fit: FitOptions
    smooth: SmoothOptions | None
    boost: BoostOptions | None


@dataclass(frozen=True)
class Config:
    """Its paths are absolute."""

    work: Fit | Study
    cluster: ClusterOptions
    output: Path
    folder: Path = Path()  # where its relative paths started
    values: dict[str, Any] = field(default_factory=dict)  # as they were written, with any overrides


def load_config(
    path: Path,
    settings: Sequence[str] = (),
    output: Path | None = None,
    cluster: ClusterOptions | None = None,
    folder: Path | None = None,
) -> Config:
    """Read a config. `key=value` settings and the other arguments override what it says, or where it lies."""
    document, known = read(path, folder), [*_SECTIONS, *StudyOptions.model_fields]
    if not isinstance(document.values, dict):
        raise document.error((), "a config is a set of sections, such as `data:`, `fit:` and `output:`.")
    for setting in settings:
        document.override(setting)
    for key in document.values:
        if key not in known:
            raise document.error((key,), f"There is no section {key!r}. {suggest(key, known)}")
    work: Fit | Study
    if set(document.values) - {*_SECTIONS, "title"}:
        work = read_study(document)
    else:
        smooth = document.section(("smooth",), SmoothOptions) if "smooth" in document.values else None
        boost = document.section(("boost",), BoostOptions) if "boost" in document.values else None
        if smooth and boost:
            raise document.error(("boost",), "a boosted density cannot be smoothed: choose smooth or boost.")
        work = Fit(*read_data_and_fit(document), smooth, boost)
        if "held_out" in work.data.model_fields_set:
            raise document.error(("data", "held_out"), "held_out belongs to an experiment: add `metrics`.")
    if output is None:
        if not isinstance(named := document.values.get("output"), str) or not named:
            raise document.error(("output",), "output must name the folder for the results, or else pass -o.")
        output = document.folder / Path(named).expanduser()
    own = document.section(("cluster",), ClusterOptions, "scheduler_file")
    values = document.values | ({"cluster": cluster.model_dump(exclude_unset=True)} if cluster else {})
    return Config(work, cluster or own, output.absolute(), document.folder, values)


def load_cluster(path: Path) -> ClusterOptions:
    """The `cluster` section of a file, or the file itself if it is nothing else."""
    document = read(path)
    nested = isinstance(document.values, dict) and "cluster" in document.values
    return document.section(("cluster",) if nested else (), ClusterOptions, "scheduler_file")


def schema() -> dict[str, Any]:
    """A JSON Schema of configs, for editors."""
    extras: dict[str, Any] = {key: (kind | bool | None, None) for key, kind in EXTRAS.items()}
    estimator: Any = create_model("Estimator", __base__=FitOptions, fit=(FitOptions | None, None), **extras)
    keys: dict[str, Any] = {key: (field.annotation, field) for key, field in StudyOptions.model_fields.items()}
    keys |= {key: (kind | None, None) for key, kind in _SECTIONS.items()}
    keys["estimators"] = (dict[str, estimator | None], None)
    found = create_model("dopt config", __config__=ConfigDict(extra="forbid"), **keys).model_json_schema()
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **found}
