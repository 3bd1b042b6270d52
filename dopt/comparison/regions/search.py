"""The phases `gather`, `region` and `measure`: from the projections' best regions to boxes that a person can read.

Each promising region is a task, which refines it on the rows nearby. One more pass counts all the rows in the results.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.runner import Runner
from dopt.comparison.bin_edges import BinEdges
from dopt.comparison.evidence.projections import Counts
from dopt.comparison.evidence.scoring import CountScorer, PooledSample
from dopt.comparison.regions.boxes import Box, candidates, choose, holds, patterns
from dopt.comparison.regions.histograms import PlotHistogram, box_histogram
from dopt.comparison.regions.refinement import BoxRefiner, Neighbourhood, Refinement, around
from dopt.comparison.result.findings import RegionEvidence
from dopt.support.hashing import subsample

_NEARBY_ROWS = 1 << 15  # from each table
_SEEN = 60.0  # nats: a region with so much evidence in the sample is refined there


class TableCounts(NamedTuple):
    scorer: CountScorer
    counts: Sequence[Counts]  # for each table
    chunks: Sequence[Any]  # of each table's cells
    starts: Sequence[np.ndarray]  # for each table and chunk, the rows before it
    rows: Sequence[int]


def find_regions(tables: TableCounts, sample: PooledSample, runner: Runner) -> list[RegionEvidence]:
    proposals = candidates(tables.scorer, tables.counts[1], sample)
    if not proposals:
        return []
    sizes = int(np.sum(~sample.is_second)), int(np.sum(sample.is_second))
    is_balanced = max(sizes) < 4 * min(sizes)
    sampled_fraction = min(np.divide(sizes, tables.rows)) if is_balanced else sample.smaller / min(tables.rows)
    is_complete = list(sizes) == list(tables.rows)
    faint = [k for k, (_, score) in enumerate(proposals) if not is_complete and score * sampled_fraction < _SEEN]
    gathered = _gather([around(proposals[k][0], sample.bin_edges) for k in faint], tables, sample, runner)
    everywhere = runner.share("sample", Neighbourhood({}, sample.cells, sample.is_second, sizes, is_complete))
    nearby = dict(zip(faint, gathered, strict=True))
    histograms = tables.counts[0][0] + tables.counts[1][0]
    refine = partial(_refine, sample.bin_edges, list(map(np.flatnonzero, histograms)))
    with runner.phase("region", len(proposals)) as heartbeat:
        jobs = [(box, nearby.get(k, everywhere)) for k, (box, _) in enumerate(proposals)]
        refined = [result for result in runner.fetch(runner.hold("region", refine, jobs, heartbeat)) if result]
    boxes = [result.box for result, _ in refined]
    counts = np.array([runner.reduce("measure", rows, partial(_measure, boxes), sum) for rows in tables.chunks])
    every_pattern = np.arange(counts.shape[1])
    return [
        RegionEvidence(boxes[k], refined[k][0].needs, refined[k][1], counts @ (every_pattern >> k & 1), log_odds)
        for k, log_odds in choose(boxes, [result.cost for result, _ in refined], counts, len(sample.bin_edges))
    ]


def _refine(
    bin_edges: Sequence[BinEdges], filled: Sequence[np.ndarray], box: Box, nearby: Neighbourhood
) -> tuple[Refinement, PlotHistogram] | None:
    refiner = BoxRefiner(nearby, bin_edges, filled)
    refined = refiner.refine(box)
    return (refined, box_histogram(refiner, refined)) if refined.box else None


def _measure(boxes: Sequence[Box], block: np.ndarray, _: int) -> np.ndarray:
    return np.bincount(patterns(boxes, np.ascontiguousarray(block.T)), minlength=1 << len(boxes))


def _gather(boxes: Sequence[Box], tables: TableCounts, sample: PooledSample, runner: Runner) -> list[Neighbourhood]:
    """The rows in each box, or a uniform sample of them if the sample says that there are too many."""
    if not boxes:
        return []
    fractions = np.array([holds(box, sample.cells).mean() for box in boxes])
    one_in = [(fractions * rows / _NEARBY_ROWS).clip(1) for rows in tables.rows]
    a, b = (
        runner.reduce("gather", chunks, partial(_rows_in, boxes, rates, starts), join_rows)
        for chunks, rates, starts in zip(tables.chunks, one_in, tables.starts, strict=True)
    )
    nearby = []
    for k, box in enumerate(boxes):
        cells = np.hstack([a[k], b[k]])
        sizes = [max(round(tables.rows[i] / one_in[i][k]), taken.shape[1]) for i, taken in enumerate((a[k], b[k]))]
        is_second = np.arange(cells.shape[1]) >= a[k].shape[1]
        nearby.append(Neighbourhood(box, cells, is_second, (sizes[0], sizes[1]), sizes == list(tables.rows)))
    return nearby


def _rows_in(
    boxes: Sequence[Box], one_in: np.ndarray, starts: np.ndarray, block: np.ndarray, chunk: int
) -> list[np.ndarray]:
    cells = np.ascontiguousarray(block.T)
    inside = patterns(boxes, cells)
    rows_in = []
    for k, rate in enumerate(one_in):
        rows = subsample(int(starts[chunk]), len(block), rate) if rate > 1 else None
        rows = np.flatnonzero(inside & 1 << k > 0) if rows is None else rows[inside[rows] & 1 << k > 0]
        rows_in.append(cells.take(rows, axis=1))
    return rows_in


def join_rows(parts: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.hstack(pieces) for pieces in zip(*parts, strict=True)]
