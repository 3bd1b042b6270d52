"""Open a table or a query of any database."""

from dopt.io.databases.duck import duckdb_tables
from dopt.io.databases.postgresql import postgresql_tables
from dopt.io.databases.sqlite import sqlite_tables
from dopt.io.filesystems.location import Location
from dopt.io.options import ReadOptions
from dopt.io.source import Source
from dopt.io.sources.spooled import SpooledSource

_READERS = {"sqlite": sqlite_tables, "duckdb": duckdb_tables, "postgresql": postgresql_tables}


def open_database(place: Location, kind: str, options: ReadOptions) -> Source:
    """The source holds neither a connection nor a password."""
    reached = place if place.is_database else place.local()
    return SpooledSource(_READERS[kind](reached, options), place.label, options)
