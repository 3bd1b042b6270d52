"""From a path, a URL or a glob of either, to the locations that it names."""

import glob
import os
import re
from pathlib import Path

from dopt.errors import DataError
from dopt.io.filesystems import urls
from dopt.io.filesystems.folder_files import without_aliases
from dopt.io.filesystems.location import Location, natural_key
from dopt.io.formats.delta import check_named_file, current_matches

_BOOKKEEPING = re.compile(r"_temporary|_SUCCESS|_(common_|spark_)?metadata|_(started|committed)_[0-9]+")


def expand(name: str | os.PathLike[str]) -> list[Location]:
    """The matches of a glob, in natural order. A name that exists is never a pattern."""
    place = Location.of(name)
    if place.on_web or place.is_database:
        return [place]
    with place.reading():
        if place.path is None:
            place.remote()[0].invalidate_cache()  # fsspec keeps listings, with the sizes that files had then
        matched = _matches(place)
    if matched == [place.text]:
        check_named_file(place)
        return [place]
    if not matched:
        raise DataError(f"Cannot read {place.label}: No such file, and none matches it as a pattern.")
    names = [match for match in sorted(matched, key=natural_key) if not _is_bookkeeping(match, place.text)]
    matches = list(current_matches([Location.of(match) for match in names]))
    if not matches:
        raise DataError(
            f"{place.label} matches only files that a table has dropped or a job has left. Give the folder."
        )
    return matches


def _is_bookkeeping(match: str, pattern: str) -> bool:
    """Whether a wildcard took what Spark or Dask keeps beside the data, such as a task's unfinished output."""
    return any(_BOOKKEEPING.fullmatch(step) and step not in pattern for step in re.split("/|::", match))


def _matches(place: Location) -> list[str]:
    if not re.search(r"[*?[]", place.text):
        return [place.text]
    return _local_matches(place) if place.path else _remote_matches(place)


def _local_matches(place: Location) -> list[str]:
    path = Path(place.text).expanduser()
    if path.exists() or place.in_archive():
        return [place.text]
    root = next(folder for folder in path.parents if folder.exists())  # its own name may have brackets
    matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    return [str(match) for match in without_aliases([root / match for match in matches])]


def _remote_matches(place: Location) -> list[str]:
    """Each keeps the host, the login and the chain of the pattern."""
    folder, pattern = urls.split_pattern(place.text)
    system, inside = Location(folder, None).remote()
    start = urls.as_prefix(inside)
    if not pattern or system.exists(start + pattern):
        return [place.text]
    return [urls.join(folder, match.removeprefix(start).lstrip("/")) for match in system.glob(start + pattern)]
