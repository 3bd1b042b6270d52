"""Whether a tree will cut along every column, and so mend the small errors of marginal CDFs that a sample gave."""

from itertools import combinations

import numpy as np
from scipy.special import xlogy

_BINS = 16
_LEAST = 0.05  # nats of mutual information


def all_depend(sample: np.ndarray) -> bool:
    """Whether each column clearly depends on some other one. The sample has the shape (columns, rows)."""
    bins = [np.digitize(x, np.quantile(x, np.arange(1, _BINS) / _BINS)) for x in sample]
    dependent: set[int] = set()
    for j, k in combinations(range(len(bins)), 2):
        if not {j, k} <= dependent and _mutual_information(bins[j], bins[k]) > _LEAST:
            dependent |= {j, k}
    return len(dependent) == len(bins)


def _mutual_information(first: np.ndarray, second: np.ndarray) -> float:
    joint = np.bincount(first * _BINS + second, minlength=_BINS**2).reshape(_BINS, _BINS) / len(first)
    return float(xlogy(joint, joint).sum() - xlogy(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum())
