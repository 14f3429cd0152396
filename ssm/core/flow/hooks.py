"""The hooks of `propagate` and `process_noise`, made from that of `derivative`."""

import math
from typing import Any

import numpy as np

from ssm.core.algebra.space import new_space
from ssm.core.binding.methods import (
    Evaluation,
    bind,
    call_user,
    has_compiled,
    inputs_in,
    new_evaluation,
    python_call,
    returned,
    set_inputs,
    wanted,
)
from ssm.core.binding.signature import Inputs, arguments, declaration
from ssm.core.errors import ModelError
from ssm.core.flow.motion import judge_states, move, new_travel
from ssm.core.flow.noise import Gathering, gather, judge_noise, new_diffusion, noise_slope
from ssm.core.flow.stepping import TOLERANCE, Settings, new_solver
from ssm.core.native import Hook, python_hook
from ssm.core.spec.parts import declared_rotations
from ssm.core.support.checks import Array
from ssm.core.support.keywords import keyword


def _in_python(model: Any, job: Evaluation) -> Hook:
    """Unlike other methods, this one may fail, if it is at a state that the solver only tries."""
    name, declared = f"{type(model).__name__}.derivative", declaration(model, "derivative")
    repeatable = False

    def result() -> Any:
        placed, keywords = arguments(name, declared, inputs_in(job)) if declared.names else ((), {})
        with np.errstate(all="ignore"):
            return call_user(model, "derivative", job.states.array.copy(), *placed, **keywords)

    def run() -> None:
        nonlocal repeatable
        shape = job.states.array.shape
        try:
            values = result()
        except ModelError as error:
            if not (job.dt and isinstance(error.__cause__, ArithmeticError | ValueError)):
                raise
            values = np.full(shape, np.nan)
        if not (type(values) is np.ndarray and values.shape == shape and values.dtype == float):
            returned(np.nan_to_num(values), shape, name)
        job.values.fill(values)
        if not repeatable and not np.allclose(job.values.array, result(), 1e-12, 0, equal_nan=True):
            raise ModelError(
                f"{name} gave two answers for the same input. It must not draw random numbers: "
                "noise belongs in noise_density"
            )
        repeatable = True

    return python_hook(run)


def _density_hook(model: Any, job: Evaluation, plain: bool) -> Hook:
    """As a derivative may, a density may fail at a state that the solver only tries."""
    strict, shape = python_call(model, "noise_density", job), job.values.array.shape

    def run() -> None:
        try:
            strict()
        except ModelError:
            if not job.dt:
                raise
            job.values.fill(np.full(shape, np.nan))

    compiler = None if plain else getattr(model.noise_density, "_compiler", None)
    return compiler(model, "noise_density", job, run) if compiler else python_hook(run)


def bind_flow(model: Any, method: str, evaluation: Evaluation, plain: bool = False) -> Hook:
    """With `plain`, even a compiled derivative runs in Python."""
    rows, size = evaluation.states.array.shape
    space = new_space(size, rotations=declared_rotations(model, size))
    job = new_evaluation(rows if method == "propagate" else 2 * size + 1, size, size, evaluation)
    compiled = has_compiled(model, "derivative") and not plain
    derivative = bind(model, "derivative", job) if compiled else _in_python(model, job)
    settings = Settings(
        forced="time" in wanted(model, "derivative", *["noise_density"] * (method != "propagate")),
        slack=(keyword(model, "tolerance") or TOLERANCE) / TOLERANCE,
        max_step=keyword(model, "max_step") or math.inf,
    )
    if method == "propagate":
        judge = Hook.to(judge_states, new_travel(space))
        return Hook.to(move, new_solver(derivative, job, judge, settings, space, all_states=True))
    diffusion = new_diffusion(derivative, job, space)
    diffusion.renew = _density_hook(model, diffusion.density, plain)
    diffusion.varies = bool(wanted(model, "noise_density"))
    slope, judge = Hook.to(noise_slope, diffusion), Hook.to(judge_noise, diffusion)
    solver = new_solver(
        slope, new_evaluation(size + 1, size, size), judge, settings, space, all_states=False
    )
    return Hook.to(gather, Gathering(solver=solver, diffusion=diffusion))


def solved(model: Any, method: str, states: Array, dt: float, given: Inputs) -> Array:
    """Run `propagate` or `process_noise` from Python."""
    size = states.shape[1]
    evaluation = new_evaluation(max(len(states), size), size, size)
    hook = bind_flow(model, method, evaluation, plain=True)
    evaluation.states.fill(states)
    evaluation.dt = dt
    set_inputs(evaluation, given)
    run_flow(hook, model, evaluation)
    return evaluation.values.array.copy()


def run_flow(hook: Hook, model: Any, evaluation: Evaluation) -> None:
    """Run a solver's hook outside a filter, and name the model in any error."""
    try:
        hook.run(evaluation)
    except ModelError as error:
        message = str(error).replace("{dynamics}", type(model).__name__)
        raise ModelError(message) from error.__cause__
