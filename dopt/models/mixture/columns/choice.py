"""Choose marginal transforms. Each column has a few candidate warps, and pilot fits judge them together.

Only a joint fit can show that one column is the ratio of two others, which is a plane if all three are logarithms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopt.models.mixture import em
from dopt.models.mixture.columns.warps import ASINH, LOG, MarginalTransforms, Points, Warp
from dopt.models.mixture.growth import strict_stages
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.kernels.moments import feature_count
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows

LINE, LOGARITHM, FITTED, SCORES = range(4)  # the candidates of each column

_QUANTILES = (np.arange(200) + 0.5) / 200
_SCALES = 2.0 ** np.arange(-7, 3, 1.5)  # of a column's interquartile range
_FAR, _BENT = 10, 3  # times the range of nearly all the rows: with values beyond the first, a line bends at the second
_STRAIGHT = 1e5  # times a column's range: a scale that makes a line


class TransformChoice(NamedTuple):
    transforms: MarginalTransforms
    optimism: float  # the nats a row by which they overrate the rows that they were fitted to


def choose_transforms(
    points: Points, weights: np.ndarray, cdf_optimism: np.ndarray, must_score: np.ndarray, rng: np.random.Generator
) -> list[TransformChoice]:
    """The best, and perhaps a runner-up that is unlike it. The rows come in random order."""
    p = len(points.x)
    some = slice(max(HYPER.pilot_values // p, 2000))
    ranges = np.column_stack([points.x.min(axis=1), points.x.max(axis=1)])
    points = points.rows(some)
    weights = weights[some]
    warps = [candidates(x, weights, *ends) for x, ends in zip(points.x, ranges.tolist(), strict=True)]
    applied = np.array([[warp.apply(points, j) for warp in warps[j]] for j in range(p)])
    z, log_slope = applied[:, :, 0], applied[:, :, 1]
    optimism = np.column_stack([np.zeros((p, 2)), np.full(p, 2 / len(weights)), cdf_optimism])
    worth = _worth(log_slope, weights) - optimism
    worth[must_score, :SCORES] = -np.inf
    columns = np.arange(p)
    scores: dict[tuple[int, ...], float] = {}

    def judge(chosen: np.ndarray) -> Mixture:
        rows = Rows.of(z[columns, chosen], weights)
        mixture = strict_stages(rows, 64, rng, HYPER.pilot_stages)[-1]
        fit = em.log_density(mixture, rows) @ weights - HYPER.pilot_parameter_cost * len(mixture) * feature_count(p)
        scores[tuple(chosen)] = fit / weights.sum() + worth[columns, chosen].sum()
        return mixture

    for kind in (LINE, LOGARITHM, SCORES):
        start = np.where(must_score, SCORES, kind)
        if tuple(start) not in scores:
            improved = _improve(start, judge(start), z, weights, worth, rng)
            if tuple(improved) not in scores:
                judge(improved)
    for kind in (LINE, LOGARITHM):  # a column such as a uniform one would use up a pilot's components
        hybrid = np.where(worth[:, SCORES] > worth[:, kind] + HYPER.non_normal_nats, SCORES, kind)
        if tuple(hybrid) not in scores:
            judge(hybrid)
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    close = [chosen for chosen in ranked[1:] if scores[chosen] > scores[ranked[0]] - HYPER.runner_up_nats]
    unlike = [chosen for chosen in close if 2 * np.sum(np.not_equal(chosen, ranked[0])) >= p]
    return [
        TransformChoice(
            tuple(own[k] for own, k in zip(warps, chosen, strict=True)), float(optimism[columns, chosen].sum())
        )
        for chosen in [ranked[0], *unlike[:1]]
    ]


def line_or_logarithm(x: np.ndarray, weights: np.ndarray) -> Warp:
    """For one column by itself."""
    warps = candidates(x, weights, float(x.min()), float(x.max()))[:FITTED]
    return warps[_worth(np.array([warp.log_slope(x) for warp in warps]), weights).argmax()]


def _worth(log_slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From (…, candidates, rows), in nats a row. Warps are standardised, so one Gaussian fits them equally well."""
    margins = np.array(HYPER.transform_margins[: log_slopes.shape[-2]])
    return (log_slopes @ weights - margins) / weights.sum()


