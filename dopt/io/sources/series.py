"""One column of any library, as cells that Arrow or NumPy holds. Neither pandas nor polars is a dependency."""

import sys
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

from dopt.io.values.cells import Cells


def is_instance(data: object, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the user has not."""
    if not sys.modules.get(module):
        return False
    library = import_module(module)  # waits for a thread that is importing it
    return isinstance(data, tuple(getattr(library, name) for name in classes))


def pandas_cells(column: Any) -> Cells:
    """A pandas column may hold any Python objects, which Arrow cannot."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    array = getattr(column, "array", column)
    if dtype.name == "category":
        return _categories(array)
    if hasattr(dtype, "subtype") and hasattr(array, "to_dense"):
        return np.asarray(array)
    is_backed = hasattr(dtype, "storage")  # text, and the types that Arrow backs
    if dtype.kind in "fiubmM" or is_backed or dtype.name.startswith("period["):
        try:
            return pa.array(array)
        except (pa.ArrowException, TypeError, UnicodeError):  # another library's type, or text that is not Unicode
            pass
    return np.asarray(array, object)


def _categories(array: Any) -> Cells:
    try:
        return pa.array(array)
    except (pa.ArrowException, TypeError, OverflowError):  # levels of several types
        codes = pa.array(array.codes, mask=array.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, pa.array([str(level) for level in array.categories], pa.string()))


def narwhals_cells(series: Any) -> Cells:
    import narwhals.stable.v2 as nw

    if series.dtype in (nw.Object, nw.Int128, nw.UInt128):  # Arrow has no such types
        return np.fromiter(series.to_list(), object, len(series))
    return series.to_arrow()


def arrow_cells(column: Any) -> Cells:
    """To Arrow a dictionary of numbers is only a way to store them."""
    kind = column.type
    if pa.types.is_dictionary(kind) and pa.types.is_primitive(kind.value_type):
        return column.cast(kind.value_type)
    return column


def library_cells(data: Any) -> Cells | None:
    """The cells of a series or an array of a library of frames; None for anything else."""
    import narwhals.stable.v2 as nw

    if is_instance(data, "pandas", "Series", "Index") or is_instance(data, "pandas.api.extensions", "ExtensionArray"):
        return pandas_cells(data)
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return arrow_cells(data)
    if nw.dependencies.is_into_series(data):
        return narwhals_cells(nw.from_native(data, series_only=True))
    return None
