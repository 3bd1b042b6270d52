"""A density as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from sklearn.base import DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dopt.api import estimate
from dopt.results.density import space_of
from dopt.sklearn.base import SPACE_KEYS, DensityEstimator, checked_weights, has_lost_digits, nan_where_masked, unmasked


class OPTDensity(DensityMixin, DensityEstimator):
    """A density estimator that stands in for `KernelDensity`, and needs no bandwidth.

    Parameters
    ----------
    estimate : bool
        Whether to use `dopt.estimate`, with `effort`. It is the most accurate choice.
    space : "copula" or "linear"
        What `dopt.fit` calls `transform`.
    smooth : bool
        Whether to go on with `dopt.smooth`, with `objective` and `penalty`.
    boost : bool
        Whether to use `dopt.boost`, with `step`, `trees`, `models` and `max_rows`.
    others
        As for `dopt.fit`. None takes an option's default there.

    Attributes
    ----------
    density_ : dopt.Density

    Examples
    --------
    >>> import dopt
    >>> rows = dopt.examples.get("ridge").sample(1000, seed=1)
    >>> OPTDensity().fit(rows).score_samples(rows[:3]).shape
    (3,)
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        rows = nan_where_masked(X, validate_data(self, unmasked(X), dtype=np.float64, ensure_min_samples=2))
        self._check_switches()
        given = {"weights": checked_weights(sample_weight, rows), **self._options(*SPACE_KEYS, "repeats")}
        data = self._exact(X, rows)
        if has_lost_digits(rows):
            given["columns"] = range(rows.shape[1])
        if self.estimate:
            self.density_ = estimate(data, **self._stated("effort"), **given)
        else:
            self.density_ = self._grow(data, transform=self.space, **given)
        ranges = np.delete(np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0), space_of(self.density_).skipped)
        self._least_score = float(-2 * np.log(len(rows)) - np.log(ranges[ranges > 0]).sum())
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density at each row."""
        rows = self._rows(X)
        return self.density_.logpdf(self._exact(X, rows))

    def score(self, X: Any, y: Any = None) -> float:
        """The total log likelihood, of the rows with no masked value.

        So that a search can still compare models, a row where the density is 0 counts as if it were 1/n² of the even
        density over the range of the n fitted rows.
        """
        scores = self.score_samples(X)
        return float(np.nansum(np.where(np.isneginf(scores), self._least_score, scores)))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """A column that was constant has its one value."""
        check_is_fitted(self)
        drawn = self.density_.sample(n_samples, check_random_state(random_state).randint(1 << 31))
        constants = self.density_.info.get("constant", {}).values()
        for position, value in zip(space_of(self.density_).skipped, constants, strict=True):
            drawn = np.insert(drawn, position, value, axis=1)
        return drawn
