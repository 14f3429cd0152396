"""Compiling a user's method into an entry, once for all models that differ only in values."""

import threading
from collections import OrderedDict
from types import new_class
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, typeof, types
from numba.extending import overload

from ssm.core.binding.methods import Evaluation
from ssm.core.binding.snapshot import attributes_of, source_of
from ssm.core.errors import ModelError
from ssm.core.native import Hook, Matrix, Struct
from ssm.core.native.compiler import address_of
from ssm.core.native.guarded import calls_helpers, guarded, plain

KEPT = 64


class Form(NamedTuple):
    """A method's name, the sizes it maps between, and how many of dt and control it is given."""

    label: str
    size: int
    width: int
    extras: int


class Compiled(NamedTuple):
    """The struct of a method's attributes, with its entry or the reason why it has none."""

    attributes: Any
    entry: Any = None
    calls_helpers: bool = False
    failure: Exception | None = None


_known: OrderedDict[Any, Compiled] = OrderedDict()
_lock = threading.Lock()


def compile_method(model: Any, function: Any, form: Form) -> tuple[Compiled, Hook]:
    """Return a method's code, and a hook that runs it on the model's present attributes."""
    values = attributes_of(model, function)
    fields = {
        name: types.Array(from_dtype(value.dtype), value.ndim, "C", readonly=True)
        if isinstance(value, np.ndarray)
        else typeof(value)
        for name, value in values.items()
    }
    lists = tuple(name for name in values if isinstance(getattr(model, name), list | tuple))
    key = source_of(function), tuple(fields.items()), lists, form
    with _lock:  # A worker's threads often get the same class at the same moment.
        found = _known[key] = _known.get(key) or _compile(function, fields, lists, form)
        _known.move_to_end(key)
        if len(_known) > KEPT:
            _known.popitem(last=False)
    if found.failure:
        return found, Hook.nothing()
    hook = Hook(code=address_of(found.entry), settings=found.attributes(**values))
    vars(hook)["entry"] = found.entry  # Machine code lives only as long as its owner.
    return found, hook


def _compile(function: Any, fields: dict[str, Any], lists: tuple[str, ...], form: Form) -> Compiled:
    kind: Any = new_class("Attributes", (Struct,), {"fields": fields})
    name = form.label.rpartition(".")[2]
    vector, matrix = types.float64[::1], types.float64[:, ::1]
    given = [vector if name == "jacobian" else matrix, types.float64, vector][: 1 + form.extras]
    try:
        method = guarded(function, lists)
        # On its own first, so that an error is not wrapped in those of its callers.
        method.get_call_template(
            [kind.native, *([types.float64] if _is_noise(form) else given)], {}
        )
        entry = plain(_adapter(method, form))
        entry.compile(types.none(kind.native, Evaluation.native))
    except Exception as error:  # Not all of numba's refusals are NumbaErrors.
        return Compiled(kind, failure=error)
    return Compiled(kind, entry, calls_helpers(method))


def _is_noise(form: Form) -> bool:
    return form.label.endswith(".process_noise")


def _adapter(method: Any, form: Form) -> Any:
    """Return an entry that calls `method` on ordinary arrays."""
    size, width = form.size, form.width
    noise, jacobian = _is_noise(form), form.label.endswith(".jacobian")
    expected = (width, size) if noise or jacobian else f"(N, {width})"
    wrong = f"{form.label} returned the wrong shape; it must return {expected}"
    read = _read_row if jacobian else _read
    write = _write_square if noise else _write_transposed if jacobian else _write
    calls = [
        lambda model, job: method(model, read(job.states)),
        lambda model, job: method(model, read(job.states), job.dt),
        lambda model, job: method(model, read(job.states), job.dt, _read_row(job.control)),
    ]
    invoke = plain((lambda model, job: method(model, job.dt)) if noise else calls[form.extras])

    def entry(model: Any, job: Evaluation) -> None:
        rows = size if noise or jacobian else job.states.rows
        if not write(invoke(model, job), rows, width, job.values):
            raise ModelError(wrong)

    return entry


@plain
def _read(matrix: Matrix) -> Any:
    array = np.empty((matrix.rows, matrix.cols))
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            array[i, j] = matrix[i, j]
    return array


@plain
def _read_row(matrix: Matrix) -> Any:
    array = np.empty(matrix.cols)
    for j in range(matrix.cols):
        array[j] = matrix[j]
    return array


@plain
def _write(array: Any, rows: int, cols: int, out: Matrix) -> bool:
    if array.shape[0] != rows or array.shape[1] != cols:
        return False
    out.rows, out.cols = rows, cols
    for i in range(rows):
        for j in range(cols):
            out[i, j] = array[i, j]
    return True


@plain
def _write_transposed(array: Any, rows: int, cols: int, out: Matrix) -> Any:
    return _write(array.T, rows, cols, out)


def _write_square(noise: Any, rows: int, cols: int, out: Matrix) -> bool:
    """Write a Q that is given as a matrix, as variances or as one number."""
    raise NotImplementedError("only compiled code calls this")


@overload(_write_square, strict=False)  # type: ignore[untyped-decorator]
def _write_square_for(noise: Any, rows: Any, cols: Any, out: Any) -> Any:
    if getattr(noise, "ndim", 0) == 2:
        return lambda noise, rows, cols, out: _write(noise, rows, cols, out)
    if isinstance(noise, types.Array) and noise.ndim == 1:
        return lambda noise, rows, cols, out: _write(np.diag(noise), rows, cols, out)
    if isinstance(noise, types.Array):
        return lambda noise, rows, cols, out: _write_square(noise.item(), rows, cols, out)
    if isinstance(noise, types.Number):
        return lambda noise, rows, cols, out: _write(np.full((1, 1), noise), rows, cols, out)
    return lambda noise, rows, cols, out: _write_square(np.array(noise), rows, cols, out)
