"""Making lists act as they do in Python."""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import errors, ir

from ssm.core.native.guarded.editing import (
    assignments,
    call_to,
    constant,
    definition,
    insert,
    is_operation,
)

_JOINS = (np.column_stack, np.concatenate, np.hstack, np.stack, np.vstack)


def lists_to_tuples(code: Any) -> None:
    """Rewrite the displays that are handed straight to NumPy, or returned.

    A list in numba has one type of item, so `np.array([[1, dt], [0, 1]])` does not compile. A tuple
    may mix them.
    """
    for block, statement in assignments(code):
        value = statement.value
        if is_operation(value, "cast") and _freeze(code, value.value):
            value.value = insert(
                block, statement, call_to(np.array, [value.value], block, statement)
            )
        elif is_operation(value, "call") and value.args:
            function = constant(code, definition(code, value.func))
            if function is np.diag and _freeze(code, value.args[0]):
                array = call_to(np.array, value.args[:1], block, statement)
                value.args = [insert(block, statement, array), *value.args[1:]]
            elif any(function is taker for taker in (np.array, np.asarray, *_JOINS)):
                _freeze(code, value.args[0])


def _freeze(code: Any, variable: Any) -> bool:
    """Make a tuple of a display, nested ones included. One that has a name may yet be changed."""
    found = code._definitions.get(variable.name, []) if variable.is_temp else []
    if len(found) != 1:
        return False
    (value,) = found
    if isinstance(value, ir.Var):
        return _freeze(code, value)
    if not is_operation(value, "build_list") or not value.items or _is_extended(code, variable):
        return False
    value.op = "build_tuple"
    for item in value.items:
        _freeze(code, item)
    return True


def _is_extended(code: Any, variable: Any) -> bool:
    """`[a, *rest]` is a display followed by a call of its `extend`."""
    values = (statement.value for _, statement in assignments(code))
    return any(is_operation(v, "getattr") and v.value.name == variable.name for v in values)


def refuse_list_arithmetic(state: Any, lists: tuple[str, ...]) -> None:
    """`self.a + self.b` joins two lists, and `2 * self.a` repeats one. Arrays would not."""
    code = state.func_ir

    def is_list(variable: Any) -> bool:
        value = definition(code, variable)
        return (
            is_operation(value, "getattr")
            and value.attr in lists
            and isinstance(definition(code, value.value), ir.Arg)
        )

    for _, statement in assignments(code):
        value = statement.value
        if is_operation(value, "binop") and value.fn in (operator.add, operator.mul, operator.eq):
            others = [operand for operand in (value.lhs, value.rhs) if not is_list(operand)]
            kinds = [state.typemap[operand.name] for operand in others]
            # A float here is NumPy's, which makes an array of the list, or else Python raises.
            if len(kinds) < 2 and all(isinstance(kind, types.Integer) for kind in kinds):
                raise errors.TypingError("it does arithmetic on a list", loc=statement.loc)
