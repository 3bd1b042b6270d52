"""Expectation-maximisation, for rows in memory and for reductions over chunks alike."""

from collections.abc import Callable, Sequence

import numpy as np

from dopt.models.mixture import categorical
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.kernels import dense, rowwise
from dopt.models.mixture.kernels.moments import ROWS, feature_count, fill_moments, typical_covariance
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows, Statistics


def log_density(mixture: Mixture, rows: Rows) -> np.ndarray:
    if rows.is_dense:
        return dense.log_density(mixture, rows)
    return rowwise.expect(mixture, rows, np.zeros(len(rows)), np.full(len(rows), -1), False)[0]


def draw_components(mixture: Mixture, rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """For each row, a component drawn by its responsibility."""
    uniforms = rng.random(len(rows))
    if rows.is_dense:
        return dense.draw_components(mixture, rows, uniforms)
    drawn = np.full(len(rows), -1)
    rowwise.expect(mixture, rows, uniforms, drawn, False)
    return drawn


def e_step(mixture: Mixture, rows: Rows, components: np.ndarray | None = None, is_rough: bool = False) -> Statistics:
    """Rows go to their `components` if those are given. Rough statistics may be summed in float32."""
    if components is None and rows.is_dense:
        return dense.statistics(mixture, rows, is_rough)
    components = np.full(len(rows), -1) if components is None else components
    return rowwise.expect(mixture, rows, np.zeros(len(rows)), components, True)[1]


def m_step(mixture: Mixture, statistics: Statistics, tunes: bool = False) -> Mixture:
    """Components with next to no rows are dropped. It `tunes` the categorical pseudo-counts, if asked to.

    Pseudo-counts are measured against a component's effective rows, by Kish's formula for the rows' expansions. So
    60 rows of a rare level count as 60, however little they weigh in the whole table.
    """
    p = mixture.p
    weight = statistics.moments[:, ROWS]
    scale = np.divide(*statistics.squares.clip(1e-300))
    rows = weight * scale
    kept = np.flatnonzero(rows >= min(HYPER.min_component_rows, rows.max()))
    moments = (statistics.moments * scale[:, None])[kept]
    mean = np.empty((len(kept), p))
    covariance = np.empty((len(kept), p, p))
    fill_moments(moments, np.zeros((p, p)), 0.0, mean, covariance)
    fill_moments(moments, typical_covariance(rows[kept], covariance), HYPER.shrinkage * (p + 2), mean, covariance)
    variables = [
        categorical.refit(own, v, mixture.tables, statistics.counts, scale, tunes)
        for v, own in enumerate(mixture.variables)
    ]
    variables = categorical.of_components(variables, kept)
    return Mixture(weight[kept] / weight[kept].sum(), mean, covariance, variables).positive()


def iterate(
    mixtures: Sequence[Mixture],
    expect: Callable[[Sequence[Mixture]], Sequence[Statistics]],
    steps: int,
    maximise: Callable[[Mixture, Statistics, bool], Mixture] = m_step,
) -> Sequence[Mixture]:
    """The EM loop. `expect` makes one pass over the rows, for all the mixtures.

    It stops early once a step gains much less than the noise in the parameters costs. Pseudo-counts are tuned at the
    second step, when new components have found their differences.
    """
    enough = HYPER.tolerance * sum(len(own) * feature_count(own.p) for own in mixtures)
    last = -np.inf
    for step in range(steps if mixtures else 0):
        statistics = expect(mixtures)
        mixtures = [
            maximise(own, sums, step == 1 and len(own) > 1) for own, sums in zip(mixtures, statistics, strict=True)
        ]
        likelihood = sum(sums.log_likelihood for sums in statistics)
        if abs(likelihood - last) < enough:
            break
        last = likelihood
    return mixtures


def refine(mixture: Mixture, rows: Rows, steps: int) -> Mixture:
    """EM on rows in memory."""
    is_exact = rows.is_dense and len(mixture) == 1
    return iterate([mixture], lambda own: [e_step(own[0], rows, is_rough=True)], 1 if is_exact else steps)[0]
