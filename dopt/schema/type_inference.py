"""Find the type of each column from its first cells, and the columns that only name or describe a row."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from dopt.errors import OptionError, warn
from dopt.io.source import ENOUGH_VALUES, Cells, Exclusion, Source
from dopt.io.types import CATEGORY, INTEGER, REAL, TIME, ColumnType
from dopt.io.values.cells import decoded
from dopt.io.values.dates import (
    COMPACT,
    ORDERS,
    Readings,
    are_fiscal_years,
    best_order,
    common_orders,
    find_dates,
    likeliest_orders,
    read_moment,
)
from dopt.io.values.extensions import period_type
from dopt.io.values.labels import as_arrow, distinct_labels, label_text, words_that_are_labels
from dopt.io.values.leading_zeros import (
    are_digits,
    are_labels,
    are_mostly_unique,
    is_padded,
    padded_width,
    recur,
    too_long,
)
from dopt.io.values.notation import MISSING, WHOLE_NUMBER, has_words, is_number, why_not_numeric
from dopt.io.values.units import is_unit
from dopt.schema.later_rows import date_form, later_codes, later_days, with_common_zone

_HEAD_ROWS = 20_000
_INSPECTED = 2000
_WITNESSES = 500  # the first columns of a table, whose dates may settle the order of another's
_FEW_LEVELS = 24  # a column that mixes numbers and words in so few ways is a category
_CODE_DIGITS = range(3, 19)  # numbers that all have one such length may be codes whose zeros are still to come
_LONG = 100  # characters in a typical cell of free text
_NAMES_AN_ID = re.compile(r"(?i:(^|[\W_])(id|index|key|uuid|row(_?n(o|um|umber))?|unnamed: 0))$|[a-z]I[dD]$")


@dataclass(frozen=True)
class ColumnHead:
    """The first cells of a column."""

    arrow_type: pa.DataType
    counts: Counter[str]  # of each label, in the order of their appearance. Numbers and times have labels too
    listed: tuple[str, ...]  # the levels of a categorical
    period_type: str | None = None
    rows: int = 0

    @cached_property
    def present(self) -> Counter[str]:
        return Counter({label: count for label, count in self.counts.items() if label not in MISSING})

    @property
    def is_text(self) -> bool:
        return not (pa.types.is_primitive(self.arrow_type) or pa.types.is_decimal(self.arrow_type))

    @cached_property
    def why_not_numbers(self) -> Exclusion | None:
        return why_not_numeric(list(islice(self.present.elements(), 0, None, self.present.total() // _INSPECTED + 1)))


def survey(
    source: Source, positions: Sequence[int], stated: Mapping[int, str | list[Any]], other: Source | None = None
) -> tuple[dict[int, ColumnType], dict[int, str]]:
    """The type of each column, and the reasons to leave some out unless the user wants them.

    The `other` table of a comparison may settle an order of dates.
    """
    dates_of = cache(_dates_of)
    heads = _heads(source, positions)
    numeric = [head for head in heads.values() if head.is_text and head.why_not_numbers is None]
    missing_in_numbers = {word for head in numeric for word in head.counts.keys() & MISSING}
    types = {}
    reasons: dict[int, str] = {}
    for j, head in heads.items():
        head = head if j in stated else _with_later_codes(source, j, head)
        column = _find_type(source, j, head, stated.get(j))
        if column.date_order in ORDERS and not source.dates:
            column = replace(column, date_order=_date_order(source, j, head, other, dates_of))
        column = with_common_zone(source, j, column)
        if column.is_category and not column.levels:
            column = replace(column, levels=tuple(words_that_are_labels(head.present, missing_in_numbers)))
        is_left_out = j not in stated and _why_useless(source.names[j], head, column) is not None
        may_be_amounts = stated.get(j) in (REAL, INTEGER) or (is_left_out and column.is_category)
        if may_be_amounts and head.is_text and has_words(head.present):
            column = _with_amounts(column, source, j, list(head.present), j in stated)
        types[j] = column
        if column.is_category and j not in stated:
            _warn_of_a_unit(source.names[j], head)
        elif j not in stated and (long := [word for word in too_long(head.present) if head.present[word] > 2]):
            warn(
                f"Column {source.names[j]!r} has recurring integers, such as {long[0]}, whose last digits are lost "
                "among numbers so far apart. If they are codes, make it a category in `types`."
            )
        if j not in stated and (reason := _why_useless(source.names[j], head, column)):
            reasons[j] = _with_units(reason, head)
    if source.is_text and heads and all(source.names[j] in head.present for j, head in heads.items()):
        warn(f"The first row of {source.label} is taken as names, but they recur below. If it is data, set `header`.")
    return types, reasons


def _with_amounts(column: ColumnType, source: Source, j: int, words: list[str], is_stated: bool) -> ColumnType:
    """A column of numbers, if its words all have one unit."""
    from dopt.io.values.amounts import find_format

    amount = find_format(source.names[j], words, source.decimal, is_stated)
    return _with_pandas_type(ColumnType(REAL, "double", amount=amount), source, j) if amount else column


def _with_units(reason: str, head: ColumnHead) -> str:
    """The reason names the units of a column that has several."""
    if reason not in (Exclusion.MIXED, Exclusion.IDENTIFIER) or not head.is_text:
        return reason
    from dopt.io.values.amounts import several_units

    units = several_units(head.present)
    return f"{Exclusion.MIXED} (it has {units}, which dopt never merges)" if units else reason


def _with_later_codes(source: Source, j: int, head: ColumnHead) -> ColumnHead:
    """A table that is sorted by region may have its first postcode with a leading zero far down."""
    words = head.present
    if not head.is_text or head.rows < _HEAD_ROWS or not are_digits(words) or any(map(is_padded, words)):
        return head
    width, *others = set(map(len, words))
    if others or width not in _CODE_DIGITS:
        return head
    return replace(head, counts=head.counts + Counter(later_codes(source, j, width)))


def _warn_of_a_unit(name: str, head: ColumnHead) -> None:
    """A frame keeps all its rows, so that results line up with them. In a text file such a row is skipped."""
    first, *others = head.counts or [""]
    others = [label for label in others if label not in MISSING]
    if head.counts[first] == 1 and others and is_unit(first) and all(map(is_number, others)):
        warn(f"Column {name!r} is a category, since it starts with {first!r}. If that is a unit, drop its row.")


def stored_types(source: Source, positions: Sequence[int]) -> list[ColumnType]:
    """The types of columns that are read as numbers, whatever they hold."""
    types = dict.fromkeys(positions, ColumnType(REAL, "text"))
    if not source.is_text:
        piece = next(source.pieces(positions, ENOUGH_VALUES), [np.empty(0)] * len(positions))
        for j, cells in zip(positions, piece, strict=True):
            types[j] = with_common_zone(source, j, _with_pandas_type(_stored_type(cells[:ENOUGH_VALUES]), source, j))
    for j, words in source.first_words(positions).items():
        types[j] = _with_amounts(types[j], source, j, words, is_stated=False)
    return [types[j] for j in positions]


def _stored_type(cells: Cells) -> ColumnType:
    if isinstance(cells, np.ndarray) and cells.dtype.kind != "O":
        return ColumnType.of_dtype(cells.dtype)
    cells = as_arrow(cells)
    head = ColumnHead(decoded(cells).type, Counter(), (), period_type(cells.type))
    return _of_times(head) if pa.types.is_temporal(head.arrow_type) else _of_numbers(head)


def ordered_category(name: str, labels: list[Any]) -> ColumnType:
    levels = tuple(map(label_text, labels))
    if len(set(levels) - {""}) < len(levels):
        raise OptionError(f"The levels of {name!r} in `types` must differ, and none may be empty.")
    kinds = {np.asarray(label).dtype.kind for label in labels}
    storage = "bool" if kinds == {"b"} else "int64" if kinds == {"i"} else "double" if kinds <= {"i", "f"} else "string"
    return ColumnType(CATEGORY, storage, levels, is_ordered=True, is_categorical=True)


def _heads(source: Source, positions: Sequence[int]) -> dict[int, ColumnHead]:
    """The same rows for every kind of source. A sparse column is followed further."""
    heads = {j: ColumnHead(pa.null(), Counter(), ()) for j in positions}
    waiting = set(positions)
    rows = 0
    for piece in source.declared_pieces(positions, _HEAD_ROWS) if positions else ():
        start = 0
        while waiting and start < len(piece[0]):
            stop = min(start + _HEAD_ROWS - rows % _HEAD_ROWS, len(piece[0]))
            for j, cells in zip(positions, piece, strict=True):
                heads[j] = _longer(heads[j], cells[start:stop]) if j in waiting else heads[j]
            rows += stop - start
            start = stop
            waiting = {j for j in waiting if rows < _HEAD_ROWS or heads[j].present.total() < ENOUGH_VALUES}
        if not waiting:
            break
    return heads


def _longer(head: ColumnHead, cells: Cells) -> ColumnHead:
    if isinstance(cells, np.ndarray) and (cells.ndim > 1 or cells.dtype.kind in "cV"):
        return ColumnHead(pa.struct([]), Counter({"a record": len(cells)}), ())
    cells = as_arrow(cells)
    values = decoded(cells[:0]).type
    if pa.types.is_nested(values) or pa.types.is_interval(values):
        return ColumnHead(pa.struct([]), Counter({"a record": len(cells)}), ())
    is_categorical = pa.types.is_dictionary(cells.type)
    arrow_type = cells.type if is_categorical else values
    head = replace(head, period_type=head.period_type or period_type(cells.type), rows=head.rows + len(cells))
    if pa.types.is_temporal(arrow_type):  # only their number matters
        cells = pa.repeat(0.5, len(cells) - cells.null_count)
    elif pa.types.is_floating(cells.type):  # unless all are whole, and so may be identifiers
        values = cells.to_numpy(zero_copy_only=False)
        values = values[np.isfinite(values)]
        cells = pa.repeat(0.5, len(values)) if (values % 1).any() else cells
    labels, places = distinct_labels(cells)
    counts = head.counts.copy()
    for label, count in zip(labels, np.bincount(places).tolist(), strict=False):
        if count:
            counts[label] += count
    listed = tuple(dict.fromkeys([*head.listed, *(filter(None, labels) if is_categorical else ())]))
    is_telling = not head.present and not pa.types.is_null(arrow_type)
    return replace(head, arrow_type=arrow_type if is_telling else head.arrow_type, counts=counts, listed=listed)


def _find_type(source: Source, j: int, head: ColumnHead, stated: str | list[Any] | None) -> ColumnType:
    name = source.names[j]
    if isinstance(stated, list):
        return ordered_category(name, stated)
    if pa.types.is_struct(head.arrow_type):
        return ColumnType()
    if stated in (REAL, INTEGER):
        return _with_pandas_type(_of_numbers(head), source, j)
    if pa.types.is_temporal(head.arrow_type) and stated != CATEGORY:
        return _of_times(head)
    may_be_times = stated == TIME or (head.is_text and not stated and not pa.types.is_dictionary(head.arrow_type))
    if may_be_times and (time := _of_written_times(source, j, head, is_stated=bool(stated))):
        return time
    if stated or _is_category(head):
        return _with_pandas_type(_of_labels(head, source), source, j)
    return _with_pandas_type(replace(_of_numbers(head), width=padded_width(head.present)), source, j)


def _is_category(head: ColumnHead) -> bool:
    if pa.types.is_dictionary(head.arrow_type) or pa.types.is_boolean(head.arrow_type):
        return True
    present = head.present
    if 2 * len(too_long(present)) > len(present) and recur(present):  # such as account numbers
        return True
    if not head.is_text:
        return False
    if all(map(is_number, present)):
        return are_labels(present)
    return len(present) <= _FEW_LEVELS or head.why_not_numbers is not None


def _of_numbers(head: ColumnHead) -> ColumnType:
    """Whether they are all whole is settled once they are read."""
    if pa.types.is_integer(head.arrow_type) or pa.types.is_floating(head.arrow_type) or head.arrow_type == pa.bool_():
        return ColumnType(REAL, str(head.arrow_type))
    is_whole = head.is_text and head.present and all(map(WHOLE_NUMBER.fullmatch, head.present))
    return ColumnType(REAL, "int64" if is_whole else "double")


def _of_times(head: ColumnHead) -> ColumnType:
    arrow_type = head.arrow_type
    if pa.types.is_timestamp(arrow_type):
        return ColumnType(TIME, f"timestamp[{arrow_type.unit}]", zone=arrow_type.tz, pandas_type=head.period_type)
    return ColumnType(TIME, str(arrow_type))


def _of_written_times(source: Source, j: int, head: ColumnHead, is_stated: bool) -> ColumnType | None:
    words = list(head.present)
    order = source.dates
    if is_stated and words and all(word.isdigit() and read_moment(word, COMPACT) for word in words):
        order = COMPACT
    if words and not is_stated and are_fiscal_years(words):
        if len(words) > 1:
            return None
        warn(f"{words[0]!r} in {source.names[j]!r} is taken as a month. If it is a fiscal year, state its `types`.")
    time = find_dates(words, order) or (find_dates(words, None) if order else None)
    if time is None:
        return ColumnType(TIME, "timestamp[us]", date_order=order) if is_stated else None
    return replace(time, date_order=order or time.date_order)


def _readings(source: Source, j: int, head: ColumnHead) -> Readings:
    words = list(head.present)
    later = later_days(source, j, words) if head.rows >= _HEAD_ROWS and not source.dates else []
    return likeliest_orders(words + later, source.dates)


def _dates_of(source: Source, form: str | None) -> list[Readings]:
    """Of the columns whose dates have this form."""
    unreadable = source.unreadable()
    heads = _heads(source, [j for j in range(len(source.names))[:_WITNESSES] if j not in unreadable])
    alike = {j: head for j, head in heads.items() if head.is_text and date_form(list(head.present)) == form}
    return [_readings(source, j, head) for j, head in alike.items() if find_dates(head.present, source.dates)]


def _date_order(
    source: Source, j: int, head: ColumnHead, other: Source | None, dates_of: Callable[..., list[Readings]]
) -> str | None:
    """The column's own cells come first, then its table, then the other. One that contradicts them is passed over."""
    words = list(head.present)
    own = _readings(source, j, head)
    columns = [own]
    for table in [source] if other is None else [source, other]:
        if len(common_orders(columns)) > 1:
            more = [*columns, *(column for column in dates_of(table, date_form(words)) if column not in columns)]
            columns = more if common_orders(more) else columns
    order = best_order(columns)
    if any(own[possible] != own[order] for possible in common_orders(columns)):
        warn(
            f"The dates of {source.names[j]!r}, such as {words[0]!r}, can be read in several orders. They are taken as "
            f"{ORDERS[order or 'ymd']}. To choose, read the file with `dates`: 'dmy', 'mdy' or 'ymd'."
        )
    return order


