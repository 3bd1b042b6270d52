"""Every option, declared once. Python signatures, flags, YAML keys and the docs derive from these classes."""

import inspect
import math
import os
import textwrap
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ByteSize,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from dopt.errors import OptionError, suggest

F = TypeVar("F", bound=Callable[..., Any])


def _rising(periods: dict[Any, tuple[float, float]]) -> dict[Any, tuple[float, float]]:
    for low, high in periods.values():
        if not low < high:
            raise OptionError(f"periodic must have low below high, not ({low:g}, {high:g}).")
    return periods


Column = str | int
Count = Annotated[int, Field(ge=1, lt=2**62)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Size = Annotated[ByteSize, Field(ge=1), AfterValidator(int), PlainSerializer(int)]
Interval = tuple[float | int | None, float | int | None]  # an int keeps its digits past 2**53
Step = Literal["auto"] | Annotated[float, Field(ge=0, allow_inf_nan=False)] | None
Columns = Annotated[list[Column], Field(min_length=1)] | Column | None
Periods = Annotated[dict[Column, tuple[Finite, Finite]], AfterValidator(_rising)] | None
Types = dict[Column, Literal["real", "integer", "category", "time"] | Annotated[list[Any], Field(min_length=1)]] | None
Rules = Literal["auto"] | list[str] | None

Storage = Annotated[dict[str, Any] | None, Field(repr=False)]

ON_WORKERS = "workers"  # as the value of `scratch`
COUNT = "a whole number from 1"
SIZE = "a number of bytes, or a size such as '4GB'"
_MAX_MEMORY = "Exact OPT and smoothing refuse work that needs more. By default 60% of what is free."


def option(default: Any, expects: str, help: str) -> Any:
    """Declare an option. `expects` finishes the sentence "it must be …"."""
    return Field(default, description=help, json_schema_extra={"expects": expects})


class Options(BaseModel):
    """A set of options that refuses bad values in the user's words."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def check(cls, values: Mapping[str, Any]) -> Self:
        """The options, or an `OptionError` about the first that is wrong."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            raise OptionError(cls.explain(error, values)[1]) from None

    @classmethod
    def explain(cls, error: ValidationError, values: Mapping[str, Any]) -> tuple[tuple[Any, ...], str]:
        """The keys that lead to the fault, as far as it is in one place, and what is wrong."""
        first = error.errors()[0]
        keys = first["loc"]
        cause = first.get("ctx", {}).get("error")
        if isinstance(cause, OptionError) or not keys:
            return keys, str(cause or first["msg"])
        if (key := str(keys[0])) not in cls.model_fields:
            return keys[:1], f"There is no option {key!r}. {suggest(key, cls.model_fields)}"
        depth = 2 if len(keys) > 1 and isinstance(keys[1], int) else 1  # past a place in a list
        if len(keys) > depth and (
            inner := _find(cls.model_fields[key].annotation, lambda part: hasattr(part, "explain"))
        ):
            try:
                given = values[key][keys[1]] if depth == 2 else values[key]
                inner.model_validate(given)
            except ValidationError as nested:
                inside, message = inner.explain(nested, given)
                return (*keys[:depth], *inside), message
        if key == "storage_options":  # whose value is not for a log
            return keys[:1], f"{key} must be {cls.expects(key)}."
        return keys, f"{key} must be {cls.expects(key)}, not {textwrap.shorten(repr(values[key]), 80)}."

    @classmethod
    def expects(cls, key: str) -> str:
        extra: Any = cls.model_fields[key].json_schema_extra
        return extra["expects"]

    @field_validator("*", mode="before")
    @classmethod
    def _as_plain_values(cls, value: Any, info: ValidationInfo) -> Any:
        return value if _takes_as_given(cls, info.field_name or "") else _plain(value)


@cache
def _takes_as_given(options: type[Options], key: str) -> bool:
    kind = options.model_fields[key].annotation
    return kind is bool or bool(_find(kind, lambda part: part is Any))


def _find(kind: Any, is_wanted: Callable[[Any], bool]) -> Any:
    """The first such part of a type, or None."""
    return kind if is_wanted(kind) else next(filter(None, (_find(part, is_wanted) for part in get_args(kind))), None)


def _plain(value: Any) -> Any:
    """Python's own values for NumPy's and for paths."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, bool):
        raise ValueError("true and false are not numbers")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _column_or_array(value: Any) -> Any:
    is_series = not hasattr(value, "ndim") and hasattr(value, "__len__") and not isinstance(value, str | Mapping)
    if value is None or is_series or getattr(value, "ndim", 0) > 0:
        return value
    column = _plain(value)
    if not isinstance(column, str | int):
        raise ValueError("neither a column nor an array")
    return column


PerRow = Annotated[Any, AfterValidator(_column_or_array), WithJsonSchema({"type": ["string", "integer"]})]


class FitOptions(Options):
    """The options of `dopt.fit`."""

    columns: Columns = option(
        None,
        "a list of names or positions",
        "The columns to use. By default every numeric one, or for `estimate` all but identifiers and free text.",
    )
    bounds: Interval | list[Interval | None] | dict[Column, Interval] | None = option(
        None,
        "a (low, high) pair, one pair for each column, or pairs by column name",
        "The known support. An end may be infinite. A row outside is an error.",
    )
    periodic: Periods = option(
        None,
        "(low, high) pairs by column name",
        "The columns that are angles or hours. The density joins up at the ends, and values outside wrap around.",
    )
    method: Literal["lookahead", "exact", "depth-first"] = option(
        "lookahead",
        "'lookahead', 'exact' or 'depth-first'",
        "The estimator: LL-OPT, the full recursion with a table of regions, or the same with none (DF-OPT).",
    )
    lookahead: Count | Literal["adaptive"] | None = option(
        None,
        f"{COUNT} or 'adaptive'",
        "The levels that LL-OPT looks ahead, h. By default 3 for up to six columns and 2 for more, "
        "with a deeper look before a large region stops. 'adaptive' raises h until the gain ends.",
    )
    time_budget: Positive | None = option(
        None, "a positive number of seconds", "When an adaptive lookahead must settle for the best tree so far."
    )
    commit: Count = option(1, COUNT, "The levels kept from each look, q. At most h.")
    min_samples: Count | None = option(
        None,
        COUNT,
        "A region with this many rows or fewer is not cut. By default 5 for LL-OPT, else 1; more for a heavy row.",
    )
    max_depth: Annotated[int, Field(ge=0)] | None = option(
        None, "a whole number from 0", "The most cuts that make a region. By default 20 for each column."
    )
    rho: Annotated[float, Field(gt=0, lt=1)] = option(
        0.5, "a number between 0 and 1", "The prior probability that a region stops."
    )
    alpha: Annotated[float, Field(gt=0, le=1e6)] = option(
        0.5, "a positive number up to 1e6", "A cut divides the mass by a Beta(alpha, alpha) draw."
    )
    masses: Literal["posterior", "empirical"] = option(
        "posterior",
        "'posterior' or 'empirical'",
        "Leaf masses: posterior means, which are never zero, or fractions of the rows.",
    )
    transform: Literal["copula", "linear"] = option(
        "copula",
        "'copula' or 'linear'",
        "The map to the unit cube: each column's marginal CDF, with tails where there is no bound; "
        "or, as in the paper, a scaling of the bounds or else of the data's range.",
    )
    resolution: Step | dict[Column, Step] = option(
        "auto",
        "'auto', a step from 0, None, or those by column name",
        "The step that a column was recorded in. Tied values are dequantized: jittered over it. None turns that off.",
    )
    weights: PerRow = option(
        None,
        "a column's name, or an array with a number for each row",
        "Relative weights, which are rescaled to sum to the effective sample size. A row of weight 0 is left out.",
    )
    counts: PerRow = option(
        None,
        "a column's name, or an array with a whole number for each row",
        "How many times each row was seen. The result is that of the table with each row so often.",
    )
    repeats: Literal["auto", "merge", "keep"] = option(
        "auto",
        "'auto', 'merge' or 'keep'",
        "Whether equal rows are duplicates of one observation, and so become one weighted row. "
        "By default they are where rounding cannot explain them.",
    )
    missing: Literal["drop", "error", "keep"] = option(
        "drop",
        "'drop', 'error' or 'keep'",
        "What to do with a row that has a missing or infinite value. Only `estimate` can keep it, and does by default.",
    )
    seed: Seed = option(0, "a whole number from 0", "The seed for dequantizing tied values.")
    max_memory: Size | None = option(None, SIZE, _MAX_MEMORY)
    chunk_rows: Count | None = option(
        None,
        COUNT,
        "The rows that one task reads. By default about four million values' worth, or more of a huge table.",
    )
    task_rows: Count | None = option(
        None,
        COUNT,
        "The most rows in one subtree task. By default it follows the rows and the workers. "
        "If you set it, exact counts choose every cut of a very large table.",
    )
    scratch: str | None = option(
        None,
        "a folder, a URL or 'workers'",
        "Where temporary data goes. By default the temporary folder, or the workers if they cannot see that.",
    )
    storage_options: Storage = option(
        None, "a section of keys and values", "What fsspec needs to reach a URL, such as its `endpoint_url`."
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.method != "lookahead" and (self.lookahead is not None or self.commit != 1):
            raise OptionError(f"lookahead and commit belong to method='lookahead', not to {self.method!r}.")
        if self.time_budget is not None and self.lookahead != "adaptive":
            raise OptionError("time_budget belongs to lookahead='adaptive'.")
        given = self.bounds.values() if isinstance(self.bounds, dict) else self.bounds
        for pair in [given] if isinstance(given, tuple) else given or []:
            low, high = ends(pair)
            if not low < high:
                raise OptionError(f"bounds must have low below high, not ({low:g}, {high:g}).")
        return self


class SmoothOptions(Options):
    """The options of `dopt.smooth`."""

    objective: Literal["relative", "paper"] = option(
        "relative",
        "'relative' or 'paper'",
        "Measure fidelity and smoothness on each leaf's own scale, or as the paper does.",
    )
    penalty: Positive | Literal["cv"] | None = option(
        None,
        "a positive number or 'cv'",
        "λ, the weight of smoothness: by default 1, or 1e-4 for the paper's objective. 'cv' chooses it from the data.",
    )
    blocks: Count | None = option(
        None, COUNT, "The pieces that are meshed and solved apart. By default it follows the partition alone."
    )
    max_memory: Size | None = option(None, SIZE, _MAX_MEMORY)


class BoostOptions(Options):
    """The options that `dopt.boost` has beside those of a fit."""

    step: Annotated[float, Field(gt=0, le=1)] = option(
        0.1,
        "a number above 0, up to 1",
        "The learning rate: the fraction of the way from uniform to its own density that a tree moves the rows.",
    )
    trees: Count = option(1000, COUNT, "The most trees of a model. Held-out rows stop it sooner.")
    models: Count = option(4, COUNT, "The boosted models that are averaged. Each holds out other rows.")
    max_rows: Annotated[int, Field(ge=16)] | None = option(
        None, "a whole number from 16", "The most rows that trees are grown on. By default four million values' worth."
    )


class EstimateOptions(Options):
    """The options that `dopt.estimate` has beside those of a fit that describe the data or the machines."""

    effort: Literal["quick", "normal", "thorough"] = option(
        "normal",
        "'quick', 'normal' or 'thorough'",
        "How much work to spend. The result never depends on the speed of the machine.",
    )
    types: Types = option(
        None,
        "'real', 'integer', 'category', 'time' or a list of levels, by column name",
        "What some columns hold. A list makes an ordered category. By default the types are found from the data.",
    )
    target: Column | None = option(
        None,
        "a column's name or position",
        "Fit only this column given the others. That predicts it best, and the model then answers only `predict`.",
    )
    rules: Rules = option(
        "auto",
        "'auto', None, or a list of rules such as ['end >= start']",
        "Find what is exact in the table, or with None find nothing. A list adds your own rules to those found.",
    )
    min_count: Count = option(
        1, COUNT, "A label with fewer rows than this is pooled as (rare), and is nowhere in the model."
    )


def _as_in(options: type[Options], key: str, help: str | None = None) -> Any:
    """Declare an option that another set has too."""
    field = options.model_fields[key]
    return option(field.default, options.expects(key), help or field.description or "")


def _for_both(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 2:
        return tuple(map(_column_or_array, value))
    if value is None or isinstance(value, str):
        return value
    raise ValueError("neither a name nor a pair")


ForBoth = Annotated[Any, AfterValidator(_for_both), WithJsonSchema({"type": ["string", "array"]})]
_FOR_BOTH = "a column's name, or a pair with a name, an array or None for each table"
_ALL_BUT_IDENTIFIERS = "The columns to use. By default all but identifiers and free text."


class CompareOptions(Options):
    """The options of `dopt.compare`."""

    method: Literal["scan", "coupled"] = option(
        "scan", "'scan' or 'coupled'", "What weighs the evidence: a scan of the regions, or the coupled OPT."
    )
    permutations: Annotated[int, Field(ge=0, le=10**6)] = option(
        199, "a whole number from 0 to a million", "How often the rows are permuted for the p-value. 0 gives none."
    )
    columns: Columns = _as_in(FitOptions, "columns", _ALL_BUT_IDENTIFIERS)
    types: Types = _as_in(EstimateOptions, "types")
    periodic: Periods = _as_in(FitOptions, "periodic", "The columns that are angles or hours. Values wrap around.")
    weights: ForBoth = option(
        None, _FOR_BOTH, "Relative weights. A row is used with a chance in proportion to its own."
    )
    counts: ForBoth = option(None, _FOR_BOTH, "How many times each row was seen.")
    repeats: Literal["auto", "merge", "keep"] = _as_in(FitOptions, "repeats")
    missing: Literal["keep", "drop", "error"] = option(
        "keep",
        "'keep', 'drop' or 'error'",
        "What to do with a row that has a missing value. If it is kept, missingness is compared too.",
    )
    seed: Seed = _as_in(FitOptions, "seed", "The seed for the permutations, and for choosing rows by their weights.")
    chunk_rows: Count | None = _as_in(FitOptions, "chunk_rows")
    scratch: str | None = _as_in(FitOptions, "scratch")
    storage_options: Storage = _as_in(FitOptions, "storage_options")


class MonitorOptions(Options):
    """The options of `dopt.monitor`, besides those of `dopt.compare`."""

    by: Column | None = option(
        None, "a column's name or position", "The column whose values make the batches. By default each file is one."
    )
    every: Literal["day", "week", "month"] | None = option(
        None, "'day', 'week' or 'month'", "The length of a batch, if `by` is a time. Weeks start on Monday."
    )


class ChangesOptions(Options):
    """The options of `dopt.changes`."""

    by: Column | None = option(
        None, "a column's name or position", "The number or time that orders the rows. By default they are in order."
    )
    window: Annotated[int, Field(ge=5)] | None = option(
        None, "a whole number from 5", "About how many rows are compared on either side. By default many widths are."
    )
    columns: Columns = _as_in(FitOptions, "columns", _ALL_BUT_IDENTIFIERS)
    types: Types = _as_in(EstimateOptions, "types")
    chunk_rows: Count | None = _as_in(FitOptions, "chunk_rows")
    scratch: str | None = _as_in(FitOptions, "scratch")
    storage_options: Storage = _as_in(FitOptions, "storage_options")


TREE_KEYS = ("method", "lookahead", "time_budget", "commit", "min_samples", "max_depth", "rho", "alpha", "masses")
NOT_FOR_ESTIMATE = (*TREE_KEYS, "transform", "max_memory")
"""The options of a fit that `dopt.estimate` settles by itself."""


def ends(pair: Interval | None) -> tuple[float, float]:
    """An interval with infinities for its open ends."""
    low, high = pair or (None, None)
    return -math.inf if low is None else low, math.inf if high is None else high


def takes(*classes: type[Options], without: tuple[str, ...] = (), **defaults: Any) -> Callable[[F], F]:
    """Spell out a function's `**options` in its signature, and in its docstring in place of `{options}`."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        declared = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        fields = {key: field for options in classes for key, field in options.model_fields.items()}
        fields = {key: field for key, field in fields.items() if key not in without}
        owners = {key: options for options in classes for key in options.model_fields}
        values = {key: field.default for key, field in fields.items()} | defaults
        added = [inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=values[key]) for key in fields]
        function.__signature__ = signature.replace(parameters=declared + added)  # type: ignore[attr-defined]
        entries = [
            f"{key} : {owners[key].expects(key)}\n"
            + textwrap.indent(textwrap.fill(field.description or "", 100), "    ")
            for key, field in fields.items()
        ]
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", "\n".join(entries))
        return function

    return decorate


def whole_number(name: str, value: Any, least: int = 0) -> int:
    """An argument as an int. A float such as 1e5 will do."""
    try:
        if not isinstance(value, bool) and value == int(value) >= least:
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise OptionError(f"{name} must be a whole number from {least}, not {value!r}.")


def as_probabilities(name: str, value: Any) -> Any:
    """An argument as an array of probabilities."""
    import numpy as np

    with suppress(TypeError, ValueError):
        array = np.asarray(value, np.float64)
        if ((array >= 0) & (array <= 1)).all():
            return array
    raise OptionError(f"{name} must be from 0 to 1, not {value!r}.")
