"""`dopt.estimate` for a table of numbers: choose marginal transforms, fit and weigh members, and refit them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.densities.ensemble.member import TreeMember
from dopt.densities.ensemble.numeric import TreeEnsemble
from dopt.errors import OptionError
from dopt.models.flow.flow import FOLDS
from dopt.models.flow.parting import Parting
from dopt.models.mixture.columns.warps import MarginalTransforms
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.members.fit_centred import COARSE, CubeSample, FoldFit, fit_coarse_base
from dopt.models.mixture.members.selection import FoldModels
from dopt.models.mixture.stacking import log_average, stack_sparsely
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.schema.ties import Ties
from dopt.support.options import NOT_FOR_ESTIMATE, FitOptions
from dopt.tasks.estimate.candidates import choose_candidates
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.members import fit_members
from dopt.tasks.estimate.refit import refit, with_residual_tree
from dopt.tasks.estimate.sample import SharedSample, sample_of
from dopt.tasks.estimate.shards import Shard, keep_shard
from dopt.tasks.opt.lookahead import Grower
from dopt.tasks.opt.plan import Plan
from dopt.transforms.softening import softened
from dopt.transforms.space import Marginal

FEWEST_ROWS = 2 * FOLDS
_MOST_SHARDS = 8  # which bounds the memory that they take
_STACKING_ROWS = 1 << 15


class MemberGroup(NamedTuple):
    """Members of one kind, which divide its weight evenly."""

    kind: str
    weight: float
    members: list[TreeMember]


def for_estimating(options: FitOptions) -> FitOptions:
    """The options, if none of them is about a single tree. By default rows with missing values are kept."""
    for key in NOT_FOR_ESTIMATE:
        if key in options.model_fields_set:
            raise OptionError(f"estimate takes no {key}: it settles that by itself. Use fit or boost to set it.")
    return options if "missing" in options.model_fields_set else options.model_copy(update={"missing": "keep"})


def with_soft_steps(table: CubeTable) -> CubeTable:
    """The table, with no staircase in the marginal CDF of a column that was rounded to many steps."""
    space = table.encoder.space
    marginals: list[Any] = list(space.marginals)
    for j, ties in enumerate(table.encoder.dequantizer.ties):
        if ties.is_regular:
            marginals[j] = softened(marginals[j], ties.step)
    return replace(table, encoder=replace(table.encoder, space=replace(space, marginals=tuple(marginals))))


def estimate_table(grower: Grower, plan: Plan, effort: Effort) -> tuple[TreeEnsemble, dict[str, Any]]:
    """The density, and facts about it."""
    table = grower.table
    marginals = table.encoder.space.marginals
    assert table.sample is not None
    sampled = SharedSample.of(table, table.sample, grower.runner)
    effective_rows = sampled.sample.weights.sum() * table.rows / len(sampled.sample.weights)
    candidates, parting = choose_candidates(
        table.encoder.dequantizer.ties, table.borders, sampled, effective_rows, effort.transforms, plan.options.seed
    )
    weighted, held_out = fit_members(candidates, parting, sampled, effort, plan.options.seed)
    fits = [fit for models, _ in weighted for fit in models.fits]
    if len(sampled.sample.weights) < table.rows:
        groups = _on_all_rows(weighted, fits, parting, candidates[0].transforms, sampled, grower, plan, effort)
    else:
        groups = _grouped(weighted, [TreeMember(marginals, fit.base or parting, fit.flow) for fit in fits])
    members = [{"kind": group.kind, "weight": group.weight, "fits": len(group.members)} for group in groups]
    return _over_floor(groups, marginals, effective_rows), {"held_out": held_out, "members": members}


def estimate_sample(sampled: SharedSample, ties: Sequence[Ties], effort: Effort, seed: int) -> TreeEnsemble:
    """The same for a few rows that are at hand, with no borders."""
    marginals = sampled.sample.marginals
    rows = sampled.sample.weights.sum()
    candidates, parting = choose_candidates(ties, [np.empty(0)] * len(ties), sampled, rows, effort.transforms, seed)
    weighted, _ = fit_members(candidates, parting, sampled, effort, seed)
    members = [TreeMember(marginals, fit.base or parting, fit.flow) for models, _ in weighted for fit in models.fits]
    return _over_floor(_grouped(weighted, members), marginals, rows)


def _over_floor(groups: list[MemberGroup], marginals: Sequence[Marginal], effective_rows: float) -> TreeEnsemble:
    """The last member, the floor, has independent columns."""
    floor_weight = HYPER.floor_pseudo_count / max(effective_rows, 1) if groups else 1.0
    weights = [(1 - floor_weight) * group.weight / len(group.members) for group in groups for _ in group.members]
    members = [member for group in groups for member in group.members]
    return TreeEnsemble([*members, TreeMember(marginals)], np.array([*weights, floor_weight]))


def _grouped(weighted: list[tuple[FoldModels, float]], members: list[TreeMember]) -> list[MemberGroup]:
    rest = iter(members)
    return [MemberGroup(models.kind, weight, list(islice(rest, len(models.fits)))) for models, weight in weighted]


def _on_all_rows(
    weighted: list[tuple[FoldModels, float]],
    fits: list[FoldFit],
    parting: Parting,
    transforms: MarginalTransforms,
    sampled: SharedSample,
    grower: Grower,
    plan: Plan,
    effort: Effort,
) -> list[MemberGroup]:
    """Each member is refitted on a shard of rows. Any rows beyond those shards go to one more, whose map is cheap."""
    table = grower.table
    runner = grower.runner
    shard_rows = max(effort.shard_values // plan.p, 2 * effort.rows)
    pool = Shard(0, of=max(table.rows // (shard_rows * min(len(fits), _MOST_SHARDS)), 1))
    pooled = Grower(keep_shard(table, pool, runner), runner, grower.folder)
    shards = int(np.clip(round(pooled.table.rows / shard_rows), 1, len(fits)))
    groups = _grouped(weighted, refit(fits, parting, sampled, pooled, plan, shards, effort.passes))
    if pool.of == 1:
        return groups
    (base,) = sampled.each("members", [partial(fit_coarse_base, transforms, plan.options.seed)])
    coarse = with_residual_tree(TreeMember(base.marginals, base), pool._replace(is_rest=True), grower, plan)
    groups.append(MemberGroup(COARSE, 0.0, [coarse]))
    some = SharedSample.of(pooled.table, sample_of(pooled.table, min(effort.rows, _STACKING_ROWS), runner), runner)
    logs = some.each("members", [partial(_log_density, group.members) for group in groups])
    floor = np.log(HYPER.floor_pseudo_count / table.rows)
    weights = stack_sparsely(np.logaddexp(logs, floor), some.sample.weights, HYPER.min_weight)
    weights[-1] = max(weights[-1], HYPER.min_weight)  # it alone may have seen a very rare group
    weights /= weights.sum()
    return [group._replace(weight=weight) for group, weight in zip(groups, weights.tolist(), strict=True) if weight]


def _log_density(members: list[TreeMember], sample: CubeSample, heartbeat: Heartbeat) -> np.ndarray:
    logs = np.array([member.log_density(sample.points) for member in members])
    return log_average(logs, np.full(len(members), 1 / len(members)))
