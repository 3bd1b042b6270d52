"""Compare batches with one reference, and find those that stand out."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.folders import Folder, Subfolder
from dopt.cluster.runner import Runner
from dopt.comparison.compare import compare_datasets, reading_options
from dopt.comparison.drift.batches import divided, named_sources, one_table
from dopt.comparison.drift.clocks import traces_of
from dopt.comparison.drift.gate import FEWEST_BATCHES, Gate
from dopt.comparison.pairing import TablePair, pair_columns
from dopt.comparison.result.comparison import Comparison, as_json_value, settled
from dopt.comparison.result.region import as_percentage
from dopt.comparison.result.verdict import STRONG_EVIDENCE
from dopt.comparison.tables import as_independent, load_series, load_table
from dopt.errors import DataError, OptionError, held_warnings, listing, warn
from dopt.io.columns import find_column
from dopt.io.source import Source
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.selection import Selection
from dopt.support.options import CompareOptions, MonitorOptions

_STEPS = 3  # usual steps above all the other batches, at which a column stands out
_LEAST_EXCESS = 0.05


class _LoadedBatch(NamedTuple):
    name: Any
    pair: TablePair
    reference: Dataset
    rows: Dataset


class _Loader:
    """It reads the reference once, and again only for a batch that pairs other columns or types with it."""

    def __init__(self, reference: Source, options: CompareOptions, runner: Runner, folder: Folder) -> None:
        self._reference = reference
        self._options = options
        self._reading = reading_options(options)
        self._runner = runner
        self._folder = folder
        self._loaded: dict[str, Dataset] = {}

    def files(self, batches: Any) -> Iterator[_LoadedBatch]:
        for k, (name, source) in enumerate(named_sources(batches)):
            pair = pair_columns(self._reference, source, self._options)
            rows = load_table(pair.selections[1], self._reading, self._runner, Subfolder(self._folder, f"b{k}"), 1)
            yield _LoadedBatch(name, pair, self._of_reference(pair.selections[0]), rows)

    def parts(self, source: Source, by: Any, every: str | None) -> Iterator[_LoadedBatch]:
        """The column that divides the rows is read last, whether or not it is compared too."""
        position = find_column(by, source.names, f"{source.label}, for by")
        pair = pair_columns(self._reference, source, self._options, position)
        selection = pair.selections[1]
        extra = [pair.divider] if pair.divider and position not in selection.positions else []
        whole = replace(selection, chosen=(*selection.chosen, *extra))
        series = load_series(whole, self._reading, self._runner, Subfolder(self._folder, "b"))
        reference = self._of_reference(pair.selections[0])
        place = whole.positions.index(position)
        lacks_more = not extra and series.missing_fractions[place] > 2 * reference.missing_fractions[place]
        for name, part in divided(series, place, every, lacks_more):
            rows = as_independent(part, 1)
            yield _LoadedBatch(name, pair, reference, rows.without_last() if extra else rows)

    def _of_reference(self, selection: Selection) -> Dataset:
        key = repr(selection.chosen)
        if key not in self._loaded:
            folder = Subfolder(self._folder, f"a{len(self._loaded)}")
            self._loaded[key] = load_table(selection, self._reading, self._runner, folder, 0)
        return self._loaded[key]


def monitor_batches(
    reference: Source, batches: Any, options: CompareOptions, how: MonitorOptions, runner: Runner, folder: Folder
) -> list[tuple[Any, Comparison]]:
    if how.every and how.by is None:
        raise OptionError("`every` needs a column of times, named in `by`.")
    loader = _Loader(reference, options, runner, folder)
    found = []
    with held_warnings() as said:
        loaded = loader.files(batches) if how.by is None else loader.parts(one_table(batches), how.by, how.every)
        for batch, beside in _with_neighbours(loaded):
            known = [batch.pair.divider.name] if batch.pair.divider else []
            witnesses = [traces_of(own.rows) for own in beside]
            comparison = compare_datasets(batch.pair, [batch.reference, batch.rows], options, runner, witnesses, known)
            if how.by is not None:
                comparison.info["tables"][1] = str(batch.name)
            found.append((batch.name, settled(comparison)))
    for message in dict.fromkeys(said):
        warn(message)
    if not found:
        raise DataError("There is no batch to compare.")
    _mark_unusual([comparison for _, comparison in found])
    return found


def _with_neighbours(batches: Iterator[_LoadedBatch]) -> Iterator[tuple[_LoadedBatch, list[_LoadedBatch]]]:
    """Only three batches are held at a time."""
    before, current = None, next(batches, None)
    while current:
        after = next(batches, None)
        yield current, [own for own in (before, after) if own]
        before, current = current, after


def column_sizes(comparisons: Sequence[Comparison]) -> dict[str, np.ndarray]:
    """By column, its part of each batch's size."""
    names = dict.fromkeys(name for comparison in comparisons for name in comparison.columns)
    return {name: np.array([own.size * own.shares.get(name, 0) for own in comparisons]) for name in names}


def _mark_unusual(comparisons: Sequence[Comparison]) -> None:
    for comparison in comparisons:
        comparison.info["unusual"] = []
    for name, sizes in column_sizes(comparisons).items() if len(comparisons) >= FEWEST_BATCHES else ():
        for k in standing_out(sizes):
            if comparisons[k].log_bayes_factor > STRONG_EVIDENCE:  # or chance would mark one of many small batches
                comparisons[k].info["unusual"].append(name)


def standing_out(sizes: np.ndarray) -> list[int]:
    """The highest few, if they are far above the others, as measured by the others' steps from one to the next.

    Any minority is tried together, so that two faults do not hide each other.
    """
    order = np.argsort(-sizes, kind="stable").tolist()
    for count in range((len(sizes) - 1) // 2, 0, -1):
        others = np.delete(sizes, order[:count])
        step = np.sqrt(np.mean(np.diff(others) ** 2))
        if sizes[order[count - 1]] > others.max() + max(_STEPS * step, _LEAST_EXCESS):
            return order[:count]
    return []


def summary_of(found: Sequence[tuple[Any, Comparison]]) -> str:
    """Of all the batches, in a few sentences."""
    sentences = []
    if changed := [str(name) for name, own in found if own.schema_changes]:
        sentences.append(f"The schema changed in {listing(changed, 6)}.")
    unusual = [f"{name} ({', '.join(own.info['unusual'][:3])})" for name, own in found if own.info["unusual"]]
    if unusual:
        more = f" and {len(unusual) - 6} more" * (len(unusual) > 6)
        sentences.append(f"These stand out: {', '.join(unusual[:6])}{more}.")
    elif len(found) >= FEWEST_BATCHES:
        sentences.append("No batch stands out by its values.")
    usual = float(np.median([own.size for _, own in found]))
    return " ".join([*sentences, f"The median size is {as_percentage(usual)}."])


def as_text(found: Sequence[tuple[Any, Comparison]]) -> str:
    """The summary, and a line for each batch with what tells most of it."""
    width = max(len(str(name)) for name, _ in found)
    lines = [summary_of(found)]
    for name, own in found:
        telling = " ".join(own.schema_changes) or "".join(map(str, own.regions()[:1]))
        lines.append(
            f"{'*' if own.info['unusual'] else ' '} {name!s:{width}} {as_percentage(own.size):>6}  {telling}".rstrip()
        )
    return "\n".join(lines)


def as_json(found: Sequence[tuple[Any, Comparison]], gate: Gate) -> str:
    failures = gate.failures(found)
    each = [
        {"name": as_json_value(name), "failure": failures.get(str(name)), "comparison": own.describe()}
        for name, own in found
    ]
    return json.dumps(each, indent=2)
