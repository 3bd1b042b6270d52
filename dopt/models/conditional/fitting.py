"""Fit a conditional model by stages: the location, the scale, the shape, the plain member and the states.

Each stage boosts one forest for each fold, and averages them. The next stage sees of each row only what the fold that
held it out says, so a scale is that of rows that the location has never seen.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from dopt.models.conditional import boosting, members, polya
from dopt.models.conditional.boosting import LOCATION, SCALE, BoostingProblem, Fold, FoldAverage
from dopt.models.conditional.copula import Copula
from dopt.models.conditional.features import MAX_RESPONSES, ImputedPoints, impute, learn_features, models_missing
from dopt.models.conditional.forest import Forest
from dopt.models.conditional.growing import TreeHyperparameters
from dopt.models.conditional.members import CELL_EDGES, PLAIN_EDGES, CentredModel, LocationScale, beside
from dopt.models.conditional.model import ConditionalModel
from dopt.models.mixture.columns.axes import Axes, Axis
from dopt.models.mixture.columns.choice import FITTED, LINE, candidates
from dopt.models.mixture.columns.warps import Points, Warp
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.members.fit_latent import TableSample, dequantize
from dopt.models.mixture.stacking import log_average, stack
from dopt.support.progress import Tick
from dopt.support.randomness import private_generator

Each = Callable[[str, Any, Sequence[Callable[[Any, Tick], Any]]], list[Any]]
"""Runs the jobs of a named phase, each on the same value."""

_MIN_NUMBERS = 10  # with fewer, a target's number follows its marginal CDF in every row

_LOCATION = TreeHyperparameters(
    learning_rate=0.07,
    max_depth=7,
    n_bins=16,
    feature_fraction=0.8,
    cut_cost=-0.8,
    sparsity_penalty=0.8,
    min_samples_leaf=3,
    max_step=np.inf,
)
_SCALE = TreeHyperparameters(
    learning_rate=0.1, max_depth=4, n_bins=8, feature_fraction=0.6, cut_cost=0.5, ridge=5.0, max_step=1.0
)
_SHAPE = TreeHyperparameters(learning_rate=0.15, max_depth=6, n_bins=8, output_cost=1.5, ridge=2.0)
_PLAIN = TreeHyperparameters(learning_rate=0.2, max_depth=8, n_bins=8, output_cost=1.0, min_samples_leaf=5)
_STATES = TreeHyperparameters(
    learning_rate=0.1,
    max_depth=6,
    n_bins=16,
    feature_fraction=0.4,
    cut_cost=-0.5,
    sparsity_penalty=0.8,
    ridge=0.5,
    min_samples_leaf=3,
)
_FEW_LABELS = 32
_BASE_RATE_ROWS = 2000  # with more, a higher learning rate and fewer features lose next to nothing
_MAX_SIZE_MULTIPLIER = 1.6
_MAX_LEARNING_RATE = 0.5
_PILOT_ROWS = 4096
_MARGIN = 0.01  # nats a row that a bent warp must gain, and so must a quadratic fit
_LAST_SHARE = 1e-12
_FARTHEST_BENT = 3.0
_PROBED_ROWS = 500  # in a smaller table the scales stay a little wide
_PROBE_STRIDE = 32
_MAX_PROBES = 1000
_DF_CHOICES = 1.5, 2.0, 3.0, 4.0, 6.0, 9.0, 15.0, 30.0
_MIN_SCALE = 1e-7  # of the column's own
_MIN_WEIGHT = 0.03
_BLOCK = 4096


class Budget(NamedTuple):
    folds: int
    rate_multiplier: float  # of each learning rate
    seed: int


class _Fitter(NamedTuple):
    each: Each
    budget: Budget

    def forest(self, name: str, problem: BoostingProblem, params: TreeHyperparameters) -> FoldAverage:
        folds, rate_multiplier, seed = self.budget
        folds = min(folds, len(problem.weights))
        size_multiplier = float(np.clip(np.sqrt(len(problem.weights) / _BASE_RATE_ROWS), 1, _MAX_SIZE_MULTIPLIER))
        params = params._replace(
            learning_rate=min(params.learning_rate * rate_multiplier * size_multiplier, _MAX_LEARNING_RATE),
            feature_fraction=params.feature_fraction / size_multiplier**0.5,
            max_trees=int(params.max_trees / (rate_multiplier * size_multiplier)),
        )
        jobs = [partial(_fold, params, fold, folds, seed) for fold in range(folds)]
        return boosting.average_folds(problem, self.each(name, problem, jobs))


class _NumericRows(NamedTuple):
    """The rows whose target is at no point mass."""

    features: np.ndarray
    fits: np.ndarray
    share: np.ndarray
    weights: np.ndarray


def fit_conditional(
    sample: TableSample, target: int, levels: Sequence[int], is_bounded: bool, budget: Budget, each: Each
) -> tuple[ConditionalModel, float]:
    """With the mean log density of held-out targets, in their own units. No row of the sample lacks its target."""
    fitter = _Fitter(each, budget)
    weights = sample.weights
    axis = sample.axes.each[target]
    y = Points.from_data([axis.curve], dequantize(sample.x[[target]], [sample.ties[target]], budget.seed, 0))
    state = axis.state(sample.x[target])
    is_number = (state == axis.elsewhere) & axis.has_number
    is_number &= is_number.sum() >= _MIN_NUMBERS
    share = axis.fraction_of_rest(y.u[0])
    warps = [Warp()] if is_bounded or len(axis.cells) else _warps(y.x[0], weights)
    responses = [np.where(is_number, members.warped(axis, warp, share), np.nan) for warp in warps if is_number.any()]
    curved = len(responses)
    responses += _of_states(state, axis, bool(levels[target]))
    responses = responses or [np.zeros(len(weights))]
    others = [j for j in range(len(levels)) if j != target]
    given, copula, points = _given(sample, others, levels, budget.seed)
    feature_map, features, fits = learn_features(
        points, [levels[j] for j in others], np.array(responses), curved, weights
    )
    logs = np.zeros(len(weights))
    centred = plain = states = None
    shares = np.array([0.0, 0.0, 1.0])
    if is_number.any():
        numbers = _NumericRows(features[is_number], fits[:, is_number], share[is_number], weights[is_number])
        centred, held = _centred(fitter, axis, warps, numbers)
        plain, plain_logs = _plain(fitter, numbers._replace(features=beside(numbers.features, held.location)))
        own = np.array([_centred_logs(axis, centred, held, numbers.share), plain_logs, np.zeros(len(plain_logs))])
        shares = _member_weights(own, numbers.weights)
        logs[is_number] = log_average(own, shares)
    if axis.states > 1:
        masses = np.bincount(state, weights, axis.states) + HYPER.floor_pseudo_count
        are_few_labels = 2 < levels[target] <= _FEW_LABELS
        problem = (polya.of_labels if are_few_labels else polya.of_cells)(features, state, weights, masses)
        states, log_odds, _ = fitter.forest("states", problem, _STATES)
        logs += polya.log_masses(problem, log_odds)
    widths = np.r_[np.diff(axis.cells)[:, 0], axis.rest or 1.0]
    logs += np.where(state == axis.elsewhere, y.log_slope[0], 0) - np.log(widths[state])
    model = ConditionalModel(axis, given, feature_map, copula, states, centred, plain if shares[1] else None, shares)
    return model, float(np.average(logs, weights=weights))


def _warps(y: np.ndarray, weights: np.ndarray) -> list[Warp]:
    """A line, and the curve that makes the column most nearly normal."""
    warps = candidates(y, weights, float(y.min()), float(y.max()))
    return [warps[LINE], warps[FITTED]]


def _of_states(state: np.ndarray, axis: Axis, is_category: bool) -> list[np.ndarray]:
    """Responses: 1 for each of the commonest states, and for a few steps their place."""
    if axis.states == 1:
        return []
    commonest = np.argsort(-np.bincount(state, minlength=axis.states), kind="stable")
    responses = [(state == own).astype(float) for own in commonest[: 1 if axis.states == 2 else MAX_RESPONSES]]
    return responses if is_category or axis.has_number or axis.states == 2 else [state / axis.states, *responses[:1]]


def _given(
    sample: TableSample, others: list[int], levels: Sequence[int], seed: int
) -> tuple[Axes, Copula, ImputedPoints]:
    """The points have a draw in each missing cell of a column that has few."""
    axes = Axes([sample.axes.each[j] for j in others])
    x = sample.x[others]
    u = np.where(np.isnan(x), np.nan, axes.from_data(x).u)
    shares = [sample.frequencies[sample.axes.discrete.index(j)] if levels[j] else np.empty(0) for j in others]
    copula = Copula.of(u, shares, sample.weights)
    is_drawn = np.isnan(x) & ~models_missing(np.isnan(x))[:, None]
    rng = private_generator("inputs", seed)
    for row in np.flatnonzero(is_drawn.any(axis=0)):
        drawn = copula.completed(u[:, [row]], rng.random((len(u), 1)))[:, 0, 0]
        u[is_drawn[:, row], row] = drawn[is_drawn[:, row]]
    return axes, copula, impute(axes, copula, u)


def _fold(
    params: TreeHyperparameters, fold: int, folds: int, seed: int, problem: BoostingProblem, heartbeat: Tick
) -> Fold:
    return boosting.fit_fold(problem, params, fold, folds, seed, heartbeat)


def _location_problem(z: np.ndarray, fit: int, numbers: _NumericRows) -> BoostingProblem:
    left = z - numbers.fits[fit] if fit >= 0 else z
    return boosting.of_values(LOCATION, numbers.features, left, numbers.weights, float(np.median(left)))


def _pilot(axis: Axis, warp: Warp, fit: int, seed: int, numbers: _NumericRows, heartbeat: Tick) -> float:
    """Roughly, the held-out log density if the location is fitted on this scale and from this start."""
    z = members.warped(axis, warp, numbers.share)
    problem = _location_problem(z, fit, numbers)
    params = _LOCATION._replace(learning_rate=0.35, max_depth=4, n_bins=8, max_trees=60)
    folds = [boosting.fit_fold(problem, params, fold, 3, seed, heartbeat) for fold in range(3)]
    held = boosting.average_folds(problem, folds).held_out
    errors = np.abs(problem.observed - held)[:, 0] + _MIN_SCALE
    groups = np.array_split(np.argsort(z - problem.observed[:, 0] + held[:, 0]), 4)  # each with its own scale
    log_scale = np.mean([np.log(np.average(errors[own], weights=numbers.weights[own])) for own in groups])
    points = Points.from_cube([axis.curve], numbers.share[None])
    return float(np.average(warp.apply(points, 0)[1], weights=numbers.weights) - log_scale)


def _centred(
    fitter: _Fitter, axis: Axis, warps: list[Warp], numbers: _NumericRows
) -> tuple[CentredModel, LocationScale]:
    """With what it says of each row from the folds that did not see it."""
    features, fits, share, weights = numbers
    some = slice(_PILOT_ROWS)
    choices = [(warp, fit) for k, warp in enumerate(warps) for fit in (k, len(fits) - len(warps) + k, -1)]
    pilots = [partial(_pilot, axis, *choice, fitter.budget.seed) for choice in choices]
    scores = fitter.each("transforms", _NumericRows(features[some], fits[:, some], share[some], weights[some]), pilots)
    margins = [_MARGIN * ((warp != warps[0]) + (fit >= len(warps))) for warp, fit in choices]
    warp, fit = choices[int(np.argmax(np.subtract(scores, margins)))]
    z = members.warped(axis, warp, share)
    problem = _location_problem(z, fit, numbers)
    probes = np.arange(0, len(z) * (len(z) >= _PROBED_ROWS), max(_PROBE_STRIDE, len(z) // _MAX_PROBES))
    problem = problem._replace(weights=np.where(np.isin(np.arange(len(z)), probes), 0, weights))
    location, held, folds = fitter.forest("location", problem, _LOCATION)
    residuals = (problem.observed - held)[:, 0]
    errors = np.array([problem.observed[probes] - fold.outputs(features[probes]) for fold in folds])[:, :, 0]
    locations = z - residuals
    residuals = np.copysign(np.hypot(residuals, _MIN_SCALE), residuals)
    start = float(np.log(1.4 * np.median(np.abs(residuals))))
    problem = boosting.of_values(SCALE, beside(features, locations), residuals, weights, start)
    log_scale, held, _ = fitter.forest("scale", problem, _SCALE)
    df, stretch = _student(residuals * np.exp(-held[:, 0]), weights)
    log_scales = held[:, 0] + stretch
    cell = CELL_EDGES.searchsorted(residuals * np.exp(-log_scales)) - 1
    masses = members.base_masses(df, CELL_EDGES)
    problem = polya.of_cells(beside(features, locations, log_scales), cell, weights, masses)
    shape, log_odds, _ = fitter.forest("shape", problem, _SHAPE)
    stretch += np.log(_gain_of_averaging(errors * np.exp(-log_scales[probes])))
    log_scale = log_scale._replace(start=log_scale.start + stretch)
    seen = np.array([z.min(), z.max()])
    centred = CentredModel(warp, fit, df, seen, _reach(axis, warp, seen), location, log_scale, shape)
    return centred, LocationScale(locations, np.exp(log_scales), log_odds)


def _reach(axis: Axis, warp: Warp, seen: np.ndarray) -> np.ndarray:
    """As far as the cube has room, or until a bent warp has gone a few times the rows' range beyond them."""
    room = np.array([_LAST_SHARE, 1 - _LAST_SHARE])
    if not warp.is_scores:
        ends = axis.curve.from_unit(members.unwarped(axis, warp, seen))
        is_line = abs(warp.scale) > 100 * np.ptp(ends)
        far = ends + np.ptp(ends) * np.array([-1, 1]) * (np.inf if is_line else _FARTHEST_BENT)
        room = axis.curve.to_unit(far).clip(*room)
    return members.warped(axis, warp, room)


