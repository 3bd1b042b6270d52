"""scikit-learn estimators. They need the `sklearn` extra."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax

from dopt.api import boost, estimate, estimate_in, fit, smooth
from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.data.arrays import ArraySource
from dopt.data.inputs import open_source
from dopt.data.origins import EXACT_INTEGERS
from dopt.data.rowwise import per_row
from dopt.density.density import Density, cube_of, space_of
from dopt.errors import DataError, OptionError, warn
from dopt.options import TREE_KEYS, EstimateOptions, FitOptions
from dopt.phases.cube_rows import independent_rows, rows_in_cube
from dopt.phases.estimate import FEWEST_ROWS
from dopt.phases.selection import select
from dopt.space.rounding import is_constant
from dopt.space.space import Space

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("dopt.sklearn needs scikit-learn 1.6 or later: install dopt with its [sklearn] extra.") from error

__all__ = ["OPTClassifier", "OPTDensity"]

_SPACE = ("bounds", "resolution", "seed")
_STAGES = {
    "smooth": ("objective", "penalty"),
    "boost": ("step", "trees", "models", "max_rows"),
    "estimate": ("effort",),
}


class _Estimator(BaseEstimator):
    # `transform` cannot be a parameter: scikit-learn would take the estimator for a transformer.
    def __init__(
        self,
        *,
        estimate: bool = False,
        effort: str | None = None,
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
        repeats: str = "auto",
        seed: int = 0,
    ) -> None:
        self.estimate = estimate
        self.effort = effort
        self.bounds = bounds
        self.space = space
        self.resolution = resolution
        self.seed = seed
        self.method = method
        self.lookahead = lookahead
        self.time_budget = time_budget
        self.commit = commit
        self.min_samples = min_samples
        self.max_depth = max_depth
        self.repeats = repeats
        self.rho = rho
        self.alpha = alpha
        self.masses = masses
        self.smooth = smooth
        self.objective = objective
        self.penalty = penalty
        self.boost = boost
        self.step = step
        self.trees = trees
        self.models = models
        self.max_rows = max_rows

    def _options(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys}

    def _stated(self, *keys: str) -> dict[str, Any]:
        return {key: value for key, value in self._options(*keys).items() if value is not None}

    def _check_switches(self) -> None:
        if self.estimate:
            defaults = _Estimator()
            for key in ("smooth", "boost", "space", *TREE_KEYS):
                if getattr(self, key) != getattr(defaults, key):
                    raise OptionError(f"estimate=True takes no {key}: it settles that by itself.")
        if self.smooth and self.boost:
            raise OptionError("A boosted density cannot be smoothed: choose smooth or boost.")
        for stage, keys in _STAGES.items():
            if (stray := self._stated(*keys)) and not getattr(self, stage):
                raise OptionError(f"{min(stray)} belongs to {stage}=True.")

    def _grow(self, data: Any, **options: Any) -> Density:
        density = (boost if self.boost else fit)(data, **self._stated(*TREE_KEYS, *_STAGES["boost"]), **options)
        return smooth(density, data=data, **self._stated(*_STAGES["smooth"])) if self.smooth else density

    def _named(self, rows: np.ndarray) -> Any:
        """The rows with the names that they came with, so that options and messages can use them."""
        return ArraySource(rows, "X", [str(name) for name in getattr(self, "feature_names_in_", ())])

    def _rows(self, x: Any) -> np.ndarray:
        check_is_fitted(self)
        return _with_gaps(x, validate_data(self, _unmasked(x), dtype=np.float64, reset=False))


def _mask(x: Any) -> np.ndarray | None:
    is_masked = any(np.ma.is_masked(part) for part in (x if isinstance(x, list | tuple) else [x]))
    return np.ma.getmaskarray(np.ma.array(x)) if is_masked else None


def _unmasked(x: Any) -> Any:
    """scikit-learn would drop a mask, and check what lies under it."""
    return x if _mask(x) is None else np.ma.array(x).filled(0)


def _with_gaps(x: Any, rows: np.ndarray) -> np.ndarray:
    mask = _mask(x)
    return rows if mask is None else np.where(mask, np.nan, rows)


def _has_lost_digits(rows: np.ndarray) -> bool:
    """Whether these float64 values may have been integers whose last digits differ."""
    return bool((np.abs(rows) > EXACT_INTEGERS).any())


def _from_origins(x: Any, origins: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([*open_source(x).batches(range(len(origins)), origins)], dtype=np.float64)


def _weights(given: Any, rows: np.ndarray) -> np.ndarray | None:
    if given is None:
        return None
    return _check_sample_weight(
        np.ma.filled(given, 0) if np.ma.is_masked(given) else given, rows, dtype=np.float64, ensure_non_negative=True
    )


class OPTDensity(DensityMixin, _Estimator):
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
        rows = _with_gaps(X, validate_data(self, _unmasked(X), dtype=np.float64, ensure_min_samples=2))
        if all(hasattr(given, "reindex") for given in (X, sample_weight)):
            sample_weight = per_row(sample_weight, open_source(X), "sample_weight").array
        self._check_switches()
        given = {"weights": _weights(sample_weight, rows), **self._options(*_SPACE, "repeats")}
        data = self._named(rows)
        if _has_lost_digits(rows):
            data = X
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
        return self.density_.logpdf(X if _has_lost_digits(rows) else rows)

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
        rows, y = validate_data(self, _unmasked(X), y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        self._check_switches()
        self._origins = open_source(X).origins(range(rows.shape[1])) if _has_lost_digits(rows) else (0,) * rows.shape[1]
        rows = _from_origins(X, self._origins) if any(self._origins) else _with_gaps(X, rows)
        self.classes_, labels = np.unique(y, return_inverse=True)
        weights = np.ones(len(rows)) if sample_weight is None else np.asarray(_weights(sample_weight, rows))
        is_complete = ~np.isnan(rows).any(axis=1)
        if not is_complete.all():
            warn(f"Dropped {np.sum(~is_complete):,} of {len(rows):,} rows for a masked value.")
        rows, labels, weights = (part[is_complete & (weights > 0)] for part in (rows, labels, weights))
        ranges = zip(rows.min(axis=0).tolist(), rows.max(axis=0).tolist(), strict=True) if len(rows) else ()
        self.columns_ = np.flatnonzero([not is_constant(*ends) for ends in ranges])
        if not len(self.columns_):
            raise DataError("No column varies among the rows whose weight is not zero.")
        self.class_prior_ = np.bincount(labels, weights, len(self.classes_)) / weights.sum()
        labelled, merged_weights = independent_rows(np.column_stack([rows, labels]), weights, self.repeats)
        self.densities_ = self._fit_classes(labelled[:, :-1], labelled[:, -1].astype(int), merged_weights)
        return self

    def _fit_classes(self, rows: np.ndarray, labels: np.ndarray, weights: np.ndarray | None) -> list[Density | None]:
        given = {"transform": self.space, "weights": weights, "repeats": "keep", **self._options(*_SPACE)}
        shared = fit(self._named(rows), columns=self.columns_, max_depth=0, **given)
        u = rows_in_cube(shared, rows[:, self.columns_], Runner())[0]
        space = replace(space_of(shared), origins=tuple(self._origins[j] for j in self.columns_))
        densities: list[Density | None] = [None] * len(self.classes_)
        for k in np.unique(labels):
            own = self._fit_class(space_of(shared), u[labels == k], None if weights is None else weights[labels == k])
            densities[k] = Density(space, cube_of(own), own.n_samples, shared.info | own.info)
        return densities

    def _fit_class(self, space: Space, u: np.ndarray, weights: np.ndarray | None) -> Density:
        """A density whose cube is that of the shared space. A class too small for `estimate` gets one tree."""
        if not self.estimate or len(u) < FEWEST_ROWS or not np.ptp(u, axis=0).all():
            return self._grow(u, weights=weights, transform="linear", bounds=(0, 1), resolution=None)
        options = FitOptions.check({"weights": weights, "resolution": None, "repeats": "keep", "seed": self.seed})
        selection = select(space.from_unit(u.T).T, options)
        return estimate_in(Folder(None), selection, options, None, EstimateOptions.check(self._stated("effort")), space)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """A row outside the support counts as the nearest one inside."""
        rows = self._rows(X)
        rows = (_from_origins(X, self._origins) if any(self._origins) else rows)[:, self.columns_]
        if np.isnan(rows).any():
            raise DataError(f"Row {np.isnan(rows).any(axis=1).argmax() + 1:,} of X has a masked value. Fill it in.")
        u = space_of(next(filter(None, self.densities_))).to_unit(np.ascontiguousarray(rows.T))
        scores = np.column_stack(
            [cube_of(own).logpdf(u) if own else np.full(len(rows), -np.inf) for own in self.densities_]
        )
        scores[np.isneginf(scores).all(axis=1)] = 0  # where no class has mass, the prior stands
        with np.errstate(divide="ignore"):
            return log_softmax(scores + np.log(self.class_prior_), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]
