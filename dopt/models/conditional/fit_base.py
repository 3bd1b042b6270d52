"""Fit the base of a number by stages: its warp, its location, its scale and its degrees of freedom.

Each stage sees of a row only what the fold that held it out says. So a scale is that of new rows.
"""

from functools import partial

import numpy as np
from scipy.special import gammaln

from dopt.models.conditional.base import LocationScale, RowBases, log_slopes, log_widening, unwarped, warped
from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.choice import FITTED, LINE, LOGARITHM, candidates
from dopt.models.mixture.columns.warps import Warp
from dopt.models.regression.fitting import Fitter, TrainingRows, in_turn
from dopt.models.regression.hyperparameters import HYPER as REGRESSION
from dopt.models.regression.losses import LOCATION, SCALE
from dopt.support.progress import Tick

_PILOT = REGRESSION.location._replace(learning_rate=0.3, max_depth=4, max_trees=40)
_PILOT_GROUPS = 4  # of rows, each with its own scale
_MOST_GAIN = 20.0  # nats, of one row in a pilot fit
_TAILS = 0.15  # of the rows' range: how far beyond them the tails go
_LAST_SHARE = 1e-12
_FARTHEST_BENT = 3.0  # times the rows' range
_OF_TAIL = 0.03  # the part of the mass beyond the rows that a base leaves to the floor
_SCALE_MARGIN = 0.5  # by which a log scale may lie beyond those of the fitted rows
_STUDENT_ROWS = 8192


def choose_warp(fitter: Fitter, axis: Axis, rows: TrainingRows, share: np.ndarray) -> Warp:
    """The one on whose scale a short pilot fit gives held-out rows the highest density."""
    if len(axis.cells):
        return Warp()
    x = axis.curve.from_unit(share[: rows.originals].clip(_LAST_SHARE, 1 - _LAST_SHARE))
    some = rows.rows(np.arange(min(rows.originals, HYPER.pilot_rows)))
    found = candidates(x[: some.originals], some.weights, float(x.min()), float(x.max()))
    warps = [found[LINE], found[LOGARITHM], found[FITTED], Warp()]
    jobs = [partial(_pilot, fitter.budget.seed, axis, warp, share[: some.originals]) for warp in warps]
    logs = np.array(fitter.each("transforms", some, jobs))
    gains = (logs - logs[0]).clip(-_MOST_GAIN, _MOST_GAIN) * some.weights / some.weights.sum()
    errors = gains.std(axis=1) * some.originals**0.5
    costs = np.array([0, 1, 2, 1]) * HYPER.warp_cost / some.weights.sum() + HYPER.warp_margin * errors
    costs[-1] += HYPER.knot_optimism * len(axis.curve.x) / rows.weights[: rows.originals].sum()
    return warps[int(np.argmax(gains.sum(axis=1) - costs))]


