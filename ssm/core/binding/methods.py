"""Making a hook of a model's method, whether it is built in, `@compiled` or plain Python."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ssm.core.binding.signature import (
    NO_INPUTS,
    NOISES,
    Inputs,
    arguments,
    check_declaration,
    declaration,
    is_solved,
)
from ssm.core.errors import ModelError
from ssm.core.native import Hook, Matrix, Struct, python_hook
from ssm.core.support.checks import Array, as_array, as_covariance
from ssm.core.support.parallel import stop_if_abandoned


class Evaluation(Struct):
    """The job of a model's hook.

    `propagate` and `measure` map the rows of `states` to rows of `values`. A noise method puts its
    covariance in `values`, and `jacobian` the transposed Jacobian; their state is the first row.
    An absent control or context has no columns, and an absent time or state is NaN.
    """

    states: Matrix
    values: Matrix
    control: Matrix
    context: Matrix
    dt: float = 0.0
    time: float = math.nan


CONTROL_LIMIT = 256


def new_evaluation(rows: int, size: int, width: int, like: Evaluation | None = None) -> Evaluation:
    """Allocate for `rows` states of `size` components, and values of `width`.

    It shares its control and its context with the evaluation that it is `like`.
    """
    return Evaluation(
        states=Matrix(rows, size),
        values=Matrix(rows, width),
        control=like.control if like else Matrix(1, CONTROL_LIMIT).fill([]),
        context=like.context if like else Matrix(),
    )


def inputs_in(evaluation: Evaluation) -> Inputs:
    control, context, time = evaluation.control.vector, evaluation.context.vector, evaluation.time
    state = evaluation.states.vector
    return Inputs(
        None if math.isnan(time) else time,
        control if control.size else None,
        None if math.isnan(state[0]) else state,
        context if context.size else None,
    )


def set_inputs(evaluation: Evaluation, given: Inputs) -> None:
    evaluation.time = math.nan if given.time is None else given.time
    if given.control is not None:
        evaluation.control.fill(given.control)
    if given.context is not None:
        evaluation.context.share(np.array(given.context, ndmin=2))
    if given.state is not None:
        evaluation.states.vector[:] = given.state


def is_built_in(component: Any, *methods: str) -> bool:
    """Whether the methods are still those of the class that wrote the component's kernel."""
    owner = next((kind for kind in type(component).__mro__ if "_hook" in vars(kind)), None)
    return owner is not None and all(
        getattr(getattr(component, method), "__func__", None)
        is getattr(owner, method, NotImplemented)
        for method in methods
    )


def parts_of(model: Any) -> tuple[Any, ...]:
    """Return the models that a built-in one is made of: a stack's parts, or the modes."""
    return tuple(getattr(model, "_parts", ()))


def bind(model: Any, method: str, evaluation: Evaluation, *, plain: bool = False) -> Hook:
    """Return the fastest hook that honours `model.method`, for use on `evaluation` alone.

    With `plain`, even a `@compiled` method runs in Python, and so reads attributes as they are.
    """
    if getattr(model, method, None) is None:
        return Hook.nothing()
    if is_built_in(model, method):
        hook: Hook = model._hook(method, evaluation)
        return hook
    if is_solved(model, method):
        solver: Hook = getattr(model, method)._solver(model, method, evaluation)
        return solver
    in_python = python_call(model, method, evaluation)
    compiler = None if plain else getattr(getattr(model, method), "_compiler", None)
    return compiler(model, method, evaluation, in_python) if compiler else python_hook(in_python)


def evaluate(
    model: Any, method: str, states: Array, width: int, dt: float = 0.0, given: Inputs = NO_INPUTS
) -> Array:
    """Run a built-in model's kernel from Python."""
    evaluation = new_evaluation(len(states), states.shape[1], width)
    evaluation.states.fill(states)
    evaluation.dt = dt
    set_inputs(evaluation, given)
    model._hook(method, evaluation).run(evaluation)
    return evaluation.values.array.copy()


def as_states(value: Any) -> Array:
    states = as_array(value, "states")
    if states.ndim != 2:
        raise ValueError(f"states has shape {states.shape}; give one state a row, shape (N, n)")
    return states


def call_user(component: Any, method: str, /, *arguments: Any, **keywords: Any) -> Any:
    """Call a component's method, and name it if it raises."""
    stop_if_abandoned()
    try:
        return getattr(component, method)(*arguments, **keywords)
    except ModelError:
        raise
    except Exception as error:
        name = f"{type(component).__name__}.{method}"
        raise ModelError(f"{name} raised {type(error).__name__}: {error}") from error


def call_model(model: Any, method: str, *fixed: Any, given: Inputs = NO_INPUTS) -> Any:
    """Call a model's method with what it declares, too."""
    label = f"{type(model).__name__}.{method}"
    placed, keywords = arguments(label, declaration(model, method), given)
    return call_user(model, method, *fixed, *placed, **keywords)


def returned(value: Any, shape: tuple[int, ...], name: str) -> Array:
    """Check what a component's method, called `name`, returned."""
    try:
        array = as_array(value, f"the result of {name}")
    except ValueError as error:
        raise ModelError(str(error)) from None
    if array.shape != shape:
        raise ModelError(f"{name} returned shape {array.shape}, but must return {shape}")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise ModelError(f"{name} returned NaN or infinity; it must be finite around the estimate")
    return array


