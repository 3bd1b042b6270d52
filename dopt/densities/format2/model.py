"""A model of one column given the others: a Pólya tree over its states, and an average of two for its number."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dopt.densities.format2.axes import Axes
from dopt.densities.format2.copula import Copula
from dopt.densities.format2.features import FeatureMap, impute
from dopt.densities.format2.forest import MultiForest
from dopt.densities.format2.members import PLAIN_EDGES, CentredModel, Located, beside, plain_predictive
from dopt.densities.format2.polya import state_masses
from dopt.models.conditional.predictive import Predictive, gathered, mixed
from dopt.models.conditional.states import with_states
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.conditioning import quasi_random
from dopt.support.prefixes import prefixed, unprefixed

_IMPUTATIONS = 32
_IMPUTED_ROWS = 128  # at once


@dataclass(frozen=True)
class ConditionalModel:
    """Points are those of the given columns, in the cube, with the shape (columns, rows)."""

    axis: Axis  # of the target
    given: Axes
    features: FeatureMap
    copula: Copula
    states: MultiForest | None
    centred: CentredModel | None
    plain: MultiForest | None
    shares: np.ndarray  # the weights of the centred member, the plain one, and the marginal distribution

    @property
    def trees(self) -> int:
        forests = [self.states, self.plain, *(self.centred[-3:] if self.centred else ())]
        return sum(forest.trees for forest in forests if forest)

    @cached_property
    def _models_missing(self) -> np.ndarray:
        return np.array([column.has_missing for column in self.features.columns])[:, None]

    def predictive(self, u: np.ndarray) -> Predictive:
        is_unknown = (np.isnan(u) & ~self._models_missing).any(axis=0)
        if not is_unknown.any():
            return self._predictive(u, 1)
        unknown = np.flatnonzero(is_unknown)
        places = [np.flatnonzero(~is_unknown), *np.array_split(unknown, -(-len(unknown) // _IMPUTED_ROWS))]
        parts = [self._predictive(u[:, places[0]], 1), *(self._over_imputations(u[:, rows]) for rows in places[1:])]
        return gathered(parts, places)

    def _over_imputations(self, u: np.ndarray) -> Predictive:
        """The average over draws of the cells that the trees need."""
        rng = np.random.default_rng(0)
        ranks = quasi_random(len(u), _IMPUTATIONS, rng).argsort(axis=1).argsort(axis=1)
        drawn = self.copula.completed(u, (ranks + 0.5) / _IMPUTATIONS)
        drawn[np.isnan(u) & self._models_missing] = np.nan
        return self._predictive(drawn.reshape(len(u), -1), _IMPUTATIONS)

    def _predictive(self, u: np.ndarray, draws: int) -> Predictive:
        """Each row has so many neighbouring points."""
        features, fits = self.features.of(impute(self.given, self.copula, u))
        parts = []
        if self.centred:
            located = _joined_up(self.centred.locate(features, fits), draws)
            parts.append(self.centred.predictive(self.axis, located))
            if self.plain:
                parts.append(plain_predictive(self.plain.outputs(beside(features, located.location))))
        parts.append(Predictive.even(len(features)))
        numbers = mixed(parts, self.shares[self.shares > 0]) if len(parts) > 1 else None
        outputs = self.states.outputs(features) if self.states else np.empty((len(features), 0))
        states = state_masses(outputs, self.axis.states)
        if numbers and draws > 1:
            elsewhere = states[:, -1].reshape(-1, draws).T[:, :, None]
            numbers = mixed([numbers.rows(slice(k, None, draws)) for k in range(draws)], elsewhere)
        return with_states(self.axis, states.reshape(-1, draws, states.shape[1]).mean(axis=1), numbers)

    def arrays(self) -> dict[str, np.ndarray]:
        parts = {name: getattr(self, name) for name in ("given", "features", "copula", "states", "centred", "plain")}
        parts["axis"] = Axes([self.axis])
        arrays = {"shares": self.shares}
        for name, part in parts.items():
            arrays |= prefixed(f"{name}_", part.arrays() if part else {})
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        def part(name: str) -> dict[str, np.ndarray]:
            return unprefixed(f"{name}_", arrays)

        (axis,) = Axes.from_arrays(part("axis")).each
        features = FeatureMap.from_arrays(part("features"))
        centred = CentredModel.from_arrays(features.count, part("centred")) if part("centred") else None
        is_tree = len(arrays.get("states_start", ())) != axis.states
        return cls(
            axis,
            Axes.from_arrays(part("given")),
            features,
            Copula.from_arrays(part("copula")),
            MultiForest.from_arrays(features.count, axis.states - is_tree, part("states")) if part("states") else None,
            centred,
            MultiForest.from_arrays(features.count + 1, len(PLAIN_EDGES) - 2, part("plain")) if part("plain") else None,
            arrays["shares"],
        )


def _joined_up(located: Located, draws: int) -> Located:
    """Each draw's scale reaches the locations of its nearest others, or their average would be a comb."""
    if draws == 1:
        return located
    locations = located.location.reshape(-1, draws)
    reach = np.sort(np.abs(locations[:, :, None] - locations[:, None]), axis=2)[:, :, 2]
    return located._replace(scale=np.hypot(located.scale, reach.ravel()))
