"""A comparison or a monitor from a config: their sections, and what they leave in the output folder."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import dopt
from dopt.comparison.drift.gate import BatchGate, Gate
from dopt.errors import OptionError
from dopt.io.filesystems.outputs import OutputKind, check_output, writing
from dopt.io.filesystems.remote import using
from dopt.runs.config import Config, Job, Record, Work
from dopt.runs.data_section import DataOptions, open_data
from dopt.runs.document import Document
from dopt.support.options import CompareOptions, MonitorOptions, Options, option

S = TypeVar("S", bound=Options)

_TABLE = "a path, a glob, a list of them, or a section like `data`"
_Table = DataOptions | list[str] | str | None
_BATCHES = OutputKind("the result of a monitor", lambda path: "comparison" in json.loads(path.read_bytes())[0])


class CompareSection(Gate, CompareOptions):
    """The `compare` section of a config."""

    a: _Table = option(None, _TABLE, "The first table, or a saved model. By default that of `data`.")
    b: _Table = option(None, _TABLE, "The second table.")


class MonitorSection(BatchGate, MonitorOptions, CompareOptions):
    """The `monitor` section of a config."""

    reference: _Table = option(None, _TABLE, "The table or the saved model that each batch is compared with.")
    batches: _Table = option(None, _TABLE, "The batches, which may be a folder. By default those of `data`.")


def _part(kind: type[S], section: Options) -> S:
    return kind.model_construct(**{key: getattr(section, key) for key in kind.model_fields})


def _read_section(document: Document, name: str, kind: type[S], tables: tuple[str, str]) -> tuple[S, list[DataOptions]]:
    """A section with two tables, for one of which `data` may stand. The gate may also be at the top of the config."""
    document.refuse_others(name, *BatchGate.model_fields)
    values = document.mapping((name,))
    absent = [key for key in tables if key not in values]
    if len(absent) != ("data" in document.values) or "b" in absent:
        raise document.error(
            (name,), f"{name} needs the two tables, as `{tables[0]}` and `{tables[1]}`, or one as `data`."
        )
    found = []
    for keys in (("data",) if key in absent else (name, key) for key in tables):
        given = document.at(keys)
        table = document.check(keys, DataOptions, given if isinstance(given, dict) else {"path": given})
        for key in table.model_fields_set & {"columns", "held_out"}:
            raise document.error((*keys, key), f"{key} does not belong to one table of a comparison.")
        found.append(document.anchored(table, "path"))
    at_top = {key: document.values[key] for key in BatchGate.model_fields if key in document.values}
    document.check((), BatchGate if name == "monitor" else Gate, at_top)
    section: Any = document.check(
        (name,), kind, at_top | {key: own for key, own in values.items() if key not in tables}
    )
    try:
        section.check_reach(section.permutations)
    except OptionError as error:
        raise document.error((name,), str(error)) from None
    return document.anchored(section, "scratch"), found


def _open_reference(data: DataOptions) -> Any:
    from dopt.comparison.drift.reference import read_reference

    if data.path is None:
        return open_data(data)
    with using(data.storage_options):
        return read_reference(data.path, **data.stated())


@dataclass(frozen=True)
class ComparisonWork(Work):
    section: CompareSection
    a: DataOptions
    b: DataOptions

    @classmethod
    def read(cls, document: Document) -> "ComparisonWork":
        section, tables = _read_section(document, "compare", CompareSection, ("a", "b"))
        return cls(section, *tables)

    def check(self, output: Path, force: bool) -> Job:
        return partial(self._carry_out, _open_reference(self.a), open_data(self.b), force)

    def resolved(self, written: dict[str, Any]) -> dict[str, Any]:
        return {"compare": self.section.model_dump() | {"a": self.a.model_dump(), "b": self.b.model_dump()}}

    def _carry_out(self, a: Any, b: Any, force: bool, config: Config, client: Any, record: Record) -> Callable[[], Any]:
        from dopt.runs.comparison_page import write_comparison  # reading a config should not wait for matplotlib

        comparison = dopt.compare(a, b, client=client, **dict(_part(CompareOptions, self.section)))
        comparison.save(config.output / "model.zarr", force=force)
        record()
        gate = self.section.in_words([("", comparison)])

        def finish() -> str | None:
            write_comparison(config.output / "report.html", comparison, config.values.get("title"), gate)
            return gate

        return finish


@dataclass(frozen=True)
class MonitorWork(Work):
    section: MonitorSection
    reference: DataOptions
    batches: DataOptions

    @classmethod
    def read(cls, document: Document) -> "MonitorWork":
        section, tables = _read_section(document, "monitor", MonitorSection, ("reference", "batches"))
        return cls(section, *tables)

    def check(self, output: Path, force: bool) -> Job:
        from dopt.comparison.drift.batches import files_to_read

        check_output(output / "monitor.json", _BATCHES, force)
        data = self.batches
        with using(data.storage_options):
            batches = files_to_read(data.paths, data.stated()) if data.paths else [open_data(data)]
        return partial(self._carry_out, _open_reference(self.reference), batches)

    def resolved(self, written: dict[str, Any]) -> dict[str, Any]:
        tables = {"reference": self.reference.model_dump(), "batches": self.batches.model_dump()}
        return {"monitor": self.section.model_dump() | tables}

    def _carry_out(
        self, reference: Any, batches: Any, config: Config, client: Any, record: Record
    ) -> Callable[[], Any]:
        from dopt.comparison.drift.monitoring import as_json
        from dopt.runs.monitor_page import write_monitor

        options = dict(_part(CompareOptions, self.section)) | dict(_part(MonitorOptions, self.section))
        found = dopt.monitor(reference, batches, client=client, **options)
        self.section.check_batches([name for name, _ in found])
        with writing(config.output / "monitor.json", _BATCHES, force=True) as new:
            new.write_text(as_json(found, self.section), "utf-8")
        record()

        def finish() -> str | None:
            write_monitor(config.output / "report.html", found, self.section, config.values.get("title"))
            return self.section.in_words(found)

        return finish
