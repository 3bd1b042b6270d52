"""Inputs that can be read in any order: NumPy, Dask and zarr arrays, and .npy files."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dopt.data.columns import default_names
from dopt.data.source import Source, default_chunk_rows
from dopt.errors import DataError


def is_dask(array: object) -> bool:
    """Whether this is a Dask array, found without importing Dask."""
    return "dask.array" in sys.modules and isinstance(array, sys.modules["dask.array"].Array)


class ArraySource(Source):
    """Anything with a shape, a dtype and slices of rows."""

    def __init__(self, array: Any, label: str, names: Sequence[str] | None = None, path: Path | None = None) -> None:
        if len(array.shape) not in (1, 2):
            raise DataError(f"The shape of {label} is {array.shape}. It must be (rows, columns) or (rows,).")
        if np.dtype(array.dtype).kind not in "fiub":
            raise DataError(f"The values of {label} are {array.dtype}, not real numbers.")
        if is_dask(array) and np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        self.array, self.label, self.path = array, label, path  # workers must see the path, if there is one
        self.names = tuple(names or default_names(array.shape[1] if len(array.shape) == 2 else 1))

    def numeric(self) -> list[int]:
        return list(range(len(self.names)))

    def batches(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        size = self.natural_rows()
        for start in range(0, self.array.shape[0], size):
            yield self.read(start, start + size, positions)

    def natural_rows(self) -> int:
        """A number of rows to read at once that cuts through none of a store's chunks."""
        stored = getattr(self.array, "chunks", None) or (1,)
        stored = max(int(np.max(stored[0])), 1)
        return max(default_chunk_rows(len(self.names)) // stored, 1) * stored

    def read(self, start: int, stop: int, positions: Sequence[int]) -> np.ndarray:
        try:
            rows = self.array[start:stop]
        except (OSError, RuntimeError, ValueError) as error:
            raise DataError(f"Cannot read {self.label} from row {start + 1:,}: {error}") from error
        return pick(rows.compute() if is_dask(rows) else rows, positions)


def pick(rows: np.ndarray, positions: Sequence[int]) -> np.ndarray:
    """Some columns of a block of rows, with masked values as NaN, and no copy where none is needed."""
    if isinstance(rows, np.ma.MaskedArray):
        rows = np.ma.filled(rows.astype(np.float64), np.nan)
    rows = np.asarray(rows)
    rows = rows[:, None] if rows.ndim == 1 else rows
    return rows if list(positions) == list(range(rows.shape[1])) else rows[:, list(positions)]


@dataclass(frozen=True)
class _NpyFile:
    """Maps the file anew for each slice, so that it travels to a worker as a path and holds no memory."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.load(self.path, mmap_mode="r")[rows]


def open_npy(path: Path) -> ArraySource:
    try:
        mapped = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise DataError(f"{path} is not a whole .npy file of numbers: {error}") from error
    return ArraySource(_NpyFile(path.absolute(), mapped.shape, mapped.dtype), str(path), path=path.absolute())


def from_memory(data: Any) -> ArraySource:
    """A NumPy array, or anything that converts to one."""
    try:
        array = data if isinstance(data, np.ndarray) and data.dtype != object else np.asarray(data, np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data ({type(data).__name__}) is not a table of numbers: {error}") from error
    return ArraySource(array, "the array")
