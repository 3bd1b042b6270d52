"""Write results whole or not at all, and over nothing but an earlier result of the same kind."""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dopt.errors import OptionError
from dopt.io.filesystems.remote import Url, is_url
from dopt.io.filesystems.uploads import check_writable, fetch_likeness, upload

Place = Path | Url


@dataclass(frozen=True)
class OutputKind:
    """A kind of result, and how to tell an earlier one."""

    name: str
    recognise: Callable[[Path], bool]


def place_of(name: str | os.PathLike[str] | Url) -> Place:
    if isinstance(name, Url):
        return name
    text = os.fspath(name).removeprefix("file://")
    return Url(text) if is_url(text) else Path(text).expanduser()


def zarr_attributes(path: Path) -> dict[str, Any]:
    """The attributes of a zarr v3 group or array in a folder."""
    return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])


def zarr_kind(name: str, mark: str, members: set[str]) -> OutputKind:
    """A zarr store that carries our mark, and holds nothing that we did not put there."""

    def recognise(path: Path) -> bool:
        inside = {entry.name for entry in path.iterdir() if not entry.name.startswith(".")}
        return zarr_attributes(path)["format"] == mark and inside <= {"zarr.json", *members}

    return OutputKind(name, recognise)


def check_output(path: Place, kind: OutputKind, force: bool) -> None:
    """Refuse a place that cannot take the result. Call it before the work, too."""
    if isinstance(path, Url):
        check_writable(path)
        with tempfile.TemporaryDirectory(prefix="dopt-") as folder:
            likeness = Path(folder, f"likeness{path.suffix}")
            fetch_likeness(path, likeness)
            if likeness.exists():
                _check_replacing(path, likeness, kind, force)
        return
    try:
        existing = next(folder for folder in path.absolute().parents if folder.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise OptionError(f"Cannot write {path}: {existing} is not a folder that you can write to.")
        if not path.exists() or (path.is_dir() and not any(path.iterdir()) and path.resolve() != Path.cwd()):
            return
    except OSError as error:
        raise OptionError(f"Cannot write {path}: {error.strerror}.") from error
    _check_replacing(path, path, kind, force)


def _check_replacing(path: Place, likeness: Path, kind: OutputKind, force: bool) -> None:
    try:
        ours = kind.recognise(likeness)
    except (OSError, ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise OptionError(f"{path} exists and is not {kind.name}, so it stays as it is. Choose another name.")
    if not force:
        raise OptionError(f"{path} exists. Pass --force to replace it, or choose another name.")


@contextmanager
def writing(path: Place, kind: OutputKind, force: bool) -> Iterator[Path]:
    """Give a name beside `path` to write a file or folder to, and move that into place if all goes well."""
    check_output(path, kind, force)
    if isinstance(path, Url):
        with tempfile.TemporaryDirectory(prefix="dopt-") as folder:
            new = Path(folder, f"new{path.suffix}")
            yield new
            check_output(path, kind, force)
            upload(new, path)
        return
    target = path.resolve()
    holder = target.with_name(f".dopt-{uuid.uuid4().hex[:12]}")
    new = holder / target.name
    old = holder / f"replaced-{target.name[:100]}"
    try:
        holder.mkdir(parents=True)
        yield new
        check_output(path, kind, force)
        if target.is_dir():
            target.rename(old)
        new.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror or error}") from error
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(holder, ignore_errors=True)
