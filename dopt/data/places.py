"""Paths, URLs and the globs of both."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from dopt.errors import DataError, DoptError


@dataclass(frozen=True)
class Place:
    """A file or folder. It holds nothing open, so it can travel to a worker."""

    label: str  # as the user wrote it
    path: Path | None  # absolute; None if the label is a remote URL

    @classmethod
    def of(cls, name: str | os.PathLike[str]) -> "Place":
        label = os.fspath(name)
        if label.startswith("file://"):
            label = cls(label, None).remote()[1]
        return cls(label, None if "://" in label else Path(os.path.expanduser(label)).absolute())  # noqa: PTH111

    def remote(self) -> tuple[Any, str]:
        """The fsspec file system of a URL, and the path in it."""
        import fsspec

        with self.reading():
            return fsspec.url_to_fs(self.label)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report a failure to read as a `DataError`."""
        try:
            yield
        except DoptError:
            raise
        except Exception as error:  # each file system, codec and parser has exceptions of its own
            absent = "No such file or directory" if isinstance(error, FileNotFoundError) else None
            cause = getattr(error, "strerror", None) or absent or str(error) or type(error).__name__
            raise DataError(f"Cannot read {self.label}: {cause.strip().rstrip('.')}.") from error

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with self.reading():
            if self.path is None:
                system, inside = self.remote()
            elif self.path.is_fifo() or self.path.is_char_device():
                raise DataError(f"{self.label} is a pipe or a device, and dopt reads twice. Save it to a file first.")
            with self.path.open("rb") if self.path else system.open(inside, "rb") as file:
                yield file

    def is_file(self) -> bool:
        with self.reading():
            if self.path:
                return self.path.exists() and not self.path.is_dir()
            system, inside = self.remote()
            return bool(system.isfile(inside))

    def __truediv__(self, name: str) -> "Place":
        return Place(f"{self.label.rstrip('/')}/{name}", self.path / name if self.path else None)

    def files(self) -> list[str]:
        """What a folder holds at any depth, but for hidden files and marks such as _SUCCESS."""
        with self.reading():
            if self.path:
                found = [file.relative_to(self.path).as_posix() for file in self.path.rglob("*") if file.is_file()]
            else:
                system, inside = self.remote()
                found = [file.removeprefix(inside).lstrip("/") for file in system.find(inside)]
        return sorted((name for name in found if not re.search(r"(^|/)[._]", name)), key=_natural)

    def in_archive(self) -> tuple["Place", str] | None:
        """The file that this path runs through, as in store.zip/name, and the rest of the path."""
        for slash in re.finditer("/" if self.path else r"(?i)(?<=\.zip)/", self.label):
            if (outer := Place.of(self.label[: slash.start()])).is_file():
                return outer, self.label[slash.end() :].strip("/")
        return None


def expand(name: str | os.PathLike[str]) -> list[Place]:
    """The matches of a glob, in natural order. A name that exists is never a pattern."""
    place = Place.of(name)
    if not re.search(r"[*?[]", place.label) or place.label.startswith(("http://", "https://")):
        return [place]
    with place.reading():
        found = _local_matches(place) if place.path else _remote_matches(place)
    if not found:
        raise DataError(f"Cannot read {place.label}: No such file, and none matches it as a pattern.")
    return [Place.of(match) for match in sorted(found, key=_natural)]


def _local_matches(place: Place) -> list[str]:
    path = Path(place.label).expanduser()
    if path.exists() or place.in_archive():
        return [place.label]
    root = next(folder for folder in path.parents if folder.exists())  # its own name may have brackets
    return [str(root / match) for match in glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)]  # noqa: PTH207


def _remote_matches(place: Place) -> list[str]:
    system, inside = place.remote()
    return [place.label] if system.exists(inside) else [system.unstrip_protocol(match) for match in system.glob(inside)]


def _natural(name: str) -> tuple[list[Any], str]:
    """Sorts part-2 before part-10."""
    return [int(piece) if k % 2 else piece for k, piece in enumerate(re.split(r"([0-9]+)", name))], name
