"""Folders in a file system of fsspec. A path here is never a pattern, as it is for `rm` and `get` there."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any


def make_folder(system: Any, inside: str) -> None:
    """An object store has no folders, and asked for one it would make the bucket."""
    if system.async_impl:
        return
    try:
        system.makedirs(inside, exist_ok=True)
    except Exception:  # FTP and SFTP look first, and another task may make it meanwhile
        system.invalidate_cache()
        system.makedirs(inside, exist_ok=True)


def files_in(system: Any, inside: str) -> list[str]:
    """Their paths from that folder, at any depth. Some stores list a folder as a file too."""
    start = f"{inside.rstrip('/')}/"
    found = system.find(inside, detail=True)
    files = [name for name, facts in found.items() if facts.get("type") == "file" and not name.endswith("/")]
    return [name.removeprefix(start) for name in files if name.startswith(start)]


def download_files(system: Any, inside: str, names: Sequence[str], path: Path) -> None:
    """Some files of a folder, into a local one."""
    names = [name for name in names if ".." not in name.split("/") and not name.startswith("/")]
    for name in names:  # FTP and SFTP make no folders
        (path / name).parent.mkdir(parents=True, exist_ok=True)
    if names:  # two lists are taken as they are
        system.get([f"{inside}/{name}" for name in names], [str(path / name) for name in names])


def remove_folder(system: Any, inside: str) -> None:
    """With all that it holds. It is an error if a file stays, and none if there is no such folder."""
    system.invalidate_cache()
    if system.async_impl and not re.search(r"[*?[]", inside):
        with suppress(FileNotFoundError):
            system.rm(inside, recursive=True)  # it is quick, but s3fs does not report the keys that were refused
        system.invalidate_cache()
    for name in files_in(system, inside):
        with suppress(FileNotFoundError):
            system.rm_file(f"{inside}/{name}")
    if not system.async_impl:
        for folder, _, _ in reversed(list(system.walk(inside))):
            with suppress(FileNotFoundError):
                if system.isdir(folder):
                    system.rmdir(folder)
    system.invalidate_cache()
    if left := files_in(system, inside):
        raise OSError(f"{len(left):,} file(s) are still there")
