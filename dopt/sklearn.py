"""scikit-learn estimators. They need the `sklearn` extra."""

from typing import Any, Self

import numpy as np
from scipy.special import log_softmax

from dopt.api import boost, fit, smooth
from dopt.data.arrays import ArraySource
from dopt.density.density import Density
from dopt.engine.cubing import rows_in_cube
from dopt.engine.runner import Runner
from dopt.errors import DataError, OptionError

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("dopt.sklearn needs scikit-learn 1.6 or later: install dopt with its [sklearn] extra.") from error

__all__ = ["OPTClassifier", "OPTDensity"]

_SPACE = ("bounds", "resolution", "seed")
_TREE = ("method", "lookahead", "time_budget", "commit", "min_samples", "max_depth", "rho", "alpha", "masses")
_STAGES = {"smooth": ("objective", "penalty"), "boost": ("step", "trees", "models", "max_rows")}


class _Estimator(BaseEstimator):
    # `transform` cannot be a parameter: scikit-learn would take the estimator for a transformer.
    def __init__(
        self,
        *,
        bounds: Any = None,
        method: str = "lookahead",
        lookahead: int | str | None = None,
        time_budget: float | None = None,
        commit: int = 1,
        min_samples: int | None = None,
        max_depth: int | None = None,
        rho: float | None = None,
        alpha: float | None = None,
        masses: str = "posterior",
        space: str = "copula",
        resolution: Any = "auto",
        smooth: bool = False,
        objective: str | None = None,
        penalty: float | str | None = None,
        boost: bool = False,
        step: float | None = None,
        trees: int | None = None,
        models: int | None = None,
        max_rows: int | None = None,
        seed: int = 0,
    ) -> None:
        self.bounds, self.space, self.resolution, self.seed = bounds, space, resolution, seed
        self.method, self.lookahead, self.time_budget, self.commit = method, lookahead, time_budget, commit
        self.min_samples, self.max_depth = min_samples, max_depth
        self.rho, self.alpha, self.masses = rho, alpha, masses
        self.smooth, self.objective, self.penalty = smooth, objective, penalty
        self.boost, self.step, self.trees, self.models, self.max_rows = boost, step, trees, models, max_rows

    def _options(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys}

    def _stated(self, *keys: str) -> dict[str, Any]:
        return {key: value for key, value in self._options(*keys).items() if value is not None}

    def _grow(self, data: Any, **options: Any) -> Density:
        if self.smooth and self.boost:
            raise OptionError("A boosted density cannot be smoothed: choose smooth or boost.")
        for stage, keys in _STAGES.items():
            if (stray := self._stated(*keys)) and not getattr(self, stage):
                raise OptionError(f"{min(stray)} belongs to {stage}=True.")
        density = (boost if self.boost else fit)(data, **self._stated(*_TREE, *_STAGES["boost"]), **options)
        return smooth(density, data=data, **self._stated(*_STAGES["smooth"])) if self.smooth else density

    def _named(self, rows: np.ndarray) -> Any:
        """The rows with the names that they came with, so that options and messages can use them."""
        return ArraySource(rows, "X", [str(name) for name in getattr(self, "feature_names_in_", ())])

    def _rows(self, x: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, x, dtype=np.float64, reset=False)


def _weights(given: Any, rows: np.ndarray) -> np.ndarray | None:
    return None if given is None else _check_sample_weight(given, rows, dtype=np.float64, ensure_non_negative=True)


class OPTDensity(DensityMixin, _Estimator):
    """A density estimator that stands in for `KernelDensity`, and needs no bandwidth.

    Parameters
    ----------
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
        rows = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        given = {"transform": self.space, "weights": _weights(sample_weight, rows), **self._options(*_SPACE)}
        self.density_ = self._grow(self._named(rows), columns=list(range(rows.shape[1])), **given)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density at each row."""
        rows = self._rows(X)
        return self.density_.logpdf(rows)

    def score(self, X: Any, y: Any = None) -> float:
        """The total log likelihood."""
        return float(self.score_samples(X).sum())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        check_is_fitted(self)
        return self.density_.sample(n_samples, check_random_state(random_state).randint(1 << 31))


class OPTClassifier(ClassifierMixin, _Estimator):
    """Bayes' rule over a density for each class. The parameters are those of `OPTDensity`.

    The classes share one transform, which is fitted to all the rows, so its tails cancel in their odds. Constant
    columns say nothing, and are left out.

    Attributes
    ----------
    classes_, class_prior_ : ndarray
    densities_ : list of dopt.Density
        One for each class, or None for a class with no weight.
    columns_ : ndarray
        The positions of the columns that vary.

    Examples
    --------
    >>> OPTClassifier().fit([[x] for x in range(40)], ["low"] * 20 + ["high"] * 20).predict([[3]]).tolist()
    ['low']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        rows, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        weights = np.ones(len(rows)) if sample_weight is None else np.asarray(_weights(sample_weight, rows))
        rows, labels, weights = rows[weights > 0], labels[weights > 0], weights[weights > 0]
        if not len(rows) or not len(columns := np.flatnonzero(np.ptp(rows, axis=0))):
            raise DataError("No column varies among the rows whose weight is not zero.")
        self.columns_, self.class_prior_ = columns, np.bincount(labels, weights, len(self.classes_)) / weights.sum()
        given = {"transform": self.space, "weights": weights, **self._options(*_SPACE)}
        shared = fit(self._named(rows), columns=columns, max_depth=0, **given)
        u, in_cube = rows_in_cube(shared, rows[:, columns], None, Runner())[0], {"bounds": (0, 1), "resolution": None}
        self.densities_: list[Density | None] = [None] * len(self.classes_)
        for k in np.unique(labels):
            uneven = None if sample_weight is None else weights[labels == k]
            own = self._grow(u[labels == k], weights=uneven, transform="linear", **in_cube)
            self.densities_[k] = Density(shared._space, own._cube, own.n_samples, shared.info | own.info)
        return self

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """A row outside the support counts as the nearest one inside."""
        rows = self._rows(X)[:, self.columns_]
        u = next(filter(None, self.densities_))._space.to_unit(np.ascontiguousarray(rows.T))
        scores = np.column_stack(
            [own._cube.logpdf(u) if own else np.full(len(rows), -np.inf) for own in self.densities_]
        )
        scores[np.isneginf(scores).all(axis=1)] = 0  # where no class has mass, the prior stands
        with np.errstate(divide="ignore"):
            return log_softmax(scores + np.log(self.class_prior_), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]
