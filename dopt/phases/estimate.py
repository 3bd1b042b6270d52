"""`dopt.estimate` from its phases: take a sample, choose views, fit and weigh members, and polish them."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dopt.boosting.flow import FOLDS
from dopt.boosting.parting import Parting
from dopt.cluster.pulse import Pulse
from dopt.density.average import Average
from dopt.density.member import Member
from dopt.errors import OptionError
from dopt.mixture.base import Base
from dopt.mixture.lookout import Lookout, fit_lookout
from dopt.mixture.members import COARSE, Sample, coarse_base
from dopt.mixture.stacking import log_average, stack
from dopt.mixture.warps import View
from dopt.mixture.weighing import FLOOR_ROWS, LEAST_SHARE, Weighed
from dopt.options import NOT_FOR_ESTIMATE, FitOptions
from dopt.phases.deal import Hand, dealt
from dopt.phases.effort import Effort
from dopt.phases.lookahead import Grower
from dopt.phases.members import fit_members
from dopt.phases.plan import Plan
from dopt.phases.polish import closed, polish
from dopt.phases.prepare import Prepared
from dopt.phases.sample import Sampled, sample_of
from dopt.phases.views import choose_lines
from dopt.randomness import private_generator
from dopt.space.softening import softened

FEWEST_ROWS = 2 * FOLDS  # with fewer, the columns are taken to be independent
_MOST_HANDS = 8  # which bounds the memory that they take
_JUDGING_ROWS = 1 << 15
_LOOKOUT_COLUMNS = 3  # with fewer, a clump of rows is plain to see, and is no outlier
_LOOKOUT_ROWS = 50


def for_estimating(options: FitOptions) -> FitOptions:
    """The options, if none of them is about a single tree. By default rows with gaps are kept."""
    for key in NOT_FOR_ESTIMATE:
        if key in options.model_fields_set:
            raise OptionError(f"estimate takes no {key}: it settles that by itself. Use fit or boost to set it.")
    return options if "missing" in options.model_fields_set else options.model_copy(update={"missing": "keep"})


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
    assert table.sample is not None
    sampled = Sampled.of(table, table.sample, grower.runner)
    effective_rows = sampled.sample.weights.sum() * table.rows / len(sampled.sample.weights)
    lines, parting = choose_lines(table, sampled, effective_rows, effort.views, plan.options.seed)
    weighed = fit_members(lines, parting, sampled, effort, plan.options.seed)
    if len(sampled.sample.weights) < table.rows:
        parts = _on_all_rows(weighed, parting, lines[0].view, sampled, grower, plan, effort)
    else:
        parts = _parts(weighed, [Member(own.base or parting, own.flow) for own in weighed.members])
    floor = FLOOR_ROWS / max(effective_rows, 1)
    shares = [(1 - floor) * part.share / len(part.members) for part in parts for _ in part.members]
    members = [member for part in parts for member in part.members]
    average = Average(marginals, members, np.array([*shares, floor]), _lookout(sampled, plan))
    listed = [{"kind": part.kind, "weight": part.share, "fits": len(part.members)} for part in parts]
    return average, {"held_out": weighed.held_out, "members": listed}


def _lookout(sampled: Sampled, plan: Plan) -> Lookout | None:
    if plan.p < _LOOKOUT_COLUMNS or len(sampled.sample.weights) < _LOOKOUT_ROWS:
        return None
    return sampled.each("members", [partial(_fit_lookout, plan.options.seed)])[0]


def _fit_lookout(seed: int, sample: Sample, pulse: Pulse) -> Lookout:
    return fit_lookout(sample.points.x, sample.weights, seed)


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
    judges = Sampled.of(
        pooled.table, sample_of(pooled.table, min(effort.rows, _JUDGING_ROWS), grower.runner), grower.runner
    )
    logs = judges.each("members", [partial(_log_density, part.members) for part in parts])
    shares = stack(np.logaddexp(logs, np.log(FLOOR_ROWS / table.rows)), judges.sample.weights)
    shares[:-1] *= shares[:-1] >= LEAST_SHARE
    shares[-1] = max(shares[-1], LEAST_SHARE)  # it alone may have seen a very rare group
    return [
        part._replace(share=share) for part, share in zip(parts, (shares / shares.sum()).tolist(), strict=True) if share
    ]


def _coarse(view: View, seed: int, sample: Sample, pulse: Pulse) -> Base:
    return coarse_base(sample, view, private_generator("coarse", seed))


def _log_density(members: list[Member], sample: Sample, pulse: Pulse) -> np.ndarray:
    logs = np.array([member.forward(sample.points).log_density for member in members])
    return log_average(logs, np.full(len(members), 1 / len(members)))
