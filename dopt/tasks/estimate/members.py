"""The phase `members`: try each candidate on one fold, and fit those that survive on more."""

from functools import partial

from dopt.cluster.heartbeat import Heartbeat
from dopt.models.flow.parting import Parting
from dopt.models.mixture.columns.choice import TransformChoice
from dopt.models.mixture.members.fit_centred import CubeSample, FoldFit, fit_centred, fit_uncentred
from dopt.models.mixture.members.selection import FoldModels, folds_for, survivors, weigh
from dopt.support.randomness import private_generator
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.sample import SharedSample


def fit_members(
    candidates: list[TransformChoice], parting: Parting, sampled: SharedSample, effort: Effort, seed: int
) -> tuple[list[tuple[FoldModels, float]], float]:
    """The models that earn a weight, and the mean log density of the held-out rows."""

    def fit(tasks: list[tuple[int, int]]) -> list[tuple[int, FoldFit]]:
        jobs = [partial(_fit, candidates[k], parting, effort, fold, [seed, k, fold]) for k, fold in tasks]
        return [(k, own) for (k, _), fits in zip(tasks, sampled.each("members", jobs), strict=True) for own in fits]

    first = fit([(k, 0) for k in range(len(candidates))])
    first_tries = [FoldModels(k, candidates[k].optimism, [own]) for k, own in first]
    surviving = survivors(first_tries, sampled.sample)
    folds = folds_for(surviving, sampled.sample, effort.fits)
    later = fit([(k, fold) for k, count in folds.items() for fold in range(1, count)])
    whole = []
    for models, _ in surviving:
        fits = [*models.fits, *(own for k, own in later if (k, own.kind) == (models.candidate, models.kind))]
        whole.append(models._replace(fits=fits) if len(fits) == folds[models.candidate] else models)
    return weigh(whole, first_tries, sampled.sample)


def _fit(
    choice: TransformChoice,
    parting: Parting,
    effort: Effort,
    fold: int,
    seed: list[int],
    sample: CubeSample,
    heartbeat: Heartbeat,
) -> list[FoldFit]:
    rng = private_generator("member", *seed)
    if choice.transforms:
        return fit_centred(sample, choice.transforms, fold, effort.components, rng, heartbeat)
    return [fit_uncentred(sample, parting, fold, effort.learning_rate, rng, heartbeat)]
