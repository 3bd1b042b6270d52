"""Frames whose rows are not in memory, and arrive a batch or a partition at a time."""

import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from importlib import import_module
from itertools import count
from typing import Any

import pyarrow as pa

from dopt.errors import DataError
from dopt.io.columns import label_name
from dopt.io.source import Exclusion, Piece, RunEach, TablePart
from dopt.io.sources.columnar import ColumnarSource, index_columns
from dopt.io.sources.partitions import ComputedPartitions, is_shuffled, share_their_input
from dopt.io.sources.series import arrow_cells, is_instance, narwhals_cells, pandas_cells

_UNORDERED_QUERY = re.compile(r"JOIN:|maintain_order: false")  # in the plan that polars prints


class PartitionedSource(ColumnarSource):
    """A Dask frame, series or index."""

    _is_order_known = False  # whether someone relies on the order of the computed rows, which workers would not repeat

    def __init__(self, data: Any) -> None:
        self.is_series = data.ndim == 1
        self.label = "the Dask series" if self.is_series else "the Dask frame"
        self.data = data
        self.named = not self.is_series or data.name is not None
        labels = [data.name if self.named else "x0"] if self.is_series else data.columns
        self.names = tuple(map(label_name, labels))
        self._companions: list[Any] = []

    @cached_property
    def is_unordered(self) -> bool:  # type: ignore[override]
        return is_shuffled(self.data)

    @cached_property
    def _computed(self) -> ComputedPartitions | None:
        """None if one partition at a time is as cheap, and gives the same rows in each pass."""
        is_needed = self.is_unordered or share_their_input(self.data.to_delayed())
        return ComputedPartitions(self._with_companions()) if is_needed else None

    def compute_along(self, others: Iterable[Any]) -> None:
        """Only for the series that come from the same shuffle."""
        from dask.dataframe.dask_expr._expr import are_co_aligned

        series = [other for other in others if is_instance(other, "dask.dataframe", "Series")]
        if series and self.is_unordered:
            self._companions = [other for other in series if are_co_aligned(self.data.expr, other.expr)]

    def _with_companions(self) -> Any:
        frame = self.data.to_frame() if self.is_series else self.data
        return frame.assign(**{uuid.uuid4().hex: series for series in self._companions})

    def companion(self, given: Any) -> Any:
        for place, series in enumerate(self._companions, len(self.names)):
            if series is given:
                return import_module("pandas").concat(frame.iloc[:, place] for frame in self._in_fixed_order())
        return None

    def _in_fixed_order(self) -> Iterator[Any]:
        """The computed partitions, whose order the rows keep from now on."""
        assert self._computed
        self._is_order_known = True
        return (partition.compute() for partition in self._computed.partitions)

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        if self._computed:
            for partition in self._computed.partitions:
                frame = partition.compute()
                labels = list(frame.columns if self.is_series else self.data.columns)
                columns = frame.iloc[:, : frame.shape[1] - len(self._companions)]
                yield from _FramePartition(columns, labels[: len(self.names)], self.label).pieces(positions, rows)
        elif self.is_series:
            for partition in self.data.to_delayed():
                yield [pandas_cells(partition.compute())]
        else:
            partitions, labels, places = self._partitions(positions)
            for partition in partitions:
                yield from _FramePartition(partition.compute(), labels, self.label).pieces(places, rows)

    def _partitions(self, positions: Sequence[int]) -> tuple[list[Any], list[Any], list[int]]:
        """Delayed frames with at least these columns, their labels, and the places of the wanted ones."""
        labels = self.data.columns
        kept = list(positions) if labels.is_unique and labels.nlevels == 1 else list(range(len(labels)))
        chosen = self.data if kept == list(range(len(labels))) else self.data[list(labels[kept])]
        return chosen.to_delayed(), list(labels[kept]), [kept.index(j) for j in positions]

    def is_large(self, width: int) -> bool:
        return not self.is_series and self.data.npartitions > 1

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        from dask import delayed

        if self._is_order_known:
            return None
        partitions, labels, places = self._partitions(positions)
        parts = []
        for k, partition in enumerate(partitions):
            wrap = partial(_FramePartition, labels=labels, label=f"partition {k} of {self.label}")
            parts.append(TablePart(delayed(wrap, name="read")(partition), places))
        return parts

    def row_labels(self) -> Any:
        if not hasattr(self.data, "index"):
            return None
        if not self.is_unordered:
            return self.data.index.compute()
        first, *others = (frame.index for frame in self._in_fixed_order())
        return first.append(others)


class _FramePartition(ColumnarSource):
    def __init__(self, frame: Any, labels: list[Any], label: str) -> None:
        if list(frame.columns) != labels:
            raise DataError("A partition of the Dask frame has other columns than its `meta` says. Mend `meta`.")
        self.frame = frame
        self.label = label
        self.names = tuple(map(label_name, labels))

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        yield [pandas_cells(self.frame.iloc[:, j]) for j in positions]


class QuerySource(ColumnarSource):
    """A lazy frame that can run in batches, as polars' can."""

    label = "the lazy frame"

    def __init__(self, query: Any) -> None:
        self.query = query
        self.names = tuple(query.collect_schema().names())
        self.is_unordered = bool(_UNORDERED_QUERY.search(query.explain()))

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        """Each pass runs the query, whose rows may come in another order. Only one pass reads the values."""
        import narwhals.stable.v2 as nw

        chosen = nw.from_native(self.query).select(nw.nth(*positions)).to_native()  # a name may read as a pattern
        for batch in chosen.collect_batches(chunk_size=rows):
            frame = nw.from_native(batch, eager_only=True)
            yield [narwhals_cells(column) for column in frame.iter_columns()]


class DatasetSource(ColumnarSource):
    """An Arrow dataset."""

    label = "the dataset"

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.names = tuple(dataset.schema.names)

    def declared_unused(self) -> dict[int, Exclusion]:
        return index_columns(self.dataset.schema)

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        names = [self.names[j] for j in positions]
        for batch in self.dataset.to_batches(columns=names, batch_size=rows, batch_readahead=1, fragment_readahead=1):
            yield [arrow_cells(column) for column in batch.columns]


class StreamSource(ColumnarSource):
    """An Arrow stream, which gives its rows once. Those that decide the columns are kept until the values are read."""

    label = "the Arrow stream"

    def __init__(self, reader: pa.RecordBatchReader) -> None:
        self.reader = reader
        self.names = tuple(reader.schema.names)
        self.kept: list[pa.RecordBatch] = []
        self.is_spent = False

    def declared_unused(self) -> dict[int, Exclusion]:
        return index_columns(self.reader.schema)

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        self._check_unspent()
        for k in count():
            if k == len(self.kept):
                batch = next(self.reader, None)
                if batch is None:
                    return
                self.kept.append(batch)
            yield [arrow_cells(self.kept[k].column(j)) for j in positions]

    def last_pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        self._check_unspent()
        self.is_spent = True
        for batches in (self.kept, self.reader):
            for batch in batches:
                yield [arrow_cells(batch.column(j)) for j in positions]
            self.kept = []

    def _check_unspent(self) -> None:
        if self.is_spent:
            raise DataError("An Arrow stream can be read only once. Pass a table, such as its `read_all()`.")
