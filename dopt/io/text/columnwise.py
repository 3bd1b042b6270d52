"""Numbers that pyarrow cannot parse as they stand, such as 1.234,5, read a whole column at a time."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dopt.io.values.notation import AMBIGUOUS, Notation, usual_numbers


def read_numbers(cells: pa.ChunkedArray, notation: Notation, read_cell: Callable[[str], float]) -> np.ndarray:
    """The cells have no padding. `read_cell` reads each distinct one that is not a usual number, or raises."""
    decimal = notation.decimal or "."
    is_usual = compute.match_substring_regex(cells, f"^(?:{usual_numbers(decimal)})$")
    marks = "".join(mark for mark in ".," if mark != notation.decimal and may_hold(cells, mark))
    if marks and not notation.grouped:
        is_ambiguous = compute.match_substring_regex(cells, f"^{AMBIGUOUS.replace('[.,]', f'[{marks}]')}$")
        is_usual = compute.and_not(is_usual, is_ambiguous)
    is_usual = is_usual.fill_null(False)
    values = np.empty(len(cells))
    values[is_usual.to_numpy()] = _parsed(cells.filter(is_usual), decimal)
    values[~is_usual.to_numpy()] = read_distinct(cells.filter(compute.invert(is_usual)), read_cell)
    return values


def may_hold(cells: pa.ChunkedArray, letter: str) -> bool:
    """False only if no cell does. It is far quicker than a search of each."""
    buffers = (part.buffers()[2] for part in cells.chunks)
    return any(data is not None and letter.encode() in data.to_pybytes() for data in buffers)


def unquoted(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Cells that have no padding, without their quotes. None if a quote is anywhere but in a pair around a cell.

    No cell may have two quotes side by side.
    """
    inner = compute.ascii_trim(cells, '"')
    removed = compute.subtract(compute.binary_length(cells), compute.binary_length(inner))
    is_paired = compute.equal(removed, compute.multiply(compute.starts_with(cells, '"').cast(pa.int32()), 2))
    if may_hold(inner, '"') or not compute.all(is_paired).as_py():
        return None
    return compute.utf8_trim_whitespace(inner)


def read_distinct(cells: pa.ChunkedArray, read_cell: Callable[[str], float]) -> np.ndarray:
    coded = cells.combine_chunks().fill_null("").dictionary_encode()
    return np.array([*map(read_cell, coded.dictionary.to_pylist())], np.float64)[coded.indices.to_numpy()]


def _parsed(cells: pa.ChunkedArray, decimal: str) -> np.ndarray:
    """Each byte that is no digit, sign, exponent or decimal mark belongs to a mark between thousands, and goes."""
    text = cells.combine_chunks()
    if not len(text):
        return np.empty(0)
    _, offsets, data = text.buffers()
    ends = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    written = np.frombuffer(data, np.uint8, ends[-1])
    meaning = np.zeros(256, np.uint8)
    meaning[list(b"0123456789+-eE" + decimal.encode())] = list(b"0123456789+-eE.")
    meant = meaning.take(written)
    dropped = np.flatnonzero(meant == 0)
    if len(dropped):
        ends = ends - dropped.searchsorted(ends).astype(np.int32)
        meant = meant[meant > 0]
    plain = pa.StringArray.from_buffers(len(text), pa.py_buffer(ends), pa.py_buffer(meant))
    return plain.cast(pa.float64()).to_numpy()
