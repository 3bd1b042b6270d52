"""The labels of a category. Each is known by its text, so it is the same level in a frame and in a file."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

from dopt.errors import DataError, listing, warn
from dopt.io.source import Readers, too_many_levels
from dopt.io.sources.series import is_instance, pandas_cells
from dopt.io.types import MAX_LEVELS, ColumnType
from dopt.io.values.cells import Cells, decoded
from dopt.io.values.extensions import as_labels, is_extension
from dopt.io.values.leading_zeros import are_digits, is_padded
from dopt.io.values.notation import MISSING
from dopt.io.values.origins import TIMES, is_missing

_GUARDED = re.compile(r"'\s*[=+\-@]")  # the apostrophe keeps a spreadsheet from seeing a formula
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_BOOLEANS = {"false": "False", "true": "True"}
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u2060\ufeff"))
_INTERVAL = re.compile(r"[(\[](\S+), (\S+)[)\]]")
_FEW_CELLS = 5  # a query with fewer may well be about a new label


def label_text(value: Any) -> str:
    """A label without its padding. A missing value is the empty text."""
    if is_missing(value):
        return ""
    if isinstance(value, float | np.floating):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 1e18 else repr(number)
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).rstrip("\0").strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.encode(errors="replace").decode())
    return text[1:].strip() if _GUARDED.match(text) else text


def folded(label: str) -> str:
    """What is left of a label without its case, its kinds of space and the width of its letters."""
    return " ".join(unicodedata.normalize("NFKC", label).translate(_INVISIBLE).casefold().split())


def as_arrow(cells: Cells) -> pa.Array:
    """One Arrow array. Python objects of several types become their text."""
    if isinstance(cells, pa.ChunkedArray):
        return _combined(cells) if cells.num_chunks else pa.nulls(0, cells.type)
    if not isinstance(cells, np.ndarray):
        return cells
    if cells.dtype.kind in "mM" and cells.dtype != "M8[D]":
        unit = ColumnType.of_dtype(cells.dtype).storage.partition("[")[2]
        cells = cells.astype(f"{cells.dtype.kind}8[{unit}")
    with suppress(pa.ArrowException, TypeError, OverflowError, UnicodeError):
        return as_arrow(_of_objects(cells) if cells.dtype == object else pa.array(cells, from_pandas=True))
    return pa.array([label_text(value) or None for value in cells.tolist()], pa.string())


def as_plain(cells: Cells) -> pa.Array:
    """One Arrow array, `decoded`."""
    return as_arrow(decoded(as_arrow(cells)))


def as_plain_labels(cells: pa.Array) -> pa.Array:
    """As `as_plain`, but a period is its text."""
    return as_plain(as_labels(cells) if is_extension(cells.type) else cells)


def _combined(cells: pa.ChunkedArray) -> pa.Array:
    """The dictionaries of the chunks may together outgrow the type of their indices."""
    if pa.types.is_dictionary(cells.type):
        with suppress(pa.ArrowInvalid):
            return cells.combine_chunks()
        cells = pa.chunked_array(list(map(_with_plain_dictionary, cells.chunks)))
    return cells.combine_chunks()


def _with_plain_dictionary(chunk: pa.DictionaryArray) -> pa.DictionaryArray:
    """With wide indices, and with no null among its values, which Arrow cannot join."""
    coded = chunk.dictionary.dictionary_encode()
    indices = coded.indices.take(chunk.indices)
    return pa.DictionaryArray.from_arrays(indices, coded.dictionary, ordered=chunk.type.ordered)


def _of_objects(cells: np.ndarray) -> Cells:
    """Arrow gives times the type of the first, so it would drop the clocks after a date, and take numbers for times."""
    first = next((value for value in cells if not is_missing(value)), None)
    if is_instance(first, "pandas", "Period"):
        with suppress(ValueError):  # of several frequencies
            return pandas_cells(import_module("pandas").PeriodIndex(cells))
    if isinstance(first, TIMES):
        kinds = {type(value) for value in cells if not is_missing(value)}
        if not all(issubclass(kind, TIMES) for kind in kinds):
            raise TypeError
        if dt.date in kinds and len(kinds) > 1:
            timed = [dt.datetime.combine(value, dt.time()) if type(value) is dt.date else value for value in cells]
            return pa.array(timed, from_pandas=True)
        if any(getattr(value, "nanosecond", 0) > 0 or getattr(value, "nanoseconds", 0) > 0 for value in cells):
            return pa.array(import_module("pandas").Index(list(cells)))  # Arrow would cut them to microseconds
    return pa.array(cells, from_pandas=True)


def distinct_labels(cells: Cells) -> tuple[list[str], np.ndarray]:
    """Some labels, of which the last is that of a missing value, and the place of each cell among them."""
    cells = as_arrow(cells)
    if not pa.types.is_dictionary(cells.type):
        cells = as_plain_labels(cells)
        if cells.null_count == len(cells):
            return [""], np.zeros(len(cells), np.int64)
        cells = (cells.cast(pa.float32()) if pa.types.is_float16(cells.type) else cells).dictionary_encode()
    values = as_labels(cells.dictionary) if is_extension(cells.dictionary.type) else cells.dictionary
    labels = [*map(label_text, values.to_pylist()), ""]
    places = cells.indices.cast(pa.int64()).fill_null(len(labels) - 1) if cells.null_count else cells.indices
    return labels, places.to_numpy().astype(np.int64, copy=False)


def words_that_are_labels(labels: Collection[str], missing_elsewhere: Collection[str]) -> list[str]:
    """The usual spellings of a missing value that, beside these other labels, are levels too."""
    words = [word for word in ("None", "none") if word not in missing_elsewhere]
    words += ["-"] if "+" in labels else []
    for word, is_like in (("NA", str.isupper), ("na", str.islower)):
        codes = [label for label in labels if label.isalpha() and is_like(label) and len(label) <= 5]
        pairs = sum(len(code) == 2 for code in codes)
        is_answer = {label.casefold() for label in labels} <= {"yes", "no", "ok", "on", "off", "up", "down"}
        if pairs and 4 * pairs >= len(labels) and 2 * len(codes) > len(labels) and not is_answer:
            words.append(word)
    return words


class LabelEncoder:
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


def with_final_levels(name: str, declared: ColumnType, seen: Sequence[str]) -> ColumnType:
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
    if declared.width and declared.has_numbers:  # an imported table holds codes as numbers
        levels = {level.zfill(declared.width) for level in levels}
    if declared.width:
        declared = replace(declared, storage="string", width=0)
    if len(levels) > MAX_LEVELS:
        raise too_many_levels(name)
    if declared.storage == "bool" or {level.casefold() for level in levels} == _BOOLEANS.keys():
        return replace(declared, storage="bool", levels=tuple(_BOOLEANS.values()))
    _warn_of_lookalikes(name, levels)
    are_numbers = all(_as_number(level) is not None for level in levels)
    if declared.storage == "text":
        declared = replace(declared, storage="int64" if all(map(_WHOLE.fullmatch, levels)) else "string")
    elif declared.has_numbers and not are_numbers:
        declared = replace(declared, storage="string")
    return replace(declared, levels=tuple(sorted(sorted(levels), key=float) if are_numbers else sorted(levels)))


def _warn_of_lookalikes(name: str, levels: Iterable[str]) -> None:
    """They stay apart, since mW is not MW."""
    if alike := [spellings for spellings in _by_folded(sorted(levels)).values() if len(spellings) > 1]:
        warn(
            f"Column {name!r} has labels that differ only in case, spaces or the width of letters, such as "
            f"{listing(alike[0], 4)}. They are separate levels. If they mean the same, spell them alike; "
            "if not, list the levels in `types`."
        )


def _by_folded(labels: Iterable[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(folded(label), []).append(label)
    return groups


def _as_number(label: str) -> float | None:
    with suppress(ValueError):
        return float(label) if math.isfinite(float(label)) else None
    return None


def doubt_missing_words(readers: Readers) -> None:
    """For cells that are to be replaced: NA may be North America, and None a grade."""
    for reader in readers or ():
        if isinstance(reader, LevelFinder):
            reader.doubted = "NA", "na", "None", "none"


@lru_cache(maxsize=256)  # each query has readers of its own
def _positions_of(levels: tuple[str, ...]) -> dict[str | float | None, int]:
    numbers = {_as_number(level): k for k, level in enumerate(levels) if len(level) < 16}
    numbers.pop(None, None)
    return numbers | {level: k for k, level in enumerate(levels)}


class LevelFinder:
    """Reads cells as positions among a category's levels. A label that is not there comes just after the last."""

    def __init__(self, name: str, category: ColumnType, in_array: bool = False) -> None:
        self.name = name
        self.category = category
        self.in_array = in_array  # whether the cells are those of a bare array, such as `sample` gives
        self._present = 0  # cells so far
        self._unseen = 0
        self._has_warned = False
        self.doubted: Sequence[str] = ()  # words for a missing value, at the first of which it warns

    @cached_property
    def _positions(self) -> dict[str | float | None, int]:
        return _positions_of(self.category.levels)

    @cached_property
    def _folded_positions(self) -> dict[str, int]:
        groups = _by_folded(self.category.levels)
        return {key: self._positions[spellings[0]] for key, spellings in groups.items() if len(spellings) == 1}

    def position(self, label: Any) -> float:
        """NaN for a missing value. 7 may be spelled 7.0 or 007, and Yes may be YES unless that is a level too."""
        text = label_text(label)
        if self.category.storage == "bool":
            text = (_BOOLEANS | {"0": "False", "1": "True"}).get(text.casefold(), text)
        if text in self._positions:
            return self._positions[text]
        if text in MISSING:
            return math.nan
        if (number := _as_number(text)) in self._positions:
            return self._positions[number]
        key = folded(text)
        if key not in self._folded_positions and (ends := _INTERVAL.fullmatch(key)):
            key = f"{{'left': {ends[1]}, 'right': {ends[2]}}}"  # as models of format 2 name a pandas interval
        return self._folded_positions.get(key, len(self.category.levels) - self.category.is_pooled)

    def __call__(self, cells: Cells) -> np.ndarray:
        cells = as_arrow(cells)
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            if all(_as_number(level) is None for level in self.category.levels) or self._stand_for_codes(numbers):
                return self._checked(numbers)
        labels, places = distinct_labels(cells)
        positions = np.array([self.position(label) for label in labels], np.float64)[places]
        self._watch(positions, labels, places)
        doubted = [k for k, label in enumerate(labels) if label in self.doubted and label not in self._positions]
        if words := [labels[k] for k in doubted if k in places]:
            self.doubted = ()
            warn(
                f"Column {self.name!r} has {listing(words)}, which is taken as missing and replaced. If it is a label, "
                "list the levels in `types` of `estimate`. If not, blank it or list it in `missing_values`."
            )
        return positions

    def _stand_for_codes(self, numbers: np.ndarray) -> bool:
        """Whether they are positions among codes such as 02134, and not codes that have lost their zeros."""
        levels = self.category.levels
        if not (self.in_array and are_digits(levels) and any(map(is_padded, levels))):
            return False
        return bool(np.isin(numbers[~np.isnan(numbers)], np.arange(len(levels))).all())

    def _watch(self, positions: np.ndarray, labels: list[str], places: np.ndarray) -> None:
        """Warn once, if most of the labels so far are no levels."""
        unseen = places[positions == len(self.category.levels)]
        self._present += int(np.count_nonzero(~np.isnan(positions)))
        self._unseen += len(unseen)
        if len(unseen) and self._present >= _FEW_CELLS and 2 * self._unseen > self._present and not self._has_warned:
            self._has_warned = True
            warn(
                f"Most labels of column {self.name!r}, such as {labels[unseen[0]][:60]!r}, were not seen in the fit, "
                f"so they tell nothing about the other columns. Its levels are {listing(self.category.levels, 5)}."
            )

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
