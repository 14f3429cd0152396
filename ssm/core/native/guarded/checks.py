"""Putting a check ahead of each operation, in typed code, that a rule applies to."""

import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.extending import intrinsic

from ssm.core.native.guarded.editing import call_to, insert, is_operation
from ssm.core.native.guarded.rules import FLAGGED, Rule


def add_checks(state: Any, rule_for: Callable[[Any, list[Any], Any], Rule | None]) -> None:
    for block in state.func_ir.blocks.values():
        for statement in list(block.body):
            step = statement.value if isinstance(statement, ir.Assign) else statement
            function, operands, last = _operation(state, step)
            if not operands or any(operand is None for operand in operands):
                continue
            kinds = [types.unliteral(state.typemap[operand.name]) for operand in operands]
            result = getattr(state.calltypes.get(step), "return_type", None)
            if not (rule := rule_for(function, kinds, result)):
                continue
            where = f"{Path(statement.loc.filename).name}, line {statement.loc.line}"
            flag = FLAGGED.get(function) if kinds == [types.int64] * 2 else None
            # An array is handed through, since numba would fuse away one that is only looked at.
            first = -1 if isinstance(result, types.Array) else 0
            check = _check(rule, flag, where)
            call = call_to(check, [operands[first], operands[-1]], block, statement)
            state.typingctx.refresh()
            kind = state.typemap[call.func.name] = state.typingctx.resolve_value_type(check)
            state.calltypes[call] = state.typingctx.resolve_function_type(
                kind, (kinds[first], kinds[-1]), {}
            )
            checked = insert(block, statement, call)
            state.typemap[checked.name] = kinds[-1]
            if first:
                setattr(step, last, [*operands[:-1], checked] if last == "args" else checked)


def _operation(state: Any, step: Any) -> tuple[Any, list[Any], str]:
    """Return what a step calls, on which variables, and the field that holds the last."""
    if is_operation(step, "binop"):
        return step.fn, [step.lhs, step.rhs], "rhs"
    if is_operation(step, "inplace_binop"):
        return step.immutable_fn, [step.lhs, step.rhs], "rhs"
    if is_operation(step, "unary"):
        return step.fn, [step.value], "value"
    if is_operation(step, "call") and not (step.kws or step.vararg):
        return getattr(state.typemap[step.func.name], "typing_key", None), list(step.args), "args"
    index = (
        "index" if isinstance(step, ir.SetItem) or is_operation(step, "getitem") else "index_var"
    )
    if is_operation(step, "getitem", "static_getitem"):
        return operator.getitem, [step.value, getattr(step, index)], index
    if isinstance(step, ir.SetItem | ir.StaticSetItem):
        return operator.getitem, [step.target, getattr(step, index)], index
    return None, [], ""


def _check(rule: Rule, flag: str | None, where: str) -> Any:
    """Return a function of two operands that raises unless the rule holds, and gives the second."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if flag:
            wrong = builder.extract_value(getattr(builder, f"{flag}_with_overflow")(*arguments), 1)
        else:
            test = types.boolean(*signature.args)
            wrong = builder.not_(context.compile_internal(builder, rule.holds, test, arguments))
        with cgutils.if_unlikely(builder, wrong):
            context.call_conv.return_user_exc(builder, rule.error, (f"at {where}, {rule.message}",))
        context.nrt.incref(builder, signature.return_type, arguments[1])
        return arguments[1]

    def check(typing: Any, first: Any, second: Any) -> Any:
        return second(first, second), emit

    return intrinsic(check)