def _of_labels(head: ColumnHead, source: Source) -> ColumnType:
    is_categorical = pa.types.is_dictionary(head.arrow_type)
    values = head.arrow_type.value_type if is_categorical else head.arrow_type
    is_plain = pa.types.is_integer(values) or pa.types.is_boolean(values) or values in (pa.float64(), pa.large_string())
    storage = str(values) if is_plain else "text" if source.is_text else "string"
    is_ordered = is_categorical and head.arrow_type.ordered
    width = 0 if is_categorical else padded_width(head.present)
    return ColumnType(CATEGORY, storage, head.listed, is_ordered, is_categorical, width=width)


def _with_pandas_type(column: ColumnType, source: Source, j: int) -> ColumnType:
    return replace(column, pandas_type=column.pandas_type or source.pandas_types[j]) if source.pandas_types else column


def _why_useless(name: str, head: ColumnHead, column: ColumnType) -> str | None:
    present = head.present
    if pa.types.is_struct(head.arrow_type):
        return Exclusion.COMPOUND
    if not present and not head.counts.keys() & column.levels:
        return Exclusion.EMPTY
    rows = present.total()
    are_mostly_new = rows >= 5 and are_mostly_unique(present)
    if column.is_category and not column.is_ordered:
        if len(present) > _FEW_LEVELS and not column.is_categorical and head.why_not_numbers == Exclusion.MIXED:
            return Exclusion.MIXED
        is_prose = len(present) > _FEW_LEVELS and np.median(list(map(len, present))) > _LONG
        return Exclusion.IDENTIFIER if are_mostly_new or is_prose else None
    if column.kind == TIME or not are_mostly_new or not all(map(WHOLE_NUMBER.fullmatch, present)):
        return None
    values = list(map(int, present))
    counts_rows = rows >= ENOUGH_VALUES and values[0] in (0, 1) and values == list(range(values[0], values[0] + rows))
    return Exclusion.IDENTIFIER if counts_rows or _NAMES_AN_ID.search(name.strip()) else None
