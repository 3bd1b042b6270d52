"""Compare two tables: count both in the same views, weigh the evidence, and find the regions where they differ."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.folders import Folder, Subfolder
from dopt.cluster.runner import Runner, add_each
from dopt.comparison.columns import Column
from dopt.comparison.comparison import Comparison
from dopt.comparison.findings import Findings, describe
from dopt.contrast.broad import KINDS
from dopt.contrast.evidence import (
    Counts,
    Judge,
    Sample,
    bounded_p_value,
    of_features,
    of_trees,
    permutation_p_value,
    together,
)
from dopt.contrast.views import View, coupled_view, scan_views
from dopt.data.types import TIME
from dopt.errors import listing, warn
from dopt.options import CompareOptions, FitOptions
from dopt.phases.dataset import Dataset
from dopt.phases.pairing import Paired
from dopt.phases.regions import Counted, find_regions
from dopt.phases.sample import run_jobs
from dopt.phases.sides import Encoder, cells_of, load_side, share_columns
from dopt.randomness import shuffled
from dopt.space.hashing import fingerprints

_LABELLINGS = 50  # in one task
_LATE_ROWS = 0.1  # of a period's rows, which may stray into the next
_PILE_ROWS = 9  # that are equal


def compare_paired(paired: Paired, options: CompareOptions, runner: Runner, folder: Folder) -> Comparison:
    keys = {"repeats", "missing", "seed", "chunk_rows", "scratch"}
    reading = FitOptions.check(options.model_dump(include=keys))
    folders = [Subfolder(folder, name) for name in "ab"]
    sides = [load_side(own, reading, runner, folders[k], k) for k, own in enumerate(paired.selections)]
    apart = _times_apart(sides)
    has_gaps = sides[0].summary.gaps + sides[1].summary.gaps
    shared = share_columns(sides, [j for j in range(len(sides[0].types)) if j not in apart or has_gaps[j]], apart)
    sample = _sample(sides, shared.encoders, shared.columns, options.seed)
    findings = _find(sides, shared.encoders, sample, options, runner)
    info: dict[str, Any] = {
        "method": options.method,
        "permutations": options.permutations,
        "tables": [side.scanner.selection.source.label for side in sides],
        "rows": [side.observed for side in sides],
        "rows_used": [side.rows for side in sides],
        "rows_permuted": len(sample.is_second),
        "times_apart": [sides[0].scanner.selection.columns[j] for j in apart],
    }
    for k, name in enumerate("ab"):
        info[f"only_in_{name}"] = {"columns": paired.lone_columns[k], "levels": shared.lone_levels[k]}
    info["in_piles"] = [_in_piles(*sides), _in_piles(*sides[::-1])]
    return Comparison(shared.columns, describe(shared.columns, findings, sample), info, sample)


def _times_apart(sides: Sequence[Dataset]) -> list[int]:
    """The times that only say which table a row is in, as those of March and of April do."""
    chosen = sides[0].columns
    apart = []
    for j, column in enumerate(chosen):
        if column.type.kind == TIME and not column.is_named:
            times = [own[np.isfinite(own)] for own in (side.summary.sample[j] for side in sides)]
            spans = sorted(np.quantile(own, [_LATE_ROWS, 1 - _LATE_ROWS]).tolist() for own in times if len(own))
            apart += [j] * (len(spans) == 2 and spans[0][1] < spans[1][0])
    if len(apart) in (0, len(chosen)):
        return []
    warn(
        f"Left out, as times of two separate periods: {listing(chosen[j].name for j in apart)}. "
        "To compare such a column, name it in `columns`."
    )
    return apart


def _in_piles(side: Dataset, other: Dataset) -> float:
    """The share of a side's rows that repeat often and are absent from the other, where most rows do not repeat."""
    numbers = [j for j, own in enumerate(side.types) if not own.is_category]
    own, theirs = (fingerprints(each.summary.sample[numbers]) for each in (side, other))
    prints, counts = np.unique(own, return_counts=True)
    is_comparable = 2 * len(prints) > len(own) and len(theirs) * 2 >= len(own)
    piles = counts >= _PILE_ROWS
    return float(counts[piles][~np.isin(prints[piles], theirs)].sum() / len(own)) * is_comparable


