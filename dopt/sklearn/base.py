"""What `OPTDensity` and `OPTClassifier` share: their parameters, and how they take rows."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from dopt.api import boost, fit, smooth
from dopt.errors import OptionError
from dopt.io.columns import default_names
from dopt.io.inputs import open_source
from dopt.io.source import Source
from dopt.io.sources.arrays import ArraySource
from dopt.io.values.origins import EXACT_INTEGERS
from dopt.results.density import Density
from dopt.support.options import TREE_KEYS

SPACE_KEYS = ("bounds", "resolution", "seed")
_STAGES = {
    "smooth": ("objective", "penalty"),
    "boost": ("step", "trees", "models", "max_rows"),
    "estimate": ("effort",),
}


class DensityEstimator(BaseEstimator):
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
            defaults = DensityEstimator()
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

    def _named(self, rows: np.ndarray) -> Source:
        return ArraySource(rows, "X", fitted_names(self))

    def _exact(self, x: Any, rows: np.ndarray) -> Source:
        """As `_named`, but from `x` itself if its rows, as floats, may have lost digits."""
        if not has_lost_digits(rows):
            return self._named(rows)
        source = open_source(x)
        source.names = tuple(fitted_names(self))
        source.fields = ()
        return source

    def _rows(self, x: Any) -> np.ndarray:
        check_is_fitted(self)
        return nan_where_masked(x, validate_data(self, unmasked(x), dtype=np.float64, reset=False))


def fitted_names(estimator: BaseEstimator) -> list[str]:
    """scikit-learn matches columns by position and dopt by name, so every table gets these names on its way in."""
    return list(map(str, getattr(estimator, "feature_names_in_", default_names(estimator.n_features_in_))))


def _mask(x: Any) -> np.ndarray | None:
    is_masked = any(np.ma.is_masked(part) for part in (x if isinstance(x, list | tuple) else [x]))
    return np.ma.getmaskarray(np.ma.array(x)) if is_masked else None


def unmasked(x: Any) -> Any:
    """scikit-learn would drop a mask, and check what lies under it."""
    return x if _mask(x) is None else np.ma.array(x).filled(0)


def nan_where_masked(x: Any, rows: np.ndarray) -> np.ndarray:
    mask = _mask(x)
    return rows if mask is None else np.where(mask, np.nan, rows)


def has_lost_digits(rows: np.ndarray) -> bool:
    """Whether these float64 values may have been integers whose last digits differ."""
    return bool((np.abs(rows) > EXACT_INTEGERS).any())


def checked_weights(given: Any, rows: np.ndarray) -> np.ndarray | None:
    if given is None:
        return None
    return _check_sample_weight(
        np.ma.filled(given, 0) if np.ma.is_masked(given) else given, rows, dtype=np.float64, ensure_non_negative=True
    )
