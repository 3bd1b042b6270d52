"""Grow a mixture by stages: split some components, and let EM settle them all. The rows come in random order."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from dopt.models.mixture import em
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.kernels.moments import feature_count
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows
from dopt.models.mixture.splitting import split_by_gain

_WORST_LOSS = 20.0  # nats that one held-out row counts for: the ensemble's floor will catch an outlier


def grow(mixture: Mixture, rows: Rows, most: int, rng: np.random.Generator, cost: float) -> Iterator[Mixture]:
    """Ever larger mixtures, up to `most` components. Each split must gain `cost` nats."""
    while len(mixture) < most:
        before = len(mixture)
        split = split_by_gain(mixture, rows, most - before, cost, rng)
        if split is None:
            return
        some = rows[: HYPER.rows_per_parameter * before * feature_count(mixture.p) + 4096]
        fewest, longest = HYPER.steps_after_splits
        mixture = em.refine(split, some, int(np.clip(fewest * (32 // before), fewest, longest)))
        yield mixture
        if len(mixture) < HYPER.min_growth * before:
            return


def strict_cost(rows: Rows) -> float:
    return HYPER.strict_cost * feature_count(len(rows.z)) + np.log(rows.weights.sum()) / 2


def lenient_cost(rows: Rows) -> float:
    return HYPER.lenient_cost * feature_count(len(rows.z)) + 1


def one_component(rows: Rows) -> Mixture:
    return em.refine(Mixture.standard(len(rows.z)), rows, 1)


def strict_stages(rows: Rows, most: int, rng: np.random.Generator, stages: int | None = None) -> list[Mixture]:
    """One Gaussian, and then the stages that the rows demand, or the first few of them."""
    first = one_component(rows)
    return [first, *islice(grow(first, rows, most, rng, strict_cost(rows)), stages)]


def stop_early(
    best: Mixture, stages: Iterable[Mixture], log_density: Callable[[Mixture], np.ndarray], weights: np.ndarray
) -> Mixture:
    """The last stage before one fails to gain on some held-out rows."""
    best_logs = log_density(best)
    for stage in stages:
        logs = log_density(stage)
        if not np.sum(np.maximum(logs - best_logs, -_WORST_LOSS) * weights) > 0:
            break
        best, best_logs = stage, logs
    return best
