"""The numba defaults, held once."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar, cast

from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from dopt.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, so that passing arrays around costs no reference counts."""
    return cast(F, _Kernel(function, _nrt=False))


def inline(function: F) -> F:
    """Compile a small helper of kernels into each of its callers. Calling it from Python crashes."""
    return cast(F, _Part(function, _nrt=False))


def routine(function: F) -> F:
    """Compile a function that may allocate."""
    return cast(F, _Kernel(function, _nrt=True))


def is_cached(module: ModuleType) -> bool:
    """Whether a kernel of this module is compiled, or else no other process could hand one over."""
    kernels = [own for own in vars(module).values() if isinstance(own, _Kernel) and own.__module__ == module.__name__]
    return any(own.overloads for own in kernels) or any(own._cache.has_any() for own in kernels)


class _PartLibrary(JITCodeLibrary):
    """Code that is only ever linked into a kernel, and so needs no machine code of its own.

    It is still optimised, or some of its callers' loops would lose their vectors.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)  # nothing calls it from Python, so it needs no environment

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: None, *others: Any) -> None:
        super().__init__(typing, target, _PartLibrary(target.codegen(), "part"), *others)


class _Part(CPUDispatcher):
    """A function as kernels call it. It is inlined unless it allocates: a call copies each array's fields."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": not options["_nrt"]} | options
        super().__init__(function, targetoptions=options, pipeline_class=_PartCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile it anew for each constant that a kernel passes to it."""
        return super().get_call_template(tuple(map(unliteral, args)), kws)


class _Kernel(CPUDispatcher):
    """A function as Python calls it."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        # Dask's threads supply the parallelism: numba's own can abort the process under them.
        super().__init__(function, targetoptions=_OPTIONS | {"nogil": True} | options)
        self._cache = KernelCache(function)
        self._part = _Part(function, **options)

    @property
    def _numba_type_(self) -> Any:
        return self._part._numba_type_

    def __reduce__(self) -> str:
        return self.py_func.__name__

    def compile(self, sig: Any) -> Any:
        """It takes numba's lock first, so that no two processes wait for each other."""
        with global_compiler_lock, self._cache.turn_to_compile(sig), _no_collection():
            return super().compile(sig)


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes a great many objects, and looking for garbage among them slows it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Announcer(event.Listener):
    """Explains the pause when the first kernel is not in the cache."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and isinstance(started.data.get("dispatcher"), _Kernel):
            self.said = True
            logging.getLogger("dopt").warning("Compiling kernels on their first use. Later runs will reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
