"""The numba defaults, held once."""

import hashlib
import logging
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, event

F = TypeVar("F", bound=Callable[..., Any])

_CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, so that passing arrays around costs no reference counts."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """Compile a small helper of kernels into each of its callers. Calling it from Python crashes."""
    return numba.njit(function, error_model="numpy", forceinline=True, _nrt=False, no_cpython_wrapper=True)


def routine(function: F) -> F:
    """Compile a function that may allocate."""
    return _compile(function, _nrt=True)


def _compile(function: F, **options: bool) -> F:
    # Dask's threads supply the parallelism: numba's own can abort the process under them.
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    if folder := _cache_folder(_package_of(Path(function.__code__.co_filename))):
        before = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = folder
        try:
            with suppress(OSError, RuntimeError):  # the second is numba's word for a folder that takes no file
                compiled._cache = _OptionalCache(function)
        finally:
            numba.config.CACHE_DIR = before
    return compiled


class _OptionalCache(caching.FunctionCache):
    """A cache only saves time, so a full disk, a quota or a damaged file must not stop the work."""

    said = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except _CACHE_ERRORS:
            with suppress(OSError):
                self.flush()  # an empty index, so that the kernel can be saved anew
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except _CACHE_ERRORS as error:
            if not _OptionalCache.said:
                _OptionalCache.said = True
                logging.getLogger("dopt").warning(
                    "Cannot save compiled kernels in %s (%s), so later runs will compile them again. "
                    "Free some space, or set NUMBA_CACHE_DIR to another folder.",
                    self.cache_path,
                    error,
                )


def _package_of(file: Path) -> Path:
    """The package just below `dopt` that holds a file, however deep it lies."""
    return next((folder for folder in file.parents if folder.parent == Path(__file__).parent), file.parent)


@cache
def _cache_folder(package: Path) -> str | None:
    """A writable folder named after all of a package's source, as numba misses an edit to a callee's file.

    Compiled code therefore calls only into its own package.
    """
    sources = [Path(__file__), *sorted(package.rglob("*.py"))]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for root in filter(os.path.isabs, (numba.config.CACHE_DIR, home)):
        folder = Path(root, "dopt", f"{package.name}-{digest}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


class _Announcer(event.Listener):
    """Explains the pause when the first kernel is not in the cache."""

    said = False

    def on_start(self, started: Any) -> None:
        # It hears of all that the process compiles, and a function that numba made for a jitclass has no module.
        function = getattr(started.data.get("dispatcher"), "py_func", None)
        module = getattr(function, "__module__", None) or ""
        if not self.said and module.startswith("dopt."):
            self.said = True
            logging.getLogger("dopt").warning("Compiling kernels on their first use. Later runs will reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
