"""`dopt.estimate` for a table with categories or gaps: the phases `members`, `polish` and `gaps`."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from dopt.classes import fitting, growth
from dopt.classes.axes import Axes
from dopt.classes.expectation import Statistics, expect
from dopt.classes.fitting import Grown, Scout, TableSample
from dopt.classes.member import Member
from dopt.cluster.pulse import Pulse
from dopt.density.mixed import Mixed
from dopt.mixture.stacking import log_average, stack
from dopt.mixture.warps import View
from dopt.mixture.weighing import FLOOR_ROWS
from dopt.phases.dataset import Dataset
from dopt.phases.effort import Effort
from dopt.phases.estimate import FEWEST_ROWS
from dopt.phases.sample import run_jobs
from dopt.phases.table_sample import sample_table
from dopt.randomness import private_generator
from dopt.space.gaps import GapTree, fit_gap_trees
from dopt.space.recording import Recorded, Recording
from dopt.space.sampling import SamplingDesign
from dopt.space.space import Space
from dopt.space.ties import Ties

_LEAST_SHARE = 0.2  # of a view that is kept
_MORE_CLASSES = 2  # an average bears this many times the classes of a single fit
_KNOT_NATS = 1.0  # by which each knot of a curve flatters the rows that it was fitted to
_UNSEEN_ROWS = 0.5  # that a label gets if it is no level
_GAP_ROWS = 1 << 15


class Whole(NamedTuple):
    space: Space
    cube: Mixed
    rows: int
    facts: dict[str, Any]


def estimate_whole(dataset: Dataset, effort: Effort, is_for_filling: bool = False) -> Whole:
    """A model that only fills a few missing values is fitted to the rows of the scan, and so takes no pass."""
    runner = dataset.scanner.runner
    seed = dataset.scanner.options.seed
    rows = dataset.sample_of_scan() if is_for_filling else dataset.sample(effort.rows)
    sample, views = sample_table(dataset, rows)
    each = partial(run_jobs, runner, runner.share("sample", sample))
    teams: list[tuple[float, list[Grown]]] = []
    held_out = None
    if len(sample.weights) >= FEWEST_ROWS:
        teams, held_out = _fit_teams(each, sample, views, effort, seed)
    grown = [own for _, team in teams for own in team]
    if dataset.rows > effort.rows and not is_for_filling:
        grown = _polished(grown, sample, rows.unit, dataset, effort)
    floor = FLOOR_ROWS / (sample.weights.sum() * max(dataset.rows / effort.rows, 1)) if teams else 1.0
    shares = [(1 - floor) * share / len(team) for share, team in teams for _ in team]
    members = [*(own.member for own in grown), fitting.independent(sample)]
    cube = Mixed(sample.axes, members, np.array([*shares, floor]), np.arange(len(sample.x)))
    missing = dataset.missing_fractions
    is_category = [own.is_category for own in dataset.types]
    trees = each("gaps", [partial(_gap_trees, cube, is_category, missing, seed)])[0] if missing.any() else []
    listed = [{"kind": "classes", "weight": share, "fits": len(team)} for share, team in teams]
    return Whole(
        whole_space(dataset, sample, trees),
        cube,
        dataset.observed,
        {"held_out": held_out, "members": listed, "seed": seed},
    )


def _fit_teams(
    each: Callable[..., list[Any]], sample: TableSample, views: list[View], effort: Effort, seed: int
) -> tuple[list[tuple[float, list[Grown]]], float]:
    """The fits of each view that earns a share, and the mean log density of the held-out rows."""
    scouts: list[Scout] = each("members", [partial(_scout, view, effort.components, seed) for view in views])
    points = sample.points(seed).rows(sample.held_out)
    weights = sample.weights[sample.held_out]
    floor = fitting.independent(sample).log_density(sample.axes, points) + np.log(FLOOR_ROWS / sample.weights.sum())
    logs = np.logaddexp(
        [own.held_out - _flattery(sample, view) for own, view in zip(scouts, views, strict=True)], floor
    )
    shares = stack(logs, weights)
    shares[shares < _LEAST_SHARE] = 0
    shares /= shares.sum()
    held_out = np.average(log_average(logs, shares) + np.nansum(points.log_slope, axis=0), weights=weights)
    counts = [len(own.grown.member.classes) for own in scouts]
    wanted = [k for k, share in enumerate(shares) for _ in range(round(share * effort.fits) * (counts[k] > 1))]
    jobs = [
        partial(_follower, views[k], min(_MORE_CLASSES * counts[k], effort.components), seed + 1 + number)
        for number, k in enumerate(wanted)
    ]
    teams = [[own.grown] for own in scouts]
    for k, grown in zip(wanted, each("members", jobs), strict=True):
        teams[k].append(grown)
    return [(share, team) for share, team in zip(shares.tolist(), teams, strict=True) if share], float(held_out)


def _scout(view: View, most: int, seed: int, sample: TableSample, pulse: Pulse) -> Scout:
    return fitting.scout(view, most, seed, sample)


def _follower(view: View, count: int, seed: int, sample: TableSample, pulse: Pulse) -> Grown:
    return fitting.follower(view, count, seed, sample)


def _flattery(sample: TableSample, view: View) -> float:
    """Normal scores follow a column's curve, which has seen the held-out rows too."""
    scored = [j for j, warp in zip(sample.axes.numbers, view, strict=True) if warp.is_scores]
    return _KNOT_NATS * sum(len(sample.axes.each[j].curve.x) for j in scored) / sample.weights.sum()


