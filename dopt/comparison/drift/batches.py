"""The batches of `monitor`: files, or the parts of one table."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from dopt.comparison.result.columns import value_of
from dopt.errors import DataError, OptionError, warn
from dopt.io.filesystems.location import Location
from dopt.io.filesystems.paths import expand
from dopt.io.formats.archives import may_be_table
from dopt.io.formats.delta import find_lake
from dopt.io.formats.detection import PARQUET_SUFFIXES
from dopt.io.formats.zarr_tables import is_zarr
from dopt.io.inputs import open_source, read
from dopt.io.source import Source
from dopt.io.sources.joined import JoinedSource
from dopt.io.types import DAY, TIME
from dopt.models.calendar.parts import local
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.selection import ColumnSpec
from dopt.schema.calendar import weekdays

MOST_BATCHES = 1000


@dataclass(frozen=True)
class BatchFile:
    """It is opened only when its turn comes."""

    place: Location
    options: Mapping[str, Any]

    def open(self) -> Source:
        return read(self.place.text, storage_options=dict(self.place.options), **self.options)


def files_to_read(paths: Sequence[Any], options: Mapping[str, Any]) -> list[BatchFile]:
    """The files that some paths, patterns and folders stand for, with the options for reading them."""
    return [BatchFile(file, options) for path in paths for place in expand(path) for file in _files_in(place)]


def _files_in(place: Location) -> list[Location]:
    """A folder that is one table is one batch, and so is a partition of Parquet files, such as month=7."""
    if place.is_database or not place.is_folder() or is_zarr(place) or find_lake(place):
        return [place]
    files = [name for name in place.files() if may_be_table(name)]
    if not files:
        raise DataError(f"There is no file in {place.label}.")
    if "=" in PurePath(place.label).name and all(name.lower().endswith(PARQUET_SUFFIXES) for name in files):
        return [place]
    return [place / name for name in dict.fromkeys(file.partition("/")[0] for file in files)]


def named_sources(batches: Any) -> Iterator[tuple[Any, Source]]:
    """A file goes by its name. Other tables are numbered from 0, unless they come in a dict."""
    if not isinstance(batches, Mapping):
        items = batches.parts if isinstance(batches, JoinedSource) else batches
        items = list(items) if isinstance(items, list | tuple | Iterator) else [items]
        tables = [own for item in items for own in (files_to_read([item], {}) if _is_path(item) else [item])]
        labels = [
            own.place.label if isinstance(own, BatchFile | Source) and hasattr(own, "place") else "" for own in tables
        ]
        names = [PurePath(label).name for label in labels]
        names = names if len(set(names)) == len(names) else labels
        pairs = [(name or k, table) for k, (name, table) in enumerate(zip(names, tables, strict=True))]
    for name, table in batches.items() if isinstance(batches, Mapping) else pairs:
        source = table.open() if isinstance(table, BatchFile) else open_source(table, takes_text=True)
        if source is not table and source.label.startswith("the "):
            source.label = f"batch {name}"
        yield name, source


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def one_table(batches: Any) -> Source:
    """All the batches together, to be divided by a column."""
    parts = [source for _, source in named_sources([batches] if isinstance(batches, Mapping) else batches)]
    return parts[0] if len(parts) == 1 else JoinedSource(parts, "the batches")


@dataclass(frozen=True)
class _Keys:
    """Gives each row the number that its batch goes by, which is infinite for a missing value."""

    place: int
    column: ColumnSpec
    every: str | None

    def __call__(self, block: np.ndarray) -> np.ndarray:
        keys = self._of_values(block[:, self.place].astype(np.float64))
        return np.where(np.isfinite(keys), keys, np.inf)

    def _of_values(self, x: np.ndarray) -> np.ndarray:
        if self.every is None:
            return x
        shown = local(np.where(np.isfinite(x), x, np.nan) + self.column.origin, self.column.type.zone)
        days = shown // DAY
        if self.every == "month":
            return np.nan_to_num(days).astype("M8[D]").astype("M8[M]").astype(np.int64) + 0 * days
        return days - weekdays(shown) if self.every == "week" else days

    def name(self, key: float) -> Any:
        if np.isinf(key):
            return "(missing)"
        if self.every:
            return str(np.datetime64(int(key), "M" if self.every == "month" else "D"))
        column = self.column
        if column.type.is_category:
            return column.type.labels[int(key)]
        return value_of(column.type, column.origin, key, is_whole=True)

    def counts(self, block: np.ndarray, chunk: int) -> dict[float, dict[int, int]]:
        """For each key, its rows in each chunk."""
        found, counts = np.unique(self(block), return_counts=True)
        return _checked({key: {chunk: count} for key, count in zip(found.tolist(), counts.tolist(), strict=True)})

    def rows(self, key: float, block: np.ndarray) -> np.ndarray:
        return block[self(block) == key].astype(np.float64)


def _checked(counts: dict[float, dict[int, int]]) -> dict[float, dict[int, int]]:
    if len(counts) > MOST_BATCHES:
        raise OptionError(f"`by` would make over {MOST_BATCHES:,} batches. For a time, pass a longer `every`.")
    return counts


def _merged(parts: Sequence[dict[float, dict[int, int]]]) -> dict[float, dict[int, int]]:
    merged: dict[float, dict[int, int]] = {}
    for part in parts:
        for key, counts in part.items():
            merged[key] = merged.get(key, {}) | counts
    return _checked(merged)


def divided(series: Dataset, place: int, every: str | None, keeps_missing: bool) -> Iterator[tuple[Any, Dataset]]:
    """In the order of their keys, and then those that have none. A batch reads only the chunks that have rows of it."""
    column = series.columns[place]
    if every and not (column.type.kind == TIME and column.type.is_dated):
        raise OptionError(f"`every` needs dates or times, and {column.name!r} has none. See `types`.")
    if not keeps_missing and (lacking := series.summary.missing_counts[place]):
        warn(f"Left out {lacking:,} row(s), which have no {column.name!r}.")
    keys = _Keys(place, column, every)
    scanner = series.scanner
    chunks = scanner.whole(series.table)
    for key, counts in sorted(scanner.runner.reduce("divide", chunks, keys.counts, _merged).items()):
        if np.isinf(key) and not keeps_missing:
            continue
        if isinstance(chunks, np.ndarray):
            rows = keys.rows(key, chunks)
        else:
            layout = tuple(counts[k] for k in sorted(counts)), chunks.chunks[1]
            rows = chunks.blocks[sorted(counts)].map_blocks(
                partial(keys.rows, key), chunks=layout, meta=np.empty((0, 0))
            )
        table = scanner.anew(rows, series.table.has_counts)
        yield keys.name(key), Dataset(scanner, table, table.summary.totals, series.is_weighted)
