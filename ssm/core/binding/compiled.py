"""The `compiled` decorator: a user's own model at the speed of a built-in one."""

import contextlib
import inspect
import numbers
import types as python_types
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numba import from_dtype, njit, typeof, types
from numba.core.dispatcher import Dispatcher

from ssm.core.binding.methods import Evaluation, inputs_taken
from ssm.core.errors import ModelError
from ssm.core.native import Entry, Hook, Matrix, Struct, call, python_hook
from ssm.core.native.compiler import address_of
from ssm.core.support.publishing import top_level

Model = TypeVar("Model", bound=type)
_METHODS = ("propagate", "process_noise", "measure", "jacobian")
_DECLARATIONS = ("angles", "names", "position", "common_offset")


@top_level
def compiled(model: Model) -> Model:
    """Class decorator that has numba compile a dynamics model or sensor when a filter first runs.

    The methods must keep to the NumPy that numba supports. They may read attributes of `self`
    that are numbers, arrays or lists of numbers, and call functions decorated with `numba.njit`.
    Called from Python they stay plain Python. Nothing is kept on disk, so an edited model never
    runs stale; models that differ only in their attributes' values share their code. A run reads
    the attributes and globals when it starts, and a stream on its first steps.
    """
    if not inspect.isclass(model) or not {"propagate", "measure"} & set(vars(model)):
        raise TypeError("compiled decorates a class that itself defines propagate or measure")
    for name in _METHODS:
        if inspect.isfunction(method := vars(model).get(name)):
            vars(method)["_compiler"] = _bind_compiled
    return model


def is_compiled(model: Any) -> bool:
    """Whether the method that a step calls most runs without Python."""
    return hasattr(
        getattr(model, "propagate", None) or getattr(model, "measure", None), "_compiler"
    )


def inputs_of(model: Any) -> tuple[Any, ...] | None:
    """Return all that a filter keeps of a user's dynamics or sensor, by value; else None."""
    methods = [method for name in _METHODS if (method := getattr(model, name, None))]
    if not methods:
        return None
    # These run in Python and may read anything, so they are known by their results.
    asked = {"covariance": (), "fault_sources": (), "process_noise": (1.0,)}
    try:
        answers = [np.array(getattr(model, k)(*v)) for k, v in asked.items() if hasattr(model, k)]
    except Exception:  # Building an engine afresh reports it properly.
        return None
    return _key([answers, [getattr(model, name, None) for name in _DECLARATIONS]]), *(
        (method.__func__, _key(list(_attributes(model, method).items())), _constants(method))
        if hasattr(method, "_compiler")
        else method
        for method in methods
    )


def _key(value: Any) -> Any:
    """Return a hashable copy that tells apart all that numba does, such as 1 and 1.0."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return tuple(map(_key, value)) if isinstance(value, list | tuple) else (type(value), value)


def _numeric(owner: Any, names: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in names:
        value = getattr(owner, name, None)
        if isinstance(value, list | tuple | np.ndarray | np.generic):
            with contextlib.suppress(ValueError):
                array = np.array(value, order="C")
                if array.dtype.kind in "biuf":
                    found[name] = array if array.ndim else array.item()
        elif isinstance(value, numbers.Real):
            found[name] = value
    return found


@lru_cache(maxsize=256)
def _names_in(code: python_types.CodeType) -> tuple[str, ...]:
    inner = [_names_in(item) for item in code.co_consts if inspect.iscode(item)]
    return tuple(sorted(set(code.co_names).union(*inner)))


def _attributes(model: Any, method: Any) -> dict[str, Any]:
    return _numeric(model, _names_in(method.__code__))


def _constants(method: Any) -> Any:
    """numba freezes globals, closures and modules' constants into what it compiles."""
    names = _names_in(method.__code__)
    values = [method.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in method.__closure__ or ()]
    modules = [value for value in values if isinstance(value, python_types.ModuleType)]
    values += [vars(module).get(name) for module in modules for name in names]
    kinds = (int, float, str, tuple, np.ndarray, np.generic, Dispatcher)
    return _key([value for value in values if isinstance(value, kinds)])


class _Choice(Struct):
    free: Hook
    controlled: Hook


@Entry
def _choose(choice: _Choice, job: Evaluation) -> None:
    call(choice.controlled if job.control.cols else choice.free, job)


