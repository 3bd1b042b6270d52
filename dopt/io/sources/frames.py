"""The one door for frames, series and other tables with named columns, whatever their library."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from dopt.errors import DataError
from dopt.io.columns import label_name
from dopt.io.source import Exclusion, Piece, Source
from dopt.io.sources.arrays import from_memory, is_dask
from dopt.io.sources.columnar import ColumnarSource, index_columns
from dopt.io.sources.series import arrow_cells, is_instance, library_cells, narwhals_cells, pandas_cells
from dopt.io.sources.streams import DatasetSource, PartitionedSource, QuerySource, StreamSource
from dopt.io.values.cells import Cells


class FrameSource(ColumnarSource):
    """Columns of one length, in memory. `index` is pandas' labels of the rows."""

    in_memory = True
    label = "the frame"

    def __init__(self, labels: Sequence[Any], columns: Sequence[Cells], index: Any = None) -> None:
        self.names = tuple(map(label_name, labels))
        self.columns = columns
        self.as_declared = columns
        self.index = index
        self.declared: dict[int, Exclusion] = {}

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        """All the rows at once, so that a column is judged by rows from its whole length."""
        yield [self.columns[j] for j in positions]

    def declared_pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        yield [self.as_declared[j] for j in positions]

    def declared_unused(self) -> dict[int, Exclusion]:
        return self.declared

    def row_labels(self) -> Any:
        return self.index


def from_frame(data: Any) -> Source | None:
    """The source for anything that has named columns or is one such column; None for anything else."""
    if is_instance(data, "pandas", "MultiIndex"):
        data = data.to_frame(index=False)
    if is_instance(data, "pandas", "DataFrame"):  # narwhals refuses labels that repeat
        frame = FrameSource(data.columns, [pandas_cells(column) for _, column in data.items()], data.index)
        frame.pandas_types = tuple(map(str, data.dtypes))
        return frame
    if is_instance(data, "dask.dataframe", "DataFrame", "Series"):
        return PartitionedSource(data)
    if is_instance(data, "xarray", "DataArray"):
        return _from_labelled_array(data)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, list | tuple):
        return _from_records(data)
    if isinstance(data, np.ndarray | np.void):
        return _from_fields(data)
    cells = library_cells(data)
    if cells is not None:
        return _from_series(data, cells)
    return _from_arrow(data) or _from_other(data)


def _from_series(series: Any, cells: Cells) -> Source:
    name = getattr(series, "name", None)
    is_pandas = is_instance(series, "pandas", "Series")
    is_named = name is not None and (is_pandas or name != "")
    source = FrameSource([name if is_named else "x0"], [cells], series.index if is_pandas else None)
    source.label = "the series"
    source.named = is_named
    source.is_series = True
    return source


def _from_arrow(data: Any) -> Source | None:
    """Whatever narwhals or Arrow's own interface can read."""
    import narwhals.stable.v2 as nw

    if isinstance(data, pa.Table | pa.RecordBatch):
        source = FrameSource(data.schema.names, [arrow_cells(column) for column in data.columns])
        source.as_declared = data.columns
        source.declared = index_columns(data.schema)
        return source
    if is_instance(data, "pyarrow.dataset", "Dataset"):
        return DatasetSource(data)
    if is_instance(data, "pyarrow.dataset", "Scanner"):
        return StreamSource(data.to_reader())
    if hasattr(type(data), "collect_batches"):
        return QuerySource(data)
    if nw.dependencies.is_into_dataframe(data):
        frame = nw.from_native(data, eager_only=True)
        return FrameSource(frame.columns, [narwhals_cells(column) for column in frame.iter_columns()])
    if not hasattr(type(data), "__arrow_c_stream__"):
        return None
    try:
        return StreamSource(pa.RecordBatchReader.from_stream(data))
    except pa.ArrowInvalid:  # a stream of one column, not of records
        return _from_series(data, arrow_cells(pa.chunked_array(data)))


