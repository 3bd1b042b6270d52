"""pandas frames and series, through their own methods: pandas is not a dependency."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from dopt.data.notation import MISSING, Notation, judge
from dopt.data.source import Source, Unused, default_chunk_rows
from dopt.errors import DataError

_SAMPLE = 1000


def is_pandas(data: object) -> bool:
    pandas = import_module("pandas") if sys.modules.get("pandas") else None  # waits for a thread that is importing it
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


class FrameSource(Source):
    in_memory = True

    def __init__(self, data: Any) -> None:
        self.label = "the frame" if data.ndim == 2 else "the series"
        self.frame = data if data.ndim == 2 else data.to_frame("x0" if data.name is None else data.name)
        self.names = tuple(map(_name, self.frame.columns))

    @cached_property
    def unused(self) -> Mapping[int, Unused]:
        return {j: reason for j in range(len(self.names)) if (reason := _judge(self.frame.iloc[:, j]))}

    def batches(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        size = default_chunk_rows(len(positions))
        for start in range(0, len(self.frame), size):
            yield np.array([self._numbers(j, start, start + size) for j in positions]).T

    def _numbers(self, j: int, start: int, stop: int) -> np.ndarray:
        column, where = self.frame.iloc[start:stop, j], f"{self.names[j]!r} of {self.label}"
        if column.dtype.kind in "fiub":
            return column.to_numpy(np.float64, na_value=np.nan)
        if column.dtype.kind in "mMc":
            raise DataError(f"Column {where} holds {column.dtype}, not real numbers.")
        values, read = np.full(len(column), np.nan), Notation().read
        for k, (value, absent) in enumerate(zip(column, column.isna(), strict=True)):
            try:
                if not absent:
                    values[k] = read(value.strip()) if isinstance(value, str) else float(value)
            except (TypeError, ValueError, OverflowError):
                raise DataError(
                    f"Row {start + k + 1:,} of column {where}: {str(value)[:60]!r} is not a number. "
                    "Mend it, or choose other `columns`."
                ) from None
        return values


def _name(label: Any) -> str:
    return ".".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)


def _judge(column: Any) -> Unused | None:
    if not column.count():
        return Unused.EMPTY
    if column.dtype.kind in "fiu":
        return None
    if column.dtype.kind not in "OU" or column.dtype.name == "category":
        return Unused.TEXT
    present = column.dropna()
    cells = (str(value).strip() for value in present.iloc[:: 1 + len(present) // _SAMPLE])
    return judge([cell for cell in cells if cell not in MISSING])
