"""Compare two tables: count both in the same projections, score the evidence, and find where they differ."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.folders import Folder, Subfolder
from dopt.cluster.runner import Runner, add_each
from dopt.cluster.tasks import share_and_run
from dopt.comparison.drift.clocks import Traces, find_clocks, traces_of
from dopt.comparison.drift.readings import with_readings
from dopt.comparison.evidence.features import KINDS
from dopt.comparison.evidence.projections import Counts, Projection, count_all, coupled_projection, scan_projections
from dopt.comparison.evidence.scoring import (
    CountScorer,
    PooledSample,
    bounded_p_value,
    combined_evidence,
    coupled_evidence,
    of_features,
    of_trees,
    permutation_p_value,
)
from dopt.comparison.pairing import TablePair
from dopt.comparison.regions.search import TableCounts, find_regions
from dopt.comparison.result.comparison import Comparison
from dopt.comparison.result.findings import Findings, describe
from dopt.comparison.tables import CommonColumns, cells_of, common_columns, load_table
from dopt.errors import listing, warn
from dopt.preprocess.dataset import Dataset
from dopt.support.hashing import fingerprints
from dopt.support.options import CompareOptions, FitOptions
from dopt.support.randomness import shuffled

_LABELLINGS = 50  # in one task
_POINT_MASS_ROWS = 9  # that are equal


def reading_options(options: CompareOptions) -> FitOptions:
    return FitOptions.check(options.model_dump(include={"repeats", "missing", "seed", "chunk_rows", "scratch"}))


def compare_tables(pair: TablePair, options: CompareOptions, runner: Runner, folder: Folder) -> Comparison:
    reading = reading_options(options)
    folders = [Subfolder(folder, name) for name in "ab"]
    datasets = [load_table(selection, reading, runner, folders[k], k) for k, selection in enumerate(pair.selections)]
    return compare_datasets(pair, datasets, options, runner)


def compare_datasets(
    pair: TablePair,
    datasets: Sequence[Dataset],
    options: CompareOptions,
    runner: Runner,
    neighbours: Sequence[Traces] | None = None,
    known_clocks: Sequence[str] = (),
) -> Comparison:
    """The last two arguments help to find the clocks of a batch."""
    info: dict[str, Any] = {
        "method": options.method,
        "permutations": options.permutations,
        "tables": [dataset.scanner.selection.source.label for dataset in datasets],
        "rows": [dataset.observed for dataset in datasets],
        "rows_used": [dataset.rows for dataset in datasets],
        "in_piles": [_point_mass_fraction(*datasets), _point_mass_fraction(*datasets[::-1])],
        "changed_types": pair.changed_types,
    }
    a, b = map(traces_of, datasets)
    clocks = _left_out(find_clocks(a, b, neighbours, known_clocks), len(a))
    datasets, readings = with_readings(datasets, (a, b), clocks)
    apart = [j for j, name in enumerate(a) if name in clocks]
    missing = datasets[0].summary.missing_counts + datasets[1].summary.missing_counts
    is_masked = [missing[j] and not column.type.is_category for j, column in enumerate(datasets[0].columns)]
    common = common_columns(datasets, [j for j, own in enumerate(is_masked) if j not in apart or own], apart)
    sample = _sample(common, options.seed)
    facts = describe(common.columns, _find(common, sample, options, runner), sample)
    info |= {"rows_permuted": len(sample.is_second), "times_apart": clocks, "respelled": common.respelled}
    for k, name in enumerate("ab"):
        info[f"only_in_{name}"] = {"columns": pair.unmatched_columns[k], "levels": common.unmatched_levels[k]}
    return Comparison(common.columns, facts | {"readings": [own.facts() for own in readings]}, info, sample)


def _left_out(clocks: list[str], columns: int) -> list[str]:
    """A table that has nothing else is compared as it is."""
    if len(clocks) in (0, columns):
        return []
    warn(
        f"Left out, as counters or times of two separate periods: {listing(clocks)}. "
        "To compare such a column, name it in `columns`."
    )
    return clocks


def _point_mass_fraction(dataset: Dataset, other: Dataset) -> float:
    """The fraction of a table's rows that repeat often and are absent from the other, where most rows do not repeat."""
    numbers = [j for j, column in enumerate(dataset.columns) if not column.type.is_category]
    ours, theirs = (fingerprints(table.summary.sample[numbers]) for table in (dataset, other))
    distinct, counts = np.unique(ours, return_counts=True)
    is_comparable = 2 * len(distinct) > len(ours) and len(theirs) * 2 >= len(ours)
    is_point_mass = counts >= _POINT_MASS_ROWS
    return float(counts[is_point_mass][~np.isin(distinct[is_point_mass], theirs)].sum() / len(ours)) * is_comparable


