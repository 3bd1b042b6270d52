"""What a column holds, and how its table stored it. Inside dopt every column is float64."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

REAL, INTEGER, CATEGORY, TIME = KINDS = "real", "integer", "category", "time"

MAX_LEVELS = 10_000
RARE = "(rare)"  # the level in which rare labels are pooled
DAY = 86_400  # seconds
CLOCK_DIGITS = 2  # a number that is padded to no more is a month, an hour or the like, and not a code

_FLOATS = {2: "halffloat", 4: "float"}
_UNITS = ("s", "ms", "us", "ns")


class AmountFormat(NamedTuple):
    """How a column of text writes numbers that have a currency or a unit."""

    before: str
    after: str
    decimal: str
    thousands: str
    fewest_digits: int  # after the decimal mark
    most_digits: int
    in_brackets: bool  # whether negative numbers are


@dataclass(frozen=True)
class ColumnType:
    """A category is held as its position among the `levels`, and a time as seconds since 1970 in UTC."""

    kind: str = REAL
    storage: str = "double"  # Arrow's name for the type of its values, or of its labels
    levels: tuple[str, ...] = ()
    is_ordered: bool = False
    is_categorical: bool = False  # whether the table itself listed the levels, as a pandas categorical does
    zone: str | None = None
    date_order: str | None = None  # of dates that are written as text, such as "dmy"
    is_midnight: bool = False  # whether every time is the start of a day in its zone
    days_off: tuple[int, ...] = ()  # of the week, from Monday, on which it has no time
    pandas_type: str | None = None
    width: int = 0  # the digits to which leading zeros fill its whole numbers
    is_pooled: bool = False  # whether its last level stands for every label that is no other
    amount: AmountFormat | None = None

    @property
    def is_category(self) -> bool:
        return self.kind == CATEGORY

    @property
    def is_dated(self) -> bool:
        return self.kind == TIME and self.storage.startswith(("timestamp", "date"))

    @property
    def period_type(self) -> str | None:
        """pandas' name for its type, if its times are the starts of periods."""
        return self.pandas_type if self.kind == TIME and str(self.pandas_type).startswith("period[") else None

    @property
    def has_numbers(self) -> bool:
        """Whether its values, or its labels, are stored as numbers."""
        return self.storage.startswith(("int", "uint", "double", "float", "halffloat"))

    @property
    def labels(self) -> list[Any]:
        """The levels as the table had them: text, numbers or booleans."""
        if self.storage == "bool":
            return [level == "True" for level in self.levels]
        if self.has_numbers:
            return [int(level) if "int" in self.storage else float(level) for level in self.levels]
        return list(self.levels)

    def facts(self) -> dict[str, Any]:
        """As JSON holds it, without the defaults."""
        usual = asdict(ColumnType())
        facts = {key: value for key, value in asdict(self).items() if value != usual[key]}
        return {key: list(value) if isinstance(value, tuple) else value for key, value in facts.items()}

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        column = replace(cls(**facts), levels=tuple(facts.get("levels", ())), days_off=tuple(facts.get("days_off", ())))
        column = replace(column, amount=AmountFormat(*column.amount)) if column.amount else column
        if column.kind not in KINDS:
            raise ValueError(f"it has a column of the unknown type {column.kind!r}")
        return column

    @classmethod
    def of_dtype(cls, dtype: np.dtype) -> Self:
        """Of an array's numbers or times."""
        if dtype.kind in "mM":
            unit, _ = np.datetime_data(dtype)
            name = "timestamp" if dtype.kind == "M" else "duration"
            return cls(TIME, f"{name}[{unit if unit in _UNITS else 's'}]")
        if dtype.kind in "iub":
            return cls(INTEGER, dtype.name)
        return cls(REAL, _FLOATS.get(dtype.itemsize, "double") if dtype.kind == "f" else "double")


PLAIN = ColumnType(storage="float64")
"""Of a result, such as a score. It is written as it is, and so is a NaN or an infinity."""
