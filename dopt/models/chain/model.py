"""The conditionals of a table's columns, and the single passes through them that answer queries.

A column's *link* sees the columns before it, and the product of the links is the joint density. Its *full conditional*
sees all the others, of which any may be hidden. Its *marginal* sees none. A target has one more, for complete rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dopt.models.chain.cells import ChainCells
from dopt.models.chain.factor import Factor
from dopt.models.chain.structure import Structure
from dopt.models.conditional.columns import ModelColumn
from dopt.models.conditional.model import Conditional
from dopt.models.conditional.predictive import Predictive, gathered
from dopt.models.regression.inputs import Inputs


class _Choice(NamedTuple):
    """A conditional that may serve a column."""

    conditional: Conditional
    is_full: bool
    # Places among a row's facts: that each column is hidden, that each is shown, and that each indicator is set.
    ruled_out_by: np.ndarray


@dataclass(frozen=True)
class Chain:
    """After the table's columns come the missingness indicators, which have only links, and the derived columns.

    If a column has a residual, that has its link, and a full conditional beside the column's own.
    """

    columns: Sequence[ModelColumn]
    owners: np.ndarray  # for each that is not derived, the table's column that it is, or that it indicates
    structure: Structure
    order: np.ndarray
    links: Mapping[int, Conditional]
    full: Mapping[int, Conditional]
    marginals: Mapping[int, Conditional]
    complete: Mapping[int, Conditional] = field(default_factory=dict)  # full conditionals for rows that hide nothing

    @cached_property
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

    def holding(self, x: np.ndarray) -> ChainCells:
        """From the table's columns and the indicators."""
        return ChainCells(self.columns, self.structure, x)

    def hidden(self, rows: int) -> ChainCells:
        return self.holding(np.full((len(self.owners), rows), np.nan))

    def cells(self, x: np.ndarray, can_lack: Sequence[int] = ()) -> ChainCells:
        """From the table's columns. A NaN is a missing value in those that can lack one, and otherwise hidden."""
        owners = self.owners[self.p :]
        if_absent = np.array([1.0 if j in can_lack else np.nan for j in owners.tolist()])
        flags = np.where(np.isnan(x[owners]), if_absent[:, None], 0.0)
        return self.holding(np.vstack([x, flags]))

    def reveal(self, cells: ChainCells, j: int, values: np.ndarray) -> None:
        """Values that were not missing."""
        cells.set(j, values)
        if j in self.indicators:
            cells.set(self.indicators[j], np.where(np.isnan(values), np.nan, 0.0))

    def link(self, j: int, cells: ChainCells) -> Factor:
        """In rows that show every earlier column."""
        link = self.links[self.structure.linked(j)]
        later = self.order[self.places[j] + 1 :].tolist()
        return Factor(j, link, cells, np.arange(len(cells)), cells.inputs(link.inputs), later)

    def _suited(self, j: int, cells: ChainCells, rows: np.ndarray) -> Iterator[Factor]:
        """For some rows, by the conditionals that were made for what they show of the other columns."""
        x = cells.x[:, rows]
        facts = np.vstack([np.isnan(x[: self.p]), ~np.isnan(x[: self.p]), x[self.p :] > 0.5])
        for conditional, is_full, ruled_out_by in self._choices[j]:
            is_left = facts[ruled_out_by].any(axis=0)
            if not is_left.all():
                chosen = rows[~is_left]
                yield Factor(j, conditional, cells, chosen, self._inputs(conditional, is_full, cells, chosen))
                if len(chosen) == len(rows):
                    return
                rows, facts = rows[is_left], facts[:, is_left]

    @cached_property
    def _choices(self) -> dict[int, list[_Choice]]:
        """A conditional cannot serve a column if it would need that column's own value."""
        columns = [j for j in range(self.p) if j in self.full]
        return {j: [own for own in self._choices_of(j) if j not in own.ruled_out_by] for j in columns}

    def _choices_of(self, j: int) -> Iterator[_Choice]:
        """The best first."""
        structure = self.structure
        others = [k for k in range(self.p) if k != j]
        later = [k for k in others if self.places[k] > self.places[j]]
        flags = [self.p + k for owner, k in self.indicators.items() if owner != j]

        def unless(hidden: Sequence[int], shown: Sequence[int] = (), lacking: Sequence[int] = ()) -> np.ndarray:
            return np.array([*hidden, *(self.p + k for k in shown), *lacking], int)

        own = structure.residuals.get(j, j)
        offset = structure.behind([own])[1:]
        if marginal := self.marginals.get(j):
            yield _Choice(marginal, False, unless([], others, flags))
        if link := self.links.get(structure.linked(j)):
            yield _Choice(
                link, False, unless([*structure.parents.get(j, []), *structure.behind(link.inputs)], later, flags)
            )
        if complete := self.complete.get(own):
            yield _Choice(complete, False, unless([*offset, *structure.behind(complete.inputs)], [], flags))
        yield _Choice(self.full[own], True, unless(offset))
        yield _Choice(self.full[j], True, unless([]))

    def _inputs(self, conditional: Conditional, is_full: bool, cells: ChainCells, rows: np.ndarray) -> Inputs:
        """A full conditional that heeds a value's absence has never seen that value too, so it gets no draw of it."""
        heeded = {int(self.owners[k]): k for k in conditional.inputs if self.p <= k < len(self.owners) and is_full}
        return cells.inputs(conditional.inputs, rows, {i: cells.x[k] > 0.5 for i, k in heeded.items()})

    def log_factor(self, j: int, cells: ChainCells, values: np.ndarray) -> np.ndarray:
        """The log density of one column's values given the cells, and 0 for a NaN."""
        logs = np.zeros(len(cells))
        for factor in self._suited(j, cells, np.flatnonzero(~np.isnan(values))):
            logs[factor.rows] = factor.log_density(values[factor.rows])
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
        for factor in self._suited(j, cells, rows):
            values[factor.rows] = factor.draw(rng)
        return values[rows]

    def predictive(self, j: int, cells: ChainCells, fineness: int = 1) -> Predictive:
        """On the column's own marginal CDF."""
        factors = list(self._suited(j, cells, np.arange(len(cells))))
        parts = [factor.predictive(fineness) for factor in factors]
        if len(parts) == 1:
            return parts[0]
        return gathered(parts, [factor.rows for factor in factors]) if parts else Predictive.even(0)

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
