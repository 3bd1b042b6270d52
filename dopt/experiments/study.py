"""An experiment's config, expanded into its trials and checked at every point of its sweep."""

import copy
import itertools
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from dopt.errors import suggest
from dopt.experiments.sections import (
    DetOptions,
    FigureOptions,
    KdeOptions,
    LimitOptions,
    Metric,
    MixtureOptions,
    StudyOptions,
)
from dopt.io.filesystems.remote import without_secrets
from dopt.runs.data_section import DataOptions, read_data_and_fit
from dopt.runs.document import Document, Keys
from dopt.runs.single_fit import check_for_estimating
from dopt.support.options import NOT_FOR_ESTIMATE, BoostOptions, EstimateOptions, FitOptions, Options, SmoothOptions

MAX_TRIALS = 100_000
EXTRAS: dict[str, type[Options]] = {
    "smooth": SmoothOptions,
    "boost": BoostOptions,
    "estimate": EstimateOptions,
    "kde": KdeOptions,
    "mixture": MixtureOptions,
    "det": DetOptions,
}
"""The sections that an estimator may have. All but those in `_OWN` are other libraries' estimators."""

_OWN = ("smooth", "boost", "estimate")
_LOOKING = ("lookahead", "commit", "time_budget")
_SWEPT = ("data", "fit", "estimators", "seed", "points", "limits", *_OWN)

Point = tuple[tuple[str, str], ...]
"""Each swept key, and its value in words."""


@dataclass(frozen=True)
class Trial:
    """All that a result depends on."""

    data: DataOptions
    shared: FitOptions  # whose columns, bounds and resolution prepare the rows for every estimator
    fit: FitOptions
    extra: Options | None
    seed: int
    replicate: int
    points: int
    limits: LimitOptions

    @property
    def is_baseline(self) -> bool:
        return self.extra is not None and not isinstance(self.extra, SmoothOptions | BoostOptions | EstimateOptions)


@dataclass(frozen=True)
class Study:
    options: StudyOptions
    metrics: list[Metric]
    figures: list[FigureOptions]
    cells: dict[tuple[Point, str], list[Trial]]  # the replicates of each estimator at each point
    published: dict[tuple[Point, str, str], str]  # by point, estimator and metric

    @property
    def points(self) -> list[Point]:
        return list(dict.fromkeys(point for point, _ in self.cells))

    @property
    def estimators(self) -> list[str]:
        return list(dict.fromkeys(name for _, name in self.cells))

    def draws(self, figure: FigureOptions, point: Point, name: str) -> bool:
        """Whether an estimator is in a figure."""
        trial = self.cells[point, name][0]
        can = {
            "partition": isinstance(trial.extra, SmoothOptions | None),
            "mesh": isinstance(trial.extra, SmoothOptions),
        }.get(figure.kind, True)
        return can and name in (figure.estimators or [name])


