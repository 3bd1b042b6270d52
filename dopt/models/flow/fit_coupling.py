"""Fit coupling layers: a nonlinear one for strong dependence, before the trees, and a linear one for the rest."""

from collections.abc import Iterator

import numpy as np

from dopt.models.flow.coupling import END, KNOTS, LINKS, CouplingLayer, scores
from dopt.support.hashing import subsample

_IRLS_ITERATIONS = 4  # of iteratively reweighted least squares
_ROWS_FOR_CURVES = 1 << 15  # they have few parameters, so more rows add time and nothing else


def fit_nonlinear_layer(u: np.ndarray, weights: np.ndarray, order: np.ndarray, min_r2: float) -> CouplingLayer:
    """A column's first predictor must explain the fraction `min_r2` of its variance."""
    z = scores(u.T)
    layer = _identity(order)
    sampled = subsample(0, len(u), max(len(u) / _ROWS_FOR_CURVES, 1))
    for j, chosen, _, _ in _regressions(z, weights, order, min_r2):
        layer.links[j], layer.curves[j, chosen] = _fit_curves(z[j, sampled], z[chosen][:, sampled], weights[sampled])
    return layer


def fit_linear_layer(u: np.ndarray, weights: np.ndarray, order: np.ndarray) -> CouplingLayer:
    """A sparse Gaussian copula."""
    layer = _identity(order)
    for j, chosen, slopes, unexplained in _regressions(scores(u.T), weights, order, 0):
        layer.curves[j, chosen, 0] = np.outer(slopes, KNOTS)
        layer.curves[j, chosen[0], 1] = np.log(unexplained) / 2
    return layer


def _identity(order: np.ndarray) -> CouplingLayer:
    p = len(order)
    return CouplingLayer(order, np.zeros(p, np.int64), np.zeros((p, p, 2, len(KNOTS))))


def _regressions(
    z: np.ndarray, weights: np.ndarray, order: np.ndarray, min_r2: float
) -> Iterator[tuple[int, list[int], np.ndarray, float]]:
    """Each column that has predictors, those, their slopes, and the fraction of its variance that they leave."""
    moments = (z * weights) @ z.T / weights.sum() + 1e-9 * np.eye(len(order))
    rows = weights.sum() ** 2 / (weights**2).sum()
    bic_r2 = np.log(rows + 2) / rows  # the Bayesian information criterion
    for k, j in enumerate(order):
        residual_moments = moments.copy()
        chosen = list[int]()
        while others := [i for i in order[:k] if i not in chosen]:
            explained = residual_moments[j, others] ** 2 / (residual_moments[others, others] * residual_moments[j, j])
            if not explained.max() >= max(bic_r2, min_r2 / 8 if chosen else min_r2):
                break
            i = others[int(explained.argmax())]
            chosen.append(i)
            residual_moments -= np.outer(residual_moments[i], residual_moments[i]) / residual_moments[i, i]
        if chosen:
            slopes = np.linalg.solve(moments[np.ix_(chosen, chosen)], moments[j, chosen])
            yield j, chosen, slopes, max(residual_moments[j, j] / moments[j, j], 1e-12)


def _fit_curves(target: np.ndarray, predictors: np.ndarray, weights: np.ndarray) -> tuple[int, np.ndarray]:
    """The link, and each predictor's curves. Location and scale are fitted by turns, with outliers downweighted."""
    basis = np.vstack([np.ones(len(target)), *map(_hinges, predictors)])
    weights = weights * weights.sum() / (weights**2).sum()
    robust_weights = weights
    for_scale = _ridge(basis, weights, 5)
    for _ in range(_IRLS_ITERATIONS):
        location = _ridge(basis, robust_weights, 0.01 * robust_weights.mean()) @ (basis @ (robust_weights * target))
        size = np.abs(target - location @ basis) + 1e-9
        logs = np.log(size + 0.05 * _median(size, weights))
        log_scale = for_scale @ (basis @ (weights * (logs - np.average(logs, weights=weights))))
        scale = np.exp(log_scale @ basis)
        scaled = size / scale
        robust_weights = weights / scale**2 / (1 + (scaled / (3 * _median(scaled, weights))) ** 2)
    link, log_unit = _best_link(np.append(scaled, END), np.append(weights, 1))
    log_scale[0] += log_unit
    coefficients = np.stack([location, log_scale])
    curves = coefficients[:, 1:].reshape(2, len(predictors), -1).swapaxes(0, 1) @ _hinges(KNOTS)
    curves[0] += coefficients[:, :1]
    return link, curves


def _best_link(sizes: np.ndarray, weights: np.ndarray) -> tuple[int, float]:
    """And its log scale. The last residual is a far pseudo-observation, so that light tails must earn their place."""
    scales = _median(sizes, weights) / np.array([link.quantile(np.array(0.75)) for link in LINKS])
    fits = [weights @ (link.logpdf(sizes / scale) - np.log(scale)) for link, scale in zip(LINKS, scales, strict=True)]
    best = int(np.argmax(fits))
    return best, float(np.log(scales[best]))


def _hinges(z: np.ndarray) -> np.ndarray:
    return np.vstack([z, np.abs(z - KNOTS[1:-1, None])])


def _ridge(basis: np.ndarray, weights: np.ndarray, penalty: float) -> np.ndarray:
    return np.linalg.inv((basis * weights) @ basis.T + penalty * np.eye(len(basis)))


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    uneven = weights if np.ptp(weights) else None
    return float(np.quantile(values, 0.5, weights=uneven, method="inverted_cdf"))
