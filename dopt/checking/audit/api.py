"""Audit a table: fit each column's full conditional to each half of it, and judge the other half."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from dopt.api import with_fit_options
from dopt.checking.audit.evidence import Judge
from dopt.checking.audit.listing import AuditList, code_in_words, keys_of, lines_of, summary_of
from dopt.checking.audit.scores import Jury, halves, worst
from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.errors import DataError, OptionError, held_warnings, warn
from dopt.io.columns import find_column
from dopt.io.values.column_readers import readers_of
from dopt.preprocess.dataset import Dataset, prepare
from dopt.preprocess.sampling import RowSample
from dopt.preprocess.selection import select
from dopt.queries.outliers.codes import find_codes
from dopt.queries.reservoir import Reservoir
from dopt.queries.rows import ColumnMapping
from dopt.results.batch_scores import stream_answers
from dopt.support.options import NOT_FOR_ESTIMATE, Column, EstimateOptions, FitOptions, takes, whole_number
from dopt.tasks.estimate.effort import EFFORTS
from dopt.tasks.estimate.joint import estimate_conditionals
from dopt.tasks.estimate.numeric import for_estimating

_FEWEST_ROWS = 20
_BODY = 0.005, 0.995
_WILD = 3  # times the width of the body
_LONE_SIGN = 0.001
_HEADINGS = "row", "score", "column", "value", "expected", "rule"


@takes(EstimateOptions, FitOptions, without=(*NOT_FOR_ESTIMATE, "target"), missing="keep")
def audit(data: Any, *, top: int = 100, key: Column | None = None, client: Any = None, **options: Any) -> Any:
    """The rows of a table that are most likely to hold an error, the worst first.

    Each row is judged by a model that never saw it. All rows count alike, whatever their weights.

    Parameters
    ----------
    data, client
        As for `estimate`.
    top : int
        How many rows to give.
    key : name or position, optional
        A column that tells which row is which. It is shown, and not modelled.
    {options}

    Returns
    -------
    pandas.DataFrame
        `row` is the position from 0, and `score` is on the scale of `outlier_score`. `column`, `value` and `expected`
        are of the cell to blame. `rule` is one that the row breaks, or says that the value is a code such as −999.

    Examples
    --------
    >>> import dopt
    >>> rows = dopt.examples.get("ridge").sample(1000, seed=1)
    >>> rows[7, 1] *= 100
    >>> dopt.audit(rows, top=1)[["row", "column"]].values.tolist()
    [[7, 'x1']]
    """
    try:
        pandas = import_module("pandas")
    except ImportError:
        raise OptionError("audit gives a pandas frame. Install pandas, or use the command `dopt audit`.") from None
    estimating, chosen = with_fit_options(EstimateOptions, options)
    lines = audit_table(data, estimating, for_estimating(chosen), top, key, client).lines
    mixed = {name: pandas.Series(lines[name], dtype=object) for name in ("value", "expected", "rule")}
    return pandas.DataFrame(lines | mixed)


def audit_table(
    data: Any, estimating: EstimateOptions, options: FitOptions, top: int, key: Column | None, client: Any
) -> AuditList:
    top = whole_number("top", top, 1)
    if estimating.target is not None:
        raise OptionError("An audit judges every column, so it takes no target.")
    selection = select(data, options, whole=estimating)
    source = selection.source
    key_place = None if key is None else find_column(key, source.names, f"{source.label}, for key")
    kept = [j for j, position in enumerate(selection.positions) if position != key_place]
    if not kept:
        raise DataError("There is no column to audit beside the key.")
    options = options.model_copy(update={"weights": None, "counts": None, "repeats": "keep"})
    runner = Runner(client)
    with Folder(options.scratch, options.storage_options) as folder:
        dataset = prepare(replace(selection.only(kept), per_row={}), options, runner, folder)
        selection = dataset.scanner.selection
        readers = readers_of(source, selection.columns, dataset.types, selection.origins)
        mapping = ColumnMapping(selection.positions, selection.origins, readers)
        width = len(selection.columns)
        sample = Reservoir.of(source.batches(*mapping), width, EFFORTS[estimating.effort].rows)
        jury, notes = _jury(dataset, sample, estimating)
    judged = worst(stream_answers("audit", jury, 3 + width, source, mapping, runner.client), width, top)
    keys = {}
    if key_place is not None:
        name = source.names[key_place]
        keys = {"key" if name in _HEADINGS else name: keys_of(source, key_place, judged.numbers)}
    return AuditList(lines_of(jury, judged, keys), summary_of(judged), notes)


def _jury(dataset: Dataset, sample: Reservoir, estimating: EstimateOptions) -> tuple[Jury, list[str]]:
    """With a note on each code. Codes and wild values are fitted as missing, or they would become normal."""
    if len(sample.rows) < _FEWEST_ROWS:
        raise DataError(f"An audit needs {_FEWEST_ROWS} rows or more, and this table has {len(sample.rows)}.")
    rows = np.where(np.isinf(sample.rows), np.nan, sample.rows)
    codes, notes = {}, []
    for j, spec in enumerate(dataset.columns):
        if spec.type.has_numbers and not spec.type.is_category and not spec.origin:
            shares = find_codes(rows[:, j])
            codes[j] = list(shares)
            notes += [
                f"In {spec.name!r}, {code_in_words(code)}. {own:.2%} of the rows have it."
                for code, own in shares.items()
            ]
            rows[np.isin(rows[:, j], codes[j]), j] = np.nan
            rows[_is_wild(rows[:, j]), j] = np.nan
        rows[:, j] = spec.circle.opened(rows[:, j]) if spec.circle else rows[:, j]
    judges = []
    with held_warnings() as said:
        for half in range(2):
            own = rows[halves(sample.numbers) == half]
            fitted = RowSample(np.ascontiguousarray(own.T), np.ones(len(own)))
            judges.append(
                Judge.of(
                    *estimate_conditionals(_within(dataset, own), fitted, EFFORTS[estimating.effort], estimating.rules),
                    own,
                )
            )
    for message in dict.fromkeys(said + notes):
        warn(message)
    return Jury(judges, codes), notes


def _is_wild(x: np.ndarray) -> np.ndarray:
    """Far beyond the body of a column, or all but alone in being negative."""
    present = x[~np.isnan(x)]
    low, high = np.quantile(present, _BODY) if len(present) else (0, 0)
    is_far = (np.maximum(low - x, x - high) > _WILD * (high - low)) & (high > low)
    return is_far | ((x < 0) & (np.sum(present < 0) <= _LONE_SIGN * len(present)))


def _within(dataset: Dataset, rows: np.ndarray) -> Dataset:
    """With the ends of some rows, since a model reaches out to the ends of its table, and those may be the errors."""
    summary, p = dataset.summary, rows.shape[1]
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    ends = np.where(low < high, [low, high], [summary.low[:p], summary.high[:p]])
    return replace(dataset, table=replace(dataset.table, summary=replace(summary, low=ends[0], high=ends[1])))
