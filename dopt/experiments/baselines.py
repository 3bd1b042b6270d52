"""Other libraries' estimators, with the `logpdf` and `sample` of a density."""

from importlib import import_module
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import gaussian_kde

import dopt
from dopt.errors import OptionError
from dopt.experiments.sections import DetOptions, KdeOptions, MixtureOptions
from dopt.results.density import space_of
from dopt.transforms.space import Space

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
    scores = np.log(height.clip(1e-250))
    is_far = height <= 1e-250
    scores[is_far] = kde.logpdf(x[is_far].T) if is_far.any() else 0
    return scores


def _tuned_bandwidth(rows: np.ndarray) -> float:
    """Rows come in random order. The score has one peak, so the search goes down until it falls."""
    held = min(max(len(rows) // 5, 1), _MOST_TUNING_ROWS)
    kde = gaussian_kde(rows[held:].T)
    best = (-np.inf, 1.0)
    for factor in _FACTORS[::-1] * kde.scotts_factor():
        kde.set_bandwidth(factor)
        if (score := _logpdf(kde, rows[:held]).mean()) < best[0]:
            break
        best = score, factor
    return float(best[1])


def normal_scores(space: Space, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the log Jacobian."""
    z = ndtri(space.to_unit(x.T).clip(2.0**-53, 1 - 2.0**-53)).T
    return z, space.log_jacobian(x.T) + (z**2 + np.log(2 * np.pi)).sum(axis=1) / 2


class MixtureBaseline:
    def __init__(self, rows: np.ndarray, options: MixtureOptions) -> None:
        self._space = space_of(dopt.fit(rows, max_depth=0, resolution=None)) if options.scores == "normal" else None
        self._location = rows.mean(axis=0)
        self._scale = rows.std(axis=0)
        z = self._scores(rows)[0]
        held = max(len(rows) // 5, 1)
        kind = _library("sklearn.mixture").GaussianMixture
        sizes = [1 << k for k in range(min(options.components, len(rows) - held).bit_length())]
        best = max(sizes, key=lambda size: kind(size, random_state=0).fit(z[held:]).score(z[:held]))
        self._mixture = kind(best, random_state=0).fit(z)

    def _scores(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """With the log Jacobian."""
        if self._space is None:
            return (x - self._location) / self._scale, -np.log(self._scale).sum()
        return normal_scores(self._space, x)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        z, log_jacobian = self._scores(x)
        return self._mixture.score_samples(z) + log_jacobian

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        z = self._mixture.set_params(random_state=seed).sample(n)[0]
        return z * self._scale + self._location if self._space is None else self._space.from_unit(ndtr(z.T)).T


class Det:
    """It is 0 outside the rows' box. Lest one row there decide its score, dopt's marginals are mixed in."""

    _DEFENSIVE_WEIGHT = 0.01

    def __init__(self, rows: np.ndarray, options: DetOptions) -> None:
        self._low = rows.min(axis=0)
        self._high = rows.max(axis=0)
        self._det = _library("mlpack").det
        self._scale = rows.std(axis=0)
        self._tree = self._det(training=rows / self._scale, folds=options.folds)["output_model"]
        self._marginals = dopt.fit(rows, max_depth=0, resolution=None)

    def tree_pdf(self, x: np.ndarray) -> np.ndarray:
        # For a point outside the box, mlpack raises "index out of bounds".
        height = np.zeros(len(x))
        is_inside = ((self._low <= x) & (x <= self._high)).all(axis=1)
        if is_inside.any():
            result = self._det(input_model=self._tree, test=x[is_inside] / self._scale)
            height[is_inside] = result["test_set_estimates"].ravel() / self._scale.prod()
        return height

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            of_tree = np.log((1 - self._DEFENSIVE_WEIGHT) * self.tree_pdf(x))
        return np.logaddexp(of_tree, np.log(self._DEFENSIVE_WEIGHT) + self._marginals.logpdf(x))

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        raise OptionError("mlpack's tree cannot draw rows, so it has no Hellinger distance or marginals.")


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        package = name.partition(".")[0].replace("sklearn", "scikit-learn")
        raise OptionError(f"This baseline needs {package}: install it.") from error


BASELINES: dict[Any, Any] = {KdeOptions: Kde, MixtureOptions: MixtureBaseline, DetOptions: Det}
