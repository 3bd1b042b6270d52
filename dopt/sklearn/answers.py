"""A regressor, an outlier detector and an imputer. Each takes frames with categories, times and missing values."""

from copy import copy
from numbers import Real
from typing import Any, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, OutlierMixin, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d, validate_data

from dopt.api import estimate
from dopt.errors import OptionError
from dopt.io.inputs import from_cells, from_named
from dopt.io.source import Exclusion
from dopt.io.sources.frames import FrameSource
from dopt.io.sources.series import is_instance
from dopt.io.values.labels import as_arrow
from dopt.results.density import Density
from dopt.results.prediction import Prediction
from dopt.schema.column_choice import find_types, stated_types
from dopt.sklearn.base import fitted_names, nan_where_masked, unmasked

_AUTO_CONTAMINATION = 0.01  # the fraction of ordinary rows that are taken for outliers
_MAX_SCORE = 1e3  # the score of a row outside the bounds, as scikit-learn takes no infinity


class _TableEstimator(BaseEstimator):
    def __init__(self, *, effort: str = "normal", types: Any = None, bounds: Any = None, seed: int = 0) -> None:
        self.effort = effort
        self.types = types
        self.bounds = bounds
        self.seed = seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _checked(self, x: Any, reset: bool) -> Any:
        """A frame, or else an array of numbers or of cells."""
        if not reset:
            check_is_fitted(self)
        if hasattr(x, "columns") and len(x) > reset and len(x.columns):
            return validate_data(self, x, skip_check_array=True, reset=reset)
        has_text = isinstance(x, np.ndarray | list | tuple) and from_cells(x) is not None
        rules = {"ensure_all_finite": not has_text and "allow-nan", "ensure_min_samples": 1 + reset, "reset": reset}
        return nan_where_masked(x, validate_data(self, unmasked(x), dtype=object if has_text else np.float64, **rules))

    def _table(self, x: Any, reset: bool = False) -> FrameSource:
        """With the names that the fit had."""
        x = self._checked(x, reset)
        frame = from_named(x)
        columns = frame.columns if isinstance(frame, FrameSource) else list(np.asarray(x).T)
        return FrameSource(fitted_names(self), columns)

    def _estimate(self, table: FrameSource, **options: Any) -> Density:
        """Every column of numbers counts, even one that looks like a row's number."""
        arrays = enumerate(map(as_arrow, table.columns))
        numbers = [j for j, array in arrays if pa.types.is_integer(array.type) or pa.types.is_floating(array.type)]
        chosen = {j: "real" for j, reason in find_types(table, numbers, {})[1].items() if reason != Exclusion.EMPTY}
        types = chosen | dict(stated_types(table, self.types))
        return estimate(table, effort=self.effort, types=types or None, bounds=self.bounds, seed=self.seed, **options)


class OPTRegressor(RegressorMixin, _TableEstimator):
    """Predicts a whole distribution for each row, with `dopt.estimate` and its `target`.

    Parameters
    ----------
    effort, types, bounds, seed
        As for `dopt.estimate`. Among those columns the target is the last, and is called "y".

    Attributes
    ----------
    density_ : dopt.Density

    Examples
    --------
    >>> import dopt
    >>> rows = dopt.examples.get("ridge").sample(500, seed=1)
    >>> OPTRegressor().fit(rows[:, :1], rows[:, 1]).predict_quantiles([[0.5]], [0.1, 0.9]).shape
    (1, 2)
    """

    def fit(self, X: Any, y: Any) -> Self:
        if y is None:
            raise ValueError("OPTRegressor requires y to be passed, but the target y is None.")
        table = self._table(X, reset=True)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"), warn=True)
        check_consistent_length(table.columns[0], y)
        target = "y"
        while target in map(str.casefold, table.names):
            target += "_"
        self.density_ = self._estimate(FrameSource([*table.names, target], [*table.columns, y]), target=target)
        return self

    def predict_distribution(self, X: Any) -> Prediction:
        """The distribution of the target for each row."""
        table = self._table(X)
        return self.density_.predict(self.density_.info["target"], table)

    def predict(self, X: Any) -> np.ndarray:
        """The mean for each row."""
        return self.predict_distribution(X).mean()

    def predict_quantiles(self, X: Any, quantiles: Any = (0.05, 0.5, 0.95)) -> np.ndarray:
        """With the shape (rows, quantiles), or a value for each row if one number is given."""
        return self.predict_distribution(X).quantile(quantiles)


