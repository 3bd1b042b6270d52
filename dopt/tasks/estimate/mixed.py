"""`dopt.estimate` for a table with categories or missing values: the phases `members`, `em` and `missingness`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.tasks import run_jobs
from dopt.densities.ensemble.ensemble import MemberGroup, over_floor
from dopt.densities.ensemble.mixed import LatentEnsemble
from dopt.models.mixture import em
from dopt.models.mixture.columns.warps import MarginalTransforms
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.members.fit_latent import TableSample, dequantize, fit_pilot, fit_restart, independent
from dopt.models.mixture.members.latent import LatentMember
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Statistics, add_statistics
from dopt.models.mixture.stacking import log_average, stack_sparsely
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.sampling import SamplingDesign
from dopt.schema.missingness import MissingnessTree, fit_missingness_trees
from dopt.schema.record import ColumnSchema, Schema
from dopt.schema.ties import Ties
from dopt.support.randomness import private_generator
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.mixed_sample import sample_table
from dopt.tasks.estimate.numeric import FEWEST_ROWS
from dopt.transforms.space import Space

_UNSEEN_ROWS = 0.5  # that a label gets if it is no level
_MISSINGNESS_ROWS = 1 << 15


class MixedTypeFit(NamedTuple):
    space: Space
    cube: LatentEnsemble
    rows: int
    facts: dict[str, Any]


def estimate_mixed(dataset: Dataset, effort: Effort, is_for_filling: bool = False) -> MixedTypeFit:
    """A model that only fills a few missing values is fitted to the rows of the scan, and so takes no pass."""
    runner = dataset.scanner.runner
    seed = dataset.scanner.options.seed
    rows = dataset.sample_of_scan() if is_for_filling else dataset.sample(effort.rows)
    sample, candidates = sample_table(dataset, rows)
    each = partial(run_jobs, runner, runner.share("sample", sample))
    groups: list[MemberGroup[LatentMember]] = []
    held_out = None
    if len(sample.weights) >= FEWEST_ROWS:
        groups, held_out = _fit_groups(each, sample, candidates, effort, seed)
    floor = HYPER.floor_pseudo_count / (sample.weights.sum() * max(dataset.rows / effort.rows, 1))
    members, weights = over_floor(groups, independent(sample), floor)
    if dataset.rows > effort.rows and not is_for_filling:
        members[:-1] = _refitted(members[:-1], sample.ties, rows.unit, dataset, effort)
    cube = LatentEnsemble(members, weights, np.arange(len(sample.x)))
    missing = dataset.missing_fractions
    is_category = [own.is_category for own in dataset.types]
    trees = (
        each("missingness", [partial(_missingness_trees, cube, is_category, missing, seed)])[0] if missing.any() else []
    )
    facts = {"held_out": held_out, "members": [group.describe() for group in groups], "seed": seed}
    return MixedTypeFit(mixed_space(dataset, sample, trees), cube, dataset.observed, facts)


def _fit_groups(
    each: Callable[..., list[Any]], sample: TableSample, candidates: list[MarginalTransforms], effort: Effort, seed: int
) -> tuple[list[MemberGroup[LatentMember]], float]:
    """The pilot fit and the restarts of each candidate that earns a weight, and the mean held-out log density."""
    pilots = each("members", [partial(fit_pilot, own, effort.components, seed) for own in candidates])
    points = sample.points(seed).rows(sample.held_out)
    row_weights = sample.weights[sample.held_out]
    floor = independent(sample).log_density(points) + np.log(HYPER.floor_pseudo_count / sample.weights.sum())
    logs = np.logaddexp([own - _optimism(sample, pilot.transforms) for pilot, own in pilots], floor)
    weights = stack_sparsely(logs, row_weights, HYPER.min_latent_weight)
    held_out = np.average(log_average(logs, weights) + np.nansum(points.log_slope, axis=0), weights=row_weights)
    groups = [MemberGroup("classes", w, [pilot]) for (pilot, _), w in zip(pilots, weights.tolist(), strict=True) if w]
    wanted = [own for own in groups for _ in range(round(own.weight * effort.fits)) if len(own.members[0].mixture) > 1]
    jobs = [partial(fit_restart, own.members[0], effort.components, seed + k) for k, own in enumerate(wanted, 1)]
    for group, restart in zip(wanted, each("members", jobs), strict=True):
        group.members.append(restart)
    return groups, float(held_out)


def _optimism(sample: TableSample, transforms: MarginalTransforms) -> float:
    """Normal scores follow a column's marginal CDF, which has seen the held-out rows too."""
    scored = [j for j, warp in zip(sample.axes.numbers, transforms, strict=True) if warp.is_scores]
    return HYPER.latent_knot_optimism * sum(len(sample.axes.each[j].curve.x) for j in scored) / sample.weights.sum()