def _polished(grown: list[Grown], sample: TableSample, unit: float, dataset: Dataset, effort: Effort) -> list[Grown]:
    """Steps of EM over far more rows than the sample has. Each is one reduction for all the members."""
    design = dataset.sampling_design(effort.hand_values // 2)
    for step in range(effort.passes if grown else 0):
        members = [own.member for own in grown]
        count = partial(_statistics, sample.axes, sample.ties, members, design, unit, step)
        found = dataset.scanner.runner.reduce("polish", dataset.table.chunks, count, _add)
        steps = [
            growth.maximised(growth.Fitted(own.member.classes, own.priors), sums)
            for own, sums in zip(grown, found, strict=True)
        ]
        grown = [
            Grown(member._replace(classes=new.classes), new.priors) for member, new in zip(members, steps, strict=True)
        ]
    return grown


def _statistics(
    axes: Axes,
    ties: Sequence[Ties | None],
    members: list[Member],
    design: SamplingDesign,
    unit: float,
    step: int,
    block: np.ndarray,
    chunk: int,
) -> list[Statistics]:
    slab = design.usable_rows(block, chunk)
    places, weights, _ = design.pick(slab, chunk)
    points = axes.from_data(fitting.spread(slab[: design.p], ties, step, int(design.starts[chunk]))[:, places])
    found = []
    for member in members:
        rows, _ = axes.rows(points, member.view, weights * unit)
        found.append(expect(member.classes.mixture, member.classes.levels, rows.grouped(), True).statistics)
    return found


def _add(parts: Sequence[list[Statistics]]) -> list[Statistics]:
    return [reduce(Statistics.plus, own) for own in zip(*parts, strict=True)]


def _gap_trees(
    cube: Mixed, is_category: list[bool], missing: np.ndarray, seed: int, sample: TableSample, pulse: Pulse
) -> list[tuple[int, GapTree]]:
    x = fitting.spread(sample.x[:, :_GAP_ROWS], sample.ties, seed, 0)
    whole = cube.completed(x, private_generator("missingness", seed))
    return fit_gap_trees(whole, np.isnan(x), sample.weights[:_GAP_ROWS], is_category, missing)


def whole_space(dataset: Dataset, sample: TableSample, trees: list[tuple[int, GapTree]]) -> Space:
    selection = dataset.scanner.selection
    summary = dataset.summary
    columns = []
    for j, (column, ties) in enumerate(zip(dataset.columns, sample.ties, strict=True)):
        values = sample.x[j, ~np.isnan(sample.x[j])]
        own = column.recorded(values, ties, summary.low[j], summary.high[j]) if ties else Recorded(column.type)
        columns.append(own._replace(gaps=float(dataset.missing_fractions[j])))
    recording = Recording(tuple(columns), True, _UNSEEN_ROWS / (dataset.observed + 1), trees)
    curves = tuple(axis.curve for axis in sample.axes.each)
    return dataset.with_constants(Space("copula", selection.columns, curves, selection.origins, recording=recording))
