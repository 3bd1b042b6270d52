"""Compare two tables: count both in the same projections, score the evidence, and find where they differ."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.folders import Folder, Subfolder
from dopt.cluster.runner import Runner, add_each
from dopt.cluster.tasks import run_jobs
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
from dopt.io.types import TIME
from dopt.preprocess.dataset import Dataset
from dopt.support.hashing import fingerprints
from dopt.support.options import CompareOptions, FitOptions
from dopt.support.randomness import shuffled

_LABELLINGS = 50  # in one task
_LATE_ROWS = 0.1  # of a period's rows, which may stray into the next
_POINT_MASS_ROWS = 9  # that are equal


def compare_tables(pair: TablePair, options: CompareOptions, runner: Runner, folder: Folder) -> Comparison:
    keys = {"repeats", "missing", "seed", "chunk_rows", "scratch"}
    reading = FitOptions.check(options.model_dump(include=keys))
    folders = [Subfolder(folder, name) for name in "ab"]
    datasets = [load_table(selection, reading, runner, folders[k], k) for k, selection in enumerate(pair.selections)]
    apart = _times_apart(datasets)
    missing = datasets[0].summary.missing_counts + datasets[1].summary.missing_counts
    places = [j for j in range(len(datasets[0].columns)) if j not in apart or missing[j]]
    common = common_columns(datasets, places, apart)
    sample = _sample(common, options.seed)
    findings = _find(common, sample, options, runner)
    info: dict[str, Any] = {
        "method": options.method,
        "permutations": options.permutations,
        "tables": [dataset.scanner.selection.source.label for dataset in datasets],
        "rows": [dataset.observed for dataset in datasets],
        "rows_used": [dataset.rows for dataset in datasets],
        "rows_permuted": len(sample.is_second),
        "times_apart": [datasets[0].scanner.selection.columns[j] for j in apart],
    }
    for k, name in enumerate("ab"):
        info[f"only_in_{name}"] = {"columns": pair.unmatched_columns[k], "levels": common.unmatched_levels[k]}
    info["in_piles"] = [_point_mass_fraction(*datasets), _point_mass_fraction(*datasets[::-1])]
    return Comparison(common.columns, describe(common.columns, findings, sample), info, sample)


def _times_apart(datasets: Sequence[Dataset]) -> list[int]:
    """The times that only say which table a row is in, as those of March and of April do."""
    chosen = datasets[0].columns
    apart = []
    for j, column in enumerate(chosen):
        if column.type.kind == TIME and not column.is_named:
            times = [x[np.isfinite(x)] for x in (dataset.summary.sample[j] for dataset in datasets)]
            spans = sorted(np.quantile(x, [_LATE_ROWS, 1 - _LATE_ROWS]).tolist() for x in times if len(x))
            apart += [j] * (len(spans) == 2 and spans[0][1] < spans[1][0])
    if len(apart) in (0, len(chosen)):
        return []
    warn(
        f"Left out, as times of two separate periods: {listing(chosen[j].name for j in apart)}. "
        "To compare such a column, name it in `columns`."
    )
    return apart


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
    results = run_jobs(runner, runner.share("sample", sample), "permute", jobs)
    features, by_column = (None, np.zeros(len(sample.cells))) if is_coupled else results.pop(0)
    return np.concatenate(results), features, by_column


def _count(projections: Sequence[Projection], block: np.ndarray, _: int) -> Counts:
    return count_all(projections, np.ascontiguousarray(block.T))
