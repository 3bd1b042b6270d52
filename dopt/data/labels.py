"""The labels of a category. Each is known by its text, so it is the same level in a frame and in a file."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dopt.data.cells import Cells, decoded
from dopt.data.notation import MISSING
from dopt.data.origins import is_missing
from dopt.data.source import too_many_levels
from dopt.data.types import MAX_LEVELS, ColumnType
from dopt.errors import DataError, listing

_GUARDED = re.compile(r"'\s*[=+\-@]")  # the apostrophe keeps a spreadsheet from seeing a formula
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_BOOLEANS = {"false": "False", "true": "True"}


def label_text(value: Any) -> str:
    """A label without its padding. A gap is the empty text."""
    if is_missing(value):
        return ""
    if isinstance(value, float | np.floating):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 1e18 else repr(number)
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).rstrip("\0").strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.encode(errors="replace").decode())
    return text[1:].strip() if _GUARDED.match(text) else text


def as_arrow(cells: Cells) -> pa.Array:
    """One Arrow array. Python objects of several types become their text."""
    if isinstance(cells, pa.ChunkedArray):
        return cells.combine_chunks() if cells.num_chunks else pa.nulls(0, cells.type)
    if not isinstance(cells, np.ndarray):
        return cells
    if cells.dtype.kind in "mM" and cells.dtype != "M8[D]":
        unit = ColumnType.of_dtype(cells.dtype).storage.partition("[")[2]
        cells = cells.astype(f"{cells.dtype.kind}8[{unit}")
    with suppress(pa.ArrowException, TypeError, OverflowError, UnicodeError):
        return as_arrow(pa.array(cells, from_pandas=True))
    return pa.array([label_text(value) or None for value in cells.tolist()], pa.string())


def distinct_labels(cells: Cells) -> tuple[list[str], np.ndarray]:
    """Some labels, of which the last is a gap's, and the place of each cell among them."""
    cells = as_arrow(cells)
    if not pa.types.is_dictionary(cells.type):
        cells = as_arrow(decoded(cells))
        if cells.null_count == len(cells):
            return [""], np.zeros(len(cells), np.int64)
        cells = (cells.cast(pa.float32()) if pa.types.is_float16(cells.type) else cells).dictionary_encode()
    labels = [*map(label_text, cells.dictionary.to_pylist()), ""]
    return labels, cells.indices.cast(pa.int64()).fill_null(len(labels) - 1).to_numpy()


def words_that_are_labels(labels: Collection[str], gaps_elsewhere: Collection[str]) -> list[str]:
    """The usual spellings of a gap that, beside these other labels, are levels too."""
    words = [word for word in ("None", "none") if word not in gaps_elsewhere]
    words += ["-"] if "+" in labels else []
    for word, is_like in (("NA", str.isupper), ("na", str.islower)):
        codes = [label for label in labels if label.isalpha() and is_like(label) and len(label) <= 5]
        pairs = sum(len(code) == 2 for code in codes)
        is_answer = {label.casefold() for label in labels} <= {"yes", "no", "ok", "on", "off", "up", "down"}
        if pairs and 4 * pairs >= len(labels) and 2 * len(codes) > len(labels) and not is_answer:
            words.append(word)
    return words


class Gatherer:
    """Reads cells as codes. A label gets the next code when it first appears."""

    def __init__(self, name: str, known: Iterable[str]) -> None:
        self.name = name
        self.codes = {label: code for code, label in enumerate(known)}

    def __call__(self, cells: Cells) -> np.ndarray:
        labels, places = distinct_labels(cells)
        codes = np.full(len(labels), np.nan)
        for place in np.flatnonzero(np.bincount(places)):
            if labels[place] in self.codes or labels[place] not in MISSING:
                codes[place] = self.codes.setdefault(labels[place], len(self.codes))
        if len(self.codes) > MAX_LEVELS + len(MISSING):
            raise too_many_levels(self.name)
        return codes[places]


def settled(name: str, declared: ColumnType, seen: Sequence[str]) -> ColumnType:
    """The type with its final levels, given the labels that the table has."""
    if declared.is_ordered:
        finder = LevelFinder(name, declared)
        if strays := [label for label in seen if finder.position(label) == len(declared.levels)]:
            raise DataError(
                f"Column {name!r} has {listing(strays, 5)}, but its levels are {listing(declared.levels, 12)}. "
                "List all of them in `types`."
            )
        return declared
    levels = {*seen, *(declared.levels if declared.is_categorical else ())}
    if len(levels) > MAX_LEVELS:
        raise too_many_levels(name)
    if declared.storage == "bool" or {level.casefold() for level in levels} == _BOOLEANS.keys():
        return replace(declared, storage="bool", levels=tuple(_BOOLEANS.values()))
    are_numbers = all(_as_number(level) is not None for level in levels)
    if declared.storage == "text":
        declared = replace(declared, storage="int64" if all(map(_WHOLE.fullmatch, levels)) else "string")
    elif declared.has_numbers and not are_numbers:
        declared = replace(declared, storage="string")
    return replace(declared, levels=tuple(sorted(sorted(levels), key=float) if are_numbers else sorted(levels)))


def _as_number(label: str) -> float | None:
    with suppress(ValueError):
        return float(label) if math.isfinite(float(label)) else None
    return None


@dataclass(frozen=True)
class LevelFinder:
    """Reads cells as positions among a category's levels. A label that is not there comes just after the last."""

    name: str
    category: ColumnType

    @cached_property
    def _positions(self) -> dict[str | float | None, int]:
        levels = self.category.levels
        numbers = {_as_number(level): k for k, level in enumerate(levels) if len(level) < 16}
        numbers.pop(None, None)
        return numbers | {level: k for k, level in enumerate(levels)}

    def position(self, label: Any) -> float:
        """NaN for a gap. True may be spelled in any case, and 7 as 7.0 or 007."""
        text = label_text(label)
        if self.category.storage == "bool":
            text = (_BOOLEANS | {"0": "False", "1": "True"}).get(text.casefold(), text)
        if text in self._positions:
            return self._positions[text]
        return math.nan if text in MISSING else self._positions.get(_as_number(text), len(self.category.levels))

    def __call__(self, cells: Cells) -> np.ndarray:
        cells = as_arrow(cells)
        are_numbers = pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)
        if are_numbers and all(_as_number(level) is None for level in self.category.levels):
            return self._checked(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        labels, places = distinct_labels(cells)
        return np.array([self.position(label) for label in labels], np.float64)[places]

    def _checked(self, positions: np.ndarray) -> np.ndarray:
        """Where no label is a number, numbers are positions, as `sample` gives them."""
        count = len(self.category.levels)
        strays = positions[~np.isin(positions, np.arange(count)) & ~np.isnan(positions)]
        if len(strays):
            raise DataError(
                f"Column {self.name!r} has the number {strays[0]:g}, but it is a category. Give its labels, such as "
                f"{self.category.levels[0]!r}, or their positions from 0 to {count - 1}."
            )
        return positions
