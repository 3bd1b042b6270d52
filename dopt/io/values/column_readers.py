"""Read columns of any type as numbers: those of a new table, or those that a model knows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dopt.errors import DataError
from dopt.io.columns import find_name
from dopt.io.source import Reader, Source
from dopt.io.sources.arrays import ArraySource
from dopt.io.types import TIME, ColumnType


def reader_of(name: str, column: ColumnType, origin: int, in_array: bool = False) -> Reader | None:
    """For a column whose levels are settled. A column of numbers needs none, and so imports nothing."""
    if column.is_category:
        from dopt.io.values.labels import LevelFinder

        return LevelFinder(name, column, in_array)
    if column.kind == TIME:
        from dopt.io.values.dates import TimeReader

        return TimeReader(name, column, origin)
    if column.amount:
        from dopt.io.values.amounts import AmountReader

        return AmountReader(name, column.amount, origin)
    return None


def readers_of(
    source: Source, names: Sequence[str], types: Sequence[ColumnType], origins: Sequence[int]
) -> list[Reader | None]:
    """An array gives its times as seconds by itself. A file may state an order of dates of its own."""
    readers = []
    is_bare = isinstance(source, ArraySource) and not source.is_typed
    for name, column, origin in zip(names, types, origins, strict=True):
        column = replace(column, date_order=source.dates) if source.dates else column
        if isinstance(source, ArraySource) and not column.is_category:
            readers.append(_labels_as_numbers(source, name, origin))
        else:
            readers.append(reader_of(name, column, origin, is_bare))
    return readers


def _labels_as_numbers(source: ArraySource, name: str, origin: int) -> Reader | None:
    """For a column of numbers that an imported table holds as a category, and so as positions among its levels."""
    j = find_name(name, source.names, source.label)
    if j is None or not source.types[j].is_category:
        return None
    if origin:
        raise DataError(f"{source.label} holds {name!r} as a category. Import it again with `types`.")
    from dopt.io.values.cells import to_numbers

    return partial(to_numbers, origin=0, where=f"{name!r} of {source.label}", first_row=0)


class FirstReading:
    """One pass over a table. It gives each label a code."""

    def __init__(
        self, source: Source, positions: Sequence[int], types: Sequence[ColumnType], origins: Sequence[int]
    ) -> None:
        from dopt.io.values.labels import LabelEncoder

        names = [source.names[j] for j in positions]
        self._declared = types
        self._encoders = {k: LabelEncoder(names[k], kind.levels) for k, kind in enumerate(types) if kind.is_category}
        plain = readers_of(source, names, types, origins)
        readers = [self._encoders.get(k, reader) for k, reader in enumerate(plain)]
        self.batches: Iterator[np.ndarray] = source.batches(positions, origins, readers)

    def types(self) -> list[ColumnType]:
        """Each category's levels are its labels so far, in the order of their codes."""
        return [
            replace(column, levels=tuple(self._encoders[k].codes)) if k in self._encoders else column
            for k, column in enumerate(self._declared)
        ]
