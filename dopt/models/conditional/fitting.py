"""Fit the conditional of one column."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from dopt.models.conditional.columns import ModelColumn
from dopt.models.conditional.copies import OWN, CopyModel, SourceCells, find_sources, with_sources
from dopt.models.conditional.fit_base import choose_warp, fit_base
from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.conditional.model import Conditional, log_within_states
from dopt.models.conditional.numbers import FLOOR, NumberModel, cell_edges, cell_of, log_within_fixed, smoothed_cdf
from dopt.models.conditional.polya import MAX_LOG_ODDS, PolyaTree, base_log_odds, halving, log_probabilities
from dopt.models.conditional.screening import embedded, ordered_by_likeness
from dopt.models.conditional.state_model import StateModel, latent_cdf
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.warps import Warp
from dopt.models.mixture.stacking import log_average, stack
from dopt.models.regression.fitting import Fitter, TrainingRows, in_turn
from dopt.models.regression.hyperparameters import HYPER as REGRESSION
from dopt.models.regression.hyperparameters import Budget
from dopt.models.regression.losses import ODDS
from dopt.models.regression.regressor import Regressor
from dopt.support.progress import Tick
from dopt.support.randomness import row_uniforms

_CellProblem = tuple[TrainingRows, np.ndarray, np.ndarray]  # the rows, their base, and their cells


def fit_conditional(
    fitter: Fitter,
    axis: Axis,
    is_ordered: bool,
    inputs: tuple[int, ...],
    rows: TrainingRows,
    x: np.ndarray,
    is_copy: np.ndarray | bool = False,
) -> tuple[Conditional, np.ndarray]:
    """From dequantized values. With the log density of each original row under fits that have not seen it."""
    state = axis.state(x)
    logs, share = log_within_states(axis, x)
    states, log_masses = _fit_states(fitter, axis, is_ordered, rows, state)
    logs += log_masses
    numbers = np.flatnonzero((state == axis.elsewhere) & axis.has_number & np.logical_not(is_copy))
    number = None
    if numbers.searchsorted(rows.originals) >= HYPER.min_numbers and np.ptp(share[numbers]):
        number, log_densities = _fit_number(fitter, axis, rows.rows(numbers), share[numbers])
        logs[numbers] += log_densities
    return Conditional(axis, inputs, states, number), logs[: rows.originals]


def fit_with_copies(
    fitter: Fitter,
    column: ModelColumn,
    inputs: tuple[int, ...],
    rows: TrainingRows,
    x: np.ndarray,
    values: Mapping[int, np.ndarray],
) -> tuple[Conditional, np.ndarray]:
    """As `fit_conditional`, for a number that may copy any of these recorded values of other columns."""
    axis = column.axis
    numbers = np.flatnonzero(axis.state(x) == axis.elsewhere)
    some = numbers[numbers < min(rows.originals, HYPER.screening_rows)]
    candidates = np.array([own[some] for own in values.values()])
    sources = tuple(list(values)[k] for k in find_sources(column.recorded(x[some]), column.step[0], candidates))
    if not sources:
        return fit_conditional(fitter, axis, column.is_ordered, inputs, rows, x)
    share = log_within_states(axis, x[numbers])[1]
    of_sources = np.array([values[j] for j in sources])
    rows = rows._replace(inputs=with_sources(axis, rows.inputs, of_sources), unlabelled=None)
    cells = SourceCells.of(axis, column.step, of_sources[:, numbers])
    copied = cells.states(share)
    is_copy = np.isin(np.arange(len(x)), numbers[copied != OWN])
    conditional, logs = fit_conditional(fitter, axis, column.is_ordered, inputs, rows, x, is_copy)
    states, log_masses = _fit_states(fitter, Axis.of_levels(len(sources) + 1), False, rows.rows(numbers), copied)
    log_masses += np.where(copied == OWN, 0, cells.log_densities(share)[copied - 1, np.arange(len(copied))])
    is_original = numbers < rows.originals
    logs[numbers[is_original]] += log_masses[is_original]
    return replace(conditional, sources=sources, copies=CopyModel(axis, column.step, states)), logs


def _fit_states(
    fitter: Fitter, axis: Axis, is_ordered: bool, rows: TrainingRows, state: np.ndarray
) -> tuple[StateModel, np.ndarray]:
    """The state for values outside the cells comes first, and the first cut sets it apart."""
    own = slice(rows.originals)
    masses = np.bincount(state[own], rows.weights[own], axis.states)
    masses = np.where(masses > 0, masses, HYPER.floor_pseudo_count * rows.weights.min(initial=1))
    has_elsewhere = axis.states > len(axis.cells)
    if is_ordered or axis.states <= 2 or not _has_inputs(rows):
        order = np.roll(np.arange(axis.states), int(has_elsewhere))
        cuts = halving(len(order), partial(_middle_by_mass, np.cumsum(masses[order]), has_elsewhere))
    else:
        some = rows.rows(np.arange(rows.originals))
        order, cuts = ordered_by_likeness(embedded(some.inputs), state[own], some.weights, masses)
    edges = np.r_[0, np.cumsum(masses[order])] / masses.sum()
    edges[-1] = 1
    cells = np.argsort(order)[state]
    base, latent = edges[None], None
    if is_ordered and not axis.has_number and len(axis.cells) > 2 and _has_inputs(rows):
        noise = row_uniforms(rows.numbers, "latent", fitter.budget.seed).clip(0.02, 0.98)
        latent, bases, rows = fit_base(fitter, axis, Warp(), rows, edges[cells] + noise * np.diff(edges)[cells])
        base = latent_cdf(bases, edges, has_elsewhere)
    tree, logs = _fit_tree(fitter, "states", cuts, (rows, base, cells), is_optional=latent is not None)
    states = StateModel(order, edges, latent, tree, _floor(rows))
    return states, states.over_floor(logs, cells)


def _has_inputs(rows: TrainingRows) -> bool:
    return len(rows.inputs.bins) > 0 and rows.originals >= HYPER.min_numbers


def _middle_by_mass(cumulative: np.ndarray, is_first_apart: bool, start: int, stop: int) -> int:
    if is_first_apart and start == 0:
        return 1
    half = (cumulative[stop - 1] + (cumulative[start - 1] if start else 0)) / 2
    return start + 1 + int(np.abs(cumulative[start : stop - 1] - half).argmin())


def _fit_number(fitter: Fitter, axis: Axis, rows: TrainingRows, share: np.ndarray) -> tuple[NumberModel, np.ndarray]:
    base, bases, rows = fit_base(fitter, axis, choose_warp(fitter, axis, rows, share), rows, share)
    count = 2 ** int(np.log2(np.clip(rows.originals / HYPER.rows_per_cell, 2, fitter.budget.max_cells)))
    edges = cell_edges(count)
    cuts = halving(count, lambda start, stop: (start + stop) // 2)
    of_base = bases.log_density(share)
    logs = np.zeros((3, len(share)))

    smoothed = smoothed_cdf(bases, edges)
    cells = cell_of(edges, share)
    fixed, log_masses = _fit_tree(fitter, "cells", cuts, (rows, smoothed, cells), is_optional=True)
    logs[0] = log_masses + log_within_fixed(smoothed, cells, of_base)

    cells = cell_of(edges, bases.cdf(share[:, None])[:, 0])
    shape, log_masses = _fit_tree(fitter, "shape", cuts, (rows, edges[None], cells), is_optional=True)
    logs[1] = log_masses - np.log(np.diff(edges))[cells] + of_base

    weights = _member_weights(logs, rows)
    number = NumberModel(base, fixed if weights[0] else None, shape if weights[1] else None, weights)
    return number, log_average(logs, weights)


def _floor(rows: TrainingRows) -> float:
    return HYPER.floor_pseudo_count / max(float(rows.weights[: rows.originals].sum()), 1)


def _member_weights(logs: np.ndarray, rows: TrainingRows) -> np.ndarray:
    """The marginal CDF has seen every row, so as a floor it gets no more than its pseudo-count."""
    floor = _floor(rows)
    weights = stack(np.logaddexp(logs[:FLOOR], np.log(floor)), rows.weights)
    weights *= weights >= HYPER.min_weight
    return np.r_[weights / weights.sum() * (1 - floor), floor]


def _fit_tree(
    fitter: Fitter, name: str, cuts: np.ndarray, problem: _CellProblem, is_optional: bool
) -> tuple[PolyaTree, np.ndarray]:
    """With each row's held-out log mass. Each cut is a job, but the folds of a lone one are."""
    if len(cuts) == 1:
        fits = [_fit_cut(fitter, name, cuts[0], is_optional, problem)]
    else:
        fits = fitter.each(name, problem, [partial(_cut_job, fitter.budget, cut, is_optional) for cut in cuts])
    cells = problem[2]
    logs = np.zeros(len(cells))
    for (start, _, stop), (_, own) in zip(cuts.tolist(), fits, strict=True):
        logs[(start <= cells) & (cells < stop)] += own
    return PolyaTree(cuts, [regressor for regressor, _ in fits]), logs


