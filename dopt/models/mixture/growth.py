"""Grow a mixture by stages: split some components, and let EM settle them all. The rows come in random order."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from dopt.models.mixture import em
from dopt.models.mixture.categorical import independent
from dopt.models.mixture.halving import halve_heaviest
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.kernels.moments import feature_count
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.parents import with_parents
from dopt.models.mixture.rows import Rows
from dopt.models.mixture.splitting import split_by_gain

_WORST_LOSS = 20.0  # nats that one held-out row counts for: the ensemble's floor will catch an outlier


def grow(
    mixture: Mixture, rows: Rows, most: int, rng: np.random.Generator, cost: float | None = None
) -> Iterator[Mixture]:
    """Ever larger mixtures, up to `most` components.

    With a `cost`, which needs dense rows, each split must gain so many nats. With none, the heaviest are halved.
    """
    while len(mixture) < most:
        before = len(mixture)
        if cost is None:
            split = halve_heaviest(mixture, rows, most - before, rng)
            some, steps = rows, HYPER.steps_after_halving
        else:
            split = split_by_gain(mixture, rows, most - before, cost, rng)
            some = rows[: HYPER.rows_per_parameter * before * feature_count(mixture.p) + 4096]
            fewest, longest = HYPER.steps_after_splits
            steps = int(np.clip(fewest * (32 // before), fewest, longest))
        if split is None:
            return
        mixture = em.refine(split, some, steps)
        yield mixture
        if len(mixture) < HYPER.min_growth * before:
            return


def strict_cost(rows: Rows) -> float:
    return HYPER.strict_cost * feature_count(len(rows.z)) + np.log(rows.weights.sum()) / 2


def lenient_cost(rows: Rows) -> float:
    return HYPER.lenient_cost * feature_count(len(rows.z)) + 1


def one_component(
    rows: Rows, frequencies: Sequence[np.ndarray] = (), rng: np.random.Generator | None = None
) -> Mixture:
    """Categorical variables need the `frequencies` of their states, and a generator to choose their parents."""
    steps = 2 * HYPER.converged_steps  # which are cheap, and needed where most values are missing
    pilot = em.refine(Mixture.standard(len(rows.z), independent(frequencies)), rows, steps)
    if len(frequencies) < 2:
        return pilot
    if len(frequencies) > 2 and rng:
        pilot = halved_until(pilot, rows, HYPER.parent_pilot_components, rng)
    return em.refine(Mixture.standard(len(rows.z), with_parents(rows, pilot)), rows, steps)


def halved_until(mixture: Mixture, rows: Rows, most: int, rng: np.random.Generator) -> Mixture:
    return [mixture, *grow(mixture, rows, most, rng)][-1]


def strict_stages(rows: Rows, most: int, rng: np.random.Generator, stages: int | None = None) -> list[Mixture]:
    """One Gaussian, and then the stages that dense rows demand, or the first few of them."""
    first = one_component(rows)
    return [first, *islice(grow(first, rows, most, rng, strict_cost(rows)), stages)]


def stop_early(
    best: Mixture,
    stages: Iterable[Mixture],
    log_density: Callable[[Mixture], np.ndarray],
    weights: np.ndarray,
    margin: float = 0.0,
    patient_components: int = 0,
) -> Mixture:
    """The last stage to gain `margin` standard errors on some held-out rows. A small one may fail once."""
    best_logs = log_density(best)
    misses = 0
    for stage in stages:
        logs = log_density(stage)
        gains = np.maximum(logs - best_logs, -_WORST_LOSS) * weights
        misses += 1
        if gains.sum() > margin * np.linalg.norm(gains - gains.mean()):
            best, best_logs, misses = stage, logs, 0
        if misses > (len(stage) <= patient_components):
            break
    return best
