"""The decorators of compiled code.

They use `dispatchers`, which compiles faster and has a cache, but builds on parts of numba that are not public. Where
those are not as expected, numba's plain `njit` takes over, with the same results.
"""

import functools
import logging
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.extending import typeof_impl

from dopt.errors import OptionError

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, so that passing arrays around costs no reference counts."""
    return cast(F, _CompiledFunction(function, allocates=False))


def inline(function: F) -> F:
    """Compile a small helper of kernels into each of its callers. It has no place in the cache."""
    return cast(F, _CompiledFunction(function, allocates=False, is_helper=True))


def routine(function: F) -> F:
    """Compile a function that may allocate."""
    return cast(F, _CompiledFunction(function, allocates=True))


def is_cached(module: ModuleType) -> bool:
    """Whether a kernel of this module is compiled, or else no other process could hand one over."""
    ours = [
        own for own in vars(module).values() if isinstance(own, _CompiledFunction) and own.__module__ == module.__name__
    ]
    try:
        return _CompiledFunction.failure is not None or any(own.entry.is_cached() for own in ours if own.entry)
    except Exception:  # the first call of a kernel will meet this too, and fall back
        return True


def cpu_features() -> list[str]:
    """Those that numba compiles for, such as "+avx2". If it does not tell, there are none: kernels need none."""
    try:
        from dopt.support.kernel_cache import processor

        _, _, features = processor()
        return features.split(",")
    except Exception:
        return []


class _CompiledFunction:
    """A function that Python and other compiled code can call. Its other attributes are those of its dispatcher."""

    failure: Exception | None = None  # of `dispatchers`. From then on, all functions use `njit`

    def __init__(self, function: Callable[..., Any], allocates: bool, is_helper: bool = False) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.entry: Any = None  # for calls from Python
        self.part: Any = None  # for calls from compiled code
        try:
            from dopt.support import dispatchers

            self.part = dispatchers.Part(function, allocates)
            self.entry = None if is_helper else dispatchers.Kernel(function, allocates)
        except Exception as error:
            _CompiledFunction.failure = error
            _explain_fallback()

    @functools.cached_property
    def plain(self) -> Any:
        """It has no cache, because numba's own does not notice when a function that it calls has changed."""
        if numba.config.DISABLE_JIT:
            raise OptionError("dopt cannot compile its kernels while NUMBA_DISABLE_JIT is set. Unset that variable.")
        return numba.njit(self.function, nogil=True, error_model="numpy")

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if _CompiledFunction.failure is not None or self.entry is None:
            return self.plain(*args, **keywords)
        try:
            return self.entry(*args, **keywords)
        except Exception as error:
            if self._is_compiled_for(args):  # so it has run, and may have changed its arrays
                raise
            _CompiledFunction.failure = error
        try:
            result = self.plain(*args, **keywords)
        except BaseException:
            _CompiledFunction.failure = None  # the fault may lie in the function or its arguments
            raise
        _explain_fallback()
        return result

    def _is_compiled_for(self, args: tuple[Any, ...]) -> bool:
        types = tuple(map(numba.typeof, args))
        return any(signature[: len(types)] == types for signature in self.entry.signatures)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "plain":
            raise AttributeError(name)
        return getattr((self.entry or self.part) if _CompiledFunction.failure is None else self.plain, name)

    def __reduce__(self) -> str:
        return self.function.__name__


@typeof_impl.register(_CompiledFunction)
def _type_in_compiled_code(compiled: _CompiledFunction, context: Any) -> Any:
    return typeof_impl(compiled.part if _CompiledFunction.failure is None else compiled.plain, context)


@functools.cache  # so that it is said once
def _explain_fallback() -> None:
    logging.getLogger("dopt").warning(
        "dopt cannot use its kernel cache with numba %s (%s). The results are the same, but each process compiles "
        "its kernels again, and they may run more slowly. Update dopt, or install an earlier numba.",
        numba.__version__,
        repr(_CompiledFunction.failure)[:200],
    )
