"""The hidden folder of an output that is being made: its lock, and the checkpoints that a killed run leaves."""

import getpass
import hashlib
import logging
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from dopt.cluster.folders import Checkpoints, local_scratch
from dopt.cluster.workers import edition
from dopt.errors import DataError, OptionError
from dopt.io.filesystems.location import Location
from dopt.io.filesystems.paths import expand
from dopt.io.filesystems.remote import using
from dopt.runs.data_section import DataOptions
from dopt.support.options import FitOptions, Options

log = logging.getLogger("dopt")

_WORTH_KEEPING = 30  # seconds of work, after a mistake in the input


def is_taken(output: object) -> OptionError:
    return OptionError(f"Another run is writing to {output}. Wait for it, end it, or choose another output.")


@contextmanager
def claimed(work: Path, output: object, patience: float = 0) -> Iterator[None]:
    """Hold the lock in an output's work folder. The system frees it if the process dies."""
    made = [folder for folder in (work, *work.parents) if not folder.exists()]
    work.mkdir(parents=True, exist_ok=True)
    with _locked(work / "lock", output, patience):
        try:
            yield
        finally:
            with suppress(OSError):
                (work / "lock").unlink(missing_ok=True)
                for folder in made or [work]:
                    folder.rmdir()


def _locked(path: Path, output: object, patience: float) -> AbstractContextManager[object]:
    from filelock import FileLock, Timeout

    if not _has_locks(path.parent):
        log.warning("The file system of %s has no locks: do not start a second run there.", output)
        return nullcontext()
    try:
        return FileLock(path).acquire(timeout=patience)
    except Timeout:
        raise is_taken(output) from None


def _has_locks(folder: Path) -> bool:
    """Without them filelock fails with an errno of the site's own, or leaves a marker file that outlives a kill."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def checkpoints(work: Path, data: DataOptions, fit: FitOptions, own: Options | None) -> Iterator[Checkpoints]:
    """Those of this data and these options. They are removed after success, and so are any others."""
    stated = local_scratch(fit.scratch)
    home = stated / f"dopt-{digest(work.resolve())}" if stated else work / "scratch"
    try:
        home.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"Cannot make scratch space in {home.parent}: {error.strerror}.") from error
    if hasattr(os, "getuid") and home.lstat().st_uid != os.getuid():
        raise OptionError(
            f"The scratch folder {home} does not belong to {getpass.getuser()}. Choose another `scratch`."
        )
    of_result = fit.model_dump(exclude={"max_memory", "scratch", "storage_options"})
    key = digest(edition(), data, own, of_result, stamp(data))
    kept = Checkpoints(home / key, fit.scratch, fit.storage_options)
    started = time.monotonic()
    for other in set(home.iterdir()) - {kept.path}:
        log.info("Starting anew: the data, the options or dopt have changed since the last try.")
        shutil.rmtree(other, ignore_errors=True)
    if kept.count():
        log.info("Resuming from %s checkpoint(s).", kept.count())
        started -= _WORTH_KEEPING
    try:
        yield kept
    except BaseException as error:
        is_early_mistake = isinstance(error, DataError | OptionError) and time.monotonic() - started < _WORTH_KEEPING
        if kept.count() and not is_early_mistake:
            log.info("Finished work stays in %s: the same command will resume from it.", home)
        else:
            shutil.rmtree(home, ignore_errors=True)
        raise
    shutil.rmtree(home, ignore_errors=True)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:16]


def stamp(data: DataOptions) -> str:
    """It changes when any of the files does."""
    with using(data.storage_options):
        return digest(*(_stamp(place) for path in data.paths for place in expand(path)))


def _stamp(place: Location) -> object:
    if place.is_database:
        return uuid.uuid4()
    place = (place.in_archive() or (place,))[0]
    with place.reading():
        if place.path:
            walk = (Path(folder, name) for folder, _, names in os.walk(place.path, followlinks=True) for name in names)
            logs = [Path(f"{place.path}{end}") for end in ("-wal", ".wal")]  # where a database keeps its last changes
            files = sorted(walk) or [place.path, *filter(Path.exists, logs)]
            facts = ((file, file.stat()) for file in files)
            return digest(*((file, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for file, stat in facts))
        system, inside = place.remote()
        found = [system.info(inside)] if place.is_file() else [*system.find(inside, detail=True).values()]
    marks = [
        [info[key] for key in ("ETag", "etag", "mtime", "LastModified", "updated") if key in info] for info in found
    ]
    return digest(marks, [info["name"] for info in found]) if found and all(marks) else uuid.uuid4()
