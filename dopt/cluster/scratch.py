"""A *scratch store* has temporary files that the driver and every worker can reach: a folder, or an object store."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, ClassVar
from uuid import uuid4

import numpy as np

from dopt.errors import DataError, OptionError
from dopt.io.filesystems.remote import Url
from dopt.io.filesystems.remote_folders import make_folder

SHARE_SCRATCH = "Set `scratch` to a folder that the workers share, to the URL of an object store, or to 'workers'."

Range = tuple[str, int, int]  # a file's name, its first byte, and the one after its last


@dataclass(frozen=True)
class FolderScratch:
    path: Path
    max_fan: ClassVar[int] = 512  # files that a task reads, or tasks that read one file

    def put(self, name: str, parts: Iterable[Any]) -> None:
        with scratch_file(self.path / name) as file:
            file.writelines(parts)

    def whole(self, name: str, size: int) -> np.ndarray:
        """A file's bytes. It is mapped, which spares a copy."""
        with scratch_errors(self.path), (self.path / name).open("rb") as file:
            if file.seek(0, 2) != size:
                raise _damaged(self.path / name)
            return np.asarray(np.memmap(file, np.uint8, "c"))

    def read(self, ranges: Sequence[Range]) -> Iterator[bytes]:
        for name, start, stop in ranges:
            with scratch_errors(self.path), (self.path / name).open("rb") as file:
                file.seek(start)
                found = file.read(stop - start)
            if len(found) < stop - start:
                raise _damaged(self.path / name)
            yield found


@dataclass(frozen=True)
class RemoteScratch:
    url: Url
    max_fan: ClassVar[int] = 128

    def put(self, name: str, parts: Iterable[Any]) -> None:
        with (self.url / name).opened("write the scratch file") as (system, inside):
            make_folder(system, inside.rpartition("/")[0])
            system.pipe_file(inside, b"".join(parts))

    def whole(self, name: str, size: int) -> np.ndarray:
        return np.frombuffer(bytearray(*self.read([(name, 0, size)])), np.uint8)

    def read(self, ranges: Sequence[Range]) -> list[bytes]:
        """The requests run side by side."""
        wanted = [(name, start, stop) for name, start, stop in ranges if start < stop]
        if not wanted:
            return [b""] * len(ranges)
        names, starts, stops = map(list, zip(*wanted, strict=True))
        with self.url.opened("read scratch in") as (system, inside):
            answers = system.cat_ranges([f"{inside}/{name}" for name in names], starts, stops, on_error="return")
            for error in (answer for answer in answers if isinstance(answer, Exception)):
                raise error
        found = dict(zip(wanted, answers, strict=True))
        for (name, start, stop), data in found.items():
            if len(data) != stop - start:
                raise _damaged(self.url / name)
        return [found.get(own, b"") for own in ranges]


ScratchStore = FolderScratch | RemoteScratch


def _damaged(name: object) -> DataError:
    return DataError(f"The scratch file {name} is cut short. Remove its folder, and run again.")


@contextmanager
def scratch_file(path: Path) -> Iterator[BinaryIO]:
    """Write a file whole. A task may run twice at once, after a worker was thought dead, so each has its own."""
    unfinished = path.with_name(uuid4().hex)
    with scratch_errors(path.parent):
        try:
            with unfinished.open("wb") as file:
                yield file
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)


@contextmanager
def scratch_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise OptionError(f"A task cannot see {error.filename}. {SHARE_SCRATCH}") from error
    except OSError as error:
        advice = "Make room there, or set `scratch` to another folder."
        raise OSError(error.errno, f"Cannot use scratch space in {folder}: {error.strerror}. {advice}") from error
