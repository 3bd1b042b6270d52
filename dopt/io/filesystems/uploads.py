"""Results at a URL. An earlier one is not touched until all of the new one is on the server.

A server that can rename gets the result under a spare name, and then gives it its own.

An object store cannot, but it shows a file only once all of it has come. A zarr folder there is whole or absent because
its `zarr.json` comes last and goes first. While that is absent, a mark tells the next writer that the folder is ours.
"""

import json
import logging
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dopt.errors import DataError
from dopt.io.filesystems.remote import Url, cause_of, redacted
from dopt.io.filesystems.remote_folders import download_files, files_in, make_folder, remove_folder

log = logging.getLogger("dopt")

_LAST = "zarr.json"
_UNFINISHED = ".dopt-unfinished"
_END_BYTES = 1 << 22


def fetch_likeness(url: Url, path: Path) -> None:
    """Enough of what is there to tell its kind: the two ends of a file, or a folder's names and its zarr.json."""
    with url.opened("write") as (system, inside):
        system.invalidate_cache()
        if system.isfile(inside):
            size = system.size(inside)
            with path.open("wb") as file:
                for start in {0, max(size - _END_BYTES, 0)} if size else ():
                    file.seek(start)
                    file.write(system.cat_file(inside, start=start, end=min(start + _END_BYTES, size)))
            return
        names = {name.partition("/")[0] for name in files_in(system, inside)} - {""}
        if names and (_LAST in names or _UNFINISHED not in names):
            path.mkdir()
            for name in names - {".", ".."}:
                (path / name).write_bytes(system.cat_file(f"{inside}/{name}") if name == _LAST else b"")


def check_writable(url: Url) -> None:
    with url.opened("write") as (system, inside):
        trial = _beside(inside)
        make_folder(system, inside.rpartition("/")[0])
        system.pipe_file(trial, b"")
        with _naming("empty trial", trial):
            system.rm_file(trial)


def upload(path: Path, url: Url) -> None:
    with url.opened("write") as (system, inside):
        inside = inside.rstrip("/")
        system.invalidate_cache()
        if _can_rename(system):
            _upload_by_renaming(system, path, inside, url)
        elif path.is_file():
            system.put_file(str(path), inside)
        else:
            _upload_in_place(system, path, inside, url)
        system.invalidate_cache()


def _can_rename(system: Any) -> bool:
    """fsspec's general `mv` copies and then deletes."""
    from fsspec import AbstractFileSystem

    return not system.async_impl and getattr(system.mv, "__func__", None) is not AbstractFileSystem.mv


def _upload_by_renaming(system: Any, path: Path, inside: str, url: Url) -> None:
    spare = _upload_spare(system, path, inside, url)
    if path.is_file():
        with suppress(Exception):  # in one step, though SMB and some FTP servers do not rename over a file
            system.mv(spare, inside)
            return
    with _naming("new", spare):
        if not system.exists(inside):
            system.mv(spare, inside)
            return
        earlier = _beside(inside)
        try:
            system.mv(inside, earlier)
            system.mv(spare, inside)
        except BaseException:
            with _naming("earlier", earlier, "may be"):
                system.invalidate_cache()
                if not system.exists(inside):
                    system.mv(earlier, inside)
            raise
    _discard(system, earlier, url)


def _upload_in_place(system: Any, path: Path, inside: str, url: Url) -> None:
    """To replace a folder it is sent twice. Not every store can copy, and Azure's copy may end after its call does."""
    old = set(files_in(system, inside)) - {_UNFINISHED}
    if _LAST not in old:
        _refill(system, path, inside, old)
        return
    spare = _upload_spare(system, path, inside, url)
    with _naming("new", spare):
        _refill(system, path, inside, old)
    _discard(system, spare, url)


def _refill(system: Any, path: Path, inside: str, old: set[str]) -> None:
    make_folder(system, inside)
    system.pipe_file(f"{inside}/{_UNFINISHED}", b"")
    for name in sorted(old, key=lambda name: name != _LAST):
        system.rm_file(f"{inside}/{name}")
    _put_folder(system, path, inside)
    system.rm_file(f"{inside}/{_UNFINISHED}")


