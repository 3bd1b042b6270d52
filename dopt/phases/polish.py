"""Bring all the rows of a large table to members that were fitted to a sample of it.

The phase `em` refits their mixtures, with a reduction for each step. The phase `centre` boosts their trees anew. Then
each gets a *closing* tree: LL-OPT, by its usual phases, on the rows as the member's maps leave them.

A very large table is dealt out in *hands*, one for each member, so that a row is worked on once however many they are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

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
from dopt.phases.lookahead import Grower
from dopt.phases.plan import Plan
from dopt.phases.prepare import Prepared
from dopt.phases.sample import Sampled
from dopt.space.encoding import Cleaner, Encoder
from dopt.space.hashing import subsample
from dopt.space.linear import quantise
from dopt.tree.evidence import make_prior

_BATCH_ROWS = 1 << 16
_SAMPLES_IN_HAND = 4  # the least that a hand has
_ALPHA = 16.0  # of a closing tree, whose cuts are expected to divide the mass nearly evenly


class Hand(NamedTuple):
    """One row from each run of `of` rows. A hash chooses it, and the hands together have every row once."""

    number: int
    of: int

    def rows(self, first_row: int, count: int) -> np.ndarray:
        """Their positions among so many rows from `first_row` on."""
        before = first_row % self.of
        picks = subsample(first_row - before, before + count + self.of, self.of)
        picks = picks // self.of * self.of + (picks + self.number) % self.of - before
        return picks[(picks >= 0) & (picks < count)]

    def count_before(self, row: int) -> int:
        return row // self.of + len(self.rows(row - row % self.of, row % self.of))


def polish(
    fitted: list[Fitted], parting: Parting, sampled: Sampled, grower: Grower, plan: Plan, passes: int
) -> list[Member]:
    table = grower.table
    count = int(np.clip(table.rows // (_SAMPLES_IN_HAND * len(sampled.sample.weights)), 1, len(fitted)))
    hands = [Hand(k % count, count) for k in range(len(fitted))]
    bases = {k: own.base for k, own in enumerate(fitted) if own.base is not None}
    for _ in range(passes):
        bases = _em_step(bases, hands, table, grower.runner)
    with_trees = [k for k in bases if fitted[k].flow is not None]
    centred = sampled.each("centre", [partial(_centre, bases[k], fitted[k].fold) for k in with_trees])
    flows = {k: own.flow for k, own in zip(with_trees, centred, strict=True)}
    members = [Member(bases.get(k, parting), flows.get(k, own.flow)) for k, own in enumerate(fitted)]
    return [_closed(member, k, hands[k], grower, plan) for k, member in enumerate(members)]


def _em_step(bases: dict[int, Base], hands: list[Hand], table: Prepared, runner: Runner) -> dict[int, Base]:
    dealt = [(base, hands[k]) for k, base in bases.items()]
    sums = runner.reduce("em", table.chunks, partial(_statistics, dealt, table.encoder.cleaner, table.unit), add_each)
    return {
        k: replace(base, mixture=repolished(base.mixture, own))
        for (k, base), own in zip(bases.items(), sums, strict=True)
    }


def _statistics(
    dealt: list[tuple[Base, Hand]], cleaner: Cleaner, unit: float, block: np.ndarray, chunk: int
) -> list[np.ndarray]:
    sums = [np.zeros((len(base.mixture), feature_count(base.mixture.p))) for base, _ in dealt]
    first_row = int(cleaner.starts[chunk])
    with one_blas_thread():
        for batch in _batches(cleaner, block, chunk):
            for (base, hand), total in zip(dealt, sums, strict=True):
                own = batch.take(hand.rows(first_row, batch.shape[1]), axis=1)
                weights = cleaner.weights.codes(own[-1]) * unit if cleaner.weights else np.ones(own.shape[1])
                total += em.statistics(base.mixture, em.Rows(base.values(own), weights))[0]
            first_row += batch.shape[1]
    return sums


def _batches(cleaner: Cleaner, block: np.ndarray, chunk: int) -> Iterator[np.ndarray]:
    """A chunk's clean rows, in pieces that are large enough to be dealt out."""
    parts = []
    for slab in cleaner.clean(block, chunk):
        parts.append(slab.copy())
        if sum(part.shape[1] for part in parts) >= _BATCH_ROWS:
            yield np.hstack(parts)
            parts = []
    if parts:
        yield np.hstack(parts)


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
        first_row = int(self.whole.starts[chunk])
        done = 0
        for batch in _batches(self.whole, block, chunk):
            own = batch.take(self.hand.rows(first_row, batch.shape[1]), axis=1)
            first_row += batch.shape[1]
            filled = slice(done, done + own.shape[1])
            for j, column in enumerate(self.member.moved(marginals, own[: len(marginals)]).T):
                quantise(np.ascontiguousarray(column), 0.0, 1.0, codes[j][filled])
            if self.whole.weights:
                codes[-1, filled] = self.whole.weights.codes(own[-1])
            done = filled.stop
        return codes


def _closed(member: Member, number: int, hand: Hand, grower: Grower, plan: Plan) -> Member:
    table = grower.table
    whole = table.encoder.cleaner
    starts = np.array([hand.count_before(row) for row in whole.starts.tolist()])
    encoder = _MovingEncoder(replace(whole, starts=starts), table.encoder.space, whole=whole, member=member, hand=hand)
    dealt = replace(table, encoder=encoder, rows=int(starts[-1]), task_rows=max(table.task_rows // hand.of, 1))
    prior = make_prior(plan.p, plan.options.rho, _ALPHA, plan.min_samples, plan.max_depth, table.unit)
    own = Grower(dealt, grower.runner, Subfolder(grower.folder, f"closing-{number}"))
    tree = own.lookahead(plan.search(dealt.rows, plan.h), prior)
    return member._replace(closing=Steps(tree, tree.masses(_ALPHA))) if len(tree.axis) > 1 else member