def _bind_compiled(model: Any, name: str, job: Evaluation, in_python: Callable[[], None]) -> Hook:
    timed, controlled = inputs_taken(model, name)
    sizes = job.states.array.shape[1], job.values.array.shape[1]

    def deferred(extras: int) -> Hook:
        """A call with a control and one without are different code; often only one is valid."""

        def first_call() -> None:
            in_python()  # Its errors are clearer than numba's, and it notices randomness.
            code, settings = _compiled_call(model, name, (*sizes, extras), kept)
            if not code:
                kept.append(plain := python_hook(in_python))
                code, settings = plain.code, plain.settings
            hook.code, hook.settings = code, settings
            hook.run(job)

        hook = python_hook(first_call)
        kept: list[Any] = [hook.settings]  # Machine code lives only as long as its owner.
        vars(hook)["kept"] = kept
        return hook

    if controlled:
        return Hook.to(_choose, _Choice(free=deferred(1), controlled=deferred(2)))
    return deferred(int(timed))


def _compiled_call(
    model: Any, name: str, shape: tuple[int, int, int], kept: list[Any]
) -> tuple[int, Struct]:
    method = getattr(model, name)
    values = _attributes(model, method)
    fields = tuple(
        (key, types.Array(from_dtype(value.dtype), value.ndim, "C", readonly=True))
        if isinstance(value, np.ndarray)
        else (key, typeof(value))
        for key, value in values.items()
    )
    label = f"{type(model).__name__}.{name}"
    kind, entry = _compile(method.__func__, label, fields, _constants(method), shape)
    kept.append(entry)
    return address_of(entry) if entry else 0, kind(**values)


@lru_cache(maxsize=64)
def _compile(
    function: Any, label: str, fields: Any, constants: Any, shape: tuple[int, int, int]
) -> tuple[Any, Any]:
    kind: Any = python_types.new_class("Attributes", (Struct,), {"fields": dict(fields)})
    # Unlike the built-in kernels a user's are checked, so that a bad index is an error.
    method = _inner(function, error_model="numpy", boundscheck=True)
    entry = _inner(_adapter(method, label, *shape))
    try:
        entry.compile(types.none(kind.native, Evaluation.native))
    except Exception as error:  # Not all of numba's refusals are NumbaErrors.
        if label.endswith("process_noise"):
            return kind, None  # Q is needed only when dt changes, so Python will do.
        raise ModelError(
            f"numba cannot compile {label}; keep to the NumPy it supports, or remove @compiled"
        ) from error
    return kind, entry


def _inner(function: Any, **options: Any) -> Any:
    """Compile a function that Python never calls."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)


def _as_square(noise: Any) -> Any:
    array = np.atleast_1d(np.asarray(noise))
    return np.diag(array) if array.ndim == 1 else array


def _adapter(method: Any, label: str, size: int, width: int, extras: int) -> Callable[..., None]:
    """Return an entry that calls `method` on ordinary arrays, and `extras` of dt and control."""
    name = label.rpartition(".")[2]
    noise, jacobian = name == "process_noise", name == "jacobian"
    expected = (width, size) if noise or jacobian else f"(N, {width})"
    wrong = f"{label} returned the wrong shape; it must return {expected}"
    pick = _inner((lambda states: states[0]) if jacobian else (lambda states: states))
    orient = _inner(_as_square if noise else (lambda a: a.T) if jacobian else (lambda a: a))
    if noise:
        invoke = _inner(lambda model, job: method(model, job.dt))
    elif extras == 2:
        invoke = _inner(
            lambda model, job: method(model, pick(_read(job.states)), job.dt, _read(job.control)[0])
        )
    elif extras == 1:
        invoke = _inner(lambda model, job: method(model, pick(_read(job.states)), job.dt))
    else:
        invoke = _inner(lambda model, job: method(model, pick(_read(job.states))))

    def entry(model: Any, job: Evaluation) -> None:
        values = orient(invoke(model, job))
        if values.shape != (size if noise or jacobian else job.states.rows, width):
            raise ModelError(wrong)
        _write(values, job.values)

    return entry


@_inner
def _read(matrix: Matrix) -> Any:
    array = np.empty((matrix.rows, matrix.cols))
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            array[i, j] = matrix[i, j]
    return array


@_inner
def _write(array: Any, matrix: Matrix) -> None:
    matrix.rows, matrix.cols = array.shape
    for i in range(array.shape[0]):
        for j in range(array.shape[1]):
            matrix[i, j] = array[i, j]
