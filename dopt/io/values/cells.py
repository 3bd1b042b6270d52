"""Turn one column of a frame or a Parquet file, held by Arrow or by NumPy, into numbers."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from dopt.errors import DataError
from dopt.io.source import Cells, Exclusion
from dopt.io.values.extensions import is_extension, unwrapped
from dopt.io.values.notation import MISSING, WHOLE_NUMBER, Notation, has_words, why_not_numeric
from dopt.io.values.origins import PLAIN_NUMBERS, TIMES, as_number, distances, may_need_origin, present_values
from dopt.support.randomness import some_rows

_INSPECTED = 1000
_NOTATION = Notation()


def to_numbers(cells: Cells, origin: int, where: str, first_row: int) -> np.ndarray:
    """The distance of each cell from an origin, as float64. `where` names the column for an error."""
    if not origin and not isinstance(cells, np.ndarray) and _is_written_out(cells):
        with suppress(pa.ArrowException):  # by way of text, as a decimal's direct cast does not give the nearest float
            return decoded(cells).cast(pa.large_string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    values = _to_numpy(cells)
    if values.dtype.kind in "cV":
        raise DataError(f"Column {where} holds {values.dtype}, not real numbers.")
    if values.ndim > 1:
        raise DataError(f"Column {where} has several values in each row. Make a column of each.")
    if not origin and values.dtype == object and PLAIN_NUMBERS.issuperset(map(type, values)):
        with suppress(ValueError, OverflowError):
            return values.astype(np.float64)
    if values.dtype.kind in "fiubmM":
        try:
            return distances(values, origin)
        except ValueError as error:
            raise DataError(f"Cannot read column {where}: {error}") from error
    numbers = np.empty(len(values))
    for row, value in enumerate(values.tolist()):
        try:
            numbers[row] = as_number(_parsed(value), origin)
        except (TypeError, ValueError, OverflowError):
            raise DataError(
                f"Row {first_row + row + 1:,} of column {where}: {str(value)[:60]!r} is not a number. "
                "Mend the cells that are not numbers, or choose other `columns`."
            ) from None
    return numbers


def origin_sample(cells: Cells) -> list[Any] | None:
    """The values that are present, or None for a kind of column whose origin is always 0."""
    values = _to_numpy(cells)
    if values.ndim > 1 or not (may_need_origin(values.dtype) or values.dtype.kind in "SUT"):
        return None
    if values.dtype.kind in "iumM":
        return list(present_values(values))
    try:
        parsed = [_parsed(value) for value in present_values(values)]
        return [value for value in parsed if not np.isnan(as_number(value))]
    except (TypeError, ValueError, OverflowError):  # `to_numbers` will say which cell it is
        return None


def why_excluded(cells: Cells, text_is_used: bool) -> Exclusion | None:
    """Why a column that has these cells is left out by default, if it is."""
    if isinstance(cells, np.ndarray):
        return _why_values_excluded(cells)
    if pa.types.is_dictionary(cells.type):
        reason = why_excluded(decoded(cells), text_is_used=True)
        if reason is None:
            return Exclusion.CODED
        return reason if reason == Exclusion.EMPTY else Exclusion.TEXT
    if cells.null_count == len(cells):
        return Exclusion.EMPTY
    if pa.types.is_nested(cells.type) and not pa.types.is_run_end_encoded(cells.type):
        return Exclusion.COMPOUND
    if is_extension(cells.type):
        return Exclusion.COMPOUND if pa.types.is_nested(cells.type.storage_type) else Exclusion.TEXT
    cells = decoded(cells)
    if pa.types.is_integer(cells.type) or pa.types.is_decimal(cells.type):
        return None
    if not holds_text(cells.type):
        return _why_values_excluded(_to_numpy(cells))
    present = cells.drop_null()
    reason = _why_objects_excluded(present.take(_sampled_rows(len(present))).to_pylist())
    return Exclusion.CODED if reason is None and not text_is_used else reason


def words_in(cells: Cells) -> list[str]:
    """The first cells of a column of text, unless they are plain numbers."""
    cells = cells[:_INSPECTED]
    if not (cells.dtype.kind in "OSUT" if isinstance(cells, np.ndarray) else holds_text(decoded(cells[:0]).type)):
        return []
    words = [_as_text(value) for value in _to_numpy(cells).tolist() if isinstance(value, str | bytes)]
    return words if has_words(words) else []


def holds_quantities(cells: Cells) -> bool:
    """Whether these are times, durations or booleans, which count as numbers though they are left out by default."""
    values = _to_numpy(cells)
    if values.dtype.kind != "O":
        return values.dtype.kind in "mMb"
    return all(isinstance(value, (bool, np.bool_, *TIMES)) for value in present_values(values))


def _why_values_excluded(values: np.ndarray) -> Exclusion | None:
    kind = values.dtype.kind
    if kind in "cV" or values.ndim > 1:
        return Exclusion.COMPOUND
    present = present_values(values[_sampled_rows(len(values))])
    if 2 * len(present) < _INSPECTED:  # its few values may be anywhere
        present = present_values(values)
    if not len(present):
        return Exclusion.EMPTY
    if kind in "fiu":
        return None
    if kind in "bmM":
        return Exclusion.TEXT
    return _why_objects_excluded(present[_sampled_rows(len(present))].tolist())


def _why_objects_excluded(sample: list[Any]) -> Exclusion | None:
    if all(isinstance(value, TIMES) for value in sample):
        return Exclusion.TEXT
    if all(isinstance(value, list | tuple | dict | np.ndarray | complex) for value in sample):
        return Exclusion.COMPOUND
    words = [_as_text(value) for value in sample]
    return why_not_numeric([word for word in words if word not in MISSING])


def _sampled_rows(count: int) -> np.ndarray:
    """Scattered rows, the same each time. A stride could see only one of several sources that take turns."""
    return some_rows(count, _INSPECTED, "cells")


def _as_text(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _parsed(value: Any) -> Any:
    """Text as the number that it spells, with every digit of a whole one. Other values stay as they are."""
    if not isinstance(value, str | bytes):
        return value
    text = _as_text(value)
    return int(text) if WHOLE_NUMBER.fullmatch(text) else _NOTATION.read(text)


def holds_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _is_written_out(cells: Cells) -> bool:
    kind = decoded(cells[:0]).type
    return holds_text(kind) or pa.types.is_decimal(kind)


def decoded(cells: Cells) -> Cells:
    """The same values in the plain layout, which all of Arrow's functions take."""
    if pa.types.is_dictionary(cells.type):
        chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
        plain = [decoded(chunk.dictionary).take(chunk.indices) for chunk in chunks]
        return pa.chunked_array(plain) if plain else decoded(pa.nulls(0, cells.type.value_type))
    if is_extension(cells.type):
        return decoded(unwrapped(cells))
    if pa.types.is_decimal(cells.type) and cells.type.bit_width < 128:
        return cells.cast(pa.decimal128(cells.type.precision, cells.type.scale))
    if pa.types.is_run_end_encoded(cells.type):
        from pyarrow import compute

        return compute.run_end_decode(cells)
    if pa.types.is_string_view(cells.type):
        return cells.cast(pa.large_string())
    if pa.types.is_binary_view(cells.type):
        return cells.cast(pa.large_binary())
    return cells


def _to_numpy(cells: Cells) -> np.ndarray:
    """The values with no rounding. Arrow itself would make floats of integers beside missing values."""
    if isinstance(cells, np.ndarray):
        return cells
    cells = decoded(cells)
    kind = cells.type
    if pa.types.is_time(kind):
        cells = cells.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    elif pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        if cells.null_count:
            filled = cells.fill_null(pa.scalar(0).cast(kind)).to_numpy(zero_copy_only=False)
            return np.ma.MaskedArray(filled, cells.is_null().to_numpy(zero_copy_only=False))
    elif not (pa.types.is_floating(kind) or pa.types.is_temporal(kind)) or pa.types.is_interval(kind):
        return np.fromiter(cells.to_pylist(), object, len(cells))
    return cells.to_numpy(zero_copy_only=False)
