"""Naming machine code after all that went into it, and nothing else."""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target

_SETTINGS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")


def fingerprint(function: Any, signature: Any, options: dict[str, Any]) -> str:
    """Hash a function with the kernels it calls, their constants, and their structs' layouts.

    It reads what was imported, not the files, which may have been edited since.
    """
    whole = (function, signature.return_type, signature.args, options)
    return hashlib.sha256(repr([_toolchain(), *_parts(whole, {})]).encode()).hexdigest()[:32]


def names_in(code: CodeType) -> tuple[str, ...]:
    """Return the globals and attributes that code mentions, nested functions included."""
    inner = [names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return tuple(sorted(set(code.co_names).union(*inner)))


def _hash_of_this_layer() -> str:
    sources = sorted(path for path in Path(__file__).parent.glob("*.py*") if path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


_LAYER = _hash_of_this_layer()


@cache
def _toolchain() -> str:
    versions = [sys.version_info, numba.__version__, llvmlite.__version__, np.__version__]
    processor = cpu_target.target_context.codegen().magic_tuple()
    return repr([_LAYER, versions, processor, [getattr(numba.config, s, 0) for s in _SETTINGS]])


def _parts(value: Any, seen: dict[Any, int], names: tuple[str, ...] = ()) -> Iterator[Any]:
    """Yield plain values that pin `value` down. Of a module only `names` can matter."""
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)
    if isinstance(value, FunctionType | ModuleType | numba.types.Type):
        visit = value, names if isinstance(value, ModuleType) else ()
        if visit in seen:
            yield seen[visit]
            return
        seen[visit] = len(seen)
    own, inner = _split(value, names)
    yield own, len(inner)
    if isinstance(value, FunctionType):
        names = names_in(value.__code__)
    for item in inner:
        yield from _parts(item, seen, names)


def _split(value: Any, names: tuple[str, ...]) -> tuple[Any, list[Any]]:
    """Return what a value is by itself, and the values that it refers to."""
    if isinstance(value, FunctionType):
        scope = value.__globals__
        if _is_pinned(scope["__name__"]):
            return (value.__module__, value.__qualname__), []
        used = [scope.get(name) for name in names_in(value.__code__)]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        hints = inspect.get_annotations(value, eval_str=True)
        return value.__qualname__, [value.__code__, value.__defaults__, hints, *used, *cells]
    if isinstance(value, CodeType):
        variables = value.co_argcount, value.co_names, value.co_varnames, value.co_freevars
        return (value.co_code, value.co_exceptiontable, variables), list(value.co_consts)
    if isinstance(value, numba.types.Type):
        return value.name, [getattr(value, "fields", None), getattr(value, "types", None)]
    if isinstance(value, ModuleType):
        members = [vars(value).get(name) for name in names if not _is_pinned(value.__name__)]
        return value.__name__, members
    if isinstance(value, type):
        return (value.__module__, value.__qualname__), [getattr(value, "native", None)]
    if isinstance(value, np.ndarray):
        return (value.dtype.str, value.shape, value.tobytes()), []
    if isinstance(value, dict):
        return "dict", list(value.items())
    if isinstance(value, tuple | list):
        return (type(value).__name__, getattr(value, "_fields", ())), list(value)
    if isinstance(value, frozenset):
        return "set", sorted(value, key=repr)
    if origin := getattr(value, "__origin__", None):  # An annotation such as tuple[float, Matrix].
        return "generic", [origin, *value.__args__]
    return repr(value), []


def _is_pinned(module: str) -> bool:
    """Whether a module's version, which `_toolchain` holds, says all about it."""
    top = module.partition(".")[0]
    return top in ("numba", "llvmlite", "numpy") or top in sys.stdlib_module_names
