"""Function pointers: how one compiled loop calls any component, compiled or not."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm.core.native.compiler import Entry, compile_cached
from ssm.core.native.matrix import WORD, read_word
from ssm.core.native.struct import Struct

_NO_SETTINGS = Struct()


class Hook(Struct):
    """An entry together with its settings. Kernels `call(hook, job)`; Python uses `run`."""

    code: int = 0
    settings: Struct

    @classmethod
    def to(cls, entry: Entry, settings: Struct | None = None) -> "Hook":
        return cls(code=entry.address, settings=settings or _NO_SETTINGS)

    @classmethod
    def nothing(cls) -> "Hook":
        """Return a hook that does nothing when called."""
        return cls(settings=_NO_SETTINGS)

    def run(self, job: Struct) -> None:
        """Call the hook without the GIL, raising whatever a Python hook inside it raised."""
        try:
            _gateway()(self.address, job.address)
        except _PythonHookFailed:
            # Only a signal can stop a Python hook before it has recorded why.
            error = _failure.__dict__.pop("error", None) or KeyboardInterrupt()
        else:
            return
        raise error


def _call(typing: Any, hook: Any, job: Any) -> Any:
    """Call a hook by numba's own convention, so that exceptions pass through."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        hook, job = (
            builder.inttoptr(value, WORD.as_pointer()) if value.type == WORD else value
            for value in arguments
        )
        kinds = [Struct.native, Struct.native]
        function = context.call_conv.get_function_type(types.none, kinds)
        code = read_word(builder, hook, 0)
        with builder.if_then(builder.icmp_signed("!=", code, WORD(0))):
            settings = builder.inttoptr(read_word(builder, hook, 1), WORD.as_pointer())
            target = builder.inttoptr(code, function.as_pointer())
            status, _ = context.call_conv.call_function(
                builder, target, types.none, kinds, [settings, job]
            )
            with builder.if_then(status.is_error, likely=False):
                context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(hook, job), emit


call: Callable[[Hook | int, Struct | int], None] = intrinsic(_call)


def _enter(hook: int, job: int) -> None:
    call(hook, job)


@cache
def _gateway() -> Any:
    signature = types.none(types.int64, types.int64)
    return compile_cached(_enter, signature, nogil=True)


class _PythonHookFailed(Exception):
    """Unwinds the kernels between a Python hook and `Hook.run`."""


class _Callback(Struct):
    code: int
    finished: bool = False


def _call_c(typing: Any, code: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), [])
        return context.get_dummy_value()

    return types.none(types.int64), emit


_call_back: Callable[[int], None] = intrinsic(_call_c)
_failure = threading.local()
_CFunction = ctypes.CFUNCTYPE(None)


@Entry
def _into_python(callback: _Callback, job: Struct) -> None:
    callback.finished = False
    _call_back(callback.code)
    if not callback.finished:
        raise _PythonHookFailed


def python_hook(function: Callable[[], None]) -> Hook:
    """Return a hook that calls `function`, which must already know its job."""
    callback = _Callback(code=0)

    def guarded() -> None:
        try:
            function()
        except BaseException as error:  # ctypes would print it and carry on.
            _failure.error = error
        else:
            callback.finished = True

    pointer = vars(callback)["pointer"] = _CFunction(guarded)
    callback.code = ctypes.c_void_p.from_buffer(pointer).value or 0
    return Hook.to(_into_python, callback)


class _Deferred(Struct):
    target: Hook
    compile: Hook


@Entry
def _compile_and_call(deferred: _Deferred, job: Struct) -> None:
    if not deferred.target.code:
        call(deferred.compile, job)
    call(deferred.target, job)


def deferred_hook(entry: Entry, settings: Struct) -> Hook:
    """Return a hook whose entry is compiled only when it is called. It is for rare events."""
    target = Hook(settings=settings)
    compiling = python_hook(lambda: setattr(target, "code", entry.address))
    return Hook.to(_compile_and_call, _Deferred(target=target, compile=compiling))
