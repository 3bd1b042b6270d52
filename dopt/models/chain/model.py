"""The conditionals of a table's columns, and the single passes through them that answer queries.

A column's *link* sees the columns before it, and the product of the links is the joint density. Its *full conditional*
sees all the others, of which any may be hidden. Its *marginal* sees none. A target has one more, for complete rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from dopt.models.chain.cells import ChainCells
from dopt.models.conditional.columns import ModelColumn
from dopt.models.conditional.model import Conditional
from dopt.models.conditional.predictive import Predictive, gathered
from dopt.models.regression.inputs import Inputs


@dataclass(frozen=True)
class Chain:
    """After the table's columns come the missingness indicators, which have only links."""

    columns: Sequence[ModelColumn]
    owners: np.ndarray  # for each, the table's column that it is, or that it indicates
    order: np.ndarray
    links: Mapping[int, Conditional]
    full: Mapping[int, Conditional]
    marginals: Mapping[int, Conditional]
    complete: Mapping[int, Conditional] = field(default_factory=dict)  # full conditionals for rows that hide nothing

    @property
    def p(self) -> int:
        return int(self.owners.max()) + 1

    @cached_property
    def indicators(self) -> dict[int, int]:
        """By the column that each indicates."""
        return {int(owner): j for j, owner in enumerate(self.owners) if j >= self.p}

    @cached_property
    def places(self) -> np.ndarray:
        """Of each column in the order."""
        return np.argsort(self.order)

    def cells(self, x: np.ndarray, can_lack: Sequence[int] = ()) -> ChainCells:
        """From the table's columns. A NaN is a missing value in those that can lack one, and otherwise hidden."""
        owners = self.owners[self.p :]
        flags = np.where(np.isnan(x[owners]), np.where(np.isin(owners, can_lack), 1.0, np.nan)[:, None], 0.0)
        return ChainCells(self.columns, np.vstack([x, flags]))

    def reveal(self, cells: ChainCells, j: int, values: np.ndarray) -> None:
        """Values that were not missing."""
        cells.set(j, values)
        if j in self.indicators:
            cells.set(self.indicators[j], np.where(np.isnan(values), np.nan, 0.0))

    def _suited(self, j: int, cells: ChainCells, rows: np.ndarray) -> Iterator[tuple[Conditional, np.ndarray]]:
        """For some rows, the conditionals that were made for what they show of the other columns."""
        is_shown = ~np.isnan(cells.x[: self.p, rows])
        is_shown[j] = False
        lacks_none = ~(np.delete(cells.x[self.p :, rows], self.owners[self.p :] == j, axis=0) > 0.5).any(axis=0)
        shows_later = is_shown[self.places[: self.p] > self.places[j]].any(axis=0)
        is_left = np.ones(len(rows), bool)
        for role, suits in (self.marginals, ~is_shown.any(axis=0)), (self.links, ~shows_later), (self.complete, True):
            if j in role:
                is_own = is_left & suits & lacks_none & is_shown[list(role[j].inputs)].all(axis=0)
                is_left &= ~is_own
                if is_own.any():
                    yield role[j], rows[is_own]
        if is_left.any():
            yield self.full[j], rows[is_left]

    def _inputs(self, j: int, conditional: Conditional, cells: ChainCells, rows: np.ndarray) -> Inputs:
        """A full conditional that heeds a value's absence has never seen that value too, so it gets no draw of it."""
        is_full = conditional is self.full.get(j)
        heeded = {int(self.owners[k]): k for k in conditional.inputs if k >= self.p and is_full}
        return cells.inputs(conditional.inputs, rows, {i: cells.x[k] > 0.5 for i, k in heeded.items()})

    def log_factor(self, j: int, cells: ChainCells, values: np.ndarray) -> np.ndarray:
        """The log density of one column's values given the cells, and 0 for a NaN."""
        logs = np.zeros(len(cells))
        for conditional, rows in self._suited(j, cells, np.flatnonzero(~np.isnan(values))):
            inputs = self._inputs(j, conditional, cells, rows)
            logs[rows] = conditional.log_density(inputs, values[rows], cells.recorded(conditional.sources, rows))
        return logs

    def log_density(self, x: np.ndarray, given: ChainCells, columns: Sequence[int]) -> np.ndarray:
        """Of these columns of some rows, given the cells, to which they are added. A NaN is left out.

        It integrates to 1 for any pattern. For complete rows and nothing given, it is the product of the links.
        """
        logs = np.zeros(len(given))
        for j in self.in_order(columns):
            logs += self.log_factor(j, given, x[j])
            self.reveal(given, j, x[j])
        return logs

    def in_order(self, columns: Sequence[int] | np.ndarray) -> list[int]:
        return sorted(map(int, columns), key=self.places.__getitem__)

    def draw(self, j: int, cells: ChainCells, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        values = np.empty(len(cells))
        for conditional, own in self._suited(j, cells, rows):
            inputs = self._inputs(j, conditional, cells, own)
            values[own] = conditional.draw(inputs, rng, cells.recorded(conditional.sources, own))
        return values[rows]

    def predictive(self, j: int, cells: ChainCells, fineness: int = 1) -> Predictive:
        """On the column's own marginal CDF."""
        suited = list(self._suited(j, cells, np.arange(len(cells))))
        parts = [
            own.predictive(self._inputs(j, own, cells, rows), fineness, cells.recorded(own.sources, rows))
            for own, rows in suited
        ]
        if len(parts) == 1:
            return parts[0]
        return gathered(parts, [rows for _, rows in suited]) if parts else Predictive.even(0)

    def fill(self, cells: ChainCells, columns: Sequence[int], rng: np.random.Generator) -> None:
        """Draw each NaN of some columns, given the cells and the draws before it."""
        for j in self.in_order(columns):
            rows = np.flatnonzero(np.isnan(cells.x[j]))
            if len(rows):
                cells.set(j, self.draw(j, cells, rows, rng), rows)

    def drawn(self, rng: np.random.Generator) -> Self:
        """One that the fitted rows might as well have given."""
        roles = self.links, self.full, self.complete
        links, full, complete = ({j: own.drawn(rng) for j, own in role.items()} for role in roles)
        return replace(self, links=links, full=full, complete=complete)
