"""`dopt.estimate` from its phases: take a sample, choose views, fit and weigh members, and polish them."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.boosting.flow import FOLDS, choose_parting
from dopt.boosting.parting import Parting
from dopt.cluster.pulse import Pulse
from dopt.density.average import Average
from dopt.density.member import Member
from dopt.errors import OptionError
from dopt.mixture.members import Fitted, Sample, fit_centred, fit_uncentred
from dopt.mixture.views import Choice, choose_views
from dopt.mixture.weighing import FLOOR_ROWS, Team, Weighed, folds_for, survivors, weigh
from dopt.options import NOT_FOR_ESTIMATE, FitOptions
from dopt.phases.lookahead import Grower
from dopt.phases.plan import Plan
from dopt.phases.polish import polish
from dopt.phases.prepare import Prepared
from dopt.phases.sample import Sampled
from dopt.space.softening import softened
from dopt.space.space import Marginal
from dopt.space.ties import Ties

FEWEST_ROWS = 2 * FOLDS  # with fewer, the columns are taken to be independent
_OPTIMISM = 3.0  # the nats by which each knot of a column's curve flatters the rows that it was fitted to
_PILE, _LEVEL = 0.01, 0.15  # with such a share of its rows in one pile or on one step, a column needs normal scores


class Effort(NamedTuple):
    rows: int  # in the sample
    components: int  # the most of one base
    views: int
    fits: int  # after the first of each line
    step: float  # of uncentred trees
    passes: int  # of EM over a table that is larger than the sample


EFFORTS = {
    "quick": Effort(rows=1 << 16, components=64, views=1, fits=0, step=0.3, passes=1),
    "normal": Effort(rows=1 << 17, components=320, views=2, fits=4, step=0.1, passes=2),
    "thorough": Effort(rows=1 << 19, components=1024, views=2, fits=16, step=0.1, passes=5),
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


def estimate_table(grower: Grower, plan: Plan, effort: Effort) -> tuple[Average, dict[str, Any]]:
    """The density, and facts about it."""
    table = grower.table
    marginals = table.encoder.space.marginals
    if table.rows < FEWEST_ROWS:
        return Average(marginals, [], np.ones(1)), {"held_out": None, "members": []}
    sampled = Sampled.of(table, effort.rows, plan.options.seed, grower.runner)
    effective_rows = sampled.sample.weights.sum() * table.rows / len(sampled.sample.weights)
    weighed, parting = _fit_members(table, sampled, effective_rows, effort, plan.options.seed)
    fitted = [member for team in weighed.teams for member in team.members]
    sizes = [len(team.members) for team in weighed.teams]
    shares = np.repeat(weighed.shares / sizes, sizes)
    if len(sampled.sample.weights) < table.rows:
        members = polish(fitted, parting, sampled, grower, plan, effort.passes)
    else:
        members = [Member(own.base or parting, own.flow) for own in fitted]
    floor = FLOOR_ROWS / max(effective_rows, 1)
    listed = [
        {"kind": team.kind, "weight": float(share), "fits": len(team.members)}
        for team, share in zip(weighed.teams, weighed.shares, strict=True)
    ]
    return Average(marginals, members, np.r_[shares * (1 - floor), floor]), {
        "held_out": weighed.held_out,
        "members": listed,
    }


def _fit_members(
    table: Prepared, sampled: Sampled, effective_rows: float, effort: Effort, seed: int
) -> tuple[Weighed, Parting]:
    marginals = table.encoder.space.marginals
    optimism = np.array([_OPTIMISM * len(marginal.table()) / effective_rows for marginal in marginals])
    must_score = np.array(list(map(_is_piled, table.encoder.cleaner.ties, marginals)))
    borders = [marginal.to_unit(places) for marginal, places in zip(marginals, table.borders, strict=True)]
    views, parting = sampled.each("views", [partial(_views, optimism, must_score, seed), partial(_parting, borders)])
    lines = [*views[: effort.views], Choice((), float(optimism.sum()))]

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
    return weigh(whole, first_tries, sampled.sample), parting


def _is_piled(ties: Ties, marginal: Marginal) -> bool:
    """Whether one recorded value has so much of the mass that no smooth warp could do it justice."""
    if ties.piles:
        is_cell = np.diff(np.sort(ties.jumps)) <= 1.01 * ties.zones.width.max()
        if np.diff(marginal.to_unit(np.sort(ties.jumps)))[is_cell].max(initial=0) > _PILE:
            return True
    values = marginal.from_unit(np.linspace(0.01, 0.99, 50))
    cells = np.transpose([ties.zones.cell(value) for value in values])
    return bool(np.max(marginal.to_unit(cells[1]) - marginal.to_unit(cells[0])) > _LEVEL)


def _views(optimism: np.ndarray, must_score: np.ndarray, seed: int, sample: Sample, pulse: Pulse) -> list[Choice]:
    return choose_views(sample.points, sample.weights, optimism, must_score, np.random.default_rng(seed))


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
