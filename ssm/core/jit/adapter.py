"""Compiling a user's method into an entry, once for all models that differ only in values."""

import inspect
import itertools
import math
import threading
from collections import OrderedDict
from types import FunctionType, new_class
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba import from_dtype, typeof, types
from numba.extending import overload, overload_method, register_model

from ssm.core.binding.methods import Evaluation
from ssm.core.binding.signature import NOISES, Declaration, not_given
from ssm.core.errors import ModelError
from ssm.core.jit.snapshot import attributes_of, methods_of, sources_of
from ssm.core.native import Hook, Matrix, Struct
from ssm.core.native.compiler import address_of
from ssm.core.native.guarded import calls_helpers, guarded, plain
from ssm.core.native.matrix import WordPointerModel

KEPT = 64
_SOURCES = {
    "states": ("read(job.states)", types.float64[:, ::1]),
    "state": ("read_row(job.states)", types.float64[::1]),
    "control": ("read_row(job.control)", types.float64[::1]),
    "context": ("read_row(job.context)", types.float64[::1]),
    "dt": ("job.dt", types.float64),
    "time": ("job.time", types.float64),
}
"""How an entry gets each argument from its job, and the argument's type."""


class Calling(Protocol):
    """How a method is called. Those that are equal can share their code."""

    @property
    def job(self) -> type[Struct]: ...

    def signature(self) -> tuple[list[Any], dict[str, Any]]:
        """Return the types of the arguments after `self`: by position, and by name."""

    def adapter(self, method: Any) -> Any:
        """Return an entry that calls the compiled `method`."""


class Form(NamedTuple):
    """A method's name, the sizes it maps between, and what it is given."""

    label: str
    size: int
    width: int
    declared: Declaration

    @property
    def method(self) -> str:
        return self.label.rpartition(".")[2]

    @property
    def job(self) -> type[Struct]:
        return Evaluation

    def signature(self) -> tuple[list[Any], dict[str, Any]]:
        placed, named = _arguments(self)
        return [_SOURCES[name][1] for name in placed], {name: _SOURCES[name][1] for name in named}

    def adapter(self, method: Any) -> Any:
        return _adapter(method, self)


class Compiled(NamedTuple):
    """The struct of a method's attributes, with its entry or the reason why it has none."""

    attributes: Any
    entry: Any = None
    calls_helpers: bool = False
    failure: Exception | None = None


_known: OrderedDict[Any, Compiled] = OrderedDict()
_lock, _serials = threading.Lock(), itertools.count()


def compile_method(
    model: Any, function: Any, form: Calling, extras: dict[str, Struct] | None = None
) -> tuple[Compiled, Hook]:
    """Return a method's code, and a hook that runs it on the model's present attributes.

    The adapter finds the `extras` among them.
    """
    values, extras = attributes_of(model, function), extras or {}
    fields = {
        name: types.Array(from_dtype(value.dtype), value.ndim, "C", readonly=True)
        if isinstance(value, np.ndarray)
        else typeof(value)
        for name, value in values.items()
    } | {name: extra.native for name, extra in extras.items()}
    lists = tuple(name for name in values if isinstance(getattr(model, name), list | tuple))
    key = sources_of(model, function), tuple(fields.items()), lists, type(form), form
    with _lock:  # A worker's threads often get the same class at the same moment.
        found = _known[key] = _known.get(key) or _compile(model, function, fields, lists, form)
        _known.move_to_end(key)
        if len(_known) > KEPT:
            _known.popitem(last=False)
    if found.failure:
        return found, Hook.nothing()
    hook = Hook(code=address_of(found.entry), settings=found.attributes(**values, **extras))
    vars(hook)["entry"] = found.entry  # Machine code lives only as long as its owner.
    return found, hook


def _compile(
    model: Any, function: Any, fields: dict[str, Any], lists: tuple[str, ...], form: Calling
) -> Compiled:
    others = {
        name: guarded(_without_star(other), lists)
        for name, other in methods_of(model, function).items()
    }
    kind: Any = new_class("Attributes", (Struct,), {"fields": fields})
    if others:
        kind.native = _with_methods(kind.native, others)
    placed, named = form.signature()
    try:
        method = guarded(_without_star(function), lists)
        # On its own first, so that an error is not wrapped in those of its callers.
        method.get_call_template([kind.native, *placed], named)
        entry = plain(form.adapter(method))
        entry.compile(types.none(kind.native, form.job.native))
    except Exception as error:  # Not all of numba's refusals are NumbaErrors.
        return Compiled(kind, failure=error)
    return Compiled(kind, entry, any(map(calls_helpers, [method, *others.values()])))


