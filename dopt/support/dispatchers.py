"""Subclasses of numba's private classes, which compile faster and use `KernelCache`. `compiled` can do without them."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from dopt.support.kernel_cache import KernelCache

_OPTIONS: dict[str, Any] = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _PartLibrary(JITCodeLibrary):
    """Code that is only ever linked into a kernel, which optimises the whole and makes the machine code.

    Each of its functions is still simplified first, or some of its callers' loops would lose their vectors.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)  # nothing calls it from Python, so it needs no environment

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do the same again."""
        module.data_layout = self._codegen._data_layout


class _KernelCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: None, *others: Any) -> None:
        super().__init__(typing, target, _KernelLibrary(target.codegen(), "kernel"), *others)
        self.state.library.enable_object_caching()


class _PartCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: None, *others: Any) -> None:
        super().__init__(typing, target, _PartLibrary(target.codegen(), "part"), *others)


class Part(CPUDispatcher):
    """A function as kernels call it. It is inlined unless it allocates: a call copies each array's fields."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": not allocates, "_nrt": allocates}
        super().__init__(function, targetoptions=options, pipeline_class=_PartCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile it anew for each constant that a kernel passes to it."""
        return super().get_call_template(tuple(map(unliteral, args)), kws)


class Kernel(CPUDispatcher):
    """A function as Python calls it."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        # Dask's threads supply the parallelism: numba's own can abort the process under them.
        options = _OPTIONS | {"nogil": True, "_nrt": allocates}
        super().__init__(function, targetoptions=options, pipeline_class=_KernelCompiler)
        self._cache = KernelCache(function)

    def is_cached(self) -> bool:
        """Whether it is compiled for some arguments, or else no other process could hand it over."""
        return bool(self.overloads) or not self._cache.can_save() or self._cache.has_any()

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
    """Explains the pause when the first kernel is not in the cache. numba calls it for the user's functions too."""

    said = False

    def on_start(self, started: Any) -> None:
        kernel = started.data.get("dispatcher")
        if not self.said and isinstance(kernel, Kernel):
            self.said = True
            outlook = "Later runs will reuse them."
            if not kernel._cache.can_save():
                outlook = "To spare later runs this, set NUMBA_CACHE_DIR to a folder that can be written."
            logging.getLogger("dopt").warning("Compiling kernels on their first use. %s", outlook)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
