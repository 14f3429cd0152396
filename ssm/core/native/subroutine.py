"""Kernels that only other kernels call.

With `numba.njit` each would be optimised and turned into machine code on its own, and again inside
every caller up the chain. That was two thirds of the compile time. These stay as LLVM IR until an
`Entry` links them in.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast, get_args, get_type_hints

from llvmlite import ir
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ssm.core.native.struct import native_type

Function = TypeVar("Function", bound=Callable[..., Any])


def signature_of(function: Callable[..., Any]) -> Any:
    """Return the numba signature that a function's annotations spell."""
    hints = get_type_hints(function)
    result = hints.pop("return")
    if parts := get_args(result):
        result = types.Tuple([native_type(part) for part in parts])
    returns = types.none if result is type(None) else native_type(result)
    return returns(*map(native_type, hints.values()))


class _Unfinished(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        """Forbid unrolling and vectorising. Loops here run a few times, so both only slow them."""
        hints = [["llvm.loop.unroll.disable"], ["llvm.loop.isvectorized", ir.IntType(32)(1)]]
        loop = module.add_metadata([module.add_metadata(hint) for hint in hints])
        loop.operands = (loop, *loop.operands)
        for function in module.functions:
            for block in function.blocks:
                if block.terminator is not None and block.terminator.opname == "br":
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@functools.cache
def _lower(function: Callable[..., Any]) -> Any:
    # No reference counts and no zero-division checks. No fastmath either: NaN means missing.
    flags, context, signature = compiler.Flags(), cpu_target.target_context, signature_of(function)
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model = False, "numpy"
    library = _Unfinished(context.codegen(), function.__name__)
    typing = cpu_target.typing_context
    return compiler.compile_extra(
        typing, context, function, signature.args, signature.return_type, flags, {}, library
    )


def kernel(function: Function) -> Function:
    """Compile a function, by its annotations, into the kernels that call it. Python cannot."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lowered = _lower(function)
        context.add_linking_libs([lowered.library])
        return context.call_internal(builder, lowered.fndesc, signature, arguments)

    def resolve(typing: Any, *arguments: Any) -> Any:
        return signature_of(function), emit

    names = ["typing", *inspect.signature(function).parameters]
    parameters = [
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names
    ]
    vars(resolve)["__signature__"] = inspect.Signature(parameters)
    resolve.__name__, resolve.__doc__ = function.__name__, function.__doc__
    linked = intrinsic(resolve)
    linked.py_func = function  # As numba's own functions have it; fingerprints follow this.
    return cast(Function, linked)