def _from_other(data: Any) -> Source | None:
    """An unknown library's table keeps its names, or is refused: its columns are never taken by position."""
    if getattr(getattr(data, "dtype", None), "names", None):
        return _from_fields(data.as_array() if hasattr(data, "as_array") else np.asanyarray(data))
    attribute = next((name for name in ("columns", "column_names", "colnames") if hasattr(type(data), name)), None)
    labels = getattr(data, attribute or "columns", None)
    if labels is None or callable(labels):
        return None
    if hasattr(data, "__array__"):
        rows = np.asanyarray(data)
        if rows.ndim == 2 and rows.shape[1] == len(labels):
            return FrameSource(list(labels), list(rows.T))
    raise DataError(
        f"The data ({type(data).__name__}) has named columns that dopt cannot read. "
        "Convert it to an Arrow table, a pandas or polars frame, or a dict of columns."
    )


def _from_fields(records: Any) -> Source:
    """A structured array."""
    records = np.atleast_1d(records)
    if records.ndim != 1:
        raise DataError(f"The shape of the structured array is {records.shape}. It must be (rows,).")
    names = records.dtype.names
    return FrameSource(names, [records[name] for name in names])


def _from_records(records: Sequence[Any]) -> Source:
    """A list of rows, each a dict or each a NumPy record. A key that a row lacks is missing there."""
    if all(isinstance(record, np.void) and record.dtype.names for record in records):
        records = [dict(zip(record.dtype.names, record, strict=True)) for record in records]
    if not all(isinstance(record, Mapping) for record in records):
        raise DataError("Some rows of the data name their values, and others do not. Give every row in the same form.")
    return _from_mapping(columns_of(records))


def columns_of(records: Sequence[Mapping]) -> dict[Any, list[Any]]:
    labels = dict.fromkeys(label for record in records for label in record)
    return {label: [record.get(label) for record in records] for label in labels}


def _from_mapping(columns: Mapping[Any, Any]) -> Source:
    """A dict of columns, or an xarray dataset. A dict of single values is one row."""
    labels = list(columns)
    given = [columns[label] for label in labels]
    cells = [_mapped_cells(label, column) for label, column in zip(labels, given, strict=True)]
    for label, column in zip(labels, cells, strict=True):
        if len(column) != len(cells[0]):
            raise DataError(
                f"Column {label!r} has {len(column):,} value(s), but column {labels[0]!r} has {len(cells[0]):,}. "
                "Give every column a value for each row."
            )
    if len({column.dims for column in given if is_instance(column, "xarray", "DataArray")}) > 1:
        raise DataError("The variables of the data lie along different dimensions. Select those of one dimension.")
    indexes = [column.index for column in given if is_instance(column, "pandas", "Series")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The series in the dict have different indexes. Align them first, with `pandas.DataFrame`.")
    return FrameSource(labels, cells, indexes[0] if indexes else None)


def _mapped_cells(label: Any, column: Any) -> Cells:
    if isinstance(column, list | tuple):
        cells = _listed_cells(column)
    elif column is None or np.isscalar(column):
        cells = np.array([column])
    else:
        if is_dask(column) or is_instance(column, "dask.dataframe", "Series"):
            column = column.compute()
        cells = library_cells(column)
        if cells is None:
            cells = np.atleast_1d(np.asanyarray(column))
    if getattr(cells, "ndim", 1) != 1:
        raise DataError(f"Column {label!r} has the shape {cells.shape}. It must have one value for each row.")
    return cells


def _listed_cells(values: Sequence[Any]) -> Cells:
    """Text and booleans stay what they are, to be judged as in a frame."""
    if not set(map(type, values)) & {str, bool, np.bool_}:
        with suppress(DataError):
            return from_memory(values).array
    return np.fromiter(values, object, len(values))


def _from_labelled_array(array: Any) -> Source | None:
    """An xarray array, whose second coordinate names its columns."""
    if array.ndim == 1:
        has_labels = array.dims[0] in array.indexes
        return _from_series(array.to_series() if has_labels else array, array.to_numpy())
    if array.ndim == 2 and array.dims[1] in array.indexes:
        return FrameSource(array.indexes[array.dims[1]], list(array.to_numpy().T))
    return None