def _sample(common: CommonColumns, seed: int) -> PooledSample:
    """Sorted by a hash, so their order in a table does not matter. Then shuffled, as equal rows are still by table."""
    parts = [
        encoder(dataset.summary.sample.T).T for dataset, encoder in zip(common.datasets, common.encoders, strict=True)
    ]
    cells = np.hstack(parts)
    order = np.argsort(fingerprints(cells.astype(np.float64)), kind="stable")
    order = order[shuffled(len(order), "pooled order", seed)]
    bin_edges = [column.bin_edges for column in common.columns]
    return PooledSample(cells.take(order, axis=1), order >= parts[0].shape[1], bin_edges, seed)


def _find(common: CommonColumns, sample: PooledSample, options: CompareOptions, runner: Runner) -> Findings:
    """The sample is permuted. If it is not all the rows, a pass counts those in finer projections."""
    is_coupled = options.method == "coupled"
    rows = [dataset.rows for dataset in common.datasets]
    is_complete = sum(rows) == len(sample.is_second)
    coupled: list[Projection] = [coupled_projection(len(sample.cells))] if is_coupled else []
    permuted = coupled or scan_projections(sample.cells, sample.smaller, is_permuted=True)
    trees, features, broad_by_column = _permute(permuted, is_coupled, sample, options.permutations, runner)
    projections = scan_projections(sample.cells, min(rows), is_permuted=False)
    if is_complete:
        chunks = [sample.cells.compress(sample.is_second == k, axis=1).T for k in range(2)]
    else:
        chunks = [cells_of(*table, runner) for table in zip(common.datasets, common.encoders, strict=True)]
    counts = [runner.reduce("count", cells, partial(_count, projections + coupled), add_each) for cells in chunks]
    pooled = add_each(counts)
    scorer = CountScorer(projections, pooled[: len(projections)])
    starts = [dataset.summary.starts for dataset in common.datasets]
    tables = TableCounts(scorer, [of_table[: len(projections)] for of_table in counts], chunks, starts, rows)
    evidence = combined_evidence(trees, features)
    log_bayes_factor = float(evidence[0])
    p_value = permutation_p_value(evidence)
    of_scan = scorer.evidence(tables.counts[1]) if is_coupled or not is_complete else log_bayes_factor
    if not is_complete:
        trees[0] = coupled_evidence(coupled, pooled, counts[1]) if is_coupled else of_scan
        log_bayes_factor = float(combined_evidence(trees[:1], None if features is None else features[:, :1])[0])
        p_value = bounded_p_value(p_value, of_scan)
    of_any = of_scan if is_coupled else log_bayes_factor
    return Findings(
        log_bayes_factor=log_bayes_factor,
        p_value=p_value if options.permutations else None,
        of_any=of_any,
        by_column=scorer.by_column(tables.counts[1]),
        broad={} if features is None else dict(zip(KINDS, features[:, 0].tolist(), strict=True)),
        broad_by_column=broad_by_column,
        histograms=np.array([of_table[0] for of_table in tables.counts]),
        boxes=find_regions(tables, sample, runner) if of_any > 0 else [],
    )


def _permute(
    projections: Sequence[Projection], is_coupled: bool, sample: PooledSample, permutations: int, runner: Runner
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """For the true labelling and each random one, the evidence of the trees and of any features."""
    numbers = range(permutations + 1)
    jobs: list[Any] = [partial(of_features, permutations)] * (not is_coupled)
    jobs += [partial(of_trees, projections, is_coupled, numbers[k : k + _LABELLINGS]) for k in numbers[::_LABELLINGS]]
    results = share_and_run(runner, "permute", sample, jobs)
    features, by_column = (None, np.zeros(len(sample.cells))) if is_coupled else results.pop(0)
    return np.concatenate(results), features, by_column


def _count(projections: Sequence[Projection], block: np.ndarray, _: int) -> Counts:
    return count_all(projections, np.ascontiguousarray(block.T))
