"""A check or an audit from a config: their sections, and what they leave in the output folder."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dopt
from dopt.errors import OptionError
from dopt.runs.config import Config, Job, Record, Work
from dopt.runs.data_section import DataOptions, open_data, read_data_and_fit
from dopt.runs.document import Document
from dopt.runs.single_fit import check_for_estimating
from dopt.support.options import COUNT, NOT_FOR_ESTIMATE, Column, Count, EstimateOptions, FitOptions, Options, option


class CheckSection(Options):
    """The `check` section of a config. Its `data` is the rows that the model has not seen."""

    model: str | None = option(None, "the path or URL of a saved model", "The model to check.")
    fitted: list[str] | str | None = option(
        None, "a path, a glob or a list of them", "The rows that it was fitted to, to measure privacy."
    )


class AuditSection(Options):
    """The `audit` section of a config."""

    top: Count = option(100, COUNT, "How many rows to list.")
    key: Column | None = option(None, "a column's name or position", "A column that tells which row is which.")


@dataclass(frozen=True)
class CheckWork(Work):
    data: DataOptions
    section: CheckSection

    @classmethod
    def read(cls, document: Document) -> "CheckWork":
        document.refuse_others("check")
        section = document.section(("check",), CheckSection, "model", "fitted")
        if section.model is None:
            raise document.error(("check",), "check needs the `model` to check.")
        return cls(document.section(("data",), DataOptions, "path"), section)

    def check(self, output: Path, force: bool) -> Job:
        density = dopt.load(str(self.section.model), storage_options=self.data.storage_options)
        if not isinstance(density, dopt.Density):
            raise OptionError(f"{self.section.model} is a comparison, and a check needs a density.")
        paths = self.section.fitted
        fitted = open_data(self.data.model_copy(update={"path": paths})) if paths else None
        return partial(_check, density, open_data(self.data), fitted)

    def resolved(self, written: dict[str, Any]) -> dict[str, Any]:
        return {"data": self.data.model_dump(), "check": self.section.model_dump()}


def _check(
    density: dopt.Density, data: Any, fitted: Any, config: Config, client: Any, record: Record
) -> Callable[[], None]:
    found = density.check(data, fitted=fitted, client=client)
    (config.output / "check.json").write_text(json.dumps(found.describe(), indent=2), "utf-8")
    record()
    return partial(found.save, config.output / "report.html")


@dataclass(frozen=True)
class AuditWork(Work):
    data: DataOptions
    fit: FitOptions
    estimate: EstimateOptions
    audit: AuditSection

    @classmethod
    def read(cls, document: Document) -> "AuditWork":
        document.refuse_others("audit", "fit", "estimate")
        data, fit = read_data_and_fit(document)
        sections = document.section(("estimate",), EstimateOptions), document.section(("audit",), AuditSection)
        return cls(data, check_for_estimating(document, ("fit",), fit), *sections)

    def check(self, output: Path, force: bool) -> Job:
        return partial(self._carry_out, open_data(self.data))

    def resolved(self, written: dict[str, Any]) -> dict[str, Any]:
        return {key: section.model_dump() for key, section in vars(self).items()} | {
            "fit": self.fit.model_dump(exclude=set(NOT_FOR_ESTIMATE))
        }

    def _carry_out(self, data: Any, config: Config, client: Any, record: Record) -> Callable[[], None]:
        from dopt.checking.audit.api import audit_table
        from dopt.checking.audit.output import write_audit

        found = audit_table(data, self.estimate, self.fit, self.audit.top, self.audit.key, client)
        title = config.values.get("title") or "Cells to check"
        write_audit(config.output / "audit.csv", found, title, True)
        record()
        return partial(write_audit, config.output / "report.html", found, title, True)