def _label(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _labels(values: list[Any]) -> list[str]:
    """Tables go by their files' names, if those tell them apart. No secret shows."""
    values = without_secrets(values)
    names = [Path(str(value["path"])).name for value in values if isinstance(value, dict) and "path" in value]
    labels = names if len(set(names)) == len(values) else list(map(_label, values))
    return labels if len(set(labels)) == len(labels) else [f"{label} ({k})" for k, label in enumerate(labels, 1)]


def _study_options(document: Document) -> StudyOptions:
    return document.check(
        (), StudyOptions, {key: document.values[key] for key in StudyOptions.model_fields if key in document.values}
    )


def read_study(document: Document) -> Study:
    options = _study_options(document)
    cells = dict[tuple[Point, str], list[Trial]]()
    for key, listed in options.sweep.items():
        if key.partition(".")[0] not in _SWEPT:
            raise document.error(("sweep", key), f"{key!r} cannot be swept. {suggest(key.partition('.')[0], _SWEPT)}")
        if len(set(map(_label, listed))) < len(listed):
            raise document.error(("sweep", key), f"{key} has a value twice.")
    size = math.prod(map(len, options.sweep.values())) * options.replicates * len(options.estimators or [0])
    if size > MAX_TRIALS:
        raise document.error(("sweep",), f"that makes {size:,} trials, and an experiment has at most {MAX_TRIALS:,}.")
    lists = (document.values.get("sweep") or {}).values()
    for values, labels in zip(itertools.product(*lists), itertools.product(*map(_labels, lists)), strict=True):
        swept = copy.deepcopy(document)
        for key, value in zip(options.sweep, values, strict=True):
            swept.set(tuple(key.split(".")), copy.deepcopy(value), document.place(("sweep", key)))
        point = tuple(zip(options.sweep, labels, strict=True))
        cells |= {(point, name): trials for name, trials in _trials(swept, options).items()}
    has_truth = all(trials[0].data.example and trials[0].shared.columns is None for trials in cells.values())
    metrics = list(dict.fromkeys(options.metrics or get_args(Metric)[not has_truth :]))
    if "hellinger" in metrics and not has_truth:
        raise document.error(("metrics",), "hellinger needs the true density: all the columns of an example.")
    curves = [FigureOptions(y=metric) for metric in metrics] if options.sweep else []
    study = Study(options, metrics, curves if options.figures is None else options.figures, cells, {})
    _check_figures(document, study)
    for k, entry in enumerate(options.published):
        _add_published(document, ("published", k), entry, study)
    return study


def _trials(document: Document, unswept: StudyOptions) -> dict[str, list[Trial]]:
    options = _study_options(document)
    data, shared = read_data_and_fit(document)
    trials = {}
    sections = [key for key in _OWN if key in document.values]
    extras = [document.section((key,), EXTRAS[key]) for key in sections]
    if len(extras) > 1 and not options.estimators:
        cause = "estimate goes alone" if "estimate" in sections else "a boosted density cannot be smoothed"
        raise document.error((sections[-1],), f"{cause}: name estimators that have one each.")
    if "estimate" in sections and not options.estimators:
        check_for_estimating(document, ("fit",), shared)
    for name in options.estimators or ():
        if name not in (unswept.estimators or ()):
            raise document.error(
                ("estimators", name),
                f"There is no estimator {name!r}. {suggest(name, map(str, unswept.estimators or ()))}",
            )
    chosen = {str(name): _estimator(document, ("estimators", name), shared) for name in options.estimators or ()}
    for name, (fit, extra) in (chosen or {"dopt": (shared, extras[0] if extras else None)}).items():
        if fit.weights is not None or fit.counts is not None or fit.columns != shared.columns:
            message = (
                "an experiment compares all on the same rows, so it takes no weights or counts, and one set of columns."
            )
            key = next((key for key in ("weights", "counts") if getattr(shared, key) is not None), None)
            raise document.error(("estimators", name) if chosen and not key else ("fit", key or "weights"), message)
        common = data, shared, fit, extra, options.seed
        trials[name] = [Trial(*common, k, options.points, options.limits) for k in range(options.replicates)]
    return trials


def _estimator(document: Document, keys: Keys, shared: FitOptions) -> tuple[FitOptions, Options | None]:
    """Its options of a fit, which may also lie under `fit`, add to the shared ones. So do those of its sections."""
    section = dict(document.at(keys) or {})
    extras = [key for key in EXTRAS if key in section and section[key] is not False]
    for key in section:
        if key not in (known := [*FitOptions.model_fields, "fit", *EXTRAS]):
            raise document.error((*keys, key), f"There is no option {key!r}. {suggest(key, known)}")
    flat = {key: value for key, value in section.items() if key in FitOptions.model_fields}
    if len(extras) > 1:
        raise document.error(keys, f"{extras[0]} and {extras[1]} cannot go together.")
    if extras and extras[0] not in _OWN and (flat or "fit" in section):
        raise document.error(keys, f"{extras[-1]} is an estimator by itself, and takes no other options.")
    given, fit_keys = (flat | document.mapping((*keys, "fit")), (*keys, "fit")) if "fit" in section else (flat, keys)
    inherited = shared.model_dump(
        exclude_unset=True, exclude={*_LOOKING} if given.get("method", "lookahead") != "lookahead" else None
    )
    if extras == ["estimate"]:
        inherited = {key: value for key, value in inherited.items() if key not in NOT_FOR_ESTIMATE}
    fit = document.check(fit_keys, FitOptions, inherited | given)
    if extras == ["estimate"]:
        check_for_estimating(document, fit_keys, fit)
    if not extras:
        return fit, None
    key = extras[0]
    values = document.mapping((key,)) | ({} if section[key] is True else document.mapping((*keys, key)))
    return fit, document.check((*keys, key), EXTRAS[key], values)


def _check_figures(document: Document, study: Study) -> None:
    for k, figure in enumerate(study.figures):
        if figure.kind == "curve" and not study.options.sweep:
            raise document.error(("figures", k), "a curve needs a sweep.")
        for key, names, known in (
            ("x", [figure.x], list(study.options.sweep)),
            ("y", [figure.y], study.metrics),
            ("estimators", figure.estimators or [], study.estimators),
        ):
            for name in filter(None, names):
                if name not in known:
                    raise document.error(
                        ("figures", k, key), f"This experiment has no {name!r}. {suggest(name, known)}"
                    )
        if not any(study.draws(figure, *cell) for cell in study.cells):
            raise document.error(("figures", k), f"none of its estimators has a {figure.kind}.")


def _add_published(document: Document, keys: Keys, entry: dict[str, Any], study: Study) -> None:
    """An entry for a point that is not in the sweep is passed over, so that a sweep can be cut short."""
    where = {(key, _label(value)) for key, value in entry.items() if key in study.options.sweep}
    for key in entry.keys() - set(study.options.sweep):
        if key not in (known := [*get_args(Metric), *study.options.sweep]):
            raise document.error((*keys, key), f"{key!r} is neither a metric nor swept. {suggest(key, known)}")
        for name, value in document.mapping((*keys, key)).items():
            if str(name) not in study.estimators:
                raise document.error(
                    (*keys, key, name), f"There is no estimator {name!r}. {suggest(name, study.estimators)}"
                )
            study.published.update(
                {(point, str(name), key): _label(value) for point in study.points if where <= set(point)}
            )
