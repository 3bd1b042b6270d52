"""Other libraries' estimators, with the `logpdf` and `sample` of a density."""

import numpy as np
from scipy.stats import gaussian_kde

from dopt.experiments.sections import KdeOptions

_MOST_TUNING_ROWS = 1000
_FACTORS = 2.0 ** np.arange(-7, 1.5, 0.5)  # of Scott's rule


class Kde:
    def __init__(self, rows: np.ndarray, options: KdeOptions) -> None:
        self._kde = gaussian_kde(rows.T, _tuned_bandwidth(rows) if options.bandwidth == "cv" else options.bandwidth)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return _logpdf(self._kde, x)

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        return self._kde.resample(n, seed).T


def _logpdf(kde: gaussian_kde, x: np.ndarray) -> np.ndarray:
    """SciPy's own `logpdf` is several times slower, so it gets only the points that underflow."""
    height = kde(x.T)
    scores, is_far = np.log(height.clip(1e-250)), height <= 1e-250
    scores[is_far] = kde.logpdf(x[is_far].T) if is_far.any() else 0
    return scores


def _tuned_bandwidth(rows: np.ndarray) -> float:
    """Rows come in random order. The score has one peak, so the search goes down until it falls."""
    held = min(max(len(rows) // 5, 1), _MOST_TUNING_ROWS)
    kde, best = gaussian_kde(rows[held:].T), (-np.inf, 1.0)
    for factor in _FACTORS[::-1] * kde.scotts_factor():
        kde.set_bandwidth(factor)
        if (score := _logpdf(kde, rows[:held]).mean()) < best[0]:
            break
        best = score, factor
    return float(best[1])
