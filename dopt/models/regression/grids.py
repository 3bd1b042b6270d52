"""A *grid* adds a value to a regression for each cell of up to three binned inputs.

Grids hold what a large table shows and its sample did not. Each is either for complete rows, or for those with a hidden
input, since the two leave different things to explain.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopt.models.regression.inputs import HIDDEN_BIN, Inputs
from dopt.support.compiled import kernel


class GridAxis(NamedTuple):
    feature: int  # among the inputs' bins, then the number of those that are hidden, and then their levels
    shift: int  # so many low bits of a bin are dropped. A hidden one has a cell to itself
    size: int  # the last cell takes any higher bin

    def cells(self, bins: np.ndarray) -> np.ndarray:
        cells = np.zeros(len(bins), np.int32)
        _add_axis(bins, self.shift, self.size, cells)
        return cells


@dataclass(frozen=True, order=True)  # Dask would turn a named tuple into a plain one, where it is a key
class GridLayout:
    axes: tuple[GridAxis, ...]
    is_for_hidden: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class GridFeatures:
    """What grids see of some rows."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs._replace(bins=np.ascontiguousarray(inputs.bins))
        self.hidden = np.asarray(np.sum(inputs.bins == HIDDEN_BIN, axis=0, dtype=np.uint8))

    def __getitem__(self, feature: int) -> np.ndarray:
        bins, _, levels = self._inputs
        if feature <= len(bins):
            return bins[feature] if feature < len(bins) else self.hidden
        return levels[feature - len(bins) - 1] + 1

    def cells(self, layout: GridLayout) -> np.ndarray:
        """In the flat grid. A row of the other kind comes just after the last."""
        cells = np.zeros(len(self.hidden), np.int32)
        for axis in layout.axes:
            _add_axis(self[axis.feature], axis.shift, axis.size, cells)
        _set_apart(self.hidden, layout.is_for_hidden, layout.size, cells)
        return cells

    def values(self, layout: GridLayout, values: np.ndarray) -> np.ndarray:
        return values.take(self.cells(layout))


@kernel
def _add_axis(bins: np.ndarray, shift: int, size: int, cells: np.ndarray) -> None:
    low_bits, last = np.int32((1 << shift) - 1), np.int32(size - 1)
    for row in range(len(cells)):
        cell = np.int32(np.int32(bins[row] + low_bits) >> np.int32(shift))
        cells[row] = np.int32(cells[row] * np.int32(size)) + min(cell, last)


@kernel
def _set_apart(hidden: np.ndarray, is_for_hidden: bool, apart: int, cells: np.ndarray) -> None:
    for row in range(len(cells)):
        cells[row] = cells[row] if (hidden[row] > 0) == is_for_hidden else np.int32(apart)


Grids = Mapping[GridLayout, np.ndarray]
"""The values of each are flat float32, and end with a 0 for the rows of the other kind."""


def sum_of(grids: Grids, inputs: Inputs) -> np.ndarray:
    features = GridFeatures(inputs)
    return sum((features.values(*grid) for grid in grids.items()), np.zeros(inputs.count))


def grid_arrays(grids: Grids) -> dict[str, np.ndarray]:
    return {
        "grid_kinds": np.array([(len(layout.axes), layout.is_for_hidden) for layout in grids], int),
        "grid_axes": np.array([axis for layout in grids for axis in layout.axes], int),
        "grid_values": np.concatenate([np.empty(0, np.float32), *grids.values()]),
    }


def grids_from_arrays(arrays: Mapping[str, np.ndarray]) -> Grids:
    axes: Sequence[GridAxis] = [GridAxis(*own) for own in arrays["grid_axes"].reshape(-1, 3).tolist()]
    values = arrays["grid_values"]
    grids = {}
    for count, is_for_hidden in arrays["grid_kinds"].reshape(-1, 2).tolist():
        layout = GridLayout(tuple(axes[:count]), bool(is_for_hidden))
        grids[layout] = values[: layout.size + 1].reshape(layout.size + 1)
        axes = axes[count:]
        values = values[layout.size + 1 :]
    return grids
