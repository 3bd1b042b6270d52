"""A fitted regression: a linear model of a few terms, a forest that adds what that has left, and any grids."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from dopt.models.regression.forest import Forest
from dopt.models.regression.grids import Grids, grid_arrays, grids_from_arrays, sum_of
from dopt.models.regression.hidden import TermGaussian
from dopt.models.regression.inputs import HIDDEN_BIN, Inputs, binned
from dopt.models.regression.losses import ODDS

_BATCH_ROWS = 1 << 15  # since a linear model needs some kilobytes for each
_FARTHEST_FACTOR = 4.0  # of a product, so that a fit goes on as a line beyond the rows


class LinearOutputs(NamedTuple):
    values: np.ndarray
    variances: np.ndarray  # that hidden terms add


@dataclass(frozen=True)
class LinearModel:
    loss: int
    intercept: float
    terms: np.ndarray  # among those of the inputs, and then the effects of levels
    gaussian: TermGaussian  # of those
    pairs: np.ndarray  # (products, 2): the places of two terms whose product is one more
    slopes: np.ndarray  # of the terms, less their means, and then of the products
    root: np.ndarray  # of the posterior covariance of the intercept and the slopes

    @classmethod
    def constant(cls, loss: int, intercept: float) -> Self:
        nothing = TermGaussian(np.empty(0), np.empty((0, 0)))
        return cls(loss, intercept, np.empty(0, int), nothing, np.empty((0, 2), int), np.empty(0), np.zeros((1, 1)))

    def predict(self, terms: np.ndarray, effects: np.ndarray) -> LinearOutputs:
        """Unknown log odds give a probability nearer to a half than their mean does (MacKay, 1992)."""
        n = terms.shape[1]
        if not len(self.terms):
            return LinearOutputs(np.full(n, self.intercept), np.zeros(n))
        chosen = [terms[k] if k < len(terms) else effects[k - len(terms)] for k in self.terms.tolist()]
        own = np.array(np.transpose(chosen), np.float64, order="C")
        variances = self.gaussian.fill(own, self.slopes)
        values = self.intercept + with_products(own - self.gaussian.mean, self.pairs) @ self.slopes
        return LinearOutputs(values / np.sqrt(1 + np.pi / 8 * variances) if self.loss == ODDS else values, variances)

    def drawn(self, rng: np.random.Generator) -> Self:
        """From its posterior."""
        shifts = self.root @ rng.standard_normal(len(self.root))
        return replace(self, intercept=self.intercept + shifts[0], slopes=self.slopes + shifts[1:])


def with_products(centred: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    if not len(pairs):
        return centred
    factors = centred.clip(-_FARTHEST_FACTOR, _FARTHEST_FACTOR)
    return np.hstack([centred, factors[:, pairs[:, 0]] * factors[:, pairs[:, 1]]])


def batches_of(rows: int) -> list[slice]:
    return [slice(start, start + _BATCH_ROWS) for start in range(0, rows, _BATCH_ROWS)]


def effects_of(inputs: Inputs, chosen: np.ndarray, tables: list[np.ndarray]) -> np.ndarray:
    effects = np.empty((len(chosen), inputs.count), np.float32)
    for own, levels, table in zip(effects, inputs.levels[chosen], tables, strict=True):
        own[:] = np.where(levels < 0, np.nan, table.take(levels, mode="clip"))
    return effects


def has_hidden(bins: np.ndarray) -> np.ndarray:
    return bins.min(axis=0) == HIDDEN_BIN


def tree_features(bins: np.ndarray, effects: np.ndarray, linear: LinearOutputs, scales: np.ndarray) -> np.ndarray:
    """The inputs, how many are hidden, the effects of levels, and what the linear model says.

    `scales` has a centre and a scale for each of the last.
    """
    found = np.vstack([effects, linear.values, np.sqrt(linear.variances)], dtype=np.float32)
    hidden = np.sum(bins == HIDDEN_BIN, axis=0, dtype=np.uint8) + np.uint8(1)
    return np.vstack([bins, hidden, binned((found - scales[0, :, None]) / scales[1, :, None])])


@dataclass(frozen=True)
class Regressor:
    levels: np.ndarray  # the places among the inputs' levels of those that have effects
    tables: list[np.ndarray]  # their effects
    linear: LinearModel
    scales: np.ndarray  # for `tree_features`
    forest: Forest
    corrects_complete: bool = True  # or else the forest is only for rows with a hidden input
    grids: Grids = field(default_factory=dict)

    @classmethod
    def constant(cls, loss: int, value: float) -> Self:
        return cls(np.empty(0, int), [], LinearModel.constant(loss, value), np.ones((2, 2), np.float32), Forest.bare())

    @property
    def is_constant(self) -> bool:
        return not (self.forest.trees or len(self.linear.terms) or self.grids)

    def predict(self, inputs: Inputs) -> LinearOutputs:
        if inputs.count > _BATCH_ROWS:
            parts = [self.predict(inputs.stretch(batch)) for batch in batches_of(inputs.count)]
            return LinearOutputs(*map(np.concatenate, zip(*parts, strict=True)))
        effects = effects_of(inputs, self.levels, self.tables)
        linear = self.linear.predict(inputs.terms, effects)
        values = linear.values
        if self.forest.trees:
            features = tree_features(inputs.bins, effects, linear, self.scales)
            values = values + self.forest.predict(features) * (self.corrects_complete or has_hidden(features))
        if self.grids:
            values = values + sum_of(self.grids, inputs)
        return linear._replace(values=values)

    def with_grids(self, more: Grids) -> Self:
        added = {layout: self.grids.get(layout, 0) + values for layout, values in more.items()}
        return replace(self, grids={**self.grids, **added})

    def shifted(self, amount: float) -> Self:
        """With so much added to every output. The trees still see what they were grown on."""
        scales = self.scales.copy()
        scales[0, -2] += amount
        return replace(self, linear=replace(self.linear, intercept=self.linear.intercept + amount), scales=scales)

    def drawn(self, rng: np.random.Generator) -> Self:
        """One that the rows might as well have given: slopes from their posterior, and the trees of one fold."""
        if self.is_constant:
            return self
        return replace(self, linear=self.linear.drawn(rng), forest=self.forest.of_one_fold(rng))

    def arrays(self) -> dict[str, np.ndarray]:
        """Each is flat."""
        linear = self.linear
        arrays = self.forest._asdict() | linear.gaussian._asdict() | grid_arrays(self.grids)
        arrays |= {
            "levels": self.levels,
            "table_sizes": np.array(list(map(len, self.tables)), int),
            "tables": np.concatenate([np.empty(0, np.float32), *self.tables]),
            "loss": np.array(linear.loss),
            "terms": linear.terms,
            "pairs": linear.pairs,
            "coefficients": np.r_[linear.intercept, linear.slopes],
            "root": linear.root.astype(np.float32),
            "scales": self.scales,
            "corrects_complete": np.array(self.corrects_complete, np.int8),
        }
        return {name: array.ravel() for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        terms, coefficients, levels = arrays["terms"], arrays["coefficients"], arrays["levels"]
        pairs = arrays["pairs"].reshape(len(coefficients) - 1 - len(terms), 2)
        linear = LinearModel(
            int(arrays["loss"][0]),
            float(coefficients[0]),
            terms,
            TermGaussian(arrays["mean"].reshape(len(terms)), arrays["precision"].reshape(len(terms), len(terms))),
            pairs,
            coefficients[1:],
            arrays["root"].reshape(len(coefficients), -1),
        )
        tables = np.split(arrays["tables"], np.cumsum(arrays["table_sizes"]))[:-1]
        forest = Forest(arrays["cuts"].reshape(-1, 4), arrays["values"], arrays["sizes"], arrays["folds"])
        return cls(
            levels,
            tables,
            linear,
            arrays["scales"].reshape(2, len(levels) + 2),
            forest,
            bool(arrays["corrects_complete"][0]),
            grids_from_arrays(arrays),
        )

    def check(self, bins: int) -> None:
        """That it can read inputs with so many binned features."""
        self.forest.check(bins + len(self.levels) + 3)
