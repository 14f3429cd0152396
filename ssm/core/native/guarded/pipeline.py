"""numba's compiler with checks added: of indices, of integers, and within helpers."""

import inspect
from typing import Any

import numpy as np
from numba import config, njit
from numba.core import ir, ir_utils
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import MakeFunctionToJitFunction

from ssm.core.native.guarded.checks import add_checks
from ssm.core.native.guarded.editing import assignments, constant
from ssm.core.native.guarded.lists import lists_to_tuples, refuse_list_arithmetic
from ssm.core.native.guarded.rules import index_rule, integer_rule


def plain(function: Any, **options: Any) -> Any:
    """Compile, on first use, a function that Python never calls."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)


def guarded(function: Any, lists: tuple[str, ...] = ()) -> Any:
    """As `plain`, for code that must give Python's answer or raise.

    `lists` are the attributes of its first argument that it gets as arrays, though they are not.
    """
    pipeline = type("Pipeline", (_AsPython,), {"lists": lists})
    return plain(function, error_model="numpy", boundscheck=True, pipeline_class=pipeline)


def _is_helper(value: Any) -> bool:
    """Whether numba compiles `value` from the body that a user wrote."""
    if not inspect.isfunction(value):
        return isinstance(value, Dispatcher)
    context = cpu_target.typing_context
    context.refresh()
    templates = getattr(context._lookup_global(value), "templates", ())
    makers = (getattr(template, "_overload_func", None) for template in templates)
    return any("register_jitable" in getattr(maker, "__qualname__", "") for maker in makers)


def calls_helpers(function: Any) -> bool:
    """Whether a `guarded` function that has been compiled uses one."""
    kept = (result.metadata.get("ssm_kept", ()) for result in function.overloads.values())
    return any(isinstance(value, Dispatcher) for values in kept for value in values)


def _twin(helper: Any) -> Any:
    """Return a helper's copy that checks its indices. Its arithmetic stays as Python sees it."""
    if not hasattr(helper, "py_func"):
        return guarded(helper)
    if "_ssm_twin" not in vars(helper):
        kept = {k: v for k, v in helper.targetoptions.items() if k in ("fastmath", "error_model")}
        options = {"boundscheck": True, "pipeline_class": _InRange, "locals": helper.locals}
        twin = vars(helper)["_ssm_twin"] = plain(helper.py_func, **kept, **options)
        if not helper._can_compile:  # Its declared signatures convert the arguments.
            for signature in helper.nopython_signatures:
                twin.compile(signature)
            twin.disable_compile()
    return vars(helper)["_ssm_twin"]


class _Pass(FunctionPass):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        self.edit(state)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _Constants(_Pass):
    _name = "ssm_constants"

    def edit(self, state: Any) -> None:
        lists_to_tuples(state.func_ir)
        for _, statement in assignments(state.func_ir):
            value = constant(state.func_ir, statement.value)
            if value is state.func_id.func and not isinstance(value, Dispatcher):
                continue
            if _is_helper(value):
                value = _twin(value)
            elif isinstance(value, np.ndarray):
                # Machine code points into a large array, so it needs one that lasts as it is.
                value = value.copy(order="K")
            else:
                continue
            state.metadata.setdefault("ssm_kept", []).append(value)  # As long as the code lives.
            statement.value = ir.Global(statement.target.name, value, statement.loc)


@register_pass(mutates_CFG=False, analysis_only=False)
class _Indices(_Pass):
    _name = "ssm_indices"

    def edit(self, state: Any) -> None:
        add_checks(state, index_rule)


@register_pass(mutates_CFG=False, analysis_only=False)
class _Arithmetic(_Pass):
    _name = "ssm_arithmetic"

    def edit(self, state: Any) -> None:
        refuse_list_arithmetic(state, state.pipeline.lists)
        add_checks(state, integer_rule)


class _InRange(CompilerBase):  # type: ignore[misc]
    typed: tuple[type, ...] = (_Indices,)

    def compile_extra(self, function: Any) -> Any:
        # Only this setting reaches into numba's own NumPy, where `take` reads unchecked.
        # numba compiles one function at a time, so no other thread's sees it.
        previous, config.BOUNDSCHECK = config.BOUNDSCHECK, 1
        try:
            return super().compile_extra(function)
        finally:
            config.BOUNDSCHECK = previous

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Constants, MakeFunctionToJitFunction)
        for added in self.typed:
            passes.add_pass_after(added, NopythonTypeInference)
        passes.finalize()
        return [passes]


class _AsPython(_InRange):
    typed = (_Indices, _Arithmetic)
    lists: tuple[str, ...] = ()
