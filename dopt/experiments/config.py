"""The config of a run, checked whole before any work starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from dopt.data.options import ReadOptions
from dopt.engine.cluster_options import ClusterOptions
from dopt.errors import OptionError, suggest
from dopt.experiments.document import Document, Keys, read
from dopt.options import COUNT, Column, Count, FitOptions, Options, Seed, SmoothOptions, option

S = TypeVar("S", bound=Options)


class DataOptions(ReadOptions):
    """The `data` section of a config."""

    path: Annotated[list[str], Field(min_length=1)] | str | None = option(
        None, "a path, a URL, a glob or a list of them", "The table to fit."
    )
    columns: Annotated[list[Column], Field(min_length=1)] | Column | None = option(
        None, FitOptions.expects("columns"), "The same as `columns` under `fit`."
    )
    example: str | None = option(None, "the name of a test distribution", "Fit a sample of this in place of a table.")
    n: Count | None = option(None, COUNT, "The rows to draw from the example.")
    seed: Seed = option(0, "a whole number from 0", "The seed for drawing them.")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.path is None) == (self.example is None) or (self.example is None) != (self.n is None):
            raise OptionError("data needs either a path, or an example and its n.")
        if self.example is not None:
            from dopt import examples

            if stated := self.stated():
                raise OptionError(f"{min(stated)} belongs to a path, not to an example.")
            examples.get(self.example)
        return self


@dataclass(frozen=True)
class Config:
    """Its paths are absolute."""

    data: DataOptions
    fit: FitOptions
    smooth: SmoothOptions | None
    cluster: ClusterOptions
    output: Path
    folder: Path = Path()  # where its relative paths started
    values: dict[str, Any] = field(default_factory=dict)  # as they were written, with any overrides


_SECTIONS = ("data", "fit", "smooth", "cluster", "output")


def load_config(
    path: Path,
    settings: Sequence[str] = (),
    output: Path | None = None,
    cluster: ClusterOptions | None = None,
    folder: Path | None = None,
) -> Config:
    """Read a config. `key=value` settings and the other arguments override what it says, or where it lies."""
    document, folder = read(path), folder or path.absolute().parent
    if not isinstance(document.values, dict):
        raise document.error((), "a config is a set of sections, such as `data:`, `fit:` and `output:`.")
    for setting in settings:
        document.override(setting)
    for key in document.values:
        if key not in _SECTIONS:
            raise document.error((key,), f"There is no section {key!r}. {suggest(key, _SECTIONS)}")
    data = _with_paths(section(document, ("data",), DataOptions), folder, "path")
    fit = _with_paths(section(document, ("fit",), FitOptions), folder, "scratch")
    if data.columns is not None:
        if fit.columns is not None:
            raise document.error(("fit", "columns"), "columns are given under both data and fit.")
        data, fit = data.model_copy(update={"columns": None}), fit.model_copy(update={"columns": data.columns})
    if output is None:
        if not isinstance(named := document.values.get("output"), str) or not named:
            raise document.error(("output",), "output must name the folder for the results, or else pass -o.")
        output = folder / Path(named).expanduser()
    smooth = section(document, ("smooth",), SmoothOptions) if "smooth" in document.values else None
    own = _with_paths(section(document, ("cluster",), ClusterOptions), folder, "scheduler_file")
    values = document.values | ({"cluster": cluster.model_dump(exclude_unset=True)} if cluster else {})
    return Config(data, fit, smooth, cluster or own, output.absolute(), folder, values)


def load_cluster(path: Path) -> ClusterOptions:
    """The `cluster` section of a file, or the file itself if it is nothing else."""
    document = read(path)
    nested = isinstance(document.values, dict) and "cluster" in document.values
    return _with_paths(
        section(document, ("cluster",) if nested else (), ClusterOptions), path.absolute().parent, "scheduler_file"
    )


def section(document: Document, keys: Keys, options: type[S]) -> S:
    """One section, checked. An absent one is empty."""
    values: Any = document.values
    for key in keys:
        values = values.get(key)
    if not isinstance(values := {} if values is None else values, dict):
        raise document.error(keys, f"{keys[-1] if keys else 'this'} must be a section of keys and values.")
    try:
        return options.model_validate(values)
    except ValidationError as error:
        at, message = options.explain(error, values)
        raise document.error(keys if at is None else (*keys, at), message) from None


def _with_paths(options: S, folder: Path, *keys: str) -> S:
    """Relative paths start at the config's folder."""

    def anchored(value: Any) -> Any:
        if isinstance(value, list):
            return [anchored(item) for item in value]
        return str(folder / Path(value).expanduser()) if value and "://" not in value else value

    return options.model_copy(update={key: anchored(getattr(options, key)) for key in keys if getattr(options, key)})
