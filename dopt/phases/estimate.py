"""`dopt.estimate` from its phases: take a sample, choose views, fit and weigh members, and polish them."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dopt.boosting.flow import FOLDS, choose_parting
from dopt.boosting.parting import Parting
from dopt.cluster.pulse import Pulse
from dopt.density.average import Average
from dopt.density.member import Member
from dopt.errors import OptionError
from dopt.mixture.base import Base
from dopt.mixture.members import COARSE, Fitted, Sample, coarse_base, fit_centred, fit_uncentred
from dopt.mixture.stacking import log_average, stack
from dopt.mixture.views import Choice, choose_views, with_piles_apart
from dopt.mixture.warps import View
from dopt.mixture.weighing import FLOOR_ROWS, LEAST_SHARE, Team, Weighed, folds_for, survivors, weigh
from dopt.options import NOT_FOR_ESTIMATE, FitOptions
from dopt.phases.deal import Hand, dealt
from dopt.phases.lookahead import Grower
from dopt.phases.plan import Plan
from dopt.phases.polish import closed, polish
from dopt.phases.prepare import Prepared
from dopt.phases.sample import Sampled
from dopt.space.softening import softened
from dopt.space.space import Marginal
from dopt.space.ties import Ties

FEWEST_ROWS = 2 * FOLDS  # with fewer, the columns are taken to be independent
_OPTIMISM = 3.0  # the nats by which each knot of a column's curve flatters the rows that it was fitted to
_RARE = 0.02  # of the rows
_MOST_HANDS = 8  # which bounds the memory that they take
_JUDGING_ROWS = 1 << 15
_PILE, _LEVEL = 0.01, 0.15  # with such a share of its rows in one pile or on one step, a column needs normal scores


class Effort(NamedTuple):
    rows: int  # in the sample
    components: int  # the most of one base
    views: int
    fits: int  # after the first of each line
    step: float  # of uncentred trees
    passes: int  # of EM over a table that is larger than the sample
    hand_values: int  # of such a table, for each member


EFFORTS = {
    "quick": Effort(rows=1 << 16, components=64, views=1, fits=0, step=0.3, passes=1, hand_values=1 << 19),
    "normal": Effort(rows=1 << 17, components=320, views=2, fits=4, step=0.1, passes=2, hand_values=1 << 21),
    "thorough": Effort(rows=1 << 19, components=1024, views=2, fits=16, step=0.1, passes=5, hand_values=1 << 22),
}


def for_estimating(options: FitOptions) -> FitOptions:
    """The options, if none of them is about a single tree."""
    for key in NOT_FOR_ESTIMATE:
        if key in options.model_fields_set:
            raise OptionError(f"estimate takes no {key}: it settles that by itself. Use fit or boost to set it.")
    return options


def with_soft_steps(table: Prepared) -> Prepared:
    """The table, with no staircase in the curve of a column that was rounded to many steps."""
    space = table.encoder.space
    marginals: list[Any] = list(space.marginals)
    for j, ties in enumerate(table.encoder.cleaner.ties):
        if ties.is_regular:
            marginals[j] = softened(marginals[j], ties.step)
    return replace(table, encoder=replace(table.encoder, space=replace(space, marginals=tuple(marginals))))


class Part(NamedTuple):
    """Members of one kind, which divide its share of the average evenly."""

    kind: str
    share: float
    members: list[Member]


def estimate_table(grower: Grower, plan: Plan, effort: Effort) -> tuple[Average, dict[str, Any]]:
    """The density, and facts about it."""
    table = grower.table
    marginals = table.encoder.space.marginals
    if table.rows < FEWEST_ROWS:
        return Average(marginals, [], np.ones(1)), {"held_out": None, "members": []}
    sampled = Sampled.of(table, effort.rows, plan.options.seed, grower.runner)
    effective_rows = sampled.sample.weights.sum() * table.rows / len(sampled.sample.weights)
    weighed, parting, view = _fit_members(table, sampled, effective_rows, effort, plan.options.seed)
    if len(sampled.sample.weights) < table.rows:
        parts = _on_all_rows(weighed, parting, view, sampled, grower, plan, effort)
    else:
        parts = _parts(weighed, [Member(own.base or parting, own.flow) for own in weighed.members])
    floor = FLOOR_ROWS / max(effective_rows, 1)
    shares = [(1 - floor) * part.share / len(part.members) for part in parts for _ in part.members]
    average = Average(marginals, [member for part in parts for member in part.members], np.array([*shares, floor]))
    listed = [{"kind": part.kind, "weight": part.share, "fits": len(part.members)} for part in parts]
    return average, {"held_out": weighed.held_out, "members": listed}


def _parts(weighed: Weighed, members: list[Member]) -> list[Part]:
    rest = iter(members)
    return [
        Part(team.kind, share, list(islice(rest, len(team.members))))
        for team, share in zip(weighed.teams, weighed.shares.tolist(), strict=True)
    ]


def _on_all_rows(
    weighed: Weighed, parting: Parting, view: View, sampled: Sampled, grower: Grower, plan: Plan, effort: Effort
) -> list[Part]:
    """Each member is polished on a hand of rows. Any rows beyond those hands go to one more, whose map is cheap."""
    table = grower.table
    fitted = weighed.members
    hand_rows = max(effort.hand_values // plan.p, 2 * effort.rows)
    pool = Hand(0, of=max(table.rows // (hand_rows * min(len(fitted), _MOST_HANDS)), 1))
    pooled = Grower(dealt(table, pool, grower.runner), grower.runner, grower.folder)
    hands = int(np.clip(round(pooled.table.rows / hand_rows), 1, len(fitted)))
    parts = _parts(weighed, polish(fitted, parting, sampled, pooled, plan, hands, effort.passes))
    if pool.of == 1:
        return parts
    (base,) = sampled.each("members", [partial(_coarse, view, plan.options.seed)])
    parts.append(Part(COARSE, 0.0, [closed(Member(base, None), pool._replace(is_rest=True), grower, plan)]))
    judges = Sampled.of(pooled.table, min(effort.rows, _JUDGING_ROWS), plan.options.seed, grower.runner)
    logs = judges.each("members", [partial(_log_density, part.members) for part in parts])
    shares = stack(np.logaddexp(logs, np.log(FLOOR_ROWS / table.rows)), judges.sample.weights)
    shares[:-1] *= shares[:-1] >= LEAST_SHARE
    shares[-1] = max(shares[-1], LEAST_SHARE)  # it alone may have seen a very rare group
    return [
        part._replace(share=share) for part, share in zip(parts, (shares / shares.sum()).tolist(), strict=True) if share
    ]


def _fit_members(
    table: Prepared, sampled: Sampled, effective_rows: float, effort: Effort, seed: int
) -> tuple[Weighed, Parting, View]:
    """With the parting that uncentred ones start from, and the best view."""
    marginals = table.encoder.space.marginals
    optimism = np.array([_OPTIMISM * len(marginal.table()) / effective_rows for marginal in marginals])
    piles = {j: pile for j, pile in enumerate(map(_largest_pile, table.encoder.cleaner.ties, marginals)) if pile}
    borders = [marginal.to_unit(places) for marginal, places in zip(marginals, table.borders, strict=True)]
    views, parting = sampled.each(
        "views", [partial(_views, optimism, piles, effort.views, seed), partial(_parting, borders)]
    )
    lines = [*views, Choice((), float(optimism.sum()))]

    def fit(tasks: list[tuple[int, int]]) -> list[list[Fitted]]:
        jobs = [partial(_members, lines[line], parting, effort, fold, [seed, line, fold]) for line, fold in tasks]
        return sampled.each("members", jobs)

    first = fit([(line, 0) for line in range(len(lines))])
    first_tries = [Team(line, lines[line].optimism, [member]) for line, own in enumerate(first) for member in own]
    teams, shares = survivors(first_tries, sampled.sample)
    folds = folds_for(teams, shares, sampled.sample, effort.fits)
    tasks = [(line, fold) for line, count in folds.items() for fold in range(1, count)]
    later = [(line, member) for (line, _), own in zip(tasks, fit(tasks), strict=True) for member in own]
    whole = []
    for team in teams:
        members = [*team.members, *(member for line, member in later if (line, member.kind) == (team.line, team.kind))]
        whole.append(team._replace(members=members) if len(members) == folds[team.line] else team)
    return weigh(whole, first_tries, sampled.sample), parting, views[0].view


def _largest_pile(ties: Ties, marginal: Marginal) -> tuple[float, float] | None:
    """Its ends in the cube, if one recorded value has so much of the mass that no smooth warp could do it justice."""
    values = marginal.from_unit(np.linspace(0, 1, 201)[1:-1])
    low, high = map(marginal.to_unit, np.transpose([ties.zones.cell(value) for value in values]).copy())
    heaviest = np.argmax(high - low)
    if high[heaviest] - low[heaviest] <= (_PILE if _is_spike(ties, marginal) else _LEVEL):
        return None
    return float(low[heaviest]), float(high[heaviest])


def _is_spike(ties: Ties, marginal: Marginal) -> bool:
    jumps = np.sort(ties.jumps)
    is_cell = np.diff(jumps) <= 1.01 * ties.zones.width.max()
    return bool(ties.piles and np.diff(marginal.to_unit(jumps))[is_cell].max(initial=0) > _PILE)


def _views(
    optimism: np.ndarray, piles: dict[int, tuple[float, float]], most: int, seed: int, sample: Sample, pulse: Pulse
) -> list[Choice]:
    """At most so many, and one more with the piles set apart. A rare flag is set apart in all."""
    points = sample.points
    must_score = np.isin(np.arange(len(optimism)), list(piles))
    views = choose_views(points, sample.weights, optimism, must_score, np.random.default_rng(seed))[:most]
    breaks = {j: _inner_ends(ends, points.u[j]) for j, ends in piles.items()}
    flags = {j: (low, high) for j, (low, high) in breaks.items() if high - low > 1 - _RARE}
    views = [with_piles_apart(view, flags, points, sample.weights) for view in views]
    return views if len(flags) == len(piles) else [*views, with_piles_apart(views[0], breaks, points, sample.weights)]


def _inner_ends(ends: tuple[float, float], u: np.ndarray) -> tuple[float, float]:
    """An end with no rows beyond it moves to the face of the cube."""
    low, high = ends
    return low if u.min() < low else 0.0, high if u.max() > high else 1.0


def _parting(borders: list[np.ndarray], sample: Sample, pulse: Pulse) -> Parting:
    weights = sample.weights if np.ptp(sample.weights) else None
    return choose_parting(np.ascontiguousarray(sample.points.u.T), weights, borders)


def _members(
    line: Choice, parting: Parting, effort: Effort, fold: int, seed: list[int], sample: Sample, pulse: Pulse
) -> list[Fitted]:
    rng = np.random.default_rng(seed)
    if line.view:
        return fit_centred(sample, line.view, fold, effort.components, rng, pulse)
    return [fit_uncentred(sample, parting, fold, effort.step, rng, pulse)]


def _coarse(view: View, seed: int, sample: Sample, pulse: Pulse) -> Base:
    return coarse_base(sample, view, np.random.default_rng(seed))


def _log_density(members: list[Member], sample: Sample, pulse: Pulse) -> np.ndarray:
    logs = np.array([member.forward(sample.points).log_density for member in members])
    return log_average(logs, np.full(len(members), 1 / len(members)))
