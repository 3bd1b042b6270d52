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
_PATIENCE = 120  # seconds to wait for another process that compiles the same kernel


class KernelCache(caching.NullCache):
    """A cache only saves time, so a full disk, a quota or a damaged file must not stop the work."""

    has_complained = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source = Path(function.__code__.co_filename)
        self._name = f"{self._source.stem}.{function.__name__}"

    def _file(self, signature: Any) -> Path | None:
        arguments, _ = sigutils.normalize_signature(signature)
        folder = _folder(_package_of(self._source))
        return folder and folder / f"{self._name}-{_digest(self._source.parent.name, arguments)}.kernel"

    def has_any(self) -> bool:
        """Whether it holds the kernel for some arguments, or can hold nothing."""
        folder = _folder(_package_of(self._source))
        return folder is None or any(folder.glob(f"{self._name}-*.kernel"))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first load all of its compiler, which takes longer than a small fit."""
        if (file := self._file(sig)) is None:
            return None
        try:
            digest, _, data = file.read_bytes().partition(b"\n")
        except OSError:
            return None
        if digest.decode("latin-1") != _digest(data):
            return None
        rtsys.initialize(target_context)
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(data))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if (file := self._file(sig)) is None or cres.library.has_dynamic_globals:
            return
        data = serialize.dumps(cres._reduce())
        unfinished = file.with_name(uuid.uuid4().hex)
        try:
            unfinished.write_bytes(f"{_digest(data)}\n".encode() + data)
            unfinished.replace(file)
        except OSError as error:
            with suppress(OSError):
                unfinished.unlink()
            if not KernelCache.has_complained:
                KernelCache.has_complained = True
                logging.getLogger("dopt").warning(
                    "Cannot save compiled kernels in %s (%s), so later runs will compile them again. "
                    "Free some space, or set NUMBA_CACHE_DIR to another folder.",
                    file.parent,
                    error,
                )

    @contextmanager
    def turn_to_compile(self, signature: Any) -> Iterator[None]:
        """Wait for any other process that is compiling the same, which will leave it here."""
        with ExitStack() as stack:
            if (file := self._file(signature)) and not file.exists():
                from filelock import FileLock

                with suppress(OSError, NotImplementedError):  # a file system may have no locks
                    stack.enter_context(FileLock(file.with_suffix(".lock"), timeout=_PATIENCE))
            yield


def _digest(*parts: object) -> str:
    data = b"".join(own if isinstance(own, bytes) else repr(own).encode() for own in parts)
    return hashlib.sha256(data).hexdigest()[:20]


@cache
def _package_of(file: Path) -> Path:
    """The package just below `dopt` that holds a file, however deep it lies."""
    return next((folder for folder in file.parents if folder.parent == _HERE), file.parent)


@cache
def _folder(package: Path) -> Path | None:
    """A writable one, named after all of a package's source. So compiled code calls only into its own package."""
    sources = [_HERE / "compiled.py", Path(__file__), *sorted(package.rglob("*.py"))]
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    digest = _digest(processor, versions, numba.config.BOUNDSCHECK, *map(Path.read_bytes, sources))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for root in filter(os.path.isabs, (numba.config.CACHE_DIR, home)):
        folder = Path(root, "dopt", f"{package.name}-{digest}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None
