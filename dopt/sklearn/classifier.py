"""A classifier from a density for each class."""

import operator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from dopt.api import estimate_in, fit
from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.errors import DataError, listing, warn
from dopt.io.inputs import open_source
from dopt.preprocess.selection import select
from dopt.results.density import Density, cube_of, space_of
from dopt.schema.rounding import is_constant
from dopt.sklearn.base import (
    SPACE_KEYS,
    DensityEstimator,
    checked_weights,
    fitted_names,
    has_lost_digits,
    nan_where_masked,
    unmasked,
)
from dopt.support.options import EstimateOptions, FitOptions
from dopt.tasks.cube_rows import independent_rows, rows_in_cube
from dopt.tasks.estimate.numeric import FEWEST_ROWS
from dopt.transforms.space import INNERMOST, Space


def _from_origins(x: Any, origins: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([*open_source(x).batches(range(len(origins)), origins)], dtype=np.float64)


class OPTClassifier(ClassifierMixin, DensityEstimator):
    """Bayes' rule over a density for each class. The parameters are those of `OPTDensity`.

    The classes share one transform, which is fitted to all the rows, so its tails cancel in their odds. Constant
    columns say nothing, and are left out with a warning.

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
        rows, y = validate_data(self, unmasked(X), y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        self._check_switches()
        self._origins = open_source(X).origins(range(rows.shape[1])) if has_lost_digits(rows) else (0,) * rows.shape[1]
        rows = _from_origins(X, self._origins) if any(self._origins) else nan_where_masked(X, rows)
        self.classes_, labels = np.unique(y, return_inverse=True)
        weights = np.ones(len(rows)) if sample_weight is None else np.asarray(checked_weights(sample_weight, rows))
        is_complete = ~np.isnan(rows).any(axis=1)
        if not is_complete.all():
            warn(f"Dropped {np.sum(~is_complete):,} of {len(rows):,} rows for a masked value.")
        rows, labels, weights = (part[is_complete & (weights > 0)] for part in (rows, labels, weights))
        ranges = zip(rows.min(axis=0).tolist(), rows.max(axis=0).tolist(), strict=True) if len(rows) else ()
        self.columns_ = np.flatnonzero([not is_constant(*ends) for ends in ranges])
        if not len(self.columns_):
            raise DataError("No column varies among the rows whose weight is not zero.")
        if constant := np.delete(fitted_names(self), self.columns_).tolist():
            warn(f"Left out, as constant: {listing(constant)}.")
        self.class_prior_ = np.bincount(labels, weights, len(self.classes_)) / weights.sum()
        labelled, merged_weights = independent_rows(np.column_stack([rows, labels]), weights, self.repeats)
        self.densities_ = self._fit_classes(labelled[:, :-1], labelled[:, -1].astype(int), merged_weights)
        return self

    def _fit_classes(self, rows: np.ndarray, labels: np.ndarray, weights: np.ndarray | None) -> list[Density | None]:
        given = {"transform": self.space, "weights": weights, "repeats": "keep", **self._options(*SPACE_KEYS)}
        shared = fit(self._named(rows), columns=self.columns_, max_depth=0, **given)
        u = rows_in_cube(shared, self._named(rows), Runner())[0]
        origins = tuple(self._origins[j] for j in self.columns_)
        self._space = replace(space_of(shared), origins=origins)
        densities: list[Density | None] = [None] * len(self.classes_)
        for k in np.unique(labels):
            in_class = labels == k
            own, density = self._fit_class(
                space_of(shared), u[in_class], None if weights is None else weights[in_class]
            )
            space = replace(own, columns=self._space.columns, origins=origins)
            densities[k] = Density(space, cube_of(density), density.n_samples, shared.info | density.info)
        return densities

    def _fit_class(self, space: Space, u: np.ndarray, weights: np.ndarray | None) -> tuple[Space, Density]:
        """With the space of its cube: the shared one, unless `estimate` fits a chain. A small class gets one tree."""
        if not self.estimate or len(u) < FEWEST_ROWS or not np.ptp(u, axis=0).all():
            return space, self._grow(u, weights=weights, transform="linear", bounds=(0, 1), resolution=None)
        options = FitOptions.check({"weights": weights, "resolution": None, "repeats": "keep", "seed": self.seed})
        selection = select(space.from_unit(u.T).T, options)
        density = estimate_in(
            Folder(None),
            selection,
            options,
            None,
            EstimateOptions.check(self._stated("effort") | {"rules": None}),
            space,
        )
        return space_of(density), density

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """A row outside the support counts as the nearest one inside."""
        rows = self._rows(X)
        rows = (_from_origins(X, self._origins) if any(self._origins) else rows)[:, self.columns_]
        if np.isnan(rows).any():
            raise DataError(f"Row {np.isnan(rows).any(axis=1).argmax() + 1:,} of X has a masked value. Fill it in.")
        u = self._space.to_unit(np.ascontiguousarray(rows.T))
        scores = np.column_stack(
            [self._log_density(density, u) if density else np.full(len(rows), -np.inf) for density in self.densities_]
        )
        scores[np.isneginf(scores).all(axis=1)] = 0  # where no class has mass, the prior stands
        with np.errstate(divide="ignore"):
            return log_softmax(scores + np.log(self.class_prior_), axis=1)

    def _log_density(self, density: Density, u: np.ndarray) -> np.ndarray:
        """On the cube of the shared space."""
        own = space_of(density)
        if all(map(operator.is_, own.marginals, self._space.marginals)):
            return cube_of(density).logpdf(u)
        x = self._space.from_unit(u.clip(*INNERMOST))
        places, log_slopes = x.copy(), np.zeros((2, x.shape[1]))
        own.place(places, log_slopes[0])
        self._space.place(x, log_slopes[1])
        return cube_of(density).logpdf(places) + log_slopes[0] - log_slopes[1]

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]