def _pilot(seed: int, axis: Axis, warp: Warp, share: np.ndarray, rows: TrainingRows, heartbeat: Tick) -> np.ndarray:
    """Roughly, each row's held-out log density."""
    z = warped(axis, warp, share)
    fitter = Fitter(partial(in_turn, heartbeat), REGRESSION.pilot_budget._replace(seed=seed))
    locations = fitter.regression("", rows, LOCATION, z, np.zeros(len(z)), _PILOT, True).held_out
    errors = np.abs(z - locations) + HYPER.min_scale
    scales = np.empty(len(z))
    for group in np.array_split(np.argsort(locations), np.clip(len(z) // 64, 1, _PILOT_GROUPS)):
        scales[group] = np.average(errors[group], weights=rows.weights[group])
    df, stretch = _student(errors / scales, rows.weights)
    scales *= np.exp(stretch)
    return _log_student((errors / scales) ** 2, df) - np.log(scales) + log_slopes(axis, warp, share)


def fit_base(
    fitter: Fitter, axis: Axis, warp: Warp, rows: TrainingRows, share: np.ndarray
) -> tuple[LocationScale, RowBases, TrainingRows]:
    """With the base of each row from fits that have not seen it, and the rows with their bases as inputs."""
    outermost = 0.25 / rows.originals if warp.is_scores else _LAST_SHARE  # a row on a bound has no finite score
    z = warped(axis, warp, share.clip(outermost, 1 - outermost))
    own = slice(rows.originals)
    seen = np.array([z.min(), z.max()])
    reach = _reach(axis, warp, seen)
    location = fitter.regression("location", rows, LOCATION, z, np.zeros(len(z)), REGRESSION.location)
    locations, variances = location.as_input
    residuals = np.hypot(z - location.held_out.clip(*reach), HYPER.min_scale)
    typical = _typical_scale(residuals[own], variances[own])
    offsets = log_widening(variances, typical)
    with_location = rows.beside(locations.clip(*reach), offsets)
    scale = fitter.regression("scale", with_location, SCALE, residuals / typical, offsets, REGRESSION.scale, True)
    possible = np.log(np.array([HYPER.min_scale, np.ptp(seen) + HYPER.min_scale]) / typical)
    log_scales = (offsets + scale.held_out).clip(*possible)  # one far input may take a linear model anywhere
    df, stretch = _student((residuals / typical * np.exp(-log_scales))[own], rows.weights[own])
    tails = seen + _TAILS * np.ptp(seen) * np.array([-1, 1])
    widest = max(log_scales.max(), np.log(z.std() / typical + 1e-100)) + stretch
    of_scales = [log_scales.min() + stretch - _SCALE_MARGIN, widest + _SCALE_MARGIN]
    limits = np.array([tails, reach, of_scales, seen, _farthest(axis, warp, seen)])
    narrowing = np.log(location.gain_of_averaging)
    narrowed = scale.regressor.shifted(stretch + narrowing)
    base = LocationScale(axis, warp, df, typical, limits, location.regressor, narrowed)
    as_inputs = base.at(locations, offsets + scale.as_input.values + stretch + narrowing).as_inputs
    return base, base.at(location.held_out, log_scales + stretch), rows.beside(*as_inputs)


def _typical_scale(residuals: np.ndarray, variances: np.ndarray) -> float:
    """Of the rows of which most is known."""
    return 1.4 * float(np.median(residuals[variances <= np.quantile(variances, 0.25)]))


def _reach(axis: Axis, warp: Warp, seen: np.ndarray) -> np.ndarray:
    """Of a location: as far as the cube has room, or until a bent warp has gone a few times the rows' range beyond."""
    room = np.array([_LAST_SHARE, 1 - _LAST_SHARE])
    if warp.is_scores:
        return seen
    ends = axis.curve.from_unit(unwarped(axis, warp, seen))
    far = ends + np.ptp(ends) * np.array([-1, 1]) * (np.inf if _is_line(axis, warp, seen) else _FARTHEST_BENT)
    return warped(axis, warp, axis.curve.to_unit(far).clip(*room))


def _is_line(axis: Axis, warp: Warp, seen: np.ndarray) -> bool:
    return not warp.is_scores and bool(abs(warp.scale) > 100 * np.ptp(axis.curve.from_unit(unwarped(axis, warp, seen))))


def _farthest(axis: Axis, warp: Warp, seen: np.ndarray) -> np.ndarray:
    """Where little is left of the marginal's tails. A few more scales on a bent warp can be a thousand times as far.

    A line has no such limit: where values are missing at random, it must reach past the marginal of the others.
    """
    if not axis.has_number or _is_line(axis, warp, seen):
        return np.array([-np.inf, np.inf])
    low, high = axis.curve.u[[0, -1]]
    places = axis.fraction_of_rest(np.array([low * _OF_TAIL, 1 - (1 - high) * _OF_TAIL]))
    ends = warped(axis, warp, places)
    return np.array([min(ends[0], seen[0]), max(ends[1], seen[1])])


def _student(residuals: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The likeliest degrees of freedom, and the logarithm of the scale that goes with them.

    Few rows leave the scale in doubt, and so never get more degrees of freedom than they have.
    """
    df = np.array(HYPER.degrees_of_freedom)[:, None]
    squares = residuals[:_STUDENT_ROWS] ** 2
    weights = weights[:_STUDENT_ROWS] / weights[:_STUDENT_ROWS].sum()
    variance = np.ones(df.shape)
    for _ in range(6):
        responsibilities = weights / (df + squares / variance)
        variance = (responsibilities @ squares / responsibilities.sum(axis=1))[:, None]
    best = np.argmax((_log_student(squares / variance, df) - np.log(variance) / 2) @ weights)
    return min(HYPER.degrees_of_freedom[best], len(squares) - 2.0), float(np.log(variance[best, 0]) / 2)


def _log_student(squares: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    return gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df) / 2 - (df + 1) / 2 * np.log1p(squares / df)
