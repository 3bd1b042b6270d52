"""The sections of a config that make it an experiment."""

from typing import Annotated, Any, Literal

from pydantic import Field

from dopt.support.options import COUNT, SIZE, Count, Options, Positive, Seed, Size, option

Metric = Literal["hellinger", "log_likelihood", "seconds", "memory", "leaves"]
Text = Annotated[str, Field(coerce_numbers_to_str=True)]
_METRICS = "'hellinger', 'log_likelihood', 'seconds', 'memory' or 'leaves'"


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
