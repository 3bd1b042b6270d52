"""The statement that reads a table."""

from collections.abc import Callable, Sequence

from dopt.io.columns import choose_one
from dopt.io.options import ReadOptions

TABLES = """
    SELECT table_schema, table_name FROM information_schema.tables
    WHERE table_schema NOT IN ('information_schema', 'pg_catalog') ORDER BY 1, 2
"""


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def statement(options: ReadOptions, tables: Callable[[], Sequence[tuple[str, str]]], label: str) -> str:
    """The user's query, or one for a table. Its name is looked up among the schemas and names of the `tables`."""
    if options.query is not None:
        return options.query.strip().rstrip(";")
    paths = {f"{schema}.{name}": (schema, name) for schema, name in tables()}
    names = [name for _, name in paths.values()]
    briefest = {name if names.count(name) == 1 else path: path for path, (_, name) in paths.items()}
    path = options.table if options.table in paths else briefest[choose_one("table", options.table, [*briefest], label)]
    return f"SELECT * FROM {'.'.join(map(quoted, paths[path]))}"
