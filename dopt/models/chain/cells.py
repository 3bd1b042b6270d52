"""Some rows as a chain works on them, a column at a time."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from dopt.models.conditional.columns import ModelColumn
from dopt.models.regression.inputs import Inputs


class ChainCells:
    """Values in the data's units, with the shape (columns, rows) and NaN where they are hidden."""

    def __init__(self, columns: Sequence[ModelColumn], x: np.ndarray) -> None:
        self.columns = columns
        self.x = x
        self._inputs: dict[int, Inputs] = {}

    @classmethod
    def hidden(cls, columns: Sequence[ModelColumn], rows: int) -> Self:
        return cls(columns, np.full((len(columns), rows), np.nan))

    def __len__(self) -> int:
        return self.x.shape[1]

    def set(self, j: int, values: np.ndarray | float, rows: np.ndarray | slice = slice(None)) -> None:
        self.x[j, rows] = values
        self._inputs.pop(j, None)

    def inputs(
        self, chosen: Sequence[int], rows: np.ndarray | None = None, hidden: Mapping[int, np.ndarray] = {}
    ) -> Inputs:
        """Of some columns, and of all the rows or of some rising ones. `hidden` hides more rows of some columns."""
        for j in set(chosen) - self._inputs.keys():
            self._inputs[j] = self.columns[j].as_input(self.x[j])
        parts = [self._inputs[j].hiding(hidden[j]) if j in hidden else self._inputs[j] for j in chosen]
        whole = Inputs.joined(parts, len(self))
        return whole if rows is None or len(rows) == len(self) else whole.rows(rows)

    def recorded(self, chosen: Sequence[int], rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values of some columns, as the table would have them."""
        return np.array([self.columns[j].recorded(self.x[j, rows]) for j in chosen])
