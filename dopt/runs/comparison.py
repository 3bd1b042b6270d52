"""A comparison from a config: its `compare` section, and what it leaves in the output folder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dopt
from dopt.runs.config import Config, Job
from dopt.runs.data_section import DataOptions, open_data
from dopt.runs.document import Document
from dopt.support.options import CompareOptions, option

_TABLE = "a path, a glob, a list of them, or a section like `data`"


class CompareSection(CompareOptions):
    """The `compare` section of a config."""

    a: DataOptions | list[str] | str | None = option(None, _TABLE, "The first table. By default that of `data`.")
    b: DataOptions | list[str] | str | None = option(None, _TABLE, "The second table.")


@dataclass(frozen=True)
class ComparisonWork:
    a: DataOptions
    b: DataOptions
    options: CompareOptions

    def adds_to(self, output: Path) -> bool:
        return False

    def check(self, output: Path, force: bool) -> Job:
        return partial(_carry_out, open_data(self.a), open_data(self.b), self.options, force)

    def resolved(self, written: dict[str, Any]) -> dict[str, Any]:
        return {"compare": {"a": self.a.model_dump(), "b": self.b.model_dump()} | self.options.model_dump()}


def read_compare(document: Document) -> ComparisonWork:
    for key in sorted(document.values.keys() - {"compare", "data", "cluster", "output", "title"}):
        raise document.error((key,), f"compare and {key} cannot go together.")
    values = document.mapping(("compare",))
    if ("a" in values) == ("data" in document.values) or "b" not in values:
        raise document.error(("compare",), "compare needs the two tables, as `a` and `b`, or as `data` and `b`.")
    tables = []
    for keys in ("compare", "a") if "a" in values else ("data",), ("compare", "b"):
        given = document.at(keys)
        table = document.check(keys, DataOptions, given if isinstance(given, dict) else {"path": given})
        for key in table.model_fields_set & {"columns", "held_out"}:
            raise document.error((*keys, key), f"{key} does not belong to one table of a comparison.")
        tables.append(document.anchored(table, "path"))
    given_options = {key: value for key, value in values.items() if key not in ("a", "b")}
    document.check(("compare",), CompareSection, given_options)
    options = CompareOptions.check(given_options)
    return ComparisonWork(tables[0], tables[1], document.anchored(options, "scratch"))


def _carry_out(
    a: Any,
    b: Any,
    options: CompareOptions,
    force: bool,
    config: Config,
    client: Any,
    record: Callable[[], dict[str, Any]],
) -> Callable[[], None]:
    from dopt.runs.comparison_page import write_comparison  # reading a config should not wait for matplotlib

    comparison = dopt.compare(a, b, client=client, **dict(options))
    comparison.save(config.output / "model.zarr", force=force)
    record()
    return partial(write_comparison, config.output / "report.html", comparison, config.values.get("title"))