def _sample(sides: Sequence[Dataset], encoders: Sequence[Encoder], columns: Sequence[Column], seed: int) -> Sample:
    """Sorted by a hash, so their order in a table does not matter. Then shuffled, as equal rows are still by side."""
    parts = [encoder(side.summary.sample.T).T for side, encoder in zip(sides, encoders, strict=True)]
    cells = np.hstack(parts)
    order = np.argsort(fingerprints(cells.astype(np.float64)), kind="stable")
    order = order[shuffled(len(order), "pooled order", seed)]
    rulers = [column.ruler for column in columns]
    return Sample(
        cells.take(order, axis=1), order >= parts[0].shape[1], rulers, [own.is_nominal for own in columns], seed
    )


def _find(
    sides: Sequence[Dataset], encoders: Sequence[Encoder], sample: Sample, options: CompareOptions, runner: Runner
) -> Findings:
    """The sample is permuted. If it is not all the rows, a pass counts those in finer views."""
    is_coupled = options.method == "coupled"
    rows = [side.rows for side in sides]
    is_whole = sum(rows) == len(sample.is_second)
    permuted = [coupled_view(len(sample.cells))] if is_coupled else scan_views(sample.cells, sample.smaller, True)
    trees, features, broad_by_column = _permute(permuted, is_coupled, sample, options.permutations, runner)
    views = scan_views(sample.cells, min(rows), is_permuted=False)
    if is_whole:
        chunks = [sample.cells.compress(sample.is_second == side, axis=1).T for side in range(2)]
    else:
        chunks = [cells_of(side, encoder, runner) for side, encoder in zip(sides, encoders, strict=True)]
    count = partial(_count, views + permuted * is_coupled)
    counts = [runner.reduce("count", own, count, add_each) for own in chunks]
    pooled = add_each(counts)
    judge = Judge.of(views, pooled[: len(views)], is_coupled=False)
    counted = Counted(
        judge, [own[: len(views)] for own in counts], chunks, [side.summary.starts for side in sides], rows
    )
    evidence = together(trees, features)
    log_bayes_factor = float(evidence[0])
    p_value = permutation_p_value(evidence)
    of_scan = judge.evidence(counted.counts[1]) if is_coupled or not is_whole else log_bayes_factor
    if not is_whole:
        of_all_rows = of_scan
        if is_coupled:
            of_all_rows = Judge.of(permuted, pooled[-1:], is_coupled).evidence(counts[1][-1:])
        log_bayes_factor = float(together(np.array([of_all_rows]), None if features is None else features[:, :1])[0])
        p_value = bounded_p_value(p_value, of_scan)
    of_any = of_scan if is_coupled else log_bayes_factor
    return Findings(
        log_bayes_factor=log_bayes_factor,
        p_value=p_value if options.permutations else None,
        of_any=of_any,
        by_column=judge.by_column(counted.counts[1]),
        broad={} if features is None else dict(zip(KINDS, features[:, 0].tolist(), strict=True)),
        broad_by_column=broad_by_column,
        histograms=np.array([own[0] for own in counted.counts]),
        boxes=find_regions(counted, sample, runner) if of_any > 0 else [],
    )


def _permute(
    views: Sequence[View], is_coupled: bool, sample: Sample, permutations: int, runner: Runner
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """For the true labelling and each random one, the evidence of the trees and of any features."""
    numbers = range(permutations + 1)
    jobs: list[Any] = [partial(of_features, permutations)] * (not is_coupled)
    jobs += [partial(of_trees, views, is_coupled, numbers[k : k + _LABELLINGS]) for k in numbers[::_LABELLINGS]]
    results = run_jobs(runner, runner.share("sample", sample), "permute", jobs)
    features, by_column = (None, np.zeros(len(sample.cells))) if is_coupled else results.pop(0)
    return np.concatenate(results), features, by_column


def _count(views: Sequence[View], block: np.ndarray, _: int) -> Counts:
    cells = np.ascontiguousarray(block.T)
    return [view.count(cells) for view in views]
