"""Fit the linear model of a regression. It carries main effects in full, where boosting would shrink them."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from dopt.models.regression.hidden import TermGaussian
from dopt.models.regression.hyperparameters import HYPER
from dopt.models.regression.losses import LOCATION, derivatives, total_loss
from dopt.models.regression.regressor import LinearModel, with_products
from dopt.models.regression.selection import LeastSquares

_NEWTON_STEPS = 20
_INTERCEPT_RIDGE = 0.25
_HALVINGS = 8
_CONVERGED = 0.1  # nats in all


class Responses(NamedTuple):
    """What a regression is to explain in each row."""

    loss: int
    observed: np.ndarray
    offsets: np.ndarray  # to which its output is added
    weights: np.ndarray

    def first(self, n: int) -> "Responses":
        return Responses(self.loss, self.observed[:n], self.offsets[:n], self.weights[:n])

    def working(self, intercept: float) -> np.ndarray:
        """The working response, on which least squares takes one Newton step."""
        gradients, hessians = derivatives(self.loss, self.observed, self.offsets + intercept)
        return self.observed - self.offsets if self.loss == LOCATION else gradients / hessians.mean()


class LinearFit(NamedTuple):
    model: LinearModel
    optimism: np.ndarray  # of each row that it was fitted to: its output, less that of a fit without it


def fit_constant(responses: Responses) -> float:
    """The intercept alone. Beside offsets it is optional, and shrinks to 0 unless it pays."""
    loss, observed, offsets, weights = responses
    value = _median(observed - offsets, weights) if loss == LOCATION else 0.0
    ridge = 0.0 if loss == LOCATION else _INTERCEPT_RIDGE
    for _ in range(_NEWTON_STEPS):
        gradients, hessians = derivatives(loss, observed, offsets + value)
        curvature = weights @ hessians + ridge
        step = (weights @ gradients - ridge * value) / curvature
        value += step if loss == LOCATION else min(max(step, -1), 1)
        if loss == LOCATION or step**2 * curvature < 1:
            break
    return value if loss == LOCATION else value * max(1 - 2 * HYPER.intercept_cost / (value**2 * curvature + 1e-100), 0)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    return float(np.interp(weights.sum() / 2, np.cumsum(weights[order]) - weights[order] / 2, values[order]))


def fit_linear(
    terms: np.ndarray,
    unlabelled: np.ndarray,
    responses: Responses,
    originals: int,
    intercept: float,
    term_cost: float,
    seed: int,
) -> LinearFit:
    """To the first rows. The others are copies with hidden inputs, and show which terms can stand in for which."""
    own = responses.first(originals)
    rows = float(own.weights.sum())
    working = responses.working(intercept)
    squares = LeastSquares.of(terms, working, responses.weights, rows)
    wanted = squares.select(HYPER.max_terms, term_cost)
    if not wanted:
        return LinearFit(LinearModel.constant(own.loss, intercept), np.zeros(originals))
    has_copies = len(working) > originals
    chosen = np.array(squares.with_stand_ins(wanted, HYPER.max_terms, HYPER.stand_in_cost) if has_copies else wanted)
    filled = np.array(terms[chosen, :originals].T, np.float64, order="C")
    are_few_complete = np.isnan(filled).any(axis=1).mean() > 0.5  # two terms may then never meet beside a response
    more = unlabelled[chosen].T if are_few_complete else filled[:0]
    gaussian = TermGaussian.of(np.vstack([more, filled]), np.r_[np.ones(len(more)), own.weights], seed)
    gaussian.fill(filled, np.zeros(len(chosen)))
    filled -= gaussian.mean
    paired = range(min(len(wanted), HYPER.max_paired) if own.loss == LOCATION else 0)
    pairs = np.array([*combinations_with_replacement(paired, 2)], int).reshape(-1, 2)
    design = with_products(filled, pairs)
    used = np.arange(len(chosen))
    if len(pairs) or has_copies:
        costs = np.repeat([term_cost, HYPER.product_cost], [len(chosen), len(pairs)])
        squares = LeastSquares.of(design.T, working[:originals], own.weights, rows)
        used = np.array(squares.select(2 * HYPER.max_terms, costs), int)
    coefficients, covariance, optimism = _newton(np.c_[np.ones(originals), design[:, used]], own, intercept)
    is_product = used >= len(chosen)
    places = np.r_[0, 1 + np.where(is_product, len(chosen) + np.cumsum(is_product) - 1, used)]
    spread = np.eye(1 + len(chosen) + is_product.sum())[:, places]
    values, vectors = np.linalg.eigh(spread @ covariance @ spread.T)
    intercept, *slopes = spread @ coefficients
    model = LinearModel(
        own.loss,
        float(intercept),
        chosen,
        gaussian,
        pairs[used[is_product] - len(chosen)],
        np.array(slopes),
        (vectors * np.sqrt(values.clip(0))).astype(np.float32),
    )
    return LinearFit(model, optimism)


def _newton(design: np.ndarray, responses: Responses, intercept: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, their covariance, and each row's optimism.

    Log odds and log scales have a Cauchy prior, which keeps a separated class finite, and leaves a plain effect whole.
    """
    loss, observed, offsets, weights = responses
    everyone = np.arange(len(weights), dtype=np.uint32)

    def cost(coefficients: np.ndarray, outputs: np.ndarray) -> float:
        prior = np.log1p((coefficients / HYPER.slope_scale) ** 2).sum()
        return 0.0 if loss == LOCATION else total_loss(loss, observed, outputs, weights, everyone) + prior

    coefficients = np.zeros(design.shape[1])
    coefficients[0] = intercept
    outputs = offsets + intercept
    before = cost(coefficients, outputs)
    for _ in range(_NEWTON_STEPS):
        gradients, hessians = derivatives(loss, observed, outputs)
        gradients *= weights
        hessians *= weights
        ridge = 2 / (HYPER.slope_scale**2 + coefficients**2) * (loss != LOCATION)
        curvature = (design.T * hessians) @ design
        inverse = np.linalg.inv(curvature + np.diag(ridge + 1e-10 * np.diagonal(curvature) + 1e-100))
        pull = gradients @ design - ridge * coefficients
        step = inverse @ pull
        noise = (gradients**2 / weights).sum() / hessians.sum() + 1e-100 if loss == LOCATION else 1.0
        if step @ pull < 2 * _CONVERGED * noise:
            break
        for _ in range(_HALVINGS):
            moved = outputs + design @ step
            after = cost(coefficients + step, moved)
            if after <= before:
                coefficients, outputs, before = coefficients + step, moved, after
                break
            step /= 2
    leverages = np.einsum("ij,ij->i", design @ inverse, design)
    return coefficients, inverse * noise, leverages * gradients / (1 - leverages * hessians).clip(0.1)
