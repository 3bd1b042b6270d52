"""From cells and counts to the facts of a comparison, in the user's units and as JSON holds them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from dopt.comparison.bin_edges import CELLS
from dopt.comparison.evidence.scoring import PooledSample
from dopt.comparison.regions.boxes import Box, holds
from dopt.comparison.regions.histograms import PlotBins, PlotHistogram, make_bins
from dopt.comparison.result.columns import BinnedColumn, value_in_words
from dopt.comparison.result.verdict import SURE
from dopt.plotting.ticks import plain

_RARE_ROWS = 400  # of a sample: fewer in a region do not teach its ratio to boosted trees


class RegionEvidence(NamedTuple):
    box: Box
    needs: dict[int, float]
    histogram: PlotHistogram
    rows: np.ndarray  # of each table
    log_odds: float


class Findings(NamedTuple):
    log_bayes_factor: float
    p_value: float | None
    of_any: float  # the log odds of any difference, which no region's can pass
    by_column: np.ndarray  # the log Bayes factor of each alone
    broad: dict[str, float]
    broad_by_column: np.ndarray
    histograms: np.ndarray  # (tables, columns, cells)
    boxes: list[RegionEvidence]


def describe(columns: Sequence[BinnedColumn], findings: Findings, sample: PooledSample) -> dict[str, Any]:
    rows = findings.histograms[:, 0].sum(axis=1)
    filled = [np.flatnonzero(counts) for counts in findings.histograms.sum(axis=0)]
    regions = []
    for region in findings.boxes:
        probability = float(expit(min(region.log_odds, findings.of_any)))
        sampled = int(holds(region.box, sample.cells).sum())
        is_rare = sampled < min(_RARE_ROWS, region.rows.sum() / 2) and probability > SURE
        regions.append(
            {
                "bounds": [_bound(j, columns[j], region.box[j], filled[j]) for j in sorted(region.box)],
                "rows": region.rows.tolist(),
                "shares": (region.rows / rows).tolist(),
                "probability": probability,
                "picture": _picture(columns, region.histogram),
            }
            | ({"rare": _rare(region, rows)} if is_rare else {})
        )
    return {
        "log_bayes_factor": findings.log_bayes_factor,
        "p_value": findings.p_value,
        "broad": findings.broad,
        "shares": _evidence_fractions(findings).tolist(),
        "regions": regions,
        "columns": [_of_column(columns, j, findings, filled[j]) for j in range(len(columns))],
    }


def _rare(region: RegionEvidence, rows: np.ndarray) -> dict[str, Any]:
    """Its log ratio, with a pseudo-count of one, and for each axis the cells at which it begins or ends."""
    a, b = region.rows / rows + 1 / rows.sum()
    turns = [[j, np.flatnonzero(np.diff(bound, prepend=False)).tolist()] for j, bound in region.box.items()]
    return {"log_ratio": math.log(b / a), "turns": turns}


def _bound(j: int, column: BinnedColumn, is_inside: np.ndarray, filled: np.ndarray) -> dict[str, Any]:
    values = filled[~column.bin_edges.is_missing(filled)]
    inside = values[is_inside[values]]
    bound: dict[str, Any] = {"column": j}
    if is_inside[filled[column.bin_edges.is_missing(filled)]].any():
        bound["missing"] = True
    elif len(inside) == len(values):
        return bound | {"missing": False}
    if len(inside) and column.type.is_category:
        bound |= {"levels": column.labels_in(inside), "others": column.labels_in(values[~is_inside[values]])}
    elif len(inside):
        low, high = _ends(column, inside, values)
        bound |= {"lower": low, "upper": high}
        if column.is_whole and low is not None and high == low + 1:
            bound["only"] = low
    return bound


def _ends(column: BinnedColumn, inside: np.ndarray, values: np.ndarray) -> tuple[float | None, float | None]:
    """Of a run of cells with rows. Among empty cells an end takes the shallowest cut, which is the roundest."""
    start, stop = values.searchsorted([inside[0], inside[-1] + 1])
    low = column.mark(_shallowest(values[start - 1], inside[0])) if start else None
    high = column.mark(_shallowest(inside[-1], values[stop])) if stop < len(values) else None
    return low, high


def _shallowest(below: int, above: int) -> int:
    lower_bits = int(below ^ above).bit_length() - 1
    return int(above) >> lower_bits << lower_bits


def _of_column(columns: Sequence[BinnedColumn], j: int, findings: Findings, filled: np.ndarray) -> dict[str, Any]:
    column = columns[j]
    counts = findings.histograms[:, j]
    fractions = counts / counts.sum(axis=1, keepdims=True)
    bins = make_bins(filled, counts.sum(axis=0), column.bin_edges, np.zeros(CELLS, bool))
    binned = np.array([np.bincount(bins.of_cell[filled], of_table[filled]) for of_table in fractions])
    return {
        "log_bayes_factor": float(findings.by_column[j]),
        "gaps": fractions[:, column.bin_edges.is_missing(np.arange(CELLS))].sum(axis=1).tolist(),
        "picture": _picture(columns, PlotHistogram({j: bins}, binned)),
    }


def _picture(columns: Sequence[BinnedColumn], histogram: PlotHistogram) -> dict[str, Any]:
    axes = [
        {"column": j, "labels": _labels(columns[j], bins), "inside": bins.is_inside.tolist()}
        for j, bins in histogram.bins.items()
    ]
    return {"axes": axes, "shares": histogram.fractions.tolist()}


def _labels(column: BinnedColumn, bins: PlotBins) -> list[str]:
    shown = np.flatnonzero(bins.of_cell >= 0)
    values = shown[~column.bin_edges.is_missing(shown)]
    labels = []
    for k in range(len(bins.is_inside)):
        cells = values[bins.of_cell[values] == k]
        if not len(cells):
            labels.append("(missing)")
        elif column.type.is_category:
            names = [plain(str(label)) for label in column.labels_in(cells)]
            is_run = column.type.is_ordered and len(names) > 1
            several = f"{names[0]} to {names[-1]}" if is_run else f"({len(names):,} others)"
            labels.append(names[0] if len(names) == 1 else several)
        else:
            labels.append(_run_in_words(column, cells, values))
    return labels


def _run_in_words(column: BinnedColumn, cells: np.ndarray, values: np.ndarray) -> str:
    low, high = _ends(column, cells, values)
    low = column.mark(cells[0]) if low is None else low
    high = column.mark(cells[-1] + 1) if high is None else high
    if column.is_whole and low is not None and high == low + 1:
        return value_in_words(column.value(low))
    start, stop = (None if end is None else value_in_words(column.value(end)) for end in (low, high))
    if start is None:
        return "any value" if stop is None else f"< {stop}"
    return f"≥ {start}" if stop is None else f"{start} to < {stop}"


def _evidence_fractions(findings: Findings) -> np.ndarray:
    """A column has its own evidence, and its part of what a region adds to that of its columns."""
    marginal = findings.by_column.clip(0)
    evidence = marginal.copy()
    for region in findings.boxes:
        axes = list(region.needs)
        needs = np.array(list(region.needs.values())).clip(1e-3)
        evidence[axes] += max(region.log_odds - marginal[axes].max(), 0) * needs / needs.sum()
    broad = max(findings.broad.values(), default=0) - evidence.sum()
    weights = findings.broad_by_column.clip(0)
    evidence += max(broad, 0) * weights / (weights.sum() or 1)
    evidence = evidence if evidence.any() else np.exp(findings.by_column)
    return evidence / evidence.sum()
