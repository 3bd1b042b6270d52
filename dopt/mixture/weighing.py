"""Decide which members to fit, and how much of each goes into the average.

A *line* is a way to fit members: centred in one view, or uncentred. Each line is first tried on one fold. Those that
are not plainly beaten there go on to other folds. A *team* is a line's members of one kind. Held-out rows give each
team its share, which its members divide evenly.
"""

from typing import NamedTuple

import numpy as np

from dopt.boosting.flow import FOLDS
from dopt.mixture.members import CENTRED, PLAIN, UNCENTRED, Fitted, Sample
from dopt.mixture.stacking import log_average, stack

FLOOR_ROWS = 0.1  # the uniform floor has the share of so many rows

LEAST_SHARE = 0.01
_GUIDE_SHARE = 1e-3  # of a base that stays only to guide queries
_CHANCE = {PLAIN: 2.0, CENTRED: 0.0, UNCENTRED: 1.0}  # nats in all, by which a team alone may be behind an average
_PLAINLY = 3.0  # standard errors
_WEIGHING_ROWS = 2000  # held out: enough to weigh the teams well


class Team(NamedTuple):
    line: int
    optimism: float  # the nats a row by which its view flatters even the held-out rows, since it was fitted to them
    members: list[Fitted]  # one for each of the first folds

    @property
    def kind(self) -> str:
        return self.members[0].kind


class Weighed(NamedTuple):
    teams: list[Team]
    shares: np.ndarray
    held_out: float  # the mean log density of the held-out rows, in the data's units

    @property
    def members(self) -> list[Fitted]:
        return [member for team in self.teams for member in team.members]


def survivors(teams: list[Team], sample: Sample) -> tuple[list[Team], np.ndarray]:
    """The teams that are not plainly beaten on the first fold, and their shares there."""
    logs, rows = _held_out(teams, sample)
    weights = sample.weights[rows]
    shares = stack(logs, weights)
    behind = (log_average(logs, shares) - logs) * weights
    is_behind = behind.sum(axis=1) > _PLAINLY * behind.std(axis=1) * np.sqrt(len(rows))
    kept = np.flatnonzero((shares >= LEAST_SHARE) | ~is_behind)
    return [teams[k] for k in kept], shares[kept]


def folds_for(teams: list[Team], shares: np.ndarray, sample: Sample, fits: int) -> dict[int, int]:
    """For each line, the folds that it is to have in all, if about so many more fits suit a large table.

    A small table with few columns gets more, since they are cheap and its held-out rows are few.
    """
    p, n = sample.points.x.shape
    cheapness = max(10 / p * min(1, 5000 / n), min(1, 6 / p))
    more = fits * float(np.clip(cheapness, 0.75, 6))
    wanted = dict.fromkeys((team.line for team in teams), 1.0)
    common = min(1 + more / len(wanted), _WEIGHING_ROWS * FOLDS / n)
    for team, share in zip(teams, shares, strict=True):
        wanted[team.line] += more * share * (2 if team.kind == UNCENTRED else 1)  # those take half the time
    return {line: min(round(max(folds, common)), max(FOLDS, fits)) for line, folds in wanted.items()}


def weigh(teams: list[Team], first_tries: list[Team], sample: Sample) -> Weighed:
    """The teams that earn a share. If none has a base, a centred one of the first tries joins them."""
    logs, rows = _held_out(teams, sample)
    weights = sample.weights[rows]
    kept = _needed(teams, logs, weights)
    teams = [_without_twins(teams[k]) for k in kept]
    shares = stack(logs[kept], weights)
    in_units = log_average(logs[kept], shares) + sample.points.log_slope[:, rows].sum(axis=0)
    if all(team.kind == UNCENTRED for team in teams):
        teams.append(next(team for team in first_tries if team.kind == CENTRED))
        shares = np.r_[shares * (1 - _GUIDE_SHARE), _GUIDE_SHARE]
    return Weighed(teams, shares, float(np.average(in_units, weights=weights)))


def _needed(teams: list[Team], logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fitted shares are noisy. So one team goes alone if an average gains no more than chance would give it."""
    shares = stack(logs, weights)
    alone = logs @ weights + [_CHANCE[team.kind] for team in teams]
    if alone.max() >= log_average(logs, shares) @ weights:
        return np.array([alone.argmax()])
    return np.flatnonzero(shares >= LEAST_SHARE)


def _without_twins(team: Team) -> Team:
    """Plain members are refitted to all the rows, so those of different folds often end up the same."""
    if team.kind != PLAIN:
        return team
    kept: list[Fitted] = []
    seen: list[np.ndarray] = []
    for member in team.members:
        assert member.base is not None
        weights = np.sort(member.base.mixture.weight)
        if not any(len(other) == len(weights) and np.allclose(other, weights, rtol=0.02) for other in seen):
            kept.append(member)
            seen.append(weights)
    return team._replace(members=kept)


def _held_out(teams: list[Team], sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Each team's log densities of the folds that all the teams have, and which rows of the sample those are."""
    folds = min(len(team.members) for team in teams)
    rows = np.concatenate([np.arange(fold % FOLDS, len(sample.weights), FOLDS) for fold in range(folds)])
    logs = [np.concatenate([member.held_out for member in team.members[:folds]]) - team.optimism for team in teams]
    return np.logaddexp(logs, np.log(FLOOR_ROWS / sample.weights.sum())), rows
