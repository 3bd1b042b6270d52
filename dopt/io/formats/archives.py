"""Zip archives of tables."""

import logging
import re
import zipfile
from dataclasses import replace
from fnmatch import fnmatchcase

from dopt.errors import DataError, listing, suggest
from dopt.io.filesystems.compression import check_unpacked
from dopt.io.filesystems.location import Location, is_hidden, natural_key

log = logging.getLogger("dopt")

_NOT_A_TABLE = re.compile(r"(?i)(.*/)?(read.?me|licen[cs]e)[^/]*|.*\.(md|pdf|docx?|html?|xml|png|jpe?g|rtf|names)")


def may_be_table(name: str) -> bool:
    return not _NOT_A_TABLE.fullmatch(name)


def _files(archive: Location) -> list[zipfile.ZipInfo]:
    with archive.open() as file, zipfile.ZipFile(file) as opened:
        return [facts for facts in opened.infolist() if not facts.is_dir()]


def names_in(archive: Location) -> list[str]:
    return [facts.filename for facts in _files(archive)]


def check_limit(archive: Location) -> None:
    """By the sizes that it declares. Python unpacks no more than those, and a workbook's reader has a cap on memory."""
    check_unpacked(sum(facts.file_size for facts in _files(archive)), archive.size(), archive.label)


def members(archive: Location, inside: str) -> list[Location]:
    """Those that a name, a folder or a pattern stands for. With no name, all that may be tables."""
    check_limit(archive)
    names = names_in(archive)
    visible = sorted((name for name in names if not is_hidden(name)), key=natural_key)
    if inside in names:
        chosen = [inside]
    elif re.search(r"[*?[]", inside):
        chosen = [name for name in visible if fnmatchcase(name, inside)]
    else:
        below = [name for name in visible if not inside or name.startswith(f"{inside}/")]
        chosen = list(filter(may_be_table, below))
    if not chosen and inside:
        raise DataError(f"There is no file {inside!r} in {archive.label}. {suggest(inside, visible)}")
    if not chosen:
        raise DataError(f"There is no table in {archive.label}, which holds {listing(visible, 5) or 'nothing'}.")
    if not inside and len(visible) > 1:
        log.info("Reading %s of %s.", listing(chosen, 12), archive.label)
    return [replace(archive, member=name) for name in chosen]
