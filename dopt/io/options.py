"""The options for reading a file. `dopt --help` loads them, so nothing heavy is imported here."""

import io
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dopt.errors import OptionError
from dopt.support.options import Count, Options, option

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_AS_LIST = BeforeValidator(lambda value: value if value is None or isinstance(value, list) else [value])


class ReadOptions(Options):
    """The options of `dopt.read`."""

    sheet: str | int | None = option(
        None, "a name, or a position from 0", "The sheet of a workbook. By default its only one."
    )
    table: str | None = option(
        None, "a name", "The table or view of a database, or the array in a JSON object. By default its only one."
    )
    query: str | None = option(None, "an SQL query", "What to read from a database, in place of a `table`.")
    group: str | None = option(
        None, "a path inside the file", "The dataset, group or dimension of HDF5 or NetCDF. By default its only table."
    )
    encoding: str | None = option(
        None,
        "the name of an encoding, such as 'cp1251'",
        "By default UTF-8, UTF-16 or UTF-32, with other bytes read as cp1252.",
    )
    delimiter: str | None = option(
        None,
        "a punctuation mark, 'tab' or 'space'",
        "What separates cells; 'space' is any run of spaces and tabs. By default it is detected.",
    )
    decimal: Literal[".", ","] | None = option(None, "'.' or ','", "The decimal mark. By default it is detected.")
    thousands: Literal[".", ",", " ", "'"] | None = option(
        None, "'.', ',', a space or an apostrophe", "The mark between groups of three digits."
    )
    header: Literal["auto", "yes", "no"] = option(
        "auto", "'auto', 'yes' (True) or 'no' (False)", "Whether the first row that is not skipped names the columns."
    )
    skip_rows: Annotated[int, Field(ge=0)] = option(0, "a whole number from 0", "The lines to skip at the top.")
    skip_lines: Annotated[list[Count] | None, _AS_LIST] = option(
        None, "a list of line numbers from 1", "Other lines to skip, such as a row of units or of totals."
    )
    missing_values: Annotated[list[str | float] | None, _AS_LIST] = option(
        None, "a list of words or numbers", "What marks a missing value, besides the usual spellings."
    )
    dates: Literal["dmy", "mdy", "ymd"] | None = option(
        None, "'dmy', 'mdy' or 'ymd'", "The order of day, month and year in dates. By default it is detected."
    )
    comment: str | None = option(
        None,
        "a mark such as '#' or '//', or 'never'",
        "Every line that starts with it is a comment, and no other is. By default comments are detected.",
    )

    @model_validator(mode="before")
    @classmethod
    def _spell_header(cls, values: Any) -> Any:
        word = {"true": "yes", "false": "no"}.get(str(values.get("header")).lower())
        return values | {"header": word} if word else values

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), "utf-8" if name is None else name)
        except LookupError as error:
            raise ValueError(name) from error
        return name

    @field_validator("delimiter")
    @classmethod
    def _check_delimiter(cls, mark: str | None) -> str | None:
        if mark is not None:
            mark = _DELIMITERS.get(mark, mark)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '\0\r\n"#.+-':
                raise ValueError(mark)
        return mark

    @field_validator("comment")
    @classmethod
    def _check_comment(cls, mark: str | None) -> str | None:
        if mark not in (None, "never") and not re.fullmatch(r'[^\w\s"]+', mark or ""):
            raise ValueError(mark)
        return mark

    @model_validator(mode="after")
    def _check_marks(self) -> Self:
        if self.decimal and self.decimal == self.thousands:
            raise OptionError("decimal and thousands must be different marks.")
        if self.table is not None and self.query is not None:
            raise OptionError("Pass a table or a query, and not both.")
        if self.comment and self.delimiter and self.delimiter in self.comment:
            raise OptionError("comment and delimiter must be different marks.")
        return self

    @property
    def decimal_mark(self) -> str | None:
        """The one that is stated, or that follows from the mark between thousands."""
        return self.decimal or {".": ",", ",": "."}.get(self.thousands or "")

    @property
    def missing_cells(self) -> list[str]:
        """The `missing_values` as text. They are missing even among labels."""
        words = [str(value).strip() for value in self.missing_values or ()]
        return [*words, *(word.removesuffix(".0") for word in words)]

    def stated(self) -> dict[str, Any]:
        """The options for reading that are not at their defaults."""
        fields = ReadOptions.model_fields.items()
        return {key: value for key, field in fields if (value := getattr(self, key)) != field.default}
