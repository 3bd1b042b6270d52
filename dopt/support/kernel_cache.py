"""Compiled kernels on disk, which processes and machines of any kind may share.

Each file is named after all that its code depends on: the source of its package, its arguments' types, the processor
and the compiler. So there is no index for two writers to spoil, as there is in numba's own cache.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_HERE = Path(__file__).parent
_SHARED = "compiled", "dispatchers", "kernel_cache", "hashing", "randomness", "vector"  # that any kernel may use
_PATIENCE = 120  # seconds to wait for another process that compiles the same kernel


class KernelCache(caching.NullCache):
    """A cache only saves time, so a full disk, a quota or a damaged file must not stop the work."""

    has_complained = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source = Path(function.__code__.co_filename)
        self._package = _package_of(self._source)
        self._name = f"{self._source.stem}.{function.__name__}"

    def _file_name(self, signature: Any) -> str:
        arguments, _ = sigutils.normalize_signature(signature)
        return f"{self._name}-{_digest(self._source.parent.name, arguments)}.kernel"

    def can_save(self) -> bool:
        return _writable_folder(self._package) is not None

    def has_any(self) -> bool:
        """Whether it holds the kernel for some arguments."""
        return any(any(folder.glob(f"{self._name}-*.kernel")) for folder in _folders(self._package))

    def _stored(self, signature: Any) -> bytes | None:
        """From the first folder that has it undamaged, even one that cannot be written."""
        for folder in _folders(self._package):
            with suppress(OSError):
                digest, _, data = (folder / self._file_name(signature)).read_bytes().partition(b"\n")
                if digest.decode("latin-1") == _digest(data):
                    return data
        return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first load all of its compiler, which takes longer than a small fit."""
        if (data := self._stored(sig)) is None:
            return None
        rtsys.initialize(target_context)
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(data))

    def save_overload(self, sig: Any, cres: Any) -> None:
        """It never raises, as the kernel is compiled by now, and an error would pass for one of its own."""
        if (folder := _writable_folder(self._package)) is None:
            return
        unfinished = folder / uuid.uuid4().hex
        try:
            if not cres.library.has_dynamic_globals:
                data = serialize.dumps(cres._reduce())
                unfinished.write_bytes(f"{_digest(data)}\n".encode() + data)
                unfinished.replace(folder / self._file_name(sig))
        except Exception as error:
            with suppress(OSError):
                unfinished.unlink()
            _complain(folder, error)

    @contextmanager
    def turn_to_compile(self, signature: Any) -> Iterator[None]:
        """Wait for any other process that is compiling the same, which will leave it here."""
        with ExitStack() as stack:
            if self._stored(signature) is None and (folder := _writable_folder(self._package)):
                from filelock import FileLock

                lock = (folder / self._file_name(signature)).with_suffix(".lock")
                with suppress(OSError, NotImplementedError):  # a file system may have no locks
                    stack.enter_context(FileLock(lock, timeout=_PATIENCE))
            yield


def _complain(folder: Path, error: Exception) -> None:
    if KernelCache.has_complained:
        return
    KernelCache.has_complained = True
    advice = "Update dopt, or install an earlier numba."
    if isinstance(error, OSError):
        advice = "Free some space, or set NUMBA_CACHE_DIR to another folder."
    logging.getLogger("dopt").warning(
        "Cannot save compiled kernels in %s (%s), so later runs will compile them again. %s", folder, error, advice
    )


def processor() -> tuple[str, str, str]:
    """The platform, the model and the features of the processor that numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


def _digest(*parts: object) -> str:
    data = b"".join(own if isinstance(own, bytes) else repr(own).encode() for own in parts)
    return hashlib.sha256(data).hexdigest()[:20]


@cache
def _package_of(file: Path) -> Path:
    """The package just below `dopt` or `dopt.models` that holds a file, however deep it lies."""
    tops = _HERE.parent, _HERE.parent / "models"
    return next((folder for folder in file.parents if folder.parent in tops), file.parent)


@cache
def _folders(package: Path) -> list[Path]:
    """Those to read, up to the first that can be written.

    They are named after all of a package's source. So compiled code calls only into its own package, or those.
    """
    sources = [*(_HERE / f"{name}.py" for name in _SHARED), *sorted(package.rglob("*.py"))]
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    digest = _digest(processor(), versions, numba.config.BOUNDSCHECK, *map(Path.read_bytes, sources))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    roots = filter(os.path.isabs, (numba.config.CACHE_DIR, home))
    folders = []
    for root in roots:
        folders.append(Path(root, "dopt", f"{package.name}-{digest}"))
        if _is_writable(folders[-1]):
            break
    return folders


def _writable_folder(package: Path) -> Path | None:
    return next(filter(_is_writable, _folders(package)), None)


@cache
def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
