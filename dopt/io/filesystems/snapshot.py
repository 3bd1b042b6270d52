"""What some files were like when a table was opened, so that a later read can tell if they have changed."""

import hashlib
import platform
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from dopt.errors import DataError

_VERSION = np.dtype([("size", np.int64), ("stamp", np.int64)])
_ABSENT = -1, 0
_REQUESTS = 32  # at once, to a store that can take them
# What file systems call the mark of a file's content, the most telling first.
_STAMPS = ("ETag", "etag", "generation", "CRC", "Last-Modified", "LastModified", "modify", "mtime", "created")


def local_versions(paths: Sequence[Path]) -> np.ndarray:
    return np.array([_local_version(path) for path in paths], _VERSION)


def _local_version(path: Path) -> tuple[int, int]:
    """A program can set the time of modification back, as `cp -p` does, but not the time of the last change."""
    try:
        facts = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return _ABSENT
    return facts.st_size, facts.st_mtime_ns if sys.platform == "win32" else facts.st_ctime_ns


def remote_versions(system: Any, paths: Sequence[str]) -> np.ndarray:
    system.invalidate_cache()
    version = partial(_remote_version, system)
    if not system.async_impl or len(paths) == 1:
        return np.array([*map(version, paths)], _VERSION)
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return np.array([*pool.map(version, paths)], _VERSION)


def _remote_version(system: Any, path: str) -> tuple[int, int]:
    try:
        facts = system.info(path)
    except FileNotFoundError:
        return _ABSENT
    stamp = next((facts[key] for key in _STAMPS if facts.get(key)), "")
    return facts.get("size") or 0, int.from_bytes(hashlib.sha256(str(stamp).encode()).digest()[:7])


@dataclass(frozen=True)
class Snapshot:
    versions: np.ndarray  # the size and the stamp of each file
    host: str | None  # None for a URL, which is the same from everywhere
    taken: int  # in nanoseconds

    @classmethod
    def of(cls, versions: np.ndarray, is_local: bool) -> Self:
        return cls(versions, platform.node() if is_local else None, time.time_ns())

    @property
    def lacks_files(self) -> bool:
        return bool((self.versions["size"] < 0).any())

    def check(self, now: np.ndarray, label: str, which: Any = slice(None)) -> None:
        """Raise unless some of the files still have their versions."""
        then = self.versions[which]
        is_touched = now["stamp"] != then["stamp"]
        if self.host not in (None, platform.node()):  # another machine may have a copy of its own, made before the run
            is_touched &= now["stamp"] > self.taken
        if is_touched.any() or (now["size"] != then["size"]).any():
            raise DataError(
                f"Cannot read {label}: it changed or was removed after it was opened. "
                "Try again when nothing writes to it, or use a copy. If it came from `dopt.read`, call that again."
            )
