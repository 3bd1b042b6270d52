"""Read columns of any type as numbers: those of a new table, or those that a model knows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dopt.data.arrays import ArraySource
from dopt.data.columns import find_name
from dopt.data.source import Reader, Source
from dopt.data.types import TIME, ColumnType
from dopt.errors import DataError


def reader_of(name: str, own: ColumnType, origin: int, in_array: bool = False) -> Reader | None:
    """For a column whose levels are settled. A column of numbers needs none, and so imports nothing."""
    if own.is_category:
        from dopt.data.labels import LevelFinder

        return LevelFinder(name, own, in_array)
    if own.kind == TIME:
        from dopt.data.dates import TimeReader

        return TimeReader(name, own, origin)
    return None


def readers_of(
    source: Source, names: Sequence[str], types: Sequence[ColumnType], origins: Sequence[int]
) -> list[Reader | None]:
    """An array gives its times as seconds by itself. A file may state an order of dates of its own."""
    readers = []
    is_bare = isinstance(source, ArraySource) and not source.is_typed
    for name, own, origin in zip(names, types, origins, strict=True):
        own = replace(own, date_order=source.dates) if source.dates else own
        is_plain = isinstance(source, ArraySource) and not own.is_category
        readers.append(_labels_as_numbers(source, name, origin) if is_plain else reader_of(name, own, origin, is_bare))
    return readers


def _labels_as_numbers(source: Source, name: str, origin: int) -> Reader | None:
    """For a column of numbers that an imported table holds as a category, and so as positions among its levels."""
    j = find_name(name, source.names, source.label)
    if j is None or not isinstance(source, ArraySource) or not source.types[j].is_category:
        return None
    if origin:
        raise DataError(f"{source.label} holds {name!r} as a category. Import it again with `types`.")
    from dopt.data.cells import to_numbers

    return partial(to_numbers, origin=0, where=f"{name!r} of {source.label}", first_row=0)


class FirstReading:
    """One pass over a table. It gives each label a code."""

    def __init__(
        self, source: Source, positions: Sequence[int], types: Sequence[ColumnType], origins: Sequence[int]
    ) -> None:
        from dopt.data.labels import Gatherer

        names = [source.names[j] for j in positions]
        self._declared = types
        self._gatherers = {k: Gatherer(names[k], own.levels) for k, own in enumerate(types) if own.is_category}
        plain = readers_of(source, names, types, origins)
        readers = [self._gatherers.get(k, reader) for k, reader in enumerate(plain)]
        self.batches: Iterator[np.ndarray] = source.batches(positions, origins, readers)

    def types(self) -> list[ColumnType]:
        """Each category's levels are its labels so far, in the order of their codes."""
        return [
            replace(own, levels=tuple(self._gatherers[k].codes)) if k in self._gatherers else own
            for k, own in enumerate(self._declared)
        ]
