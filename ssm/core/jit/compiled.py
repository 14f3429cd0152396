"""The `compiled` decorator: a user's own component at the speed of a built-in one."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ssm.core.binding.methods import Evaluation, is_built_in
from ssm.core.binding.signature import NOISES, Declaration, declaration, declaration_of, is_solved
from ssm.core.errors import ModelError
from ssm.core.gaussian_sum import GaussianSumNoise
from ssm.core.jit.adapter import Form, compile_method
from ssm.core.jit.noise_check import checked_noise
from ssm.core.jit.refusals import cannot_compile, differs
from ssm.core.jit.snapshot import attributes_of, by_value, sources_of
from ssm.core.native import Entry, Hook, Matrix, Struct, call, python_hook
from ssm.core.noise import IndicatorNoise
from ssm.core.spec.sensor import has_own_sources
from ssm.core.support.checks import Array
from ssm.core.support.publishing import top_level
from ssm.core.update import RobustUpdate

Model = TypeVar("Model", bound=type)
_METHODS = (
    "propagate",
    "derivative",
    "process_noise",
    "control_noise",
    "noise_density",
    "measure",
    "jacobian",
    "covariance",
)
_FLOW = ("derivative", "noise_density")
_ASKED_ONCE = ("covariance", "noise_density")
"""Unless they declare something."""
_DECLARATIONS = ("angles", "rotations", "names", "position", "common_offset")


@top_level
def compiled(model: Model) -> Model:
    """Class decorator that has numba compile a model, noise model or update on its first use.

    The methods must keep to the NumPy that numba supports. They may read attributes of `self`
    that are numbers, arrays or lists of numbers, and call other methods of the class and
    functions decorated with `numba.njit`.
    Called from Python they stay plain Python. Nothing is kept on disk, so an edited model never
    runs stale; models that differ only in their attributes' values share their code. A run reads
    the attributes and globals when it starts. A stream follows the attributes of dynamics and
    sensors from step to step.

    A method's first result is compared with Python's. An index out of range, or an integer beyond
    64 bits, is an error on any step.
    """
    if inspect.isclass(model) and issubclass(model, GaussianSumNoise):
        return model  # Its terms are asked for once, and the rest is compiled anyway.
    if inspect.isclass(model) and (names := _decisions(model)):
        own = [method for name in names if inspect.isfunction(method := vars(model).get(name))]
        for method in own:
            vars(method)["_compiler"] = True  # The update's own binding compiles it.
        if own:
            return model
    if not inspect.isclass(model) or not {"propagate", "derivative", "measure"} & set(vars(model)):
        raise TypeError(
            "compiled decorates a class that itself defines propagate or measure, or derivative; "
            "an update that defines correct; or an IndicatorNoise or GaussianSumNoise"
        )
    for name in _METHODS:
        if not inspect.isfunction(method := vars(model).get(name)):
            continue
        if name in _FLOW and not all(hasattr(model, each) for each in _FLOW):
            continue  # It is a helper of the model's own.
        if name not in _ASKED_ONCE or declaration_of(method, name).names:
            vars(method)["_compiler"] = _bind_compiled
    return model


def _decisions(kind: type) -> tuple[str, ...]:
    """Return the methods of an update or a noise model that a step calls."""
    if issubclass(kind, IndicatorNoise):
        return "evidence", "weight", "learn"
    return ("correct",) if issubclass(kind, RobustUpdate) else ()


def _runs_compiled(model: Any, name: str) -> bool:
    function = getattr(getattr(model, name), "__func__", None)
    idle = function is IndicatorNoise.learn
    return idle or hasattr(function, "_compiler") or is_built_in(model, name)


def is_compiled(model: Any) -> bool:
    """Whether the method that a step calls most runs without Python."""
    if (names := _decisions(type(model))) or isinstance(model, GaussianSumNoise):
        return all(_runs_compiled(model, name) for name in names)
    if is_solved(model, "propagate"):
        return hasattr(model.derivative, "_compiler")
    return hasattr(
        getattr(model, "propagate", None) or getattr(model, "measure", None), "_compiler"
    )


def compiled_attributes(model: Any) -> set[str]:
    """Return the names of the attributes that a model's compiled methods hold copies of."""
    methods = (getattr(model, name, None) for name in _METHODS)
    return {name for m in methods if hasattr(m, "_compiler") for name in attributes_of(model, m)}


def _held(model: Any, method: Any) -> Any:
    """Return what a hook holds of a method: if it is compiled, its code and attributes by value."""
    if not hasattr(method, "_compiler"):
        return method
    attributes = attributes_of(model, method)
    return sources_of(model, method.__func__), by_value(list(attributes.items()))


def _inputs_of_decider(model: Any) -> tuple[Any, ...] | None:
    """A plain update may hold anything, such as a built-in one that it borrows."""
    if not is_compiled(model):
        return None
    try:
        answers: list[Any] = []
        if isinstance(model, IndicatorNoise):
            answers = [model.start(), model.inlier_probability]
        elif isinstance(model, GaussianSumNoise):
            answers = [*model.terms(), model.lifetime, model.threshold, model.forgetting or 0.0]
        known = by_value([np.array(answer, float) for answer in answers])
    except Exception:  # Building an engine afresh reports it properly.
        return None
    return known, *(_held(model, getattr(model, name)) for name in _decisions(type(model)))


