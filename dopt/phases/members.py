"""The phase `members`: try each line on one fold, and fit those that survive on more."""

from functools import partial

from dopt.boosting.parting import Parting
from dopt.cluster.pulse import Pulse
from dopt.mixture.members import Fitted, Sample, fit_centred, fit_uncentred
from dopt.mixture.views import Choice
from dopt.mixture.weighing import Team, Weighed, folds_for, survivors, weigh
from dopt.phases.effort import Effort
from dopt.phases.sample import Sampled
from dopt.randomness import private_generator


def fit_members(lines: list[Choice], parting: Parting, sampled: Sampled, effort: Effort, seed: int) -> Weighed:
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
    return weigh(whole, first_tries, sampled.sample)


def _members(
    line: Choice, parting: Parting, effort: Effort, fold: int, seed: list[int], sample: Sample, pulse: Pulse
) -> list[Fitted]:
    rng = private_generator("member", *seed)
    if line.view:
        return fit_centred(sample, line.view, fold, effort.components, rng, pulse)
    return [fit_uncentred(sample, parting, fold, effort.step, rng, pulse)]
