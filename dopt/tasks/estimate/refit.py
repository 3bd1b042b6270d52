"""Refit members that were fitted to a sample, on the rows of a large table.

The phase `em` refits their mixtures, with a reduction for each step. The phase `boost` boosts their trees anew. Then
each gets a residual tree: LL-OPT, by its usual phases, on a shard of rows as the member's maps leave them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.folders import Subfolder
from dopt.densities.ensemble.member import TreeMember
from dopt.densities.steps import Steps
from dopt.models.flow.parting import Parting
from dopt.models.mixture import em
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.members.base import BaseMeasure
from dopt.models.mixture.members.fit_centred import FoldFit, fit_trees, m_step_with_tails
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows, Statistics, add_statistics
from dopt.models.opt.evidence import make_prior
from dopt.preprocess.encoding.encoder import Dequantizer, Encoder
from dopt.tasks.estimate.sample import SharedSample
from dopt.tasks.estimate.shards import Shard
from dopt.tasks.opt.lookahead import Grower
from dopt.tasks.opt.plan import Plan
from dopt.transforms.linear import quantise


def refit(
    fits: list[FoldFit], parting: Parting, sampled: SharedSample, grower: Grower, plan: Plan, shards: int, passes: int
) -> list[TreeMember]:
    """The table is partitioned into so many shards, which the members take by turns."""
    table = grower.table
    of_member = [Shard(k % shards, shards) for k in range(len(fits))]
    bases = {k: fit.base for k, fit in enumerate(fits) if fit.base is not None}

    def e_step(mixtures: Sequence[Mixture]) -> list[Statistics]:
        work = [(replace(bases[k], mixture=own), of_member[k]) for k, own in zip(bases, mixtures, strict=True)]
        of_chunk = partial(_e_step, work, table.encoder.dequantizer, table.unit)
        return grower.runner.reduce("em", table.chunks, of_chunk, add_statistics)

    mixtures = em.iterate([base.mixture for base in bases.values()], e_step, passes, m_step_with_tails)
    bases = {k: replace(bases[k], mixture=own) for k, own in zip(bases, mixtures, strict=True)}
    with_trees = [k for k in bases if fits[k].flow is not None]
    centred = sampled.each("boost", [partial(fit_trees, bases[k], fits[k].fold) for k in with_trees])
    flows = {k: fit.flow for k, fit in zip(with_trees, centred, strict=True)}
    members = [
        TreeMember(sampled.sample.marginals, bases.get(k, parting), flows.get(k, fit.flow))
        for k, fit in enumerate(fits)
    ]
    return [with_residual_tree(member, of_member[k], grower, plan) for k, member in enumerate(members)]


def _e_step(
    work: list[tuple[BaseMeasure, Shard]], dequantizer: Dequantizer, unit: float, block: np.ndarray, chunk: int
) -> list[Statistics]:
    def of_batch(base: BaseMeasure, batch: np.ndarray) -> list[Statistics]:
        weights = dequantizer.weights.codes(batch[-1]) * unit if dequantizer.weights else None
        return [em.e_step(base.mixture, Rows.of(base.values(batch), weights))]

    with one_blas_thread():
        return [
            add_statistics([of_batch(base, batch) for batch in shard.batches(dequantizer, block, chunk)])[0]
            for base, shard in work
        ]


@dataclass(frozen=True, kw_only=True)
class _MovingEncoder(Encoder):
    """Its codes are the places to which a member takes a shard's rows. Its own cleaner only counts those rows."""

    whole: Dequantizer
    member: TreeMember
    shard: Shard

    def encode(self, block: np.ndarray, chunk: int, into: np.ndarray | None = None) -> np.ndarray:
        codes = np.empty((self.width, self.dequantizer.rows(chunk)), np.uint32) if into is None else into
        marginals = self.space.marginals
        done = 0
        for own in self.shard.batches(self.whole, block, chunk):
            filled = slice(done, done + own.shape[1])
            moved = self.member.moved(own[: len(marginals)], int(self.dequantizer.starts[chunk]) + done)
            for j, column in enumerate(moved.T):
                quantise(np.ascontiguousarray(column), 0.0, 1.0, codes[j][filled])
            if self.whole.weights:
                codes[-1, filled] = self.whole.weights.codes(own[-1])
            done = filled.stop
        return codes


def with_residual_tree(member: TreeMember, shard: Shard, grower: Grower, plan: Plan) -> TreeMember:
    """The member with a residual tree, unless that has no cut."""
    table = grower.table
    whole = table.encoder.dequantizer
    starts = shard.starts(whole)
    encoder = _MovingEncoder(
        replace(whole, starts=starts), table.encoder.space, whole=whole, member=member, shard=shard
    )
    moved = replace(table, encoder=encoder, rows=int(starts[-1]), pilot_rows=table.pilot_rows[:, :0])
    prior = make_prior(plan.p, plan.options.rho, HYPER.residual_alpha, plan.min_samples, plan.max_depth, table.unit)
    own = Grower(moved, grower.runner, Subfolder(grower.folder, grower.runner.entry("closing")))
    grow = partial(own.lookahead, plan.search(moved.rows, plan.h), prior)
    is_one_task = moved.rows <= moved.task_rows  # which keeps no checkpoint of its own
    tree = grower.runner.once("closing", grow) if is_one_task else grow()
    return (
        member._replace(residual_tree=Steps(tree, tree.masses(HYPER.residual_alpha))) if len(tree.axis) > 1 else member
    )