def _cut_job(
    budget: Budget, cut: np.ndarray, is_optional: bool, problem: _CellProblem, heartbeat: Tick
) -> tuple[Regressor, np.ndarray]:
    return _fit_cut(Fitter(partial(in_turn, heartbeat), budget), "", cut, is_optional, problem)


def _fit_cut(
    fitter: Fitter, name: str, cut: np.ndarray, is_optional: bool, problem: _CellProblem
) -> tuple[Regressor, np.ndarray]:
    """A cut with fewer rows is worth less, so its trees must gain more for each."""
    rows, base, cells = problem
    start, middle, stop = cut.tolist()
    chosen = np.flatnonzero((start <= cells) & (cells < stop))
    fraction = max(len(chosen), 1) / len(cells) if len(cells) else 1.0
    is_high = cells[chosen] >= middle
    offsets = base_log_odds(base, cut, chosen) + np.zeros(len(chosen))
    params = REGRESSION.cut if is_optional else REGRESSION.odds
    params = params._replace(tolerance=params.tolerance / fraction**0.5)
    is_optional |= fraction < HYPER.always_boosted
    rows, shift = _as_sampled(rows.rows(chosen), is_high)
    fit = fitter.regression(name, rows, ODDS, is_high.astype(float), offsets + shift, params, is_optional)
    return fit.regressor, log_probabilities(offsets + fit.held_out.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS), is_high)


def _as_sampled(rows: TrainingRows, is_high: np.ndarray) -> tuple[TrainingRows, float]:
    """Each half counts by its own effective rows, so that 60 of a rare level count as 60, however little they weigh.

    That only shifts the log odds, by the amount that is returned.
    """
    halves = [rows.weights[: rows.originals][is_high[: rows.originals] == half] for half in (False, True)]
    if not all(map(len, halves)):
        return rows, 0.0
    low, high = (own.sum() / (own @ own) for own in halves)
    return rows._replace(weights=rows.weights * np.where(is_high, high, low)), float(np.log(high / low))
