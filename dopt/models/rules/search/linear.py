"""Sparse linear fits that a few dirty rows do not sway. Terms have the shape (terms, rows), with NaN where missing."""

from typing import NamedTuple

import numpy as np

_EXACT = 1e-13  # of a variance: what a sweep of its correlations resolves
_NEW = 1e-11  # of a term's variance, which the chosen ones must leave
_TRIMMED = 3.0  # times the median residual
_HOPELESS = 0.25  # a median residual over the standard deviation. It halves with each round
_RIDGE = 1e-6
_ROUNDOFF = 1e-10
_SMALL_SETS = 4
_SMALL_ROWS = 48


class SparseFit(NamedTuple):
    chosen: np.ndarray  # terms
    coefficients: np.ndarray  # theirs, and then the intercept
    kept: np.ndarray  # whether each row is an inlier
    usual: float  # the median residual


def least_squares(terms: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their standard errors."""
    scales = np.linalg.norm(terms, axis=1).clip(1e-300)
    inverse = np.linalg.pinv((terms / scales[:, None]).T) / scales[:, None]
    coefficients = inverse @ y
    noise = np.linalg.norm(y - coefficients @ terms) / max(len(y) - len(terms), 1) ** 0.5
    return coefficients, noise * np.linalg.norm(inverse, axis=1)


def with_intercept(terms: np.ndarray) -> np.ndarray:
    return np.vstack([terms, np.ones(terms.shape[1])])


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-300)


def _selected(terms: np.ndarray, y: np.ndarray, most: int) -> np.ndarray:
    """By forward selection, and then backward elimination.

    No flag of many tells much until the last, so it goes on while all the terms together would still pay.
    """
    values = _standardised(np.vstack([terms, y]))
    correlations = values @ values.T
    left = correlations.copy()
    cost = (2 * np.log(len(terms)) + np.log(len(y)) + 4) / len(y)
    chosen: list[int] = []
    losses = [0.0]
    best = np.log(
        max(1 / np.linalg.inv(correlations + _NEW / 10 * np.eye(len(left)))[-1, -1] - _NEW * len(left), _EXACT)
    )
    while len(chosen) < min(most, len(y) // 4) and best + cost * (len(chosen) + 1) < min(losses):
        variances = np.diagonal(left)[:-1]
        gains = left[-1, :-1] ** 2 / variances.clip(_NEW) * (variances > _NEW)
        if not gains.max() > 0:
            break
        chosen.append(int(gains.argmax()))
        left = left - np.outer(left[chosen[-1]], left[chosen[-1]] / variances[chosen[-1]])
        losses.append(np.log(max(left[-1, -1], _EXACT)) + cost * len(chosen))
    kept = np.array(chosen[: int(np.argmin(losses))], int)
    while len(kept):
        inverse = np.linalg.pinv(correlations[np.ix_(kept, kept)], hermitian=True)
        coefficients = inverse @ correlations[kept, -1]
        unexplained = max(np.sum((values[-1] - coefficients @ values[kept]) ** 2), _EXACT)
        rises = coefficients**2 / np.diagonal(inverse).clip(1e-300)
        if np.log1p(rises.min() / unexplained) > cost:
            break
        kept = np.delete(kept, rises.argmin())
    return kept


class Terms(NamedTuple):
    """With what every fit to them needs."""

    values: np.ndarray
    filled: np.ndarray  # with the median for a value that is missing or far off
    is_usable: np.ndarray  # where it is neither

    @classmethod
    def of(cls, values: np.ndarray) -> "Terms":
        values = np.where(np.abs(values) < 1e100, values, np.nan)
        rising = np.sort(values, axis=1)
        last = (np.sum(~np.isnan(values), axis=1, keepdims=True) - 1).clip(0)
        places = (last * np.array([0.025, 0.5, 0.975])).astype(int)
        low, middle, high = np.take_along_axis(rising, places, 1).T[:, :, None]
        is_far = (np.maximum(low - values, values - high) > 3 * (high - low)) & (high > low)
        is_usable = ~np.isnan(values) & ~is_far
        return cls(values, np.where(is_usable, values, np.nan_to_num(middle)), is_usable)

    def only(self, chosen: np.ndarray | list[int]) -> "Terms":
        return Terms(*(part[chosen] for part in self))

    def partial_correlations(self) -> np.ndarray:
        """Their sizes, each given all the other terms."""
        values = _standardised(self.filled)
        precision = np.linalg.inv(values @ values.T + _RIDGE * np.eye(len(values)))
        scales = np.sqrt(np.diagonal(precision))
        return np.abs(precision) / np.outer(scales, scales)


def robust_fit(terms: Terms, target: Terms, is_telling: np.ndarray, most: int, rounds: int) -> SparseFit | None:
    """By trimming. The telling rows, which are those off the target's mode, say how large a residual is usual.

    Trimming cannot clean a term that is not yet chosen. So a close fit is tried again on a few small sets of its rows.
    """
    fit = None
    for round_ in range(rounds):
        rows = fit.kept if fit else target.is_usable[0]
        fit = _fit(terms, target, is_telling, most, rows)
        if not fit or fit.usual > _HOPELESS * target.filled.std() / 2 ** min(round_, 2):
            return fit
        if (rows == fit.kept).all():
            break
    if fit and rounds > 1 and fit.usual > _ROUNDOFF * np.abs(target.filled).mean():
        places = np.flatnonzero(fit.kept)
        places = places[np.argsort(-terms.is_usable[:, places].sum(axis=0), kind="stable")]
        for some in np.array_split(places[: _SMALL_SETS * _SMALL_ROWS], _SMALL_SETS):
            other = _fit(terms, target, is_telling, most, np.isin(np.arange(len(is_telling)), some))
            fit = other if other and other.usual < fit.usual / 2 else fit
    return fit


def _fit(terms: Terms, target: Terms, is_telling: np.ndarray, most: int, rows: np.ndarray) -> SparseFit | None:
    (y,) = target.filled
    if not len(terms.values) or rows.sum() < 8 or not np.ptp(y[rows]):
        return None
    chosen = _selected(terms.filled[:, rows], y[rows], most)
    is_complete = terms.is_usable[chosen].all(axis=0) & target.is_usable[0]
    if not len(chosen) or np.sum(rows & is_complete) < len(chosen) + 4 or not (is_complete & is_telling).any():
        return None
    design = with_intercept(terms.filled[chosen])
    coefficients = least_squares(design[:, rows & is_complete], y[rows & is_complete])[0]
    residuals = np.abs(y - coefficients @ design)
    usual = float(np.median(residuals[is_complete & is_telling]))
    kept = is_complete & (residuals <= _TRIMMED * usual + _ROUNDOFF * np.abs(y).mean())
    return SparseFit(chosen, coefficients, kept, usual)