def _upload_spare(system: Any, path: Path, inside: str, url: Url) -> str:
    """Returns the path of a whole copy beside `inside`."""
    spare = _beside(inside)
    try:
        if path.is_file():
            system.put_file(str(path), spare)
        else:
            _put_folder(system, path, spare)
        _check_sizes(system, path, spare)
    except Exception as error:
        cause = cause_of(error)
        if isinstance(error, TimeoutError):
            cause = f"the server stopped answering ({cause}). Its disk may be full, or the network down"
        left = f". An unfinished copy may be beside it, as {spare.rpartition('/')[2]}"
        with suppress(Exception), url.opened("write") as (anew, _):  # the first connection may be dead
            anew.invalidate_cache()
            if anew.exists(spare):
                _remove(anew, spare)
                left = ""
        raise OSError(cause + left) from error
    return spare


def _check_sizes(system: Any, path: Path, inside: str) -> None:
    """An FTP server may report success for a file that it cut short. Object stores do not, and some list nothing."""
    system.invalidate_cache()
    if system.async_impl or not system.exists(inside):
        return
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        kept = system.size(inside + file.as_posix().removeprefix(path.as_posix()))
        if kept != (sent := file.stat().st_size):
            raise OSError(f"the server kept {kept:,} of a file's {sent:,} bytes. Its disk may be full")


def _put_folder(system: Any, path: Path, inside: str) -> None:
    names = [file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file() and file != path / _LAST]
    for folder in {f"{inside}/{name}".rpartition("/")[0] for name in [*names, _LAST]}:
        make_folder(system, folder)
    if names:
        system.put([str(path / name) for name in names], [f"{inside}/{name}" for name in names])
    system.put_file(str(path / _LAST), f"{inside}/{_LAST}")


@contextmanager
def _naming(which: str, copy: str, verb: str = "is") -> Iterator[None]:
    """Add to an error where a result is kept."""
    try:
        yield
    except Exception as error:
        name = copy.rpartition("/")[2]
        raise OSError(f"{cause_of(error)}. The {which} result {verb} beside it, as {name}") from error


def _discard(system: Any, copy: str, url: Url) -> None:
    try:
        _remove(system, copy)
    except Exception as error:
        left = f"{copy.rpartition('/')[2]} beside it could not be removed: {cause_of(error)}"
        log.warning("%s", redacted(f"{url} is saved, but {left}.", url.options))


def _remove(system: Any, inside: str) -> None:
    system.invalidate_cache()
    if system.isfile(inside):
        system.rm_file(inside)
    else:
        remove_folder(system, inside)


def _beside(inside: str) -> str:
    """Readers of a folder of tables pass over this name, as over one with a dot, which FTP servers may not list."""
    folder, slash, name = inside.rstrip("/").rpartition("/")
    return f"{folder}{slash}_dopt-{uuid.uuid4().hex[:12]}-{name[-50:]}"


def download_folder(url: Url, groups: Sequence[str], path: Path) -> None:
    """Of a zarr group, with some of its members. If there is none, the path stays absent."""
    with url.opened("read", DataError) as (system, inside):
        inside = inside.rstrip("/")
        system.invalidate_cache()
        try:
            attributes = system.cat_file(f"{inside}/{_LAST}")
        except FileNotFoundError:
            return
        path.mkdir()
        (path / _LAST).write_bytes(attributes)
        try:
            names = [f"{group}/{name}" for group in groups for name in _files_of_group(system, f"{inside}/{group}")]
        except _UnlistedFolder:
            names = json.loads(attributes).get("attributes", {}).get("files")
            if not names:
                raise
        download_files(system, inside, names, path)


class _UnlistedFolder(OSError):
    """A web server need not list a folder, nor need a bucket whose files are public."""


def _files_of_group(system: Any, inside: str) -> list[str]:
    advice = "Copy the whole folder to this machine, or load the model where it is and save it again"
    try:
        names = files_in(system, inside)
    except Exception as error:
        raise _UnlistedFolder(f"the server does not list its files ({cause_of(error)}). {advice}") from error
    if _LAST not in names and system.exists(f"{inside}/{_LAST}"):
        raise _UnlistedFolder(f"the server does not list its files. {advice}")
    return names
