"""Weights for an average of densities, fitted to rows that none of them saw (Smyth and Wolpert, 1999)."""

import numpy as np

_STEPS = 100


def stack(logs: np.ndarray, weights: np.ndarray, imagined: np.ndarray | float = 0.0) -> np.ndarray:
    """From the log densities of (densities, rows). Each density also gets some `imagined` rows of its own."""
    heights = np.exp(logs - logs.max(axis=0)) + 1e-200
    shares = np.full(len(logs), 1 / len(logs))
    for _ in range(_STEPS):
        rows = shares * (heights @ (weights / (shares @ heights))) + imagined
        before, shares = shares, rows / rows.sum()
        if np.abs(shares - before).max() < 1e-4:
            break
    return shares


def log_average(logs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The logarithm of a weighted average of (densities, rows), from their logarithms."""
    top = logs.max(axis=0).clip(-1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(shares @ np.exp(logs - top))
