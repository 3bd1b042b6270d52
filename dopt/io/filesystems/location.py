"""A file or folder, on this machine or at a URL."""

import os
import re
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from dopt.errors import DataError, DoptError
from dopt.io.filesystems import urls
from dopt.io.filesystems.folder_files import local_files
from dopt.io.filesystems.remote import cause_of, current_options, redacted
from dopt.io.filesystems.snapshot import Snapshot, local_versions, remote_versions

_HIDDEN = re.compile(r"(^|/)(\.|_(?![^/]*=[^/]*/))")  # _id=3/ is a partition
_DATABASE = re.compile(r"postgres(ql)?(\+\w+)?://")


class _Lease:
    """A temporary file lasts as long as this does."""


@dataclass(frozen=True)
class Location:
    """A file or folder. It holds nothing open, so it can travel to a worker."""

    text: str = field(repr=False)  # as the user wrote it
    path: Path | None  # absolute; None if the text is a remote URL, unless this is a download of it
    options: Mapping[str, Any] = field(default_factory=current_options, repr=False, compare=False)  # for fsspec
    snapshot: Snapshot | None = field(default=None, repr=False, compare=False)  # of a file that is `pinned`
    member: str | None = None  # the name of a file inside this one, which is then a zip archive
    lease: _Lease | None = field(default=None, repr=False, compare=False)

    @property
    def label(self) -> str:
        """For messages and records."""
        return redacted(self.text) + (f"/{self.member}" if self.member else "")

    @classmethod
    def of(cls, name: str | os.PathLike[str]) -> "Location":
        label = os.fspath(name)
        if label.startswith("file://"):
            label = cls(label, None).remote()[1]
        return cls(label, None if "://" in label else Path(os.path.expanduser(label)).absolute())  # noqa: PTH111

    @classmethod
    def temporary(cls, text: str) -> "Location":
        """A new file that only this user can read. It goes by another's name, and lasts as long as it is held here."""
        handle, name = tempfile.mkstemp(prefix="dopt-download-")
        os.close(handle)
        lease = _Lease()
        weakref.finalize(lease, Path(name).unlink, missing_ok=True)
        return cls(text, Path(name), lease=lease)

    @property
    def is_database(self) -> bool:
        return bool(_DATABASE.match(self.text)) and self.path is None

    def remote(self) -> tuple[Any, str]:
        """The fsspec file system of a URL, and the path in it."""
        with self.reading():
            return urls.resolve(self.text, self.options)

    @property
    def on_web(self) -> bool:
        return self.path is None and urls.is_web(self.text)

    def seekable(self) -> "Location":
        """This file, `pinned`. If its server cannot seek, a temporary download that lasts as long as the result."""
        with self.reading():
            if not self.on_web or urls.can_seek(self.text, self.options):
                return self.pinned()
            download = Location.temporary(self.text)
            system, inside = self.remote()
            system.get_file(inside, str(download.path))
            return download

    def local(self) -> "Location":
        """This file, or a temporary copy of it, for a library that takes only a path on this machine."""
        if self.path and not self.member:
            return self
        copy = Location.temporary(self.label)
        assert copy.path
        with self.open() as file, copy.path.open("wb") as new:
            shutil.copyfileobj(file, new)
        return copy

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report a failure to read as a `DataError`."""
        try:
            yield
        except DoptError:
            raise
        except Exception as error:  # each file system, codec and parser has exceptions of its own
            message = redacted(f"Cannot read {self.label}: {cause_of(error)}.", self.options)
            raise DataError(message) from error if self.path else None  # a remote one's may quote the request

    def pinned(self) -> "Location":
        """This file as it is now. If it changes, reading it is an error, here and on any worker."""
        return replace(self, snapshot=Snapshot.of(self._version(), self.path is not None))

    def _version(self, opened: tuple[Any, str] | None = None) -> np.ndarray:
        with self.reading():
            if self.path:
                return local_versions([self.path])
            system, inside = opened or self.remote()
            return remote_versions(system, [inside])

    def versions(self, names: Sequence[str]) -> np.ndarray:
        """Of some files in a folder."""
        with self.reading():
            if self.path:
                return local_versions([self.path / name for name in names])
            system, inside = self.remote()
            return remote_versions(system, [urls.as_prefix(inside) + name for name in names])

    def check_unchanged(self, opened: tuple[Any, str] | None = None) -> None:
        if self.snapshot:
            self.snapshot.check(self._version(opened), self.label)

    @contextmanager
    def unchanged(self, opened: tuple[Any, str] | None = None) -> Iterator[None]:
        """Check before and after a read. If the read fails, a change is the better explanation."""
        self.check_unchanged(opened)
        try:
            yield
        except Exception:
            self.check_unchanged(opened)
            raise
        self.check_unchanged(opened)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with self.reading():
            if self.member:
                with replace(self, member=None).open() as outer, zipfile.ZipFile(outer) as archive:
                    yield cast(BinaryIO, archive.open(self.member))
            elif self.path is None:
                system, inside = self.remote()
                with self.unchanged((system, inside)), system.open(inside, "rb") as file:
                    yield file
            elif self.path.is_fifo() or self.path.is_char_device():
                raise DataError(f"{self.label} is a pipe or a device, and dopt reads twice. Save it to a file first.")
            else:
                with self.unchanged(), self.path.open("rb") as file:
                    yield file

    def is_file(self) -> bool:
        """Over HTTP it is true of any URL that answers, and so may be of a folder."""
        with self.reading():
            if self.path:
                return self.path.exists() and not self.path.is_dir()
            system, inside = self.remote()
            return bool(system.isfile(inside))

    def size(self) -> int:
        with self.reading():
            if self.member:
                with replace(self, member=None).open() as outer, zipfile.ZipFile(outer) as archive:
                    return archive.getinfo(self.member).file_size
            if self.path:
                return self.path.stat().st_size
            system, inside = self.remote()
            return int(system.size(inside) or 0)

    def is_folder(self) -> bool:
        """Whether it is known to be one. A folder above the data may well be closed to the user."""
        if self.path:
            return os.path.isdir(self.path)  # noqa: PTH112 (never raises)
        try:
            with self.reading():
                system, inside = self.remote()
                return bool(system.isdir(inside))
        except DataError:
            return False

    def __truediv__(self, name: str) -> "Location":
        if self.path is None:
            return Location(urls.join(self.text, name), None, self.options)
        return Location(f"{self.text.rstrip('/')}/{name}", self.path / name)

    def ancestors(self, most: int | None = None) -> list[tuple["Location", str]]:
        """The folders above it, nearest first, each with the path from there. A file's own link is not followed."""
        if self.path is None:
            return [(Location(url, None, self.options), inside) for url, inside in urls.ancestors(self.text)[:most]]
        path = self.path.resolve() if self.is_folder() else self.path.parent.resolve() / self.path.name
        return [(Location(str(folder), folder), path.relative_to(folder).as_posix()) for folder in path.parents[:most]]

    def children(self) -> list[str]:
        """The names in a folder. There are none in one that is closed to the user."""
        with self.reading(), suppress(PermissionError):
            if self.path:
                return [child.name for child in self.path.iterdir()]
            system, inside = self.remote()
            return [child.rstrip("/").rpartition("/")[2] for child in system.ls(inside, detail=False)]
        return []

    def files(self) -> list[str]:
        """What a folder holds at any depth, but for hidden files and marks such as _SUCCESS."""
        with self.reading():
            if self.path:
                names = local_files(self.path, is_hidden)
            else:
                system, inside = self.remote()
                names = [file.removeprefix(inside).lstrip("/") for file in system.find(inside)]
        return sorted((name for name in names if not is_hidden(name)), key=natural_key)

    def in_archive(self) -> tuple["Location", str] | None:
        """The file that this path runs through, as in store.zip/name, and the rest of the path."""
        for slash in re.finditer("/" if self.path else r"(?i)(?<=\.zip)/", self.text):
            outer = Location.of(self.text[: slash.start()])
            if outer.is_file():
                return outer, self.text[slash.end() :].strip("/")
        return None


def is_hidden(name: str) -> bool:
    return bool(_HIDDEN.search(name))


def natural_key(name: str) -> tuple[list[Any], str]:
    """Sorts part-2 before part-10."""
    return [int(piece) if k % 2 else piece for k, piece in enumerate(re.split(r"([0-9]+)", name))], name
