"""Folders for work in progress: a temporary one, or one that outlives a killed driver and remembers results."""

import pickle
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Self, TypeVar

from dopt.errors import OptionError

T = TypeVar("T")

SHARE_SCRATCH = "Set `scratch` to a folder that the workers share."


class Folder:
    """A temporary folder that exists only once it is needed."""

    def __init__(self, parent: str | None) -> None:
        self._parent = parent
        self._path: Path | None = None

    def __call__(self) -> Path:
        if self._path is None:
            parent = Path(self._parent or tempfile.gettempdir()).expanduser().absolute()
            try:
                parent.mkdir(parents=True, exist_ok=True)
                self._path = self._make(parent)
            except OSError as error:
                raise OptionError(f"Cannot make scratch space in {parent}: {error.strerror}.") from error
        return self._path

    def _make(self, parent: Path) -> Path:
        return Path(tempfile.mkdtemp(prefix="dopt-scratch-", dir=parent))

    def has(self, name: str) -> bool:
        return False

    def remember(self, name: str, work: Callable[[], T]) -> T:
        """The result of some work, which a later run may reuse."""
        return work()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._path is not None:
            shutil.rmtree(self._path, ignore_errors=True)


class Subfolder(Folder):
    """A folder inside another, which removes it along with itself."""

    def __init__(self, outer: Folder, name: str) -> None:
        super().__init__(None)
        self._outer = outer
        self._name = name

    def __call__(self) -> Path:
        path = self._outer() / self._name
        with scratch_errors(path.parent):
            path.mkdir(exist_ok=True)
        return path


class Checkpoints(Folder):
    """Its path must stand for the data, the options and the code, and be the user's own: it holds pickles."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path.parent))
        self.path = path

    def _make(self, parent: Path) -> Path:
        self.path.mkdir(exist_ok=True)
        return self.path

    def has(self, name: str) -> bool:
        return (self.path / f"{name}.done").exists()

    def count(self) -> int:
        return sum(1 for _ in self.path.glob("*.done"))

    def remember(self, name: str, work: Callable[[], T]) -> T:
        file = self() / f"{name}.done"
        try:
            return pickle.loads(file.read_bytes())
        except (FileNotFoundError, EOFError, pickle.UnpicklingError):  # a machine that crashed may leave half a file
            result = work()
        with scratch_file(file) as new:
            pickle.dump(result, new, pickle.HIGHEST_PROTOCOL)
        return result

    def __exit__(self, *_: object) -> None:
        """Its owner decides whether it stays."""


@contextmanager
def scratch_file(path: Path) -> Iterator[BinaryIO]:
    """Write a file whole. A task may run twice at once, after a worker was thought dead, so each has its own."""
    unfinished = path.with_name(uuid.uuid4().hex)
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
