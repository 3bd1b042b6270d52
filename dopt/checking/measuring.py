"""Measure a model on rows that it has not seen."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dopt.checking.check import Check
from dopt.checking.classifier import auc, detection_auc
from dopt.checking.columns import gains_and_coverage
from dopt.checking.privacy import Census, closer_to_fitted, lone_extremes_in_words
from dopt.cluster.runner import Runner
from dopt.comparison.api import compare
from dopt.errors import DataError, held_warnings
from dopt.io.inputs import open_source
from dopt.io.write.export import Columns
from dopt.queries import dependence
from dopt.queries.points import score_block
from dopt.queries.reservoir import Reservoir
from dopt.queries.rows import ColumnMapping, column_mapping, open_some, warn_if_later
from dopt.queries.rules import is_broken
from dopt.queries.synthesis import real_labels_in_words
from dopt.results.batch_scores import stream_answers
from dopt.results.density import Density, cube_of, space_of, synthesizer_of
from dopt.transforms.space import Space

NEW_LABEL = "(new)"

_CHECKED_ROWS = 8192
_FITTED_ROWS = 1 << 15
_PREDICTED_ROWS = 2048
_ASKED_ROWS = 1024  # synthetic ones, whose nearest real row is sought
_DEPENDENCE_BINS = 16  # finer ones would fault a model for detail that few rows cannot teach
_FEWEST_ROWS = 20
_FEWEST_DRAWS = 2048


def check(density: Density, data: Any, fitted: Any, client: Any) -> Check:
    space = space_of(density)
    client = Runner(client).client
    is_joint = "target" not in density.info
    synthetic = _synthetic(density, _CHECKED_ROWS) if is_joint else np.empty((0, len(space.columns)))
    census = Census(space, synthetic)
    unseen = Reservoir.of(census.watching(batches_of(space, data)), len(space.columns), _CHECKED_ROWS)
    rows = _usable(space, unseen.rows)
    if len(rows) < _FEWEST_ROWS:
        raise DataError(f"A check needs {_FEWEST_ROWS} usable rows or more, and has {len(rows)}.")
    warn_if_later(space, density.n_samples, rows)
    facts: dict[str, Any] = {"rows": unseen.total, "checked_rows": len(rows), "fitted_rows": density.n_samples}
    facts |= _of_columns(density, rows[:_PREDICTED_ROWS], client)
    columns = _with_new_label(space)
    if not is_joint:
        return Check(facts | {"auc": None, "privacy": None, "rules": []}, None, columns, rows, synthetic)
    are_labels = [own.is_category for own in space.types]
    alike = synthetic[: len(rows)]
    facts["auc"] = detection_auc(rows, synthetic[: 4 * len(rows)], are_labels)
    facts["dependence"] = [dependence.of_rows(own.T, are_labels, _DEPENDENCE_BINS).tolist() for own in (rows, alike)]
    facts["shared_rows"] = dependence.shared_rows(rows.T).tolist()
    facts["rules"] = _of_rules(density, rows, synthetic)
    facts["privacy"] = None
    real = rows
    if fitted is not None:
        fitted_census = Census(space, synthetic)
        seen = _sample_of_fitted(space, fitted_census.watching(batches_of(space, fitted)))
        facts |= _of_privacy(density, seen, fitted_census, rows, synthetic)
        # The fraction of synthetic rows that as many other real rows would hold:
        facts["copied_by_chance"] = 1 - (1 - census.copied) ** (density.n_samples / unseen.total)
        real = np.vstack([rows, seen])
    facts["caution"] = f"{real_labels_in_words(space)} {lone_extremes_in_words(space, real)}".strip()
    with held_warnings():  # they would speak of tables that the user never saw
        tables = columns.arrow(rows), columns.arrow(synthetic[: max(len(rows), _FEWEST_DRAWS)])
        comparison = compare(*tables, client=client, columns=list(range(len(space.columns))), **_periods(space))
    return Check(facts, comparison, columns, rows, synthetic)


def batches_of(space: Space, data: Any) -> Iterator[np.ndarray]:
    source = open_some(space, data)
    return map(partial(_in_own_precision, space), source.batches(*column_mapping(space, source)))


def _in_own_precision(space: Space, rows: np.ndarray) -> np.ndarray:
    """As float64, with float32 columns rounded as such: or a synthetic 0.1 would differ from a real one."""
    rows = rows.astype(np.float64)
    for j, own in enumerate(space.types):
        if own.storage == "float" and not own.is_category and not space.origins[j]:
            with np.errstate(over="ignore"):
                rows[:, j] = rows[:, j].astype(np.float32)
    return rows


def _usable(space: Space, rows: np.ndarray) -> np.ndarray:
    rows = np.where(np.isinf(rows), np.nan, rows)
    return rows[~np.isnan(rows).all(axis=1) if space.schema.is_whole else ~np.isnan(rows).any(axis=1)]


def _synthetic(density: Density, n: int) -> np.ndarray:
    synthesizer = synthesizer_of(density, None)
    rows = synthesizer.rows(n, np.random.default_rng(0))
    places = [synthesizer.columns.names.index(name) for name in density.columns]
    return _in_own_precision(space_of(density), rows[:, places])


def _with_new_label(space: Space) -> Columns:
    """Each category has one more level, for the labels that the model lacks."""
    types = [
        replace(
            own,
            storage="string",
            levels=(*own.levels, NEW_LABEL),
            is_ordered=False,
            is_categorical=False,
            pandas_type=None,
        )
        if own.is_category
        else own
        for own in space.types
    ]
    return Columns(space.columns, types, space.origins)


def _periods(space: Space) -> dict[str, Any]:
    circles = {name: own.circle[:2] for name, own in zip(space.columns, space.recorded, strict=True) if own.circle}
    kinds = {name: "category" for name, own in zip(space.columns, space.types, strict=True) if own.is_category}
    return {"periodic": circles or None, "types": kinds or None}


def _of_columns(density: Density, rows: np.ndarray, client: Any) -> dict[str, Any]:
    space = space_of(density)
    places = [j for j, name in enumerate(space.columns) if density.info.get("target", name) == name]
    answer = partial(gains_and_coverage, space, cube_of(density), places)
    mapping = ColumnMapping(list(range(rows.shape[1])), [0] * rows.shape[1], None)
    found = np.vstack(list(stream_answers("check", answer, 2 * len(places), open_source(rows), mapping, client)))
    counts = np.sum(~np.isnan(found), axis=0)
    means = np.nansum(found, axis=0) / counts.clip(1)
    names = [space.columns[j] for j in places] * 2
    gain, coverage = (
        {names[k]: float(means[k]) for k in part if counts[k]} for part in np.split(np.arange(len(names)), 2)
    )
    predicted = {names[k]: int(counts[k]) for k in range(len(places))}
    return {"gain": gain, "coverage": coverage, "predicted_rows": predicted}


def _of_rules(density: Density, rows: np.ndarray, synthetic: np.ndarray) -> list[dict[str, Any]]:
    space = space_of(density)
    listed = [rule for rule in cube_of(density).rules if rule.is_listed]
    return [
        {"rule": str(rule), "fitted": rule.share}
        | {
            key: float(1 - is_broken(space, constraint, own).mean())
            for key, own in (("real", rows), ("synthetic", synthetic))
        }
        for rule, constraint in zip(density.rules, listed, strict=True)
    ]


def _sample_of_fitted(space: Space, batches: Iterator[np.ndarray]) -> np.ndarray:
    seen = _usable(space, Reservoir.of(batches, len(space.columns), _FITTED_ROWS).rows)
    if len(seen) < _FEWEST_ROWS:
        raise DataError(f"`fitted` needs {_FEWEST_ROWS} usable rows or more, and has {len(seen)}.")
    return seen


def _of_privacy(
    density: Density, seen: np.ndarray, census: Census, rows: np.ndarray, synthetic: np.ndarray
) -> dict[str, Any]:
    """`seen` is a sample of the fitted rows, and the census has watched them all."""
    space = space_of(density)
    logs = (score_block(space, cube_of(density).logpdf, own[:_PREDICTED_ROWS]) for own in (seen, rows))
    privacy = {
        "closer_to_fitted": closer_to_fitted(
            synthetic[:_ASKED_ROWS], seen, rows, [own.is_category for own in space.types]
        ),
        "membership_auc": auc(*logs),
        "copied": census.copied,
        "rare_labels": sum(census.rare_labels.values()),
    }
    return {"privacy": privacy, "rare_labels": census.rare_labels, "sampled_fitted": len(seen)}
