"""What compiled code depends on, by value: a method's source, its constants, and attributes."""

import contextlib
import dis
import inspect
import sys
from collections.abc import Hashable
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ssm.core.native.fingerprint import names_in

_names_in = lru_cache(maxsize=256)(names_in)
_FIXED = sys.stdlib_module_names | {"numpy", "numba", "scipy"}


def by_value(value: Any) -> Any:
    """Return a hashable copy that tells apart all that numba does, such as 1 and 1.0."""
    if isinstance(value, np.ndarray | np.void):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, list | tuple):
        return getattr(value, "_fields", ()), *map(by_value, value)
    return type(value), value


@lru_cache(maxsize=256)
def _members_in(code: CodeType, kind: Any) -> tuple[str, ...]:
    return tuple(name for name in _names_in(code) if callable(getattr(kind, name, None)))


def methods_of(model: Any, function: Any) -> dict[str, Any]:
    """Return the user's own methods of `model` that a method may call, directly or not."""
    found: dict[str, Any] = {}
    kind: Any = type(model)
    names = list(_members_in(function.__code__, kind))
    for name in names:
        method = getattr(model, name)
        if name not in found and inspect.ismethod(method) and method.__self__ is model:
            other = method.__func__
            if inspect.isfunction(other) and (other.__module__ or "").partition(".")[0] != "ssm":
                found[name] = other
                names += _members_in(other.__code__, kind)
    return found


def sources_of(model: Any, function: Any) -> Any:
    """Return `source_of` a method, and of those that it may call."""
    others = methods_of(model, function)
    return source_of(function), *((name, source_of(other)) for name, other in others.items())


def attributes_of(model: Any, function: Any) -> dict[str, Any]:
    """Return the numbers and arrays of `model` that a method may read."""
    found: dict[str, Any] = {}
    functions = [function, *methods_of(model, function).values()]
    for name in (name for each in functions for name in _names_in(each.__code__)):
        if (value := getattr(model, name, None)) is None:
            continue
        if isinstance(value, float):
            found[name] = float(value)
        elif isinstance(value, int | list | tuple | np.ndarray | np.generic):
            with contextlib.suppress(ValueError):
                array = np.array(value, order="C")
                if _is_exact(array, value):
                    array = array.astype(array.dtype.newbyteorder("="), copy=False)
                    found[name] = array if array.ndim else array.item()
    return found


def _is_exact(array: Any, value: Any) -> bool:
    """Whether compiled code has a type for the array, and one that acts as `value` does."""
    if isinstance(value, np.matrix) or np.ma.is_masked(value):
        return False
    if array.dtype.kind == "u" and not array.ndim:
        return bool(array < 2**63)
    return array.dtype.kind in "biu" or array.dtype.char in "fd"


def source_of(function: Any, within: tuple[Any, ...] = ()) -> Any:
    """Return a key that is equal for functions that compile alike.

    A class that was sent to another process arrives as a new one each time, so identity will not
    do. numba freezes globals, closures and modules' constants into what it compiles.
    """
    if function in within:
        return within.index(function)
    code, scope = function.__code__, function.__globals__
    values = [scope.get(name) for name in _globals_in(code)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Not yet assigned.
            values.append(cell.cell_contents)
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    names, within = _names_in(code), (*within, function)
    return code, *(_constant(value, names, within) for value in values)


def _constant(value: Any, names: tuple[str, ...], within: tuple[Any, ...]) -> Any:
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in _FIXED or any(value is seen for seen in within):
            return value
        members = (vars(value).get(name) for name in names)
        return tuple(_constant(member, names, (*within, value)) for member in members)
    if isinstance(value, FunctionType):
        is_fixed = (value.__module__ or "").partition(".")[0] in _FIXED
        return value if is_fixed else source_of(value, within)
    if hasattr(value, "nopython_signatures"):
        return _helper(value, within)
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), *(_constant(item, names, within) for item in value)
    if isinstance(value, float):
        return value.hex()  # NaN equals itself, and −0 is not 0.
    if isinstance(value, np.ndarray | np.void | Hashable):
        return by_value(value)
    return type(value)  # numba takes no list or dict.


def _helper(helper: Any, within: tuple[Any, ...]) -> Any:
    """An `njit` function keeps the constants that it first saw, so it is read only once."""
    if "_ssm_source" not in vars(helper):
        declared = () if helper._can_compile else helper.nopython_signatures
        options = repr([helper.targetoptions, helper.locals, declared])
        vars(helper)["_ssm_source"] = options, source_of(helper.py_func, within)
    return vars(helper)["_ssm_source"]


@lru_cache(maxsize=256)
def _globals_in(code: CodeType) -> tuple[str, ...]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    inner = [_globals_in(item) for item in code.co_consts if inspect.iscode(item)]
    return tuple(sorted(own.union(*inner)))


def mentions(model: Any, method: str, name: str) -> bool:
    """Whether a method, or one of the model's that it may call, reads an attribute of this name."""
    function = getattr(model, method).__func__
    functions = [function, *methods_of(model, function).values()]
    return any(name in _names_in(each.__code__) for each in functions)
