"""Weights for an ensemble of densities, fitted to rows that none of them saw (Smyth and Wolpert, 1999)."""

import numpy as np

_STEPS = 100


def stack(logs: np.ndarray, row_weights: np.ndarray, pseudo_counts: np.ndarray | float = 0.0) -> np.ndarray:
    """From the log densities of (densities, rows), by EM."""
    densities = np.exp(logs - logs.max(axis=0)) + 1e-200
    weights = np.full(len(logs), 1 / len(logs))
    for _ in range(_STEPS):
        rows = weights * (densities @ (row_weights / (weights @ densities))) + pseudo_counts
        before, weights = weights, rows / rows.sum()
        if np.abs(weights - before).max() < 1e-4:
            break
    return weights


def stack_sparsely(
    logs: np.ndarray, row_weights: np.ndarray, least: float, margins: np.ndarray | float = 0.0
) -> np.ndarray:
    """As `stack`, with 0 for each density that would get under `least`.

    Fitted weights are noisy. So one density goes alone if the stack gains no more than its margin, in nats.
    """
    weights = stack(logs, row_weights)
    alone = logs @ row_weights + margins
    is_alone = alone.max() >= log_average(logs, weights) @ row_weights
    kept = [alone.argmax()] if is_alone else weights >= least
    weights = np.zeros(len(logs))
    weights[kept] = stack(logs[kept], row_weights)
    return weights


def log_average(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The logarithm of a weighted average of (densities, rows), from their logarithms."""
    top = logs.max(axis=0).clip(-1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(weights @ np.exp(logs - top))
