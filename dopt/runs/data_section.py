"""The `data` section of a config, and the table that it names."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

import dopt
from dopt.errors import OptionError
from dopt.io.options import ReadOptions
from dopt.runs.document import Document
from dopt.support.options import COUNT, Column, Count, FitOptions, Seed, Storage, option


class DataOptions(ReadOptions):
    """The `data` section of a config."""

    path: Annotated[list[str], Field(min_length=1)] | str | None = option(
        None, "a path, a URL, a glob or a list of them", "The table to fit."
    )
    columns: Annotated[list[Column], Field(min_length=1)] | Column | None = option(
        None, FitOptions.expects("columns"), "The same as `columns` under `fit`."
    )
    storage_options: Storage = option(
        None, FitOptions.expects("storage_options"), "What fsspec needs to reach the path."
    )
    example: str | None = option(None, "the name of a test distribution", "Fit a sample of this in place of a table.")
    n: Count | None = option(None, COUNT, "The rows to draw from the example.")
    seed: Seed = option(0, "a whole number from 0", "The seed for drawing them.")
    held_out: Annotated[float, Field(gt=0, lt=1)] = option(
        0.2, "a share between 0 and 1", "In an experiment, the share of a table's rows that is scored and not fitted."
    )

    @property
    def paths(self) -> list[str]:
        return [self.path] if isinstance(self.path, str) else self.path or []

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.path is None) == (self.example is None) or (self.example is None) != (self.n is None):
            raise OptionError("data needs either a path, or an example and its n.")
        if self.example is not None:
            if stated := {*self.stated(), *(self.model_fields_set & {"held_out"})}:
                raise OptionError(f"{min(stated)} belongs to a path, not to an example.")
            dopt.examples.get(self.example)
        return self


def open_data(data: DataOptions) -> Any:
    """The table that a `data` section names."""
    if data.path is not None:
        return dopt.read(data.path, storage_options=data.storage_options, **data.stated())
    return dopt.examples.get(data.example or "").sample(data.n or 0, data.seed)


def read_data_and_fit(document: Document) -> tuple[DataOptions, FitOptions]:
    data = document.section(("data",), DataOptions, "path")
    fit = document.section(("fit",), FitOptions, "scratch")
    if data.columns is None:
        return data, fit
    if fit.columns is not None:
        raise document.error(("fit", "columns"), "columns are given under both data and fit.")
    return data.model_copy(update={"columns": None}), fit.model_copy(update={"columns": data.columns})
