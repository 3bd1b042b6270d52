"""The joint density: the product of a chain's links, after a *block* of numbers if that stands for their links."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from dopt.densities.ensemble.numeric import TreeEnsemble
from dopt.models.chain.cells import ChainCells
from dopt.models.chain.model import Chain
from dopt.models.chain.storage import chain_from_arrays, chain_to_arrays
from dopt.models.conditional.state_model import StateModel
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.reference.mixture import ReferenceMixture
from dopt.models.regression.inputs import Inputs
from dopt.schema.missingness import by_missing_pattern
from dopt.support.prefixes import prefixed, unprefixed
from dopt.transforms.calendar import OnCalendar
from dopt.transforms.space import INNERMOST, Marginal

_MOST_SUMMED = 24
_RULED_OUT = 0.005  # times its marginal probability


@dataclass(frozen=True)
class Joint:
    """Values are a chain's numbers: in the data's units, or in operational time for a column that has a calendar."""

    chain: Chain
    block: TreeEnsemble | None = None
    reference: ReferenceMixture | None = None  # of all the table's columns

    @cached_property
    def in_block(self) -> list[int]:
        """Its columns, which are the first in the order."""
        return self.chain.order[: self.block.p].tolist() if self.block else []

    @cached_property
    def curves(self) -> list[Marginal]:
        """The marginal CDFs that make the cube of the table's columns."""
        curves: list[Marginal] = [column.axis.curve for column in self.chain.columns[: self.chain.p]]
        for j, own in zip(self.in_block, self.block.members[0].marginals if self.block else (), strict=True):
            curves[j] = own
        return curves

    @property
    def marginals(self) -> list[Marginal]:
        """The same, from the data's units."""
        each = zip(self.curves, self.chain.columns, self.chain.structure.recorders, strict=False)
        return [OnCalendar(own.calendar, column.axis.curve) if own.calendar else curve for curve, column, own in each]

    def from_unit(self, j: int, u: np.ndarray) -> np.ndarray:
        return self.curves[j].from_unit(u.clip(*INNERMOST)) + 0 * u

    def log_of_block(self, x: np.ndarray) -> np.ndarray:
        assert self.block
        points = Points.from_data(self.block.members[0].marginals, x[self.in_block])
        return self.block.log_density(points) + points.log_slope.sum(axis=0)

    def log_links(self, cells: ChainCells, columns: Sequence[int]) -> np.ndarray:
        """The log density of complete cells of the first columns in the order."""
        logs = self.log_of_block(cells.x) if self.block else np.zeros(len(cells))
        for j in columns[len(self.in_block) :]:
            logs += self.chain.link(j, cells).log_density(cells.x[j])
        return logs

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Of the table's columns. NaNs are summed out exactly if they have few states, and are otherwise left out."""
        if not np.isnan(x).any():
            return self._in_one_pass(x)
        parts, owners, log_widths = [], [], []
        for shown, rows in by_missing_pattern(x):
            summed = self._summed(shown)
            for cells in product(*(self.chain.columns[j].axis.cells for j in summed)):
                parts.append(x[:, rows])
                parts[-1][summed] = np.mean(np.reshape(cells, (-1, 2)), axis=1, keepdims=True)
                owners.append(rows)
                log_widths.append(np.full(len(rows), sum(np.log(high - low) for low, high in cells)))
        logs = np.full(x.shape[1], -np.inf)
        np.logaddexp.at(logs, np.hstack(owners), self._in_one_pass(np.hstack(parts)) + np.hstack(log_widths))
        return logs

    def _summed(self, shown: np.ndarray) -> list[int]:
        """The hidden columns before the last that is shown, if they have few states together."""
        chain = self.chain
        hidden = [j for j in chain.order[: chain.places[shown].max(initial=0)].tolist() if j not in shown]
        axes = [chain.columns[j].axis for j in hidden]
        are_few = math.prod(len(axis.cells) for axis in axes) <= _MOST_SUMMED
        return hidden if are_few and not any(axis.has_number or not len(axis.cells) for axis in axes) else []

    def _in_one_pass(self, x: np.ndarray) -> np.ndarray:
        chain = self.chain
        logs = np.zeros(x.shape[1])
        has_block = ~np.isnan(x[self.in_block]).any(axis=0) & bool(self.block)
        if has_block.any():
            own = x[:, has_block]
            rest = chain.order[len(self.in_block) : chain.p].tolist()
            given = own.copy()
            given[rest] = np.nan
            logs[has_block] = self.log_of_block(own) + chain.log_density(own, chain.cells(given), rest)
        if not has_block.all():
            own = x[:, ~has_block]
            logs[~has_block] = chain.log_density(own, chain.hidden(own.shape[1]), range(chain.p))
        return logs

    def draw_links(self, cells: ChainCells, columns: Sequence[int], rng: np.random.Generator) -> None:
        """Of the next columns in the order."""
        for j in columns:
            link = self.chain.link(j, cells)
            cells.set(
                j, link.draw(rng) if j < self.chain.p else _draw_indicator(link.conditional.states, link.inputs, rng)
            )

    def sizes(self) -> dict[str, int]:
        conditionals = [*self.chain.links.values(), *self.chain.full.values(), *self.chain.complete.values()]
        trees = sum(part.forest.trees for own in conditionals for part in own.regressors)
        of_block = self.block.sizes() if self.block else {"components": 0, "trees": 0}
        return of_block | {"trees": trees + of_block["trees"]}

    def arrays(self) -> dict[str, np.ndarray]:
        of_block = self.block.arrays() | {"columns": np.array([self.block.p])} if self.block else {}
        reference = self.reference.arrays() if self.reference else {}
        return chain_to_arrays(self.chain) | prefixed("block_", of_block) | prefixed("reference_", reference)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        of_block = unprefixed("block_", arrays)
        block = TreeEnsemble.from_arrays(int(of_block["columns"][0]), of_block) if of_block else None
        reference = unprefixed("reference_", arrays)
        return cls(chain_from_arrays(arrays), block, ReferenceMixture.from_arrays(reference) if reference else None)


def _draw_indicator(states: StateModel, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
    """Missingness is often exact, and is no part of the density. So a state that is all but ruled out is not drawn."""
    masses = states.masses(inputs)
    masses *= masses > _RULED_OUT * np.diff(states.edges)[np.argsort(states.order)]
    return (rng.random(len(masses)) * masses.sum(axis=1) < masses[:, 1]).astype(float)
