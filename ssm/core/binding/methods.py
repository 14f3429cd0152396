"""Making a hook of a model's method, whether it is built in, `@compiled` or plain Python."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ssm.core.errors import ModelError
from ssm.core.native import Hook, Matrix, Struct, python_hook
from ssm.core.support.checks import Array, as_array, as_covariance
from ssm.core.support.parallel import stop_if_abandoned


class Evaluation(Struct):
    """The job of a model's hook.

    `propagate` and `measure` map the rows of `states` to rows of `values`. `process_noise` puts Q
    in `values`, and `jacobian` the transposed Jacobian at the first state.
    """

    states: Matrix
    values: Matrix
    control: Matrix
    dt: float = 0.0


CONTROL_LIMIT = 256


def new_evaluation(rows: int, size: int, width: int) -> Evaluation:
    """Allocate for `rows` states of `size` components, and values of `width`."""
    control = Matrix(1, CONTROL_LIMIT).fill([])
    return Evaluation(states=Matrix(rows, size), values=Matrix(rows, width), control=control)


def is_built_in(component: Any, *methods: str) -> bool:
    """Whether the methods are still those of the class that wrote the component's kernel."""
    owner = next((kind for kind in type(component).__mro__ if "_hook" in vars(kind)), None)
    return owner is not None and all(
        getattr(getattr(component, method), "__func__", None)
        is getattr(owner, method, NotImplemented)
        for method in methods
    )


def has_control_parameter(method: Callable[..., Any]) -> bool:
    """Whether a bound method of a dynamics model takes a third argument, after the state and dt."""
    try:
        inspect.signature(method).bind(None, None, None)
    except TypeError:
        return False
    return True


def inputs_taken(model: Any, method: str) -> tuple[bool, bool]:
    """Return whether a method takes dt after its states, and whether a control after that."""
    timed = method == "propagate" or (method == "jacobian" and hasattr(model, "propagate"))
    return timed, timed and has_control_parameter(getattr(model, method))


def bind(model: Any, method: str, evaluation: Evaluation) -> Hook:
    """Return the fastest hook that honours `model.method`, for use on `evaluation` alone."""
    if getattr(model, method, None) is None:
        return Hook.nothing()
    if is_built_in(model, method):
        hook: Hook = model._hook(method, evaluation)
        return hook
    in_python = _python_call(model, method, evaluation)
    compiler = getattr(getattr(model, method), "_compiler", None)
    return compiler(model, method, evaluation, in_python) if compiler else python_hook(in_python)


def evaluate(
    model: Any, method: str, states: Array, width: int, dt: float = 0.0, control: Any = None
) -> Array:
    """Run a built-in model's kernel from Python."""
    evaluation = new_evaluation(len(states), states.shape[1], width)
    evaluation.states.fill(states)
    evaluation.dt = dt
    if control is not None:
        evaluation.control.fill(control)
    model._hook(method, evaluation).run(evaluation)
    return evaluation.values.array.copy()


def as_states(value: Any) -> Array:
    states = as_array(value, "states")
    if states.ndim != 2:
        raise ValueError(f"states has shape {states.shape}; give one state a row, shape (N, n)")
    return states


def call_user(component: Any, method: str, *arguments: Any) -> Any:
    """Call a component's method, and name it if it raises."""
    stop_if_abandoned()
    try:
        return getattr(component, method)(*arguments)
    except ModelError:
        raise
    except Exception as error:
        name = f"{type(component).__name__}.{method}"
        raise ModelError(f"{name} raised {type(error).__name__}: {error}") from error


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


def covariance_from(component: Any, method: str, *arguments: Any) -> Array:
    """Call a method that must return a covariance."""
    name = f"the result of {type(component).__name__}.{method}"
    try:
        array = as_array(call_user(component, method, *arguments), name)
        if array.size > 1024:
            return as_covariance(array, name)
        return _known_covariance(array.tobytes(), array.shape, name)
    except ValueError as error:
        raise ModelError(str(error)) from None


@functools.lru_cache(maxsize=64)
def _known_covariance(data: bytes, shape: tuple[int, ...], name: str) -> Array:
    """Checking costs as much as twenty steps, and most runs return the last run's matrices."""
    return as_covariance(np.frombuffer(data).reshape(shape), name)


def _python_call(model: Any, method: str, evaluation: Evaluation) -> Callable[[], None]:
    name = f"{type(model).__name__}.{method}"
    size, width = evaluation.states.array.shape[1], evaluation.values.array.shape[1]
    timed, controlled = inputs_taken(model, method)
    repeatable = False

    def result() -> Array:
        if method == "process_noise":
            return returned(covariance_from(model, method, evaluation.dt), (size, size), name)
        # Copies, so that a model which edits its input harms nothing.
        states, control = evaluation.states.array.copy(), evaluation.control.vector
        extra = (evaluation.dt, control.copy())[: timed + (controlled and control.size > 0)]
        if method == "jacobian":
            return returned(call_user(model, method, states[0], *extra), (width, size), name).T
        return returned(call_user(model, method, states, *extra), (len(states), width), name)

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
