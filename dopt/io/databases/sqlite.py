"""SQLite, whose columns may hold values of any type."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from dopt.io.databases.statements import statement
from dopt.io.filesystems.location import Location
from dopt.io.options import ReadOptions
from dopt.io.sources.spooled import BATCH_CELLS, from_values

_TABLES = """
    SELECT 'main', name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' ORDER BY name
"""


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
    cells = list(chain.from_iterable(islice(cursor, BATCH_CELLS // width + 1)))
    return [cells[j::width] for j in range(width)]


def _typed(values: Sequence[Any], declared: str) -> pa.Array:
    is_boolean = declared.upper().startswith("BOOL") and set(values) <= {0, 1, None}
    return from_values(values).cast(pa.bool_()) if is_boolean else from_values(values)
