"""The phase `read` on a cluster: workers read the parts of a large table, or else the driver sends them its rows."""

import operator
import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.runner import ChunkFunction, Runner
from dopt.cluster.workers import blind_to
from dopt.errors import DataError, OptionError, held_warnings, warn
from dopt.io.source import Source, TablePart, growth_for, too_many_levels
from dopt.io.sources.arrays import ArraySource
from dopt.io.table import TableView
from dopt.io.types import MAX_LEVELS, ColumnType
from dopt.io.values.column_readers import FirstReading

MOST_SENT = 2 << 30  # bytes: the scheduler keeps a copy of them, for the case that a worker is lost


class PartRows(NamedTuple):
    """One part of a table."""

    rows: np.ndarray
    types: list[ColumnType]  # with the labels that its codes stand for
    warnings: list[str]


def parts_for_workers(source: Source, positions: Sequence[int], runner: Runner) -> list[TablePart] | None:
    """None if there are no workers, or the table is small, or only the driver can read it."""
    if runner.client is None or not source.is_large(len(positions)) or blind_to(runner.client, source.local_file()):
        return None
    return source.divided(positions, partial(_call_each, runner))


def _call_each(runner: Runner, probes: Sequence[Any]) -> list[Any]:
    with runner.phase("divide", len(probes)) as heartbeat:
        return runner.each("divide", operator.call, [(probe,) for probe in probes], heartbeat)


def read_on_workers(
    source: Source, positions: Sequence[int], origins: Sequence[int], types: Sequence[ColumnType], runner: Runner
) -> TableView | None:
    """Parts of known length with no labels are read anew in each pass. Others are read once, and kept.

    An array is chunked as it is, and so gives None.
    """
    parts = None if isinstance(source, ArraySource) else parts_for_workers(source, positions, runner)
    if not parts:
        return None
    width = len(positions)
    if all(part.rows is not None for part in parts) and not any(own.is_category for own in types):
        size = growth_for(width * _length(parts))
        groups = [parts[start : start + size] for start in range(0, len(parts), size)]
        array = _read_in_each_pass(groups, origins, types)
    else:
        with runner.phase("read", len(parts)) as heartbeat:
            read = partial(_read_part, origins, types)
            held = runner.hold("read", read, [(part.source, part.positions) for part in parts], heartbeat)
            lengths, found, said = zip(*runner.each("read-size", _overview, [(own,) for own in held]), strict=True)
        for message in dict.fromkeys(message for own in said for message in own):
            warn(message)
        types = _with_all_labels([source.names[j] for j in positions], found)
        filled = [k for k, length in enumerate(lengths) if length] or [0]
        tasks = [(partial(_recoded, _new_codes(found[k], types)), held[k]) for k in filled]
        array = runner.array_of("read", tasks, [lengths[k] for k in filled], width)
    names = [source.names[j] for j in positions]
    return TableView.of(ArraySource(array, source.label, names, counted_from=origins, types=types))


def _read_in_each_pass(groups: list[list[TablePart]], origins: Sequence[int], types: Sequence[ColumnType]) -> Any:
    """A chunk for each group. The task that uses a chunk also reads it, so no rows wait on a worker or leave it."""
    import dask
    import dask.array as da

    name = f"read-{uuid.uuid4().hex}"
    shared = dask.delayed(partial(list, groups), name="divide")(dask_key_name=f"divide-{uuid.uuid4().hex}")
    chunks = tuple(map(_length, groups)), (len(types),)
    read = ChunkFunction(partial(_rows_of, origins, types))
    return da.map_blocks(read, shared, chunks=chunks, name=name, meta=np.empty((0, 0)))


def _read_part(
    origins: Sequence[int], types: Sequence[ColumnType], source: Source, positions: Sequence[int]
) -> PartRows:
    with held_warnings() as said:
        first = FirstReading(source, positions, types, origins)
        rows = np.concatenate([np.empty((0, len(positions))), *first.batches])
    return PartRows(rows, first.types(), said)


def _length(parts: Sequence[TablePart]) -> int:
    return sum(part.rows or 0 for part in parts)


def _rows_of(
    origins: Sequence[int], types: Sequence[ColumnType], groups: list[list[TablePart]], chunk: int
) -> np.ndarray:
    """Each batch is copied while it is in the cache."""
    parts = groups[chunk]
    rows = np.empty((_length(parts), len(types)), order="F")
    start = 0
    for part in parts:
        end = start + (part.rows or 0)
        with held_warnings():
            for batch in FirstReading(part.source, part.positions, types, origins).batches:
                rows[start : start + len(batch)] = batch[: max(len(rows) - start, 0)]
                start += len(batch)
        if start != end:
            raise DataError(f"{part.source.label} changed while it was read. Fit a copy that nothing writes to.")
    return rows


def _overview(read: PartRows) -> tuple[int, list[ColumnType], list[str]]:
    return len(read.rows), read.types, read.warnings


def _with_all_labels(names: Sequence[str], found: Sequence[Sequence[ColumnType]]) -> list[ColumnType]:
    types = []
    for name, each in zip(names, zip(*found, strict=True), strict=True):
        labels = dict.fromkeys(label for own in each for label in own.levels)
        if len(labels) > 2 * MAX_LEVELS:  # `with_levels` has the last word
            raise too_many_levels(name)
        types.append(replace(each[0], levels=tuple(labels)))
    return types


def _new_codes(own: Sequence[ColumnType], whole: Sequence[ColumnType]) -> dict[int, np.ndarray]:
    """For each category whose codes in a part are not the table's, what they become. The last is for NaN."""
    codes = {}
    for j, (before, after) in enumerate(zip(own, whole, strict=True)):
        if before.levels != after.levels[: len(before.levels)]:
            places = {label: code for code, label in enumerate(after.levels)}
            codes[j] = np.array([*map(places.get, before.levels), np.nan])
    return codes


def _recoded(codes: dict[int, np.ndarray], read: PartRows) -> np.ndarray:
    rows = read.rows.copy() if codes else read.rows
    for j, new in codes.items():
        rows[:, j] = new[np.nan_to_num(rows[:, j], nan=-1).astype(np.int64)]
    return rows


def sent(table: TableView, chunk_rows: int | None, runner: Runner) -> TableView:
    """The same table on the workers, from rows that only the driver can reach."""
    source = table.source
    width = len(table.positions)
    if 8 * len(table) * width > MOST_SENT:
        raise OptionError(
            f"The workers cannot see {source.path or source.label}, and it is too large to send to them. "
            "Put the table in an object store, or it and `scratch` on a file system that the workers share."
        )
    size = chunk_rows or source.natural_rows()
    starts = range(0, len(table), size)
    blocks = (source.read(start, start + size, table.positions, table.origins) for start in starts)
    held = [runner.share("send", np.array(block, np.float64)) for block in blocks]
    array = runner.array_of("read", held, [min(size, len(table) - start) for start in starts], width)
    names = [source.names[j] for j in table.positions]
    own = ArraySource(array, source.label, names, counted_from=table.origins, types=source.types_of(table.positions))
    return TableView.of(own)