def covariance_from(component: Any, method: str, *fixed: Any, given: Inputs = NO_INPUTS) -> Array:
    """Call a method that must return a covariance."""
    name = f"{type(component).__name__}.{method}"
    return _returned_covariance(call_model(component, method, *fixed, given=given), name)


def _returned_covariance(value: Any, name: str) -> Array:
    name = f"the result of {name}"
    try:
        array = as_array(value, name)
        if array.size > 1024:
            return as_covariance(array, name)
        return _known_covariance(array.tobytes(), array.shape, name)
    except ValueError as error:
        raise ModelError(str(error)) from None


@functools.lru_cache(maxsize=64)
def _known_covariance(data: bytes, shape: tuple[int, ...], name: str) -> Array:
    """Checking costs as much as twenty steps, and most runs return the last run's matrices."""
    return as_covariance(np.frombuffer(data).reshape(shape), name)


def python_call(model: Any, method: str, evaluation: Evaluation) -> Callable[[], None]:
    name = f"{type(model).__name__}.{method}"
    size, width = evaluation.states.array.shape[1], evaluation.values.array.shape[1]
    declared, repeatable = declaration(model, method), False
    count, is_noise, is_jacobian = declared.fixed, method in NOISES, method == "jacobian"
    # Most methods declare nothing, or only a control by position. They take the short way.
    simple = declared.names == ("control",) * declared.third
    optional = "control" in declared.optional or not declared.third

    def result() -> Array:
        fixed: tuple[Any, ...] = (evaluation.dt,)
        if not is_noise:
            states = evaluation.states.array.copy()  # A model that edits its input harms nothing.
            fixed = (states[0] if is_jacobian else states, evaluation.dt)
        control: Any = evaluation.control.vector if declared.third else ()
        if not simple or not (optional or len(control)):
            placed, keywords = arguments(name, declared, inputs_in(evaluation))
            values = call_user(model, method, *fixed[:count], *placed, **keywords)
        elif len(control):
            values = call_user(model, method, *fixed[:count], control.copy())
        else:
            values = call_user(model, method, *fixed[:count])
        if is_noise:
            return returned(_returned_covariance(values, name), (width, width), name)
        if is_jacobian:
            return returned(values, (width, size), name).T
        return returned(values, (len(states), width), name)

    def run() -> None:
        nonlocal repeatable
        values = result()
        if not repeatable and not np.allclose(values.copy(), result(), rtol=1e-12, atol=0):
            raise ModelError(
                f"{name} gave two answers for the same input. It must not draw random numbers: "
                "noise belongs in process_noise or covariance"
            )
        repeatable = True
        evaluation.values.fill(values)

    return run


def _owners(model: Any, *methods: str) -> Iterator[tuple[Any, str, bool]]:
    """Yield the model and its parts, with each method and whether a user wrote it."""
    for method in methods:
        written = callable(getattr(model, method, None)) and not is_built_in(model, method)
        yield model, method, written
        if not written and hasattr(model, "_hook"):
            for part in parts_of(model):
                yield from _owners(part, method)


def written_methods(model: Any, *methods: str) -> Iterator[tuple[Any, str]]:
    return ((owner, method) for owner, method, written in _owners(model, *methods) if written)


def wanted(model: Any, *methods: str) -> set[str]:
    """Return all that the methods declare, of time, control, state and context."""
    names: set[str] = set()
    for owner, method, written in _owners(model, *methods):
        if written:
            names.update(declaration(owner, method).names)
        elif is_built_in(owner, method):
            names.update(getattr(owner, "_wants", {}).get(method, ()))
    return names


def check_declarations(model: Any, *methods: str) -> None:
    """Refuse a method that declares what it would never be given."""
    for owner, method in written_methods(model, *methods):
        check_declaration(owner, method)


def values_of(
    model: Any, method: str, states: Array, width: int, dt: float, given: Inputs
) -> Array:
    """Call `propagate` or `measure` from Python. A stack passes on what its parts declare."""
    if is_built_in(model, method) and wanted(model, method):
        return evaluate(model, method, states, width, dt, given._replace(state=None))
    fixed = (states.copy(), dt)[: declaration(model, method).fixed]
    values = call_model(model, method, *fixed, given=given)
    return returned(values, (len(states), width), f"{type(model).__name__}.{method}")


def noise_of(model: Any, method: str, width: int, dt: float, given: Inputs) -> Array:
    """As `values_of`, for a method that returns a covariance."""
    if is_built_in(model, method) and wanted(model, method):
        given = given if method == "process_noise" else given._replace(state=None)
        return evaluate(model, method, np.full((width, width), np.nan), width, dt, given)
    noise = covariance_from(model, method, *(dt,)[: declaration(model, method).fixed], given=given)
    return returned(noise, (width, width), f"{type(model).__name__}.{method}")


def has_compiled(model: Any, method: str) -> bool:
    """Whether `@compiled` has marked the method."""
    return hasattr(getattr(model, method, None), "_compiler")
