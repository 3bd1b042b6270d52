"""Go through the regressions of a fitted conditional on some new rows, and let a reviser count or change each.

They come in the order in which they depend on each other, so each sees the changes to those before it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from dopt.models.conditional.base import LocationScale, RowBases, log_widening, warped
from dopt.models.conditional.copies import OWN, SourceCells, with_sources
from dopt.models.conditional.model import Conditional, log_within_states
from dopt.models.conditional.numbers import NumberModel, cell_edges, cell_of, smoothed_cdf
from dopt.models.conditional.polya import MAX_LOG_ODDS, PolyaTree, base_log_odds, log_probabilities
from dopt.models.conditional.state_model import StateModel
from dopt.models.refinement.fit_grids import GridProblem
from dopt.models.regression.inputs import Inputs
from dopt.models.regression.regressor import Regressor, batches_of

STATES, COPIES, LOCATION, SCALE, FIXED, SHAPE = "states", "copies", "location", "scale", "fixed", "shape"

RegressionKey = tuple[str, int]  # one of those parts, and the number of a cut in it

_HUBER_DELTA = 2.0  # scales, from which a residual is downweighted
_SURE = 27.0  # log odds

_Base = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from a cut and some rows, to the log odds of their bases


class Reviser(Protocol):
    def wants(self, part: str, cut: int | None = None) -> bool:
        """Whether it would look at this regression, or at any of this part."""

    def __call__(self, key: RegressionKey, regressor: Regressor, problem: GridProblem) -> tuple[Regressor, np.ndarray]:
        """The regression from now on, and its outputs for these rows."""


@dataclass(frozen=True)
class NewRows:
    inputs: Inputs
    x: np.ndarray  # dequantized
    sources: np.ndarray  # the values of the cells that it may copy
    weights: np.ndarray

    def log_density(self, conditional: Conditional) -> float:
        """Their mean."""
        batches = batches_of(len(self.x))
        logs = [conditional.log_density(self.inputs.stretch(own), self.x[own], self.sources[:, own]) for own in batches]
        return float(np.average(np.concatenate(logs), weights=self.weights))


def revised(conditional: Conditional, rows: NewRows, reviser: Reviser) -> Conditional:
    axis = conditional.axis
    inputs = with_sources(axis, rows.inputs, rows.sources)
    state = axis.state(rows.x)
    conditional = replace(
        conditional, states=_of_states(STATES, conditional.states, inputs, state, rows.weights, reviser)
    )
    if not any(map(reviser.wants, (COPIES, LOCATION, SCALE, FIXED, SHAPE))):
        return conditional
    own = np.flatnonzero(state == axis.elsewhere)
    share = log_within_states(axis, rows.x[own])[1]
    if copies := conditional.copies:
        copied = SourceCells.of(axis, copies.step, rows.sources[:, own]).states(share)
        states = _of_states(COPIES, copies.states, inputs.subset(own), copied, rows.weights[own], reviser)
        conditional = replace(conditional, copies=replace(copies, states=states))
        own = own[copied == OWN]
        share = share[copied == OWN]
    if not (conditional.number and len(own)):
        return conditional
    number = _of_number(conditional.number, inputs.subset(own), share, rows.weights[own], reviser)
    return replace(conditional, number=number)


def _of_states(
    part: str, model: StateModel, inputs: Inputs, states: np.ndarray, weights: np.ndarray, reviser: Reviser
) -> StateModel:
    if not (reviser.wants(part) and len(model.tree.cuts) and len(states)):
        return model
    cells = np.argsort(model.order)[states]
    inputs, base = model.start(inputs)
    return replace(
        model, tree=_of_tree(part, model.tree, inputs, partial(base_log_odds, base), cells, weights, reviser)
    )


def _of_number(
    number: NumberModel, inputs: Inputs, share: np.ndarray, weights: np.ndarray, reviser: Reviser
) -> NumberModel:
    base, bases = _of_base(number.base, inputs, share, weights, reviser)
    inputs = inputs.beside(*bases.as_inputs)
    fixed = number.fixed
    shape = number.shape
    if fixed and reviser.wants(FIXED):
        edges = cell_edges(len(fixed.cuts) + 1)
        odds = partial(_fixed_log_odds, bases, edges)
        fixed = _of_tree(FIXED, fixed, inputs, odds, cell_of(edges, share), weights, reviser)
    if shape and reviser.wants(SHAPE):
        edges = cell_edges(len(shape.cuts) + 1)
        cells = cell_of(edges, bases.cdf(share[:, None])[:, 0])
        shape = _of_tree(SHAPE, shape, inputs, partial(base_log_odds, edges[None]), cells, weights, reviser)
    return replace(number, base=base, fixed=fixed, shape=shape)


def _of_base(
    base: LocationScale, inputs: Inputs, share: np.ndarray, weights: np.ndarray, reviser: Reviser
) -> tuple[LocationScale, RowBases]:
    z = warped(base.axis, base.warp, share).clip(*base.limits[0])
    locations, variances = base.location.predict(inputs)
    offsets = log_widening(variances, base.typical_scale)
    with_location = base.for_scale(inputs, locations, offsets)
    log_scales = base.log_scale.predict(with_location).values
    if reviser.wants(LOCATION):
        scales = base.typical_scale * np.exp((offsets + log_scales).clip(*base.limits[2]))
        problem = GridProblem(inputs, weights, _OfLocations(z, scales), locations)
        location, locations = reviser((LOCATION, 0), base.location, problem)
        if location is not base.location:
            base = replace(base, location=location)
            with_location = base.for_scale(inputs, locations, offsets)
            log_scales = base.log_scale.predict(with_location).values
    if reviser.wants(SCALE):
        residuals = (z - locations.clip(*base.limits[1])) / base.typical_scale * np.exp(-offsets)
        problem = GridProblem(with_location, weights, _OfLogScales(residuals, base.df), log_scales)
        log_scale, log_scales = reviser((SCALE, 0), base.log_scale, problem)
        if log_scale is not base.log_scale:  # a better location may leave less than the sample ever showed
            limits = base.limits.copy()
            limits[2, 0] = min(limits[2, 0], np.quantile(offsets + log_scales, 0.01))
            base = replace(base, log_scale=log_scale, limits=limits)
    return base, base.at(locations, offsets + log_scales)


def _of_tree(
    part: str, tree: PolyaTree, inputs: Inputs, base: _Base, cells: np.ndarray, weights: np.ndarray, reviser: Reviser
) -> PolyaTree:
    """The rows are sorted by their cells, so that those of each cut lie together."""
    regressors = list(tree.regressors)
    order = np.argsort(cells.astype(np.min_scalar_type(len(tree.cuts))), kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(cells, minlength=len(tree.cuts) + 1))]
    inputs = inputs.rows(order)
    for k, cut in enumerate(tree.cuts):
        start, middle, stop = starts[cut].tolist()
        if start < stop and reviser.wants(part, k):
            own = inputs.stretch(slice(start, stop))
            rows = order[start:stop]
            likelihood = _OfLogOdds(np.arange(start, stop) >= middle, base(cut, rows))
            problem = GridProblem(own, weights[rows], likelihood, regressors[k].predict(own).values)
            regressors[k] = reviser((part, k), regressors[k], problem)[0]
    return replace(tree, regressors=regressors)


def _fixed_log_odds(bases: RowBases, edges: np.ndarray, cut: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Only the three edges of this cut are looked up."""
    return base_log_odds(smoothed_cdf(bases.rows(rows), edges[cut]), np.arange(3), slice(None))