def _gain_of_averaging(errors: np.ndarray) -> float:
    """How much smaller the error of the folds' average is than that of one fold, by which the scale was learnt.

    `errors` has the shape (folds, probes). A *probe* is a row that no fold's location has seen.
    """
    if not errors.size:
        return 1.0
    errors = errors.clip(-5, 5)
    return float(np.clip(np.abs(errors.mean(axis=0)).mean() / np.abs(errors).mean().clip(1e-300), 0.5, 1))


def _student(residuals: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The likeliest degrees of freedom, and the logarithm of the scale that goes with them."""
    df = np.array(_DF_CHOICES)[:, None]
    squares = residuals**2
    variance = np.ones(df.shape)
    for _ in range(20):
        variance = np.average((df + 1) * squares / (df + squares / variance), 1, weights, keepdims=True)
    logs = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * variance) / 2
    best = np.average(logs - (df + 1) / 2 * np.log1p(squares / (df * variance)), 1, weights).argmax()
    return _DF_CHOICES[best], float(np.log(variance[best, 0]) / 2)


def _centred_logs(axis: Axis, centred: CentredModel, held: LocationScale, share: np.ndarray) -> np.ndarray:
    logs = []
    for start in range(0, len(share), _BLOCK):
        block = slice(start, start + _BLOCK)
        predictive = centred.predictive(axis, LocationScale(*(part[block] for part in held)))
        logs.append(np.log(predictive.height_at(share[block, None])[:, 0].clip(1e-300)))
    return np.concatenate(logs)


def _plain(fitter: _Fitter, numbers: _NumericRows) -> tuple[Forest, np.ndarray]:
    """With the held-out log density of each row's place in the marginal CDF."""
    cell = PLAIN_EDGES[1:-1].searchsorted(numbers.share)
    problem = polya.of_cells(numbers.features, cell, numbers.weights, np.diff(PLAIN_EDGES))
    forest, log_odds, _ = fitter.forest("members", problem, _PLAIN)
    return forest, polya.log_masses(problem, log_odds) - np.log(np.diff(PLAIN_EDGES))[cell]


def _member_weights(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The centred member always keeps a little, as the plain one sees its location."""
    shares = stack(logs, weights, np.array([HYPER.floor_pseudo_count, 0, HYPER.floor_pseudo_count]))
    shares[1] *= shares[1] >= _MIN_WEIGHT
    return shares / shares.sum()
