"""Some rows as a chain works on them, a column at a time."""

from collections.abc import Mapping, Sequence

import numpy as np

from dopt.models.chain.structure import Structure
from dopt.models.conditional.columns import ModelColumn
from dopt.models.regression.inputs import Inputs


class ChainCells:
    """A chain's numbers, with the shape (columns, rows) and NaN where they are hidden. Derived columns follow."""

    def __init__(self, columns: Sequence[ModelColumn], structure: Structure, x: np.ndarray) -> None:
        self.columns = columns
        self.structure = structure
        self.x = x
        self._inputs: dict[int, Inputs] = {}
        self._values: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return self.x.shape[1]

    def set(self, j: int, values: np.ndarray | float, rows: np.ndarray | slice = slice(None)) -> None:
        self.x[j, rows] = values
        self._values.pop(j, None)
        for k in j, *(k for k, operands in self.structure.operands.items() if j in operands):
            self._inputs.pop(k, None)

    def values(self, j: int) -> np.ndarray:
        """One of the table's columns, as the table would have it."""
        if j not in self._values:
            self._values[j] = self.structure.recorders[j].to_table(self.x[j])
        return self._values[j]

    def _numbers(self, j: int) -> np.ndarray:
        return self.x[j] if j < len(self.x) else self.structure.derived(j, self.values)

    def inputs(
        self, chosen: Sequence[int], rows: np.ndarray | None = None, hidden: Mapping[int, np.ndarray] = {}
    ) -> Inputs:
        """Of some columns, and of all the rows or of some rising ones. `hidden` hides more rows of some columns."""
        parts = []
        for j in chosen:
            if j not in self._inputs:
                self._inputs[j] = self.columns[j].as_input(self._numbers(j))
            masks = [hidden[k] for k in self.structure.behind([j]) if k in hidden] if hidden else []
            parts.append(self._inputs[j].hiding(np.any(masks, axis=0)) if masks else self._inputs[j])
        whole = Inputs.joined(parts, len(self))
        return whole if rows is None else whole.subset(rows)

    def recorded(self, chosen: Sequence[int], rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some columns, no longer dequantized."""
        return np.array([self.columns[j].recorded(self._numbers(j)[rows]) for j in chosen])

    def log_exceptions(self) -> np.ndarray:
        """For each row, the sum of the log probabilities of breaking the rules that it breaks."""
        logs = np.zeros(len(self))
        for rule in self.structure.rules:
            logs += rule.is_broken(self.structure.named(rule.columns, self.values)) * np.log(rule.exceptions)
        return logs
