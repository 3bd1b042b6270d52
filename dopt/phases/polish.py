"""Bring the rows of a large table to members that were fitted to a sample of it.

The phase `em` refits their mixtures, with a reduction for each step. The phase `centre` boosts their trees anew. Then
each gets a *closing* tree: LL-OPT, by its usual phases, on a hand of rows as the member's maps leave them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dopt.boosting.parting import Parting
from dopt.cluster.blas import one_blas_thread
from dopt.cluster.folders import Subfolder
from dopt.cluster.pulse import Pulse
from dopt.cluster.runner import Runner, add_each
from dopt.density.member import Member
from dopt.density.steps import Steps
from dopt.mixture import em
from dopt.mixture.base import Base
from dopt.mixture.members import Fitted, Sample, centre_trees, repolished
from dopt.mixture.moments import feature_count
from dopt.phases.deal import Hand
from dopt.phases.lookahead import Grower
from dopt.phases.plan import Plan
from dopt.phases.prepare import Prepared
from dopt.phases.sample import Sampled
from dopt.space.encoding import Cleaner, Encoder
from dopt.space.linear import quantise
from dopt.tree.evidence import make_prior

_ALPHA = 16.0  # of a closing tree, whose cuts are expected to divide the mass nearly evenly


def polish(
    fitted: list[Fitted], parting: Parting, sampled: Sampled, grower: Grower, plan: Plan, hands: int, passes: int
) -> list[Member]:
    """The table is dealt into so many hands, which the members take by turns."""
    of_member = [Hand(k % hands, hands) for k in range(len(fitted))]
    bases = {k: own.base for k, own in enumerate(fitted) if own.base is not None}
    for _ in range(passes):
        bases = _em_step(bases, of_member, grower.table, grower.runner)
    with_trees = [k for k in bases if fitted[k].flow is not None]
    centred = sampled.each("centre", [partial(_centre, bases[k], fitted[k].fold) for k in with_trees])
    flows = {k: own.flow for k, own in zip(with_trees, centred, strict=True)}
    members = [Member(bases.get(k, parting), flows.get(k, own.flow)) for k, own in enumerate(fitted)]
    return [closed(member, of_member[k], grower, plan) for k, member in enumerate(members)]


def _em_step(bases: dict[int, Base], hands: list[Hand], table: Prepared, runner: Runner) -> dict[int, Base]:
    dealt = [(base, hands[k]) for k, base in bases.items()]
    sums = runner.reduce("em", table.chunks, partial(_statistics, dealt, table.encoder.cleaner, table.unit), add_each)
    return {k: replace(bases[k], mixture=repolished(bases[k].mixture, own)) for k, own in zip(bases, sums, strict=True)}


def _statistics(
    dealt: list[tuple[Base, Hand]], cleaner: Cleaner, unit: float, block: np.ndarray, chunk: int
) -> list[np.ndarray]:
    sums = [np.zeros((len(base.mixture), feature_count(base.mixture.p))) for base, _ in dealt]
    with one_blas_thread():
        for (base, hand), total in zip(dealt, sums, strict=True):
            for own in hand.batches(cleaner, block, chunk):
                weights = cleaner.weights.codes(own[-1]) * unit if cleaner.weights else np.ones(own.shape[1])
                total += em.statistics(base.mixture, em.Rows(base.values(own), weights))[0]
    return sums


def _centre(base: Base, fold: int, sample: Sample, pulse: Pulse) -> Fitted:
    return centre_trees(sample, base, fold, pulse)


@dataclass(frozen=True, kw_only=True)
class _MovingEncoder(Encoder):
    """Its codes are the places to which a member takes a hand's rows. Its own cleaner only counts those rows."""

    whole: Cleaner
    member: Member
    hand: Hand

    def encode(self, block: np.ndarray, chunk: int, into: np.ndarray | None = None) -> np.ndarray:
        codes = np.empty((self.width, self.cleaner.rows(chunk)), np.uint32) if into is None else into
        marginals = self.space.marginals
        done = 0
        for own in self.hand.batches(self.whole, block, chunk):
            filled = slice(done, done + own.shape[1])
            moved = self.member.moved(marginals, own[: len(marginals)], int(self.cleaner.starts[chunk]) + done)
            for j, column in enumerate(moved.T):
                quantise(np.ascontiguousarray(column), 0.0, 1.0, codes[j][filled])
            if self.whole.weights:
                codes[-1, filled] = self.whole.weights.codes(own[-1])
            done = filled.stop
        return codes


def closed(member: Member, hand: Hand, grower: Grower, plan: Plan) -> Member:
    """The member with a closing tree, unless that has no cut."""
    table = grower.table
    whole = table.encoder.cleaner
    starts = hand.starts(whole)
    encoder = _MovingEncoder(replace(whole, starts=starts), table.encoder.space, whole=whole, member=member, hand=hand)
    moved = replace(table, encoder=encoder, rows=int(starts[-1]), scouts=table.scouts[:, :0])
    prior = make_prior(plan.p, plan.options.rho, _ALPHA, plan.min_samples, plan.max_depth, table.unit)
    own = Grower(moved, grower.runner, Subfolder(grower.folder, grower.runner.entry("closing")))
    grow = partial(own.lookahead, plan.search(moved.rows, plan.h), prior)
    is_one_task = moved.rows <= moved.task_rows  # which keeps no checkpoint of its own
    tree = grower.runner.once("closing", grow) if is_one_task else grow()
    return member._replace(closing=Steps(tree, tree.masses(_ALPHA))) if len(tree.axis) > 1 else member
