"""Putting one of numba's refusals, often pages long, into a line of code, a cause and a remedy."""

import linecache
import re
from pathlib import Path
from typing import Any

import numpy as np

from ssm.core.errors import ModelError

_PLACE = re.compile(r'File "(.+)", line (\d+):')
_LIBRARIES = re.compile(r"(^|[\\/])(numba|ssm[\\/]core|_own_update)[\\/]")
_CAUSES = {
    r"Int value is too large": ("an integer does not fit in 64 bits", "Write it as a float"),
    r"arithmetic on a list": ("it does arithmetic on a list", "Store that as an array"),
    r"(?s)'shape' of type.*adapter.py": (
        "it does not return an array",
        "Return one, with a row for each state",
    ),
    r"Untyped global name '(\w+)'": (
        "numba cannot use {0}",
        "A global must be a number, an array or a function decorated with numba.njit",
    ),
    r"unsupported NumPy function '([\w.]+)'": ("numba has no {0}", "Write it out, or as a loop"),
    r"Unknown attribute '(\w+)' of type Module\(<module '([\w.]+)'": (
        "numba has no {1}.{0}",
        "Write it out, or as a loop",
    ),
    r"Unknown attribute '(\w+)' of type (\w+)": (
        "numba has no .{0} for a value of type {1}",
        "Use a NumPy function, or a loop",
    ),
    r"setitem\(readonly|Cannot modify readonly|kernels cannot rebind|Cannot resolve setattr": (
        "it changes an attribute or a global",
        "Work on a copy",
    ),
    r"(?:Cannot|Can't) unify (?:return type from the following types: )?(.+?)(?: for '|\n)": (
        "one variable or result has two types: {0}",
        "Give it the same type and number of axes on every path",
    ),
    r"array\(.*not allowed in a homogeneous sequence": (
        "np.array cannot join arrays",
        "Use np.column_stack((a, b))",
    ),
    r">>> [gs]etitem\(.*list\(": ("an index is a list", "Write it as np.array([...])"),
    r">>> (?:_impl|matmul|dot)\((.*int\d+.*)\)": (
        "numba cannot multiply the matrices ({0})",
        "Give both the type float",
    ),
    r"reflected list.*variable '(\w+)'": (
        "the global {0} is a list",
        "Make it a tuple or an array",
    ),
    r">>> (?:array_)?(\w+)\((.*)\)": (
        "numba has no {0} for ({1})",
        "Pass arrays of floats and tuples, leave out keywords, or write a loop",
    ),
    r"Invalid use of (?:BoundFunction\()?([\w.]+)|BoundFunction\(\w*\.(\w+)": (
        "numba cannot call {0} with these arguments",
        "Leave out keywords, or write a loop",
    ),
}


def cannot_compile(label: str, error: Exception, model: Any, function: Any) -> ModelError:
    reason = _explained(error, model, function)
    return ModelError(f"numba cannot compile {label} {reason}, or remove @compiled")


def differs(label: str, found: float, expected: float) -> ModelError:
    return ModelError(
        f"{label} gives another result compiled than in Python, {found:.9g} for {expected:.9g}. "
        "Store its attributes as floats or float64 arrays, and look for a global that changed "
        "after an njit function read it; or remove @compiled"
    )


def _explained(error: Exception, model: Any, function: Any) -> str:
    """Return "at file, line: `code`: cause. Remedy"."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    places = [place for place in _PLACE.findall(text) if not _LIBRARIES.search(place[0])]
    code = function.__code__
    file, line = places[0] if places else (code.co_filename, code.co_firstlineno)
    source = linecache.getline(file, int(line)).strip()
    cause, remedy = _cause(text, model, type(error).__name__)
    quoted = f" `{_short(source)}`:" if source else ""
    return f"at {Path(file).name}, line {line}:{quoted} {_short(cause)}. {remedy}"


def _cause(text: str, model: Any, kind: str) -> tuple[str, str]:
    if found := re.search(r"Unknown attribute '(\w+)' of type [\w.]*Attributes", text):
        return _unusable(model, found[1])
    for pattern, (cause, remedy) in _CAUSES.items():
        if found := re.search(pattern, text):
            return cause.format(*filter(None, found.groups())), remedy
    lines = [line for line in text.splitlines() if line.strip() and "mode pipeline" not in line]
    return (lines[0].rstrip(".") if lines else kind), "Keep to the Python that numba supports"


def _unusable(model: Any, name: str) -> tuple[str, str]:
    if not hasattr(model, name):
        return f"there is no self.{name}", "Set it in __init__"
    value = getattr(model, name)
    if callable(value):
        return f"it calls self.{name}", "Make that a method of your class, or a numba.njit function"
    if isinstance(value, int | np.integer):
        return f"self.{name} does not fit in 64 bits", "Store it as a float"
    return f"self.{name} is a {type(value).__name__}", "Store it as a number or an array of floats"


def _short(text: str) -> str:
    return text if len(text) <= 120 else f"{text[:119]}…"