def with_breaks(
    choice: TransformChoice, point_masses: dict[int, tuple[float, float]], points: Points, weights: np.ndarray
) -> TransformChoice:
    """With a break at each end of some columns' point masses, so that no component straddles one.

    That suits a flag or a zero whose rows differ from the rest, and costs components if they do not.
    """
    warps = list(choice.transforms)
    for j, (low, high) in point_masses.items():
        warps[j] = _standardised(Warp(low_break=low, high_break=high), points.u[j], weights)
    return choice._replace(transforms=tuple(warps))


def candidates(x: np.ndarray, weights: np.ndarray, least: float, most: float) -> list[Warp]:
    order = np.argsort(x)
    quantiles = x[order][np.searchsorted(np.cumsum(weights[order]), _QUANTILES * weights.sum())]
    span = most - least or 1.0
    low, middle, high = quantiles[[50, 100, 150]]
    scales = (high - low or span) * _SCALES
    nearest = max(least, min(most, 0.0))  # to 0
    has_one_sign = abs(nearest) > 1e-100 * span
    logarithm = Warp(LOG, 0.0, nearest / 2) if has_one_sign else _most_normal(quantiles, [0.0], scales)
    locations = [*quantiles[[0, 10, 40, 100, -41, -11, -1]], 2 * quantiles[0] - low, 2 * quantiles[-1] - high]
    body = quantiles[-1] - quantiles[0] or span
    line = Warp(ASINH, float(middle), float(min(_BENT * body if span > _FAR * body else _STRAIGHT * span, 1e300)))
    shapes = line, logarithm, _most_normal(quantiles, locations, scales)
    return [*(_standardised(warp, x, weights) for warp in shapes), Warp()]


def _most_normal(quantiles: np.ndarray, locations: Sequence[float], scales: np.ndarray) -> Warp:
    """The asinh under which one Gaussian gives some values the highest likelihood."""
    scaled = (quantiles - np.array(locations)[:, None, None]) / scales[:, None]
    stretch = np.log(np.hypot(scaled, 1)).mean(axis=2) + np.log(scales)
    loss = np.log(np.arcsinh(scaled).std(axis=2) + 1e-9) + stretch
    location, scale = np.unravel_index(loss.argmin(), loss.shape)
    return Warp(ASINH, float(locations[location]), float(scales[scale]))


def _standardised(warp: Warp, x: np.ndarray, weights: np.ndarray) -> Warp:
    """For normal scores, x is in the cube."""
    z = warp.values(x, x)
    mean = np.average(z, weights=weights)
    std = np.sqrt(np.average((z - mean) ** 2, weights=weights))
    return warp._replace(mean=float(mean), std=float(np.copysign(std or 1.0, warp.scale)))


def _improve(
    chosen: np.ndarray,
    mixture: Mixture,
    z: np.ndarray,
    weights: np.ndarray,
    worth: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Change one column's warp at a time, while the rows keep their components and those are fitted anew."""
    p, kinds, n = z.shape
    columns = np.arange(p)
    drawn = em.draw_components(mixture, Rows.of(z[columns, chosen]), rng)
    groups = [drawn == k for k in range(len(mixture)) if weights[drawn == k].sum() > 2 * p]
    if not groups:
        return chosen
    rows = [weights[own].sum() for own in groups]
    flat = z.reshape(p * kinds, n)
    covariance = np.array([np.cov(flat[:, own], aweights=weights[own], bias=True) for own in groups])
    covariance += 1e-10 * np.eye(p * kinds)
    chosen = chosen.copy()
    for j in np.tile(columns, 2):
        tries = np.tile(columns * kinds + chosen, (kinds, 1))
        tries[:, j] = j * kinds + np.arange(kinds)
        _, log_determinant = np.linalg.slogdet(covariance[:, tries[:, :, None], tries[:, None, :]])
        chosen[j] = np.argmax(worth[j] - np.average(log_determinant, axis=0, weights=rows) / 2)
    return chosen
