"""Folders of Parquet files in which a log says which files are the table: Delta, Iceberg and Hudi.

The others hold rows that were deleted, replaced or never committed.
"""

import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from dopt.errors import DataError, listing, warn
from dopt.io.filesystems.location import Location
from dopt.io.filesystems.remote_folders import download_files, files_in

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")

_DELTA = "a Delta"
_LOG = "_delta_log"
# With these, a live file read as plain Parquet is right, given the checks of column mapping and deletion vectors.
_KNOWN_FEATURES = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview", "v2Checkpoint",
    "vacuumProtocolCheck", "variantType", "variantType-preview",
}  # fmt: skip


@dataclass(frozen=True)
class Lake:
    kind: str  # with its article
    root: Location


def find_lake(folder: Location) -> tuple[Lake, str] | None:
    """The table that a folder is or lies in, and the folder's path in it."""
    for root, inside in [(folder, ""), *folder.ancestors()]:
        if (root / _LOG).is_folder():
            return Lake(_DELTA, root), inside
        if (root / ".hoodie").is_folder():
            return Lake("a Hudi", root), inside
        if _has_iceberg_metadata(root / "metadata"):
            return Lake("an Iceberg", root), inside
    return None


def _has_iceberg_metadata(folder: Location) -> bool:
    return folder.is_folder() and any(re.search(r"\.metadata\.json(\.gz)?$", name) for name in folder.children())


def live_files(lake: Lake) -> dict[str, dict[str, str | None]]:
    """The paths of the table's files, oldest first, each with the values of the columns that it need not hold."""
    root = lake.root
    if lake.kind != _DELTA:
        raise DataError(
            f"{root.label} is {lake.kind} table, whose files may hold deleted rows, and dopt does not read its log. "
            "Load it with its own library and pass the frame, or export it as plain Parquet."
        )
    try:
        import deltalake
    except ImportError as error:
        raise DataError(
            f"{root.label} is a Delta table, whose files may hold deleted rows. Reading its log needs the package "
            "deltalake: pip install deltalake"
        ) from error
    with root.reading(), tempfile.TemporaryDirectory() as scratch:
        if root.path is None:  # fsspec knows more protocols, and has the user's settings for them
            system, inside = (root / _LOG).remote()
            download_files(system, inside, files_in(system, inside), Path(scratch, _LOG))
        return _read_log(deltalake.DeltaTable(root.path or scratch), root.label)


def _read_log(table: Any, label: str) -> dict[str, dict[str, str | None]]:
    import pyarrow as pa

    features = set(table.protocol().reader_features or ())
    if table.metadata().configuration.get("delta.columnMapping.mode", "none").lower() != "none":
        raise _unreadable(label, "column mapping")
    if unknown := features - _KNOWN_FEATURES:
        raise _unreadable(label, f"the feature {listing(sorted(unknown))}")
    if not table.file_uris():
        return {}
    actions = pa.table(table.get_add_actions())
    wanted = {"path", "modification_time", "partition", "deletion_vector"}
    files = actions.select([name for name in actions.column_names if name in wanted]).to_pylist()
    # An older deltalake does not tell which files have a deletion vector.
    if "deletionVectors" in features and any(file.get("deletion_vector", True) for file in files):
        raise _unreadable(label, "deletion vectors")
    nulls = dict.fromkeys(field.name for field in table.schema().fields)  # a file lacks the columns added after it
    files.sort(key=lambda file: (file["modification_time"], file["path"]))
    return {unquote(file["path"]): nulls | _partition(file) for file in files}


def _partition(file: dict[str, Any]) -> dict[str, str | None]:
    values = file.get("partition") or {}
    return {key: None if value is None else str(value) for key, value in values.items()}


def _unreadable(label: str, feature: str) -> DataError:
    return DataError(
        f"{label} is a Delta table with {feature}, which dopt does not read. "
        "Load it with a library that does and pass the frame, or export it as plain Parquet."
    )


def current_matches(matches: Sequence[Location]) -> Iterator[Location]:
    """A glob's matches, but for those in a table's folder that are not part of the table."""
    lakes: dict[Location, tuple[Lake, str] | None] = {}
    live: dict[Lake, set[str]] = {}
    for match in matches:
        above = match.ancestors(most=1) if _may_be_in_lake(match) else []
        if not above:
            yield match
            continue
        folder, name = above[0]
        if folder not in lakes:
            lakes[folder] = find_lake(folder)
        if (enclosing := lakes[folder]) is None:
            yield match
            continue
        lake, inside = enclosing
        if lake not in live:
            live[lake] = _with_folders(list(live_files(lake)))
        if f"{inside}/{name}".lstrip("/") in live[lake]:
            yield match


def _may_be_in_lake(match: Location) -> bool:
    """Whether it is named as a table's files, its partitions or its log are."""
    path = match.label.partition("::")[0].lower()
    return path.endswith(PARQUET_SUFFIXES) or bool(re.search(rf"=[^/.]*/?$|(^|/)({_LOG}|_change_data)(/|$)", path))


def _with_folders(paths: Sequence[str]) -> set[str]:
    return {*paths, *(path[: slash.start()] for path in paths for slash in re.finditer("/", path))}


def check_named_file(file: Location) -> None:
    """Warn of a table's file that is named on its own, as each is when a shell has expanded a glob."""
    if not file.label.lower().endswith(PARQUET_SUFFIXES) or not file.is_file():
        return
    for folder, _ in file.ancestors(most=1):
        if enclosing := find_lake(folder):
            lake, _ = enclosing
            warn(
                f"{lake.root.label} is {lake.kind} table. Files in it that are named one by one are read whole, "
                "with any rows that the table has since deleted or replaced. Give the table's folder instead."
            )
