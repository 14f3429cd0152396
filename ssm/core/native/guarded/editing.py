"""Reading and changing numba's intermediate representation of a function."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

from numba.core import ir
from numba.core.ir_utils import get_definition, guard


def assignments(code: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each assignment with its block, which may be added to meanwhile."""
    for block in code.blocks.values():
        yield from ((block, statement) for statement in list(block.find_insts(ir.Assign)))


def definition(code: Any, variable: Any) -> Any:
    """Return the one expression that a variable can hold, or None."""
    return guard(get_definition, code, variable)


def is_operation(value: Any, *operations: str) -> bool:
    return isinstance(value, ir.Expr) and value.op in operations


def constant(code: Any, value: Any) -> Any:
    """Return the global, closure variable or module's member that `value` reads, or None."""
    if isinstance(value, ir.Global | ir.FreeVar):
        return value.value
    if is_operation(value, "getattr"):
        owner = constant(code, definition(code, value.value))
        return getattr(owner, value.attr, None) if isinstance(owner, ModuleType) else None
    return None


def insert(block: Any, before: Any, value: Any) -> Any:
    """Assign `value` to a new variable ahead of a statement, and return the variable."""
    variable = block.scope.redefine("$guarded", before.loc)
    block.body.insert(block.body.index(before), ir.Assign(value, variable, before.loc))
    return variable


def call_to(function: Any, arguments: list[Any], block: Any, before: Any) -> Any:
    """Return an expression that calls `function`, for use in the statement `before`."""
    name = insert(block, before, ir.Global(function.__name__, function, before.loc))
    return ir.Expr.call(name, arguments, (), before.loc)
