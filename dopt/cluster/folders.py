"""Folders for work in progress: a temporary one, or one that outlives a killed driver and remembers results."""

import logging
import pickle
import shutil
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

from dopt.cluster.scratch import SHARE_SCRATCH, FolderScratch, RemoteScratch, ScratchStore, scratch_errors, scratch_file
from dopt.cluster.workers import blind_to, check_visible
from dopt.errors import DoptError, OptionError
from dopt.io.filesystems.outputs import place_of
from dopt.io.filesystems.remote import Url, using
from dopt.io.filesystems.remote_folders import make_folder, remove_folder
from dopt.support.options import ON_WORKERS

T = TypeVar("T")

log = logging.getLogger("dopt")


def local_scratch(scratch: str | None) -> Path | None:
    """The folder that the option `scratch` names, if it names one."""
    place = place_of(scratch) if scratch and scratch != ON_WORKERS else None
    return place.absolute() if isinstance(place, Path) else None


class Folder:
    """A temporary folder of the driver's, which exists only once it is needed, and its scratch store."""

    def __init__(self, scratch: str | None, storage_options: dict[str, Any] | None = None) -> None:
        self._scratch = scratch
        self._parent = local_scratch(scratch)
        self._path: Path | None = None
        with using(storage_options):
            place = place_of(scratch) if scratch else None
        self._url = place / f"dopt-scratch-{uuid.uuid4().hex}" if isinstance(place, Url) else None
        self._stores: list[ScratchStore | None] = []  # the one, once it is chosen

    def __call__(self) -> Path:
        if self._path is None:
            parent = self._parent or Path(tempfile.gettempdir())
            try:
                parent.mkdir(parents=True, exist_ok=True)
                self._path = self._make(parent)
            except OSError as error:
                raise OptionError(f"Cannot make scratch space in {parent}: {error.strerror}.") from error
        return self._path

    def _make(self, parent: Path) -> Path:
        return Path(tempfile.mkdtemp(prefix="dopt-scratch-", dir=parent))

    def scratch_store(self, client: Any) -> ScratchStore | None:
        """None if temporary data must stay on the workers."""
        if not self._stores:
            self._stores.append(self._choose_store(client))
        return self._stores[0]

    def is_shared(self, client: Any) -> bool:
        """Whether tasks use this very folder."""
        return self._url is None and self.scratch_store(client) is not None

    def _choose_store(self, client: Any) -> ScratchStore | None:
        if self._url is not None:
            with self._url.opened("use scratch space in") as (system, inside):
                make_folder(system, inside)
                system.pipe_file(f"{inside}/started", b"")
            return RemoteScratch(self._url)
        if client is not None and self._scratch == ON_WORKERS:
            return None
        if self._scratch:
            check_visible(client, self(), SHARE_SCRATCH)
        elif blind_to(client, self()):
            log.info("The workers cannot see %s, so temporary data stays on them.", self())
            return None
        return FolderScratch(self())

    def has(self, name: str) -> bool:
        return False

    def remember(self, name: str, work: Callable[[], T]) -> T:
        """The result of some work, which a later run may reuse."""
        return work()

    def expect(self, name: str, value: object) -> None:
        """Forget every result, if an earlier run had another value."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._clear_store()
        if self._path is not None:
            shutil.rmtree(self._path, ignore_errors=True)

    def _clear_store(self) -> None:
        if self._url is not None and self._stores:
            try:
                with self._url.opened("remove the temporary data in") as (system, inside):
                    remove_folder(system, inside)
            except DoptError as error:
                log.warning("%s", error)
            self._stores.clear()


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

    def scratch_store(self, client: Any) -> ScratchStore | None:
        outer = self._outer.scratch_store(client)
        return (
            RemoteScratch(outer.url / self._name)
            if isinstance(outer, RemoteScratch)
            else outer and FolderScratch(self())
        )

    def is_shared(self, client: Any) -> bool:
        return self._outer.is_shared(client)


class Checkpoints(Folder):
    """Its path must stand for the data, the options and the code, and be the user's own: it holds pickles."""

    def __init__(self, path: Path, scratch: str | None, storage_options: dict[str, Any] | None) -> None:
        super().__init__(scratch, storage_options)
        self._parent = path.parent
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

    def expect(self, name: str, value: object) -> None:
        if self.has(name) and self.remember(name, lambda: value) != value:
            log.info("Starting anew: the table is read in other chunks than in the last try.")
            for file in self.path.glob("*.done"):
                file.unlink()
        self.remember(name, lambda: value)

    def __exit__(self, *_: object) -> None:
        """Its owner decides whether the folder stays."""
        self._clear_store()
