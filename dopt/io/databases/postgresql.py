"""PostgreSQL, through its ADBC driver."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dopt.errors import DataError, DoptError
from dopt.io.databases.intervals import with_durations
from dopt.io.databases.statements import TABLES, statement
from dopt.io.filesystems.location import Location
from dopt.io.filesystems.remote import HIDDEN, redacted
from dopt.io.libraries import library
from dopt.io.options import ReadOptions

_PASSWORD = re.compile(r"://[^:/]*:(.*)@|[?&]password=([^&]*)")
_CASTS = {b"numeric": "::text", b"money": "::numeric::text"}  # to be read as numbers, with all their digits


def postgresql_tables(place: Location, options: ReadOptions) -> Iterator[pa.Table]:
    driver = library("adbc_driver_postgresql.dbapi", f"Reading {place.label}")
    address = f"postgresql://{place.text.partition('://')[2]}"  # without the driver that SQLAlchemy's addresses name
    try:
        with driver.connect(address) as connection, connection.cursor() as cursor:
            cursor.execute("SET TRANSACTION READ ONLY")
            cursor.execute("SET LOCAL synchronize_seqscans = off")  # or the first row would depend on other readers
            cursor.execute("SET LOCAL max_parallel_workers_per_gather = 0")
            yield from _tables(cursor, statement(options, lambda: cursor.execute(TABLES).fetchall(), place.label))
    except DoptError:
        raise
    except Exception as error:
        cause = _without_password(" ".join(str(error).split()), address)
        raise DataError(f"Cannot read {place.label}: {cause.rstrip('.')}.") from None


def _tables(cursor: Any, query: str) -> Iterator[pa.Table]:
    """The server turns the types that Arrow lacks into text."""
    schema = cursor.adbc_execute_schema(f"SELECT * FROM ({query}\n) AS dopt_rows")
    aliases = [f"c{j}" for j in range(len(schema))]
    casts = [_cast(field) for field in schema]
    selected = ", ".join(alias + cast for alias, cast in zip(aliases, casts, strict=True))
    reader = cursor.execute(
        f"SELECT {selected} FROM ({query}\n) AS dopt_rows ({', '.join(aliases)})"
    ).fetch_record_batch()
    are_numbers = [_type_name(field) in _CASTS for field in schema]
    yield pa.table([pa.nulls(0)] * len(schema), schema.names)
    for batch in reader:
        columns = [_numbers(cells) if own else cells for cells, own in zip(batch.columns, are_numbers, strict=True)]
        yield with_durations(pa.table(columns, schema.names))


def _type_name(field: pa.Field) -> bytes | None:
    return (field.metadata or {}).get(b"POSTGRESQL:type") or (field.metadata or {}).get(b"ADBC:postgresql:typname")


def _cast(field: pa.Field) -> str:
    is_opaque = isinstance(field.type, pa.BaseExtensionType) or pa.types.is_binary(field.type)
    return _CASTS.get(_type_name(field) or b"", "::text" if is_opaque else "")


def _numbers(text: pa.Array) -> pa.Array:
    with suppress(pa.ArrowInvalid):
        return text.cast(pa.int64())
    return text.cast(pa.float64())


def _without_password(message: str, address: str) -> str:
    """libpq quotes whatever part of an address it cannot use, and a password with an @ or a / falls into parts."""
    for password in (own for pair in _PASSWORD.findall(address) for own in pair if own):
        for part in sorted({password, unquote(password), *re.split("[@/:?]", password)} - {""}, key=len, reverse=True):
            message = re.sub(rf"(?<![A-Za-z0-9]){re.escape(part)}(?![A-Za-z0-9])", HIDDEN, message)
    return redacted(message)