class _OfLocations(NamedTuple):
    """The pseudo-Huber loss, as for the trees, so that skewed residuals pull both to the same centre."""

    z: np.ndarray
    scales: np.ndarray

    def logs(self, outputs: np.ndarray) -> np.ndarray:
        return -(_HUBER_DELTA**2) * np.hypot(1, (self.z - outputs) / self.scales / _HUBER_DELTA)

    def derivatives(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals = (self.z - outputs) / self.scales
        return residuals / np.sqrt(1 + (residuals / _HUBER_DELTA) ** 2) / self.scales, 0.75 / self.scales**2


class _OfLogScales(NamedTuple):
    residuals: np.ndarray
    df: float

    def _squares(self, outputs: np.ndarray) -> np.ndarray:
        return (self.residuals * np.exp(-outputs.clip(-100, 100))) ** 2

    def logs(self, outputs: np.ndarray) -> np.ndarray:
        return -outputs - (self.df + 1) / 2 * np.log1p(self._squares(outputs) / self.df)

    def derivatives(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        df, squares = self.df, self._squares(outputs)
        return (df + 1) * squares / (df + squares) - 1, np.full(len(outputs), 2 * df / (df + 3))


class _OfLogOdds(NamedTuple):
    is_high: np.ndarray
    offsets: np.ndarray

    def _log_odds(self, outputs: np.ndarray) -> np.ndarray:
        return (self.offsets + outputs.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)).clip(-_SURE, _SURE)

    def logs(self, outputs: np.ndarray) -> np.ndarray:
        return log_probabilities(self._log_odds(outputs), self.is_high)

    def derivatives(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        high = 1 / (1 + np.exp(-self._log_odds(outputs)))
        return self.is_high - high, high * (1 - high)
