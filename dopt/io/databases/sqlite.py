"""SQLite, whose columns may hold values of any type."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import pyarrow as pa

from dopt.io.databases.statements import statement
from dopt.io.filesystems.location import Location
from dopt.io.options import ReadOptions
from dopt.io.sources.spooled import BATCH_CELLS, from_values

_TABLES = """
    SELECT 'main', name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' ORDER BY name
"""
_FETCHED_CELLS = 1 << 12  # few, so that Python frees the rows before its garbage collector has to walk them


def sqlite_tables(place: Location, options: ReadOptions) -> Iterator[pa.Table]:
    """Only a query that reads can become a view, which also tells the declared types."""
    assert place.path
    with closing(sqlite3.connect(f"{place.path.as_uri()}?mode=ro", uri=True)) as connection:
        query = statement(options, lambda: connection.execute(_TABLES).fetchall(), place.label)
        connection.execute(f"CREATE TEMP VIEW dopt_rows AS SELECT * FROM ({query}\n)")
        connection.execute("PRAGMA query_only = ON")
        names, declared = zip(*connection.execute("SELECT name, type FROM pragma_table_info('dopt_rows')"), strict=True)
        cursor = connection.execute("SELECT * FROM temp.dopt_rows")
        while True:
            columns = _next_columns(cursor, len(names))
            yield pa.table(list(map(_typed, columns, declared)), names)
            if not columns[0]:
                return


def _next_columns(cursor: sqlite3.Cursor, width: int) -> list[list[Any]]:
    columns: list[list[Any]] = [[] for _ in range(width)]
    while width * len(columns[0]) < BATCH_CELLS and (rows := cursor.fetchmany(_FETCHED_CELLS // width + 1)):
        for column, values in zip(columns, zip(*rows, strict=True), strict=True):
            column += values
    return columns


def _typed(values: Sequence[Any], declared: str) -> pa.Array:
    is_boolean = declared.upper().startswith("BOOL") and set(values) <= {0, 1, None}
    return from_values(values).cast(pa.bool_()) if is_boolean else from_values(values)
