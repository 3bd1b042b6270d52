"""The size of a difference: the total variation distance, which is the fraction of rows that would have to change.

It is the most by which the tables' shares of any set of rows differ. A classifier proposes the sets, and rows that it
never saw measure them. So the estimate has no optimism, and errs on the low side.
"""

import numpy as np

_MARGIN = 1.5  # standard errors, by which a set must gain to be taken over a smaller one


def total_variation(scores: np.ndarray, is_second: np.ndarray) -> float:
    """From each row's held-out score. The sets are the rows above some score."""
    order = np.argsort(-scores, kind="stable")
    ends = np.flatnonzero(np.diff(scores[order]))
    if not len(ends):
        return 0.0
    rows = np.array([np.sum(~is_second), np.sum(is_second)])[:, None]
    shares = np.array([np.cumsum(~is_second[order])[ends], np.cumsum(is_second[order])[ends]]) / rows
    errors = np.sqrt((shares * (1 - shares) / rows).sum(axis=0))
    gains = shares[1] - shares[0] - _MARGIN * errors
    best = np.argmax(gains)
    return float(shares[1, best] - shares[0, best]) if gains[best] > 0 else 0.0
