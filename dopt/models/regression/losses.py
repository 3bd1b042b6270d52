"""What a regression's output is, and the derivatives of a row's log likelihood in it."""

import math

import numpy as np

from dopt.support.compiled import inline, kernel
from dopt.support.vector import exp

LOCATION, SCALE, ODDS = range(3)
"""The output is the location of a value, the log scale of a residual, or the log odds of a 1 against a 0."""

_DF = 6.0  # of the Student distribution in the loss of a scale, so that no outlier rules it
_HUBER_DELTA = 2.4  # typical residuals, from which one is downweighted. Their mean root is typical, even in wild tails
_LARGEST_EXPONENT = 100.0


@inline
def _bounded_exp(x: float) -> float:
    return exp(x if x < _LARGEST_EXPONENT else _LARGEST_EXPONENT)


@inline
def _fill_locations(observed: np.ndarray, outputs: np.ndarray, gradients: np.ndarray, hessians: np.ndarray) -> None:
    """The pseudo-Huber loss, with the weight of reweighted least squares in place of its second derivative."""
    total = 1e-50
    stride = len(observed) // 2048 + 1
    for row in range(0, len(observed), stride):
        total += math.sqrt(abs(observed[row] - outputs[row]))
    inverse_delta = (len(observed) / (stride * total)) ** 2 / _HUBER_DELTA
    for row in range(len(observed)):
        residual = observed[row] - outputs[row]
        hessians[row] = 1 / math.sqrt(1 + (residual * inverse_delta) ** 2)
        gradients[row] = hessians[row] * residual


@kernel
def fill_derivatives(
    loss: int, observed: np.ndarray, outputs: np.ndarray, gradients: np.ndarray, hessians: np.ndarray
) -> None:
    """Those of a location are still to be divided by its noise, the mean of gradient² over the mean Hessian."""
    if loss == LOCATION:
        _fill_locations(observed, outputs, gradients, hessians)
    elif loss == SCALE:
        for row in range(len(observed)):
            square = (observed[row] * _bounded_exp(-outputs[row])) ** 2
            gradients[row] = (_DF + 1) * square / (_DF + square) - 1
            hessians[row] = 2 * _DF / (_DF + 3)
    else:
        for row in range(len(observed)):
            probability = 1 / (1 + _bounded_exp(-outputs[row]))
            gradients[row] = observed[row] - probability
            hessians[row] = probability * (1 - probability) + 1e-12


def derivatives(loss: int, observed: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gradients, hessians = np.empty((2, len(observed)))
    fill_derivatives(loss, observed, outputs, gradients, hessians)
    return gradients, hessians


@kernel
def total_loss(loss: int, observed: np.ndarray, outputs: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> float:
    """Of some rows, in nats. A location's has the density exp(−√|residual / scale|), with the best scale."""
    total = weight = 1e-30
    for row in rows:
        weight += weights[row]
        if loss == LOCATION:
            total += weights[row] * math.sqrt(abs(observed[row] - outputs[row]))
        elif loss == SCALE:
            square = (observed[row] * _bounded_exp(-outputs[row])) ** 2
            total += weights[row] * (outputs[row] + (_DF + 1) / 2 * math.log(1 + square / _DF))
        else:
            total += weights[row] * math.log(1 + _bounded_exp(outputs[row] * (1 - 2 * observed[row])))
    return 2 * weight * math.log(total / weight) if loss == LOCATION else total
