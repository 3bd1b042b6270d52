"""Fit shears: a bent one for strong dependence, before the trees, and a straight one for what they leave."""

from collections.abc import Iterator

import numpy as np

from dopt.boosting.shear import END, KNOTS, LINKS, Shear, scores
from dopt.space.hashing import subsample

_ROUNDS = 4  # of reweighted least squares
_ROWS_FOR_CURVES = 1 << 15  # they have few parameters, so more rows add time and nothing else


def bent_shear(u: np.ndarray, weights: np.ndarray, order: np.ndarray, least: float) -> Shear:
    """A column's first predictor must explain the share `least` of its variance."""
    z = scores(u.T)
    shear = _identity(order)
    some = subsample(0, len(u), max(len(u) / _ROWS_FOR_CURVES, 1))
    for j, chosen, _, _ in _regressions(z, weights, order, least):
        shear.links[j], shear.curves[j, chosen] = _bend(z[j, some], z[chosen][:, some], weights[some])
    return shear


def straight_shear(u: np.ndarray, weights: np.ndarray, order: np.ndarray) -> Shear:
    """A sparse Gaussian copula."""
    shear = _identity(order)
    for j, chosen, slopes, unexplained in _regressions(scores(u.T), weights, order, 0):
        shear.curves[j, chosen, 0] = np.outer(slopes, KNOTS)
        shear.curves[j, chosen[0], 1] = np.log(unexplained) / 2
    return shear


def _identity(order: np.ndarray) -> Shear:
    p = len(order)
    return Shear(order, np.zeros(p, np.int64), np.zeros((p, p, 2, len(KNOTS))))


def _regressions(
    z: np.ndarray, weights: np.ndarray, order: np.ndarray, least: float
) -> Iterator[tuple[int, list[int], np.ndarray, float]]:
    """Each column that has predictors, those, their slopes, and the share of its variance that they leave."""
    moments = (z * weights) @ z.T / weights.sum() + 1e-9 * np.eye(len(order))
    rows = weights.sum() ** 2 / (weights**2).sum()
    chance = np.log(rows + 2) / rows  # the Bayesian information criterion
    for k, j in enumerate(order):
        left = moments.copy()
        chosen = list[int]()
        while others := [i for i in order[:k] if i not in chosen]:
            explained = left[j, others] ** 2 / (left[others, others] * left[j, j])
            if not explained.max() >= max(chance, least / 8 if chosen else least):
                break
            i = others[int(explained.argmax())]
            chosen.append(i)
            left -= np.outer(left[i], left[i]) / left[i, i]
        if chosen:
            slopes = np.linalg.solve(moments[np.ix_(chosen, chosen)], moments[j, chosen])
            yield j, chosen, slopes, max(left[j, j] / moments[j, j], 1e-12)


def _bend(target: np.ndarray, predictors: np.ndarray, weights: np.ndarray) -> tuple[int, np.ndarray]:
    """The link, and each predictor's curves. Centre and scale are fitted by turns, as outliers lose their say."""
    basis = np.vstack([np.ones(len(target)), *map(_hinges, predictors)])
    weights = weights * weights.sum() / (weights**2).sum()
    trust = weights
    for_scale = _ridge(basis, weights, 5)
    for _ in range(_ROUNDS):
        centre = _ridge(basis, trust, 0.01 * trust.mean()) @ (basis @ (trust * target))
        size = np.abs(target - centre @ basis) + 1e-9
        logs = np.log(size + 0.05 * _median(size, weights))
        log_scale = for_scale @ (basis @ (weights * (logs - np.average(logs, weights=weights))))
        scale = np.exp(log_scale @ basis)
        scaled = size / scale
        trust = weights / scale**2 / (1 + (scaled / (3 * _median(scaled, weights))) ** 2)
    link, log_unit = _best_link(np.append(scaled, END), np.append(weights, 1))
    log_scale[0] += log_unit
    both = np.stack([centre, log_scale])
    curves = both[:, 1:].reshape(2, len(predictors), -1).swapaxes(0, 1) @ _hinges(KNOTS)
    curves[0] += both[:, :1]
    return link, curves


def _best_link(sizes: np.ndarray, weights: np.ndarray) -> tuple[int, float]:
    """And its log scale. The last residual is an imagined outlier, so that light tails must earn their place."""
    scales = _median(sizes, weights) / np.array([link.quantile(np.array(0.75)) for link in LINKS])
    fits = [weights @ (link.logpdf(sizes / own) - np.log(own)) for link, own in zip(LINKS, scales, strict=True)]
    best = int(np.argmax(fits))
    return best, float(np.log(scales[best]))


def _hinges(z: np.ndarray) -> np.ndarray:
    return np.vstack([z, np.abs(z - KNOTS[1:-1, None])])


def _ridge(basis: np.ndarray, weights: np.ndarray, penalty: float) -> np.ndarray:
    return np.linalg.inv((basis * weights) @ basis.T + penalty * np.eye(len(basis)))


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    uneven = weights if np.ptp(weights) else None
    return float(np.quantile(values, 0.5, weights=uneven, method="inverted_cdf"))
