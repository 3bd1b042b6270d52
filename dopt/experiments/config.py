"""Read a whole config file. Any key that a single fit does not take makes it an experiment."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, create_model

from dopt.cluster.options import ClusterOptions
from dopt.comparison.drift.gate import BatchGate
from dopt.errors import suggest
from dopt.experiments.experiment import Experiment
from dopt.experiments.sections import StudyOptions
from dopt.experiments.study import EXTRAS, read_study
from dopt.runs.comparison import CompareSection, ComparisonWork, MonitorSection, MonitorWork
from dopt.runs.config import Config, Work, make_config
from dopt.runs.document import Document, read
from dopt.runs.single_fit import SECTIONS, read_fit
from dopt.runs.trust import AuditSection, AuditWork, CheckSection, CheckWork
from dopt.support.options import FitOptions


def load_config(
    path: Path,
    settings: Sequence[str] = (),
    output: Path | None = None,
    cluster: ClusterOptions | None = None,
    folder: Path | None = None,
) -> Config:
    """Read a config. `key=value` settings and the other arguments override what it says, or where it lies."""
    document = read(path, folder)
    if not isinstance(document.values, dict):
        raise document.error((), "a config is a set of sections, such as `data:`, `fit:` and `output:`.")
    for setting in settings:
        document.override(setting)
    known = [*SECTIONS, "compare", "monitor", "check", "audit", *BatchGate.model_fields, *StudyOptions.model_fields]
    for key in document.values:
        if key not in known:
            raise document.error((key,), f"There is no section {key!r}. {suggest(key, known)}")
    readers: dict[str, Callable[[Document], Work]] = {
        "compare": ComparisonWork.read,
        "monitor": MonitorWork.read,
        "check": CheckWork.read,
        "audit": AuditWork.read,
    }
    for key, read_work in readers.items():
        if key in document.values:
            return make_config(document, read_work(document), output, cluster)
    for key in sorted(BatchGate.model_fields.keys() & document.values):
        raise document.error((key,), f"{key} belongs to compare or monitor.")
    is_experiment = set(document.values) - {*SECTIONS, "title"}
    work: Work = Experiment(read_study(document)) if is_experiment else read_fit(document)
    return make_config(document, work, output, cluster)


def schema() -> dict[str, Any]:
    """A JSON Schema of configs, for editors."""
    extras: dict[str, Any] = {key: (kind | bool | None, None) for key, kind in EXTRAS.items()}
    estimator: Any = create_model("Estimator", __base__=FitOptions, fit=(FitOptions | None, None), **extras)
    keys: dict[str, Any] = {key: (field.annotation, field) for key, field in StudyOptions.model_fields.items()}
    keys |= {key: (kind | None, None) for key, kind in SECTIONS.items()}
    keys["compare"] = (CompareSection | None, None)
    keys["monitor"] = (MonitorSection | None, None)
    keys |= {key: (field.annotation, field) for key, field in BatchGate.model_fields.items()}
    keys["check"] = (CheckSection | None, None)
    keys["audit"] = (AuditSection | None, None)
    keys["estimators"] = (dict[str, estimator | None], None)
    json_schema = create_model("dopt config", __config__=ConfigDict(extra="forbid"), **keys).model_json_schema()
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **json_schema}
