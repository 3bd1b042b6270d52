"""DuckDB."""

from collections.abc import Iterator

import pyarrow as pa

from dopt.errors import OptionError
from dopt.io.databases.intervals import with_durations
from dopt.io.databases.statements import TABLES, statement
from dopt.io.filesystems.location import Location
from dopt.io.libraries import library
from dopt.io.options import ReadOptions

_BATCH_ROWS = 1 << 17
_SETTINGS = {"autoinstall_known_extensions": False}  # a file must not make dopt fetch code


def duckdb_tables(place: Location, options: ReadOptions) -> Iterator[pa.Table]:
    duckdb = library("duckdb", f"Reading {place.label}")
    with duckdb.connect(str(place.path), read_only=True, config=_SETTINGS) as connection:
        connection.execute("SET TimeZone = 'UTC'")  # and not that of whichever machine reads it
        query = statement(options, lambda: connection.execute(TABLES).fetchall(), place.label)
        if [own.type for own in connection.extract_statements(query)] != [duckdb.StatementType.SELECT]:
            raise OptionError("query must be one statement that only reads, such as SELECT.")
        reader = connection.sql(query).to_arrow_reader(_BATCH_ROWS)
        yield with_durations(reader.schema.empty_table())
        for batch in reader:
            yield with_durations(pa.table(batch))
