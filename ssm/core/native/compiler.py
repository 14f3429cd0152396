"""Turning Python functions into kernels, on first use."""

import gc
import logging
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from numba import config, njit
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from ssm.core.native import cache
from ssm.core.native.fingerprint import fingerprint
from ssm.core.native.pipeline import Pipeline
from ssm.core.native.subroutine import kernel, signature_of

_lock = threading.RLock()
_log = logging.getLogger("ssm.compile")


class _Cache(NullCache):  # type: ignore[misc]
    """Stands in for numba's cache, which trusts its files and misses changes in other modules."""

    def __init__(self, name: str, key: str) -> None:
        self.name, self.key = name, key

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # All that machine code needs. Compiling loads far more.
        if data := cache.read(self.key):
            try:
                return CompileResult._rebuild(context, *pickle.loads(data))
            except Exception:  # Intact, but from a build of numba that differs from this one.
                _log.debug("cannot load %s", self.name, exc_info=True)
        _log.info("compiling %s", self.name)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # Addresses hold for one process only.
            cache.write(self.key, dumps(result._reduce()))


def _require_jit() -> None:
    if config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but ssm's kernels run only compiled. Unset it; "
            "to debug a model of your own, take off its @compiled"
        )


@contextmanager
def _no_collection() -> Iterator[None]:
    """Compiling makes so many objects that looking for garbage among them is slow."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def compile_cached(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """Load `function` from the disk cache, or compile it and put it there."""
    _require_jit()
    with _lock, _no_collection():
        dispatcher = njit(no_cfunc_wrapper=True, pipeline_class=Pipeline, **options)(function)
        key = fingerprint(function, signature, options)
        dispatcher._cache = _Cache(function.__qualname__, key)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher


def address_of(dispatcher: Any) -> int:
    """Return where the machine code of a function with one signature starts."""
    (compiled,) = dispatcher.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


_body: Any


def _entry(settings: Any, job: Any) -> None:
    _body(settings, job)  # noqa: F821


class Entry:
    """A kernel `f(settings, job)` of two structs that is reached through a `Hook`.

    Its callers know only its address, so it is compiled and cached on its own, and only if used.
    """

    def __init__(self, function: Callable[[Any, Any], None]) -> None:
        self._function = function
        self._dispatcher: Any = None
        self._address = 0

    def __repr__(self) -> str:
        # No address: a kernel that reads a field of the same name has this in its fingerprint.
        return f"Entry({self._function.__module__}.{self._function.__name__})"

    @property
    def address(self) -> int:
        if not self._address:
            with _lock:
                if not self._address:
                    self._dispatcher = self._compile()
                    self._address = address_of(self._dispatcher)
        return self._address

    def _compile(self) -> Any:
        # A copy under the kernel's own name, since machine code is linked by name.
        scope = {"__name__": __name__, "_body": kernel(self._function)}
        entry = FunctionType(_entry.__code__, scope)
        entry.__qualname__ = f"{self._function.__module__}.{self._function.__name__}"
        return compile_cached(entry, signature_of(self._function), no_cpython_wrapper=True)
