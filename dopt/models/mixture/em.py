"""Expectation-maximisation, for rows in memory and for reductions over chunks alike. No value is missing."""

from collections.abc import Callable, Sequence

import numpy as np

from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.kernels import dense
from dopt.models.mixture.kernels.moments import ROWS, feature_count, fill_moments, typical_covariance
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows, Statistics


def log_density(mixture: Mixture, rows: Rows) -> np.ndarray:
    return dense.log_density(mixture, rows)


def draw_components(mixture: Mixture, rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """For each row, a component drawn by its responsibility."""
    return dense.draw_components(mixture, rows, rng.random(len(rows)))


def e_step(mixture: Mixture, rows: Rows, is_rough: bool = False) -> Statistics:
    """Rough statistics may be summed in float32."""
    return dense.statistics(mixture, rows, is_rough)


def m_step(mixture: Mixture, statistics: Statistics) -> Mixture:
    """Components with next to no rows are dropped."""
    p = mixture.p
    rows = statistics.moments[:, ROWS]
    kept = np.flatnonzero(rows >= min(HYPER.min_component_rows, rows.max()))
    moments = statistics.moments[kept]
    mean = np.empty((len(kept), p))
    covariance = np.empty((len(kept), p, p))
    fill_moments(moments, np.zeros((p, p)), 0.0, mean, covariance)
    fill_moments(moments, typical_covariance(rows[kept], covariance), HYPER.shrinkage * (p + 2), mean, covariance)
    return Mixture(rows[kept] / rows[kept].sum(), mean, covariance).positive()


def iterate(
    mixtures: Sequence[Mixture],
    expect: Callable[[Sequence[Mixture]], Sequence[Statistics]],
    steps: int,
    maximise: Callable[[Mixture, Statistics], Mixture] = m_step,
) -> Sequence[Mixture]:
    """The EM loop. `expect` makes one pass over the rows, for all the mixtures.

    It stops early once a step gains much less than the noise in the parameters costs.
    """
    enough = HYPER.tolerance * sum(len(own) * feature_count(own.p) for own in mixtures)
    last = -np.inf
    for _ in range(steps if mixtures else 0):
        statistics = expect(mixtures)
        mixtures = [maximise(own, sums) for own, sums in zip(mixtures, statistics, strict=True)]
        likelihood = sum(sums.log_likelihood for sums in statistics)
        if abs(likelihood - last) < enough:
            break
        last = likelihood
    return mixtures


def refine(mixture: Mixture, rows: Rows, steps: int) -> Mixture:
    """EM on rows in memory."""
    return iterate([mixture], lambda own: [e_step(own[0], rows, is_rough=True)], 1 if len(mixture) == 1 else steps)[0]
