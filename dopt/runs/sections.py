"""The sections of a config that are not the options of a function."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dopt.data.options import ReadOptions
from dopt.errors import OptionError
from dopt.options import COUNT, SIZE, Column, Count, FitOptions, Options, Positive, Seed, Size, option

Metric = Literal["hellinger", "log_likelihood", "seconds", "memory", "leaves"]
Text = Annotated[str, Field(coerce_numbers_to_str=True)]
_METRICS = "'hellinger', 'log_likelihood', 'seconds', 'memory' or 'leaves'"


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
            from dopt import examples

            if stated := {*self.stated(), *(self.model_fields_set & {"held_out"})}:
                raise OptionError(f"{min(stated)} belongs to a path, not to an example.")
            examples.get(self.example)
        return self


class KdeOptions(Options):
    """SciPy's Gaussian kernel density estimate, whose kernel has the covariance of the rows."""

    bandwidth: Positive | Literal["scott", "silverman", "cv"] = option(
        "scott",
        "a positive number, 'scott', 'silverman' or 'cv'",
        "The kernel's scale. 'cv' tunes it on a fifth of the rows.",
    )


class MixtureOptions(Options):
    """scikit-learn's Gaussian mixture, with 1, 2, 4, … components, chosen on a fifth of the rows and then refitted."""

    components: Count = option(64, COUNT, "The most components.")
    scores: Literal["raw", "normal"] = option(
        "raw", "'raw' or 'normal'", "Fit standardised values, or the normal scores of dopt's marginals."
    )


class DetOptions(Options):
    """mlpack's density estimation tree, pruned by its own cross-validation."""

    folds: Annotated[int, Field(ge=2)] = option(10, "a whole number from 2", "The folds.")


class LimitOptions(Options):
    """What one trial may take."""

    seconds: Positive | None = option(None, "a positive number", "For the fit, and as much again for the metrics.")
    memory: Size | None = option(None, SIZE, "Beyond that of its rows. By default 60% of what is free.")


class FigureOptions(Options):
    """One figure of a report."""

    kind: Literal["curve", "density", "partition", "mesh", "marginals"] = option(
        "curve",
        "'curve', 'density', 'partition', 'mesh' or 'marginals'",
        "A metric against a swept key, or a panel for the first replicate of each estimator and point of the sweep.",
    )
    x: str | None = option(None, "a key of the sweep", "For a curve. By default the first.")
    y: Metric | None = option(None, _METRICS, "For a curve. By default the first metric.")
    estimators: Annotated[list[Text], Field(min_length=1)] | None = option(
        None, "a list of names", "By default all that can be drawn so."
    )
    title: Text | None = option(None, "text", "Its heading.")


class StudyOptions(Options):
    """The keys that make a config an experiment."""

    estimators: Annotated[dict[str | int, dict[str, Any] | None], Field(min_length=1)] | None = option(
        None, "a section with the options of each by its name", "By default one, from `fit` and `smooth`."
    )
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = option(
        {}, "a list of values for each key, such as data.n: [100, 1000]", "Every combination is run."
    )
    replicates: Count = option(1, COUNT, "The samples, or splits of the table, for each point of the sweep.")
    seed: Seed = option(0, "a whole number from 0", "For those samples and splits.")
    metrics: Annotated[list[Metric], Field(min_length=1)] | None = option(
        None, f"a list of {_METRICS}", "By default all that apply."
    )
    points: Annotated[int, Field(ge=2, le=10**9)] = option(
        200_000, "a whole number from 2", "The draws behind a Hellinger distance, or an example's log likelihood."
    )
    limits: LimitOptions = option(
        LimitOptions(), "a section with seconds or memory", "A trial that passes one is stopped."
    )
    figures: list[FigureOptions] | None = option(None, "a list of figures", "By default a curve of each metric.")
    published: list[dict[str, Any]] = option(
        [], "a list such as [{data.n: 100, hellinger: {OPT: .38}}]", "Values to show beside the results."
    )
    title: Text | None = option(None, "text", "The report's heading.")
    description: Text | None = option(None, "text", "Its first paragraph.")