def _refitted(
    members: list[LatentMember], ties: Sequence[Ties | None], unit: float, dataset: Dataset, effort: Effort
) -> list[LatentMember]:
    """By steps of EM over far more rows than the sample has. Each is one reduction for all the members."""
    design = dataset.sampling_design(effort.shard_values // 2)

    def having(mixtures: Sequence[Mixture]) -> list[LatentMember]:
        return [member._replace(mixture=own) for member, own in zip(members, mixtures, strict=True)]

    def e_step(mixtures: Sequence[Mixture]) -> list[Statistics]:
        of_chunk = partial(_e_step, having(mixtures), ties, design, unit)
        return dataset.scanner.runner.reduce("em", dataset.table.chunks, of_chunk, add_statistics)

    return having(em.iterate([member.mixture for member in members], e_step, effort.passes))


def _e_step(
    members: list[LatentMember],
    ties: Sequence[Ties | None],
    design: SamplingDesign,
    unit: float,
    block: np.ndarray,
    chunk: int,
) -> list[Statistics]:
    axes = members[0].axes
    slab = design.usable_rows(block, chunk)
    places, weights, inclusion = design.pick(slab, chunk)
    points = axes.from_data(dequantize(slab[: design.p], ties, design.seed, int(design.starts[chunk]))[:, places])
    rows = {
        transforms: replace(axes.rows(points, transforms)[0], weights=weights * unit, expansion=design.rate / inclusion)
        for transforms in {member.transforms for member in members}
    }
    with one_blas_thread():
        return [em.e_step(member.mixture, rows[member.transforms]) for member in members]


def _missingness_trees(
    cube: LatentEnsemble,
    is_category: list[bool],
    missing: np.ndarray,
    seed: int,
    sample: TableSample,
    heartbeat: Heartbeat,
) -> list[tuple[int, MissingnessTree]]:
    x = dequantize(sample.x[:, :_MISSINGNESS_ROWS], sample.ties, seed, 0)
    whole = cube.completed(x, private_generator("missingness", seed))
    return fit_missingness_trees(whole, np.isnan(x), sample.weights[:_MISSINGNESS_ROWS], is_category, missing)


def mixed_space(dataset: Dataset, sample: TableSample, trees: list[tuple[int, MissingnessTree]]) -> Space:
    selection = dataset.scanner.selection
    summary = dataset.summary
    columns = []
    for j, (column, ties) in enumerate(zip(dataset.columns, sample.ties, strict=True)):
        values = sample.x[j, ~np.isnan(sample.x[j])]
        own = column.recorded(values, ties, summary.low[j], summary.high[j]) if ties else ColumnSchema(column.type)
        columns.append(own._replace(missing_fraction=float(dataset.missing_fractions[j])))
    schema = Schema(tuple(columns), True, _UNSEEN_ROWS / (dataset.observed + 1), trees)
    curves = tuple(axis.curve for axis in sample.axes.each)
    return dataset.with_constants(Space("copula", selection.columns, curves, selection.origins, schema=schema))