def _with_methods(native: Any, methods: dict[str, Any]) -> Any:
    """Return a numba type of one model's own, on which compiled code can call `methods`."""
    own = type("WithMethods", (type(native),), {})
    register_model(own)(WordPointerModel)
    for name, method in methods.items():
        parameters = ", ".join(inspect.signature(method.py_func).parameters)
        scope = {"__name__": __name__, "_method": method}
        forward = scope["_forward"] = eval(f"lambda {parameters}: _method({parameters})", scope)
        choose = eval(f"lambda {parameters}: _forward", scope)
        forward.__defaults__ = choose.__defaults__ = method.py_func.__defaults__
        overload_method(own, name, strict=False)(choose)
    return own(f"{native.name}{next(_serials)}", native.fields)


def _arguments(form: Form) -> tuple[list[str], list[str]]:
    """Return the arguments that go by position, and those that go by name."""
    declared, first = form.declared, "state" if form.method == "jacobian" else "states"
    fixed = (["dt"] if form.method in NOISES else [first, "dt"])[: declared.fixed]
    third = ["control"] if declared.third and "control" in declared.names else []
    return fixed + third, [name for name in declared.names if name not in third]


def _without_star(function: Any) -> Any:
    """numba cannot pass keyword-only arguments, so make them ordinary ones."""
    code = function.__code__
    if not code.co_kwonlyargcount:
        return function
    count = code.co_argcount + code.co_kwonlyargcount
    last = [
        (function.__kwdefaults__ or {}).get(n) for n in code.co_varnames[code.co_argcount : count]
    ]
    defaults = (*(function.__defaults__ or ()), *last)
    code = code.replace(co_argcount=count, co_kwonlyargcount=0)
    return FunctionType(code, function.__globals__, None, defaults, function.__closure__)


def _adapter(method: Any, form: Form) -> Any:
    """Return an entry that calls `method` on ordinary arrays."""
    noise, jacobian, width = form.method in NOISES, form.method == "jacobian", form.width
    size = width if noise else form.size
    expected = (width, size) if noise or jacobian else f"(N, {width})"
    wrong = f"{form.label} returned the wrong shape; it must return {expected}"
    store = write_square if noise else _write_transposed if jacobian else write
    placed, named = _arguments(form)
    # numba has no ** in calls, so the call is written out.
    given = [_SOURCES[name][0] for name in placed] + [f"{n}={_SOURCES[n][0]}" for n in named]
    scope = {"__name__": __name__, "method": method, "read": read, "read_row": read_row}
    invoke = plain(eval(f"lambda model, job: method(model, {', '.join(given)})", scope))
    timed, no_time = "time" in named, not_given(form.label, "time")

    def entry(model: Any, job: Evaluation) -> None:
        if timed and math.isnan(job.time):
            raise ModelError(no_time)
        rows = size if noise or jacobian else job.states.rows
        if not store(invoke(model, job), rows, width, job.values):
            raise ModelError(wrong)

    return entry


@plain
def read(matrix: Matrix) -> Any:
    array = np.empty((matrix.rows, matrix.cols))
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            array[i, j] = matrix[i, j]
    return array


@plain
def read_row(matrix: Matrix) -> Any:
    array = np.empty(matrix.cols)
    for j in range(matrix.cols):
        array[j] = matrix[j]
    return array


@plain
def write(array: Any, rows: int, cols: int, out: Matrix) -> bool:
    if array.shape[0] != rows or array.shape[1] != cols:
        return False
    out.rows, out.cols = rows, cols
    for i in range(rows):
        for j in range(cols):
            out[i, j] = array[i, j]
    return True


@plain
def write_row(array: Any, cols: int, out: Matrix) -> bool:
    if len(array) != cols:
        return False
    out.cols = cols
    for j in range(cols):
        out[j] = array[j]
    return True


@plain
def _write_transposed(array: Any, rows: int, cols: int, out: Matrix) -> Any:
    return write(array.T, rows, cols, out)


def write_square(noise: Any, rows: int, cols: int, out: Matrix) -> bool:
    """Write a Q that is given as a matrix, as variances or as one number."""
    raise NotImplementedError("only compiled code calls this")


@overload(write_square, strict=False)  # type: ignore[untyped-decorator]
def _write_square_for(noise: Any, rows: Any, cols: Any, out: Any) -> Any:
    if getattr(noise, "ndim", 0) == 2:
        return lambda noise, rows, cols, out: write(noise, rows, cols, out)
    if isinstance(noise, types.Array) and noise.ndim == 1:
        return lambda noise, rows, cols, out: write(np.diag(noise), rows, cols, out)
    if isinstance(noise, types.Array):
        return lambda noise, rows, cols, out: write_square(noise.item(), rows, cols, out)
    if isinstance(noise, types.Number):
        return lambda noise, rows, cols, out: write(np.full((1, 1), noise), rows, cols, out)
    return lambda noise, rows, cols, out: write_square(np.array(noise), rows, cols, out)