def inputs_of(model: Any) -> tuple[Any, ...] | None:
    """Return all that a filter keeps of a user's component, by value; None if that is unknown."""
    if not (hasattr(model, "propagate") or hasattr(model, "measure")):
        return _inputs_of_decider(model)
    methods = [method for name in _METHODS if callable(method := getattr(model, name, None))]
    # These run in Python and may read anything, so they are known by their results.
    asked = {"covariance": (), "process_noise": (1.0,)}
    try:
        answers = [
            np.array(getattr(model, name)(*fixed))
            for name, fixed in asked.items()
            if hasattr(model, name) and not declaration(model, name).names
        ]
        if is_solved(model, "process_noise") and not declaration(model, "noise_density").names:
            answers.append(np.array(model.noise_density()))
        answers += [np.array(model.fault_sources())] if has_own_sources(model) else []
    except Exception:  # Building an engine afresh reports it properly.
        return None
    return by_value([answers, [getattr(model, name, None) for name in _DECLARATIONS]]), *(
        _held(model, method) for method in methods
    )


class _ByVector(Struct):
    """Between the code for a call `without` a vector, which has no columns then, and `given` it."""

    vector: Matrix
    without: Hook
    given: Hook


@Entry
def _choose(choice: _ByVector, job: Evaluation) -> None:
    call(choice.given if choice.vector.cols else choice.without, job)


def _bind_compiled(model: Any, name: str, job: Evaluation, in_python: Callable[[], None]) -> Hook:
    declared = declaration(model, name)
    label = f"{type(model).__name__}.{name}"
    sizes = job.states.array.shape[1], job.values.array.shape[1]

    def deferred(given: Declaration) -> Hook:
        """A call with a control and one without are different code; often only one is valid."""

        def first_call() -> None:
            verified = _verified_noise if name in NOISES else _verified
            found = verified(
                model, getattr(model, name), Form(label, *sizes, given), job, in_python
            )
            vars(hook)["kept"] = found, hook.settings  # The latter is running now.
            hook.code, hook.settings = found.code, found.settings

        hook = python_hook(first_call)
        return hook

    def chosen(given: Declaration, vectors: list[str]) -> Hook:
        if not vectors:
            return deferred(given)
        vector, *rest = vectors
        fewer = given._replace(names=tuple(n for n in given.names if n != vector))
        without = chosen(fewer, rest) if vector in given.optional else python_hook(in_python)
        choice = _ByVector(vector=getattr(job, vector), without=without, given=chosen(given, rest))
        return Hook.to(_choose, choice)

    return chosen(declared, [each for each in ("control", "context") if each in declared.names])


def _verified(
    model: Any, method: Any, form: Form, job: Evaluation, in_python: Callable[[], None]
) -> Hook:
    """Do the job compiled and in Python, and return the compiled hook if the two agree."""
    code, hook = compile_method(model, method.__func__, form)
    if code.failure:
        in_python()  # Its errors are clearer than numba's.
        raise cannot_compile(form.label, code.failure, model, method) from None
    try:
        hook.run(job)  # First, since Python would call helpers that check no index.
    except Exception as error:
        if not (code.calls_helpers and isinstance(error, IndexError)):
            in_python()
        if isinstance(error, ModelError):
            raise
        raise ModelError(f"{form.label} raised {type(error).__name__}: {error}") from error
    values = job.values.array.copy()
    in_python()  # It also notices randomness.
    _require_same(values, job.values.array, job.states.array, form)
    job.values.fill(values)
    return hook


def _verified_noise(
    model: Any, method: Any, form: Form, job: Evaluation, in_python: Callable[[], None]
) -> Hook:
    """Most covariances are needed only when dt changes, so Python will do if numba will not."""
    try:
        hook = _verified(model, method, form, job, in_python)
    except ModelError as error:
        if isinstance(error.__cause__, IndexError):
            raise
        in_python()
        code, when = method.__code__, "" if form.declared.names else " if the steps are uneven"
        warnings.warn_explicit(
            f"{form.label} runs in Python, which is slow{when}: {error}",
            RuntimeWarning,
            code.co_filename,
            code.co_firstlineno,
            registry=method.__globals__.setdefault("__warningregistry__", {}),
        )
        return python_hook(in_python)
    hook = checked_noise(hook, python_hook(in_python), form.width)
    hook.run(job)
    return hook


def _require_same(values: Array, expected: Array, states: Array, form: Form) -> None:
    """The tolerance passes float32 attributes, and the rounding of large coordinates."""
    sizes = np.abs(expected)
    largest = max(sizes.max(), 0.0 if form.method in NOISES else np.abs(states).max())
    wrong = ~(np.abs(values - expected) <= 1e-5 * sizes.max(axis=0) + 1e-9 * largest)
    if wrong.any():
        raise differs(form.label, values[wrong][0], expected[wrong][0])