class OPTOutlierDetector(OutlierMixin, _TableEstimator):
    """Stands in for `IsolationForest`, with `Density.outlier_score`.

    Parameters
    ----------
    contamination : "auto" or a fraction up to 0.5
        The fraction of the fitted rows that are outliers. With "auto", a row is one if it is rarer than 1 in 100,
        by its score or among the fitted rows.
    effort, types, bounds, seed
        As for `dopt.estimate`.

    Attributes
    ----------
    density_ : dopt.Density
    offset_ : float
        `decision_function` is `score_samples` less this.

    Examples
    --------
    >>> import dopt
    >>> OPTOutlierDetector().fit(dopt.examples.get("ridge").sample(500, seed=1)).predict([[0.5, 0.5], [0.5, 9.0]])
    array([ 1, -1])
    """

    def __init__(
        self,
        *,
        contamination: float | str = "auto",
        effort: str = "normal",
        types: Any = None,
        bounds: Any = None,
        seed: int = 0,
    ) -> None:
        super().__init__(effort=effort, types=types, bounds=bounds, seed=seed)
        self.contamination = contamination

    def fit(self, X: Any, y: Any = None) -> Self:
        fraction = self.contamination
        if fraction != "auto" and not (isinstance(fraction, Real) and 0 < float(fraction) <= 0.5):
            raise OptionError(f"contamination must be 'auto' or a fraction above 0, up to 0.5, not {fraction!r}.")
        self.density_ = self._estimate(self._table(X, reset=True))
        contamination = _AUTO_CONTAMINATION if fraction == "auto" else float(fraction)
        self.offset_ = float(np.quantile(self.score_samples(X), contamination))
        if fraction == "auto":
            self.offset_ = max(self.offset_, float(np.log10(_AUTO_CONTAMINATION)))
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The outlier score with its sign turned, so that lower is more abnormal."""
        table = self._table(X)
        return -np.minimum(self.density_.outlier_score(table), _MAX_SCORE)

    def decision_function(self, X: Any) -> np.ndarray:
        """It is negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """−1 for an outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)


class OPTImputer(OneToOneFeatureMixin, TransformerMixin, _TableEstimator):
    """Imputes the conditional median or the likeliest label, with `Density.impute`. A frame stays a frame.

    Parameters
    ----------
    effort, types, bounds, seed
        As for `dopt.estimate`.

    Attributes
    ----------
    density_ : dopt.Density

    Examples
    --------
    >>> OPTImputer().fit([[1, 10], [2, 20]] * 50).transform([[2, np.nan]])
    array([[ 2., 20.]])
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        self.density_ = self._estimate(self._table(X, reset=True))
        return self

    def transform(self, X: Any) -> Any:
        """A column of free text, or one that had no value in the fit, keeps its missing values."""
        x = self._checked(X, reset=False)
        names = fitted_names(self)
        if isinstance(x, pa.Table | pa.RecordBatch):
            return self.density_.impute(x.rename_columns(names)).rename_columns(x.column_names)
        if any(is_instance(x, library, "DataFrame") for library in ("pandas", "polars", "dask.dataframe")):
            return _relabelled(self.density_.impute(_relabelled(x, names)), x.columns)
        columns = self.density_.impute(dict(zip(names, np.asarray(x).T, strict=True)))
        return np.column_stack(list(columns.values()))


def _relabelled(frame: Any, labels: Any) -> Any:
    frame = copy(frame)
    frame.columns = labels
    return frame
